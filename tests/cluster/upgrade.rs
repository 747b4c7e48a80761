//! Upgrades a cluster that the released commit has made, one server at a time and under checked load.
//!
//! `make upgrade` builds that commit, names the directory of its programs in `EBB_RELEASED`, and runs these tests.

use std::fs;
use std::io::{BufRead, BufReader, Write};
use std::os::unix::fs::symlink;
use std::path::{Path, PathBuf};
use std::process::{ChildStdout, Command, Stdio};

use ebb_common::FeatureLevel;
use rustix::process::Signal;
use serde_json::Value;

use crate::harness::load::Load;
use crate::harness::programs::{Owned, attempt, in_repository, shell};
use crate::harness::{Cluster, Contents, contents, eventually, text};

const RELEASED_VERSION: &str = "0.1.0";
const THIS_VERSION: &str = env!("CARGO_PKG_VERSION");
const THIS_ECADMIN: &str = env!("CARGO_BIN_EXE_ecadmin");
const COORDINATORS: [&str; 3] = ["coordinator-1", "coordinator-2", "coordinator-3"];
const AWAKE_NODES: [&str; 4] = ["node-1", "node-2", "node-3", "node-4"];

/// Stands in for `ebbd`, which a dev cluster starts as `ebbd KIND --config PATH/NAME.toml`. It gives each server the
/// release that is installed for it, as if each had a machine of its own.
const EBBD_BY_SERVER: &str = r#"#!/bin/sh
installed=$(dirname "$0")/installed/$(basename "$3" .toml)
[ -e "$installed" ] || installed=$EBB_RELEASED/ebbd
exec "$installed" "$@"
"#;

fn released(program: &str) -> PathBuf {
    Path::new(&std::env::var_os("EBB_RELEASED").expect("`make upgrade` sets EBB_RELEASED")).join(program)
}

/// The application in `tests/upgrade`, on the released client library.
struct ReleasedLoad {
    process: Owned,
    answers: BufReader<ChildStdout>,
}

impl ReleasedLoad {
    fn start(cluster: &Cluster) -> ReleasedLoad {
        let mut command = Command::new(released("examples/checked_load"));
        command.arg(cluster.path("dev/client.toml")).stdin(Stdio::piped()).stdout(Stdio::piped());
        let mut child = command.spawn().unwrap();
        ReleasedLoad { answers: BufReader::new(child.stdout.take().unwrap()), process: Owned(child) }
    }

    /// Waits until it has written and read each of its keys again. Returns its writes so far.
    fn keeps_going(&mut self) -> u64 {
        writeln!(self.process.0.stdin.as_ref().unwrap()).unwrap();
        let mut answer = String::new();
        self.answers.read_line(&mut answer).unwrap();
        answer.trim().parse().expect("the released client has failed")
    }

    fn stop(mut self) {
        drop(self.process.0.stdin.take());
        assert!(self.process.0.wait().unwrap().success(), "the released client's last check has failed");
    }
}

/// A cluster in the middle of its upgrade. The released `ecadmin` operates it throughout.
struct Upgrade {
    released_load: ReleasedLoad,
    load: Load,
    /// What was stored before the loads began.
    stored: Contents,
    /// As `dev s3` prints it.
    gateway: Value,
    cluster: Cluster,
}

impl Upgrade {
    /// Six nodes of the released commit, of which two are asleep and have missed writes.
    async fn begin() -> Upgrade {
        let mut cluster = Cluster::unstarted();
        fs::create_dir_all(cluster.path("bin/installed")).unwrap();
        fs::write(cluster.path("bin/script"), EBBD_BY_SERVER).unwrap();
        shell(&cluster.path("bin"), r#"install script ebbd; install "$EBB_RELEASED/ecadmin" ."#);
        cluster.ecadmin = cluster.path("bin/ecadmin");
        cluster.run("dev up --nodes 6 --set initial_partitions=32 --set collect_after=10s");

        let mut stored = contents("before/", 200, 1000, 0);
        cluster.store(&stored).await;
        cluster.run("power set 4");
        stored.extend(contents("before/", 100, 1000, 1));
        cluster.store(&stored).await;

        let mut upgrade = Upgrade {
            released_load: ReleasedLoad::start(&cluster),
            load: Load::start(&cluster).await,
            stored,
            gateway: cluster.run("dev s3"),
            cluster,
        };
        fs::write(upgrade.cluster.path("film"), film()).unwrap();
        upgrade.aws("s3 mb s3://films");
        upgrade.aws("s3 cp film s3://films/before");
        upgrade.clients_keep_going();
        upgrade
    }

    fn aws(&self, line: &str) {
        let mut command = Command::new(in_repository("target/s3-tools/bin/aws"));
        command.args(line.split(' ')).current_dir(self.cluster.path("")).env_clear();
        command.env("HOME", self.cluster.path("")).env("AWS_EC2_METADATA_DISABLED", "true");
        for (variable, field) in [
            ("AWS_ENDPOINT_URL", "endpoint"),
            ("AWS_DEFAULT_REGION", "region"),
            ("AWS_ACCESS_KEY_ID", "access_key"),
            ("AWS_SECRET_ACCESS_KEY", "secret_key"),
        ] {
            command.env(variable, text(&self.gateway[field]));
        }
        attempt(&mut command).unwrap_or_else(|printed| panic!("aws {line}: {printed}"));
    }

    fn clients_keep_going(&mut self) {
        self.released_load.keeps_going();
        self.load.keeps_going();
    }

    /// The server runs this release from its next start on.
    fn install(&self, server: &str) {
        symlink(env!("CARGO_BIN_EXE_ebbd"), self.cluster.path(&format!("bin/installed/{server}"))).unwrap();
    }

    fn restart(&mut self, server: &str) {
        self.cluster.end(&[server], Signal::TERM);
        self.cluster.run("dev up");
        self.cluster.wait_until_healthy();
        self.clients_keep_going();
    }

    fn upgrade(&mut self, servers: &[&str]) {
        for server in servers {
            self.install(server);
            self.restart(server);
        }
    }

    fn set_power(&mut self, level: u32) {
        self.cluster.run(&format!("power set {level}"));
        self.cluster.wait_until_healthy();
        self.clients_keep_going();
    }

    /// As this release's `ecadmin` shows it.
    fn status(&self) -> Value {
        let mut command = Command::new(THIS_ECADMIN);
        command.args(["status", "--json", "--config"]).arg(self.cluster.path("dev/client.toml"));
        serde_json::from_str(&attempt(&mut command).unwrap()).unwrap()
    }

    fn node_releases(&self) -> Vec<String> {
        self.status()["nodes"].as_array().unwrap().iter().map(|node| text(&node["release"])).collect()
    }

    fn assert_level_waits_for(&self, servers: &str) {
        let status = self.status();
        assert_eq!(status["feature_level"], 1);
        assert!(status["advice"].to_string().contains(&format!("upgrade {servers}, and wake")), "{status}");
    }

    /// Upgrades the gateway, and checks all that was ever acknowledged.
    async fn finish(mut self) {
        eventually("the level rises", || self.status()["feature_level"] == FeatureLevel::CURRENT.0);
        assert!(self.node_releases().iter().all(|release| release == THIS_VERSION));

        self.aws("s3 cp film s3://films/through-the-released-gateway");
        self.upgrade(&["gateway"]);
        for name in ["before", "through-the-released-gateway"] {
            self.aws(&format!("s3 cp s3://films/{name} {name}"));
            assert!(fs::read(self.cluster.path(name)).unwrap() == film(), "{name} is wrong");
        }

        // The released clients must follow changes of the map at the new level too.
        self.set_power(3);
        self.set_power(6);
        println!(
            "the released client made {} writes, and this one {}",
            self.released_load.keeps_going(),
            self.load.rounds()
        );
        self.released_load.stop();
        let (written, unknown_outcomes) = self.load.stop().await;
        assert_eq!(unknown_outcomes, 0, "an orderly restart leaves no write in doubt");
        self.stored.extend(written);

        let cluster = &self.cluster;
        cluster.assert_holds(&self.stored).await;
        assert!(cluster.output(&["put", "by-hand"], b"hello").status.success());
        assert_eq!(cluster.output(&["get", "by-hand"], b"").stdout, b"hello");
        cluster.run("settings set dirty_limit=777");
        cluster.run("backup backup");
        cluster.wait();
        assert!(cluster.run("verify")["copies"].as_u64().unwrap() >= 3 * self.stored.len() as u64);
    }
}

/// Large enough for the AWS CLI to send it in parts.
fn film() -> Vec<u8> {
    (0..9 << 20).map(|offset: u32| (offset % 251) as u8).collect()
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released programs, which `make upgrade` builds"]
async fn the_level_rises_once_the_last_sleeper_is_upgraded() {
    let mut upgrade = Upgrade::begin().await;
    for (coordinator, level) in COORDINATORS.into_iter().zip([5, 3, 4]) {
        upgrade.upgrade(&[coordinator]);
        upgrade.set_power(level);
    }
    assert_eq!(upgrade.node_releases()[..4], [RELEASED_VERSION; 4]);

    upgrade.upgrade(&AWAKE_NODES);
    upgrade.assert_level_waits_for("node-5, node-6");

    // Only the map can tell a new leader what node-5 ran when it went back to sleep.
    upgrade.install("node-5");
    upgrade.set_power(5);
    upgrade.set_power(4);
    for coordinator in COORDINATORS {
        upgrade.restart(coordinator);
    }
    upgrade.assert_level_waits_for("node-6");

    upgrade.install("node-6");
    upgrade.set_power(6);
    upgrade.finish().await;
}

#[tokio::test(flavor = "multi_thread")]
#[ignore = "needs the released programs, which `make upgrade` builds"]
async fn the_data_nodes_may_go_first_and_the_released_server_cannot_come_back() {
    let mut upgrade = Upgrade::begin().await;
    upgrade.upgrade(&AWAKE_NODES);
    upgrade.install("node-5");
    // node-6 catches up from nodes of a later release than its own.
    upgrade.set_power(6);
    upgrade.upgrade(&["node-6"]);
    upgrade.upgrade(&COORDINATORS);
    eventually("the level rises", || upgrade.status()["feature_level"] == FeatureLevel::CURRENT.0);

    let cluster = &upgrade.cluster;
    let address = text(&cluster.run("dev add-node")["address"]);
    eventually("the old node is turned away", || cluster.log("node-7").contains("the cluster uses level"));
    cluster.refuses(&format!("bootstrap-node {address}"), 1, "upgrade node-7");

    cluster.end(&["node-6"], Signal::TERM);
    let mut command = Command::new(released("ebbd"));
    let refusal = attempt(command.args(["datanode", "--config"]).arg(cluster.path("dev/conf/node-6.toml")));
    assert!(refusal.unwrap_err().contains("it has format 2, which is newer than this release's 1"));

    upgrade.upgrade(&["node-7"]);
    upgrade.cluster.run(&format!("bootstrap-node {address}"));
    upgrade.cluster.wait_until_healthy();
    upgrade.finish().await;
}
