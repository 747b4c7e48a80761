//! A dev cluster that stops when the test ends, and the other tools of the scenarios.

pub mod browser;
pub mod damage;
pub mod faulty_disks;
pub mod load;
pub mod paced;
pub mod programs;
pub mod proxy;
pub mod rack;
pub mod sandbox;

use std::collections::BTreeMap;
use std::io::Write;
use std::os::fd::OwnedFd;
use std::path::{Path, PathBuf};
use std::process::{Command, Output, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_net::{Coordinators, Link};
use ebbstore::{Bucket, Bytes, Client, Config};
use futures::{StreamExt, TryStreamExt};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::process::{Pid, PidfdFlags, Signal, pidfd_open, pidfd_send_signal};
use serde_json::Value;
use tempfile::TempDir;

/// The longest that a test waits for anything. It only bounds a hang, and is no measure of speed.
pub const PATIENCE: Duration = Duration::from_secs(120);
/// A flag for tests in which no node fails, so that a stall of the machine is not taken for a failure.
pub const NO_FAILOVER: &str = "--set failure_timeout=1h";
/// A flag that has leftovers collected soon, but not so soon that a stall of the disk is taken for the death of a
/// writer.
pub const SOON_COLLECTED: &str = "--set collect_after=6s";

/// Held by the test that is running a cluster. A cluster is up to 13 processes, so the tests take turns.
static TURN: Mutex<()> = Mutex::new(());

/// Keys and their values, as a test stores them and expects to find them.
pub type Contents = BTreeMap<String, Bytes>;

/// A dev cluster in a temporary directory. Dropping it stops the servers, and keeps the files if the test failed.
pub struct Cluster {
    dir: TempDir,
    /// The program that operates the cluster. It starts the `ebbd` that is beside it.
    pub ecadmin: PathBuf,
    /// Further environment variables for every `ecadmin` command.
    pub env: Vec<(&'static str, String)>,
    _turn: MutexGuard<'static, ()>,
}

/// Waits until `holds` returns true. Panics after `PATIENCE`, with `what` in the message.
pub fn eventually(what: &str, mut holds: impl FnMut() -> bool) {
    let start = Instant::now();
    while !holds() {
        assert!(start.elapsed() < PATIENCE, "gave up waiting until {what}");
        std::thread::sleep(Duration::from_millis(20));
    }
}

/// `count` values of about `size` bytes that differ by key and by `round`.
pub fn contents(prefix: &str, count: usize, size: usize, round: u32) -> Contents {
    let value = |key: &str| format!("{key} in round {round};").bytes().cycle().take(size).collect::<Bytes>();
    let keys = (0..count).map(|index| format!("{prefix}{index:04}"));
    keys.map(|key| (key.clone(), value(&key))).collect()
}

pub fn text(value: &Value) -> String {
    value.as_str().unwrap().to_owned()
}

pub fn texts(value: &Value) -> Vec<String> {
    value.as_array().unwrap().iter().map(text).collect()
}

fn take_turn() -> MutexGuard<'static, ()> {
    TURN.lock().unwrap_or_else(PoisonError::into_inner)
}

impl Cluster {
    /// Waits for this test's turn and makes the directory, but starts no server.
    pub fn unstarted() -> Cluster {
        let ecadmin = env!("CARGO_BIN_EXE_ecadmin").into();
        Cluster { _turn: take_turn(), dir: TempDir::new().unwrap(), ecadmin, env: Vec::new() }
    }

    /// Starts a cluster with these flags of `dev up`.
    pub fn up(flags: &str) -> Cluster {
        let cluster = Cluster::unstarted();
        cluster.run(&format!("dev up {flags}"));
        cluster
    }

    /// A path for the test's own files. The cluster is in `dev` below it.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Prepares an `ecadmin` command for this cluster, with all three streams piped.
    pub fn command(&self, arguments: &[&str]) -> Command {
        let mut command = Command::new(&self.ecadmin);
        command.args(arguments).current_dir(self.dir.path()).env("ECADMIN_CONFIG", self.path("dev/client.toml"));
        command.envs(self.env.iter().cloned()).stdin(Stdio::piped()).stdout(Stdio::piped()).stderr(Stdio::piped());
        command
    }

    /// Runs `ecadmin` to its end, whether or not it succeeds.
    pub fn output(&self, arguments: &[&str], stdin: &[u8]) -> Output {
        let mut child = self.command(arguments).spawn().unwrap();
        child.stdin.take().unwrap().write_all(stdin).ok();
        child.wait_with_output().unwrap()
    }

    /// Runs a command that must succeed, and returns its JSON.
    pub fn run(&self, line: &str) -> Value {
        let output = self.output(&line.split_whitespace().chain(["--json"]).collect::<Vec<_>>(), b"");
        assert!(output.status.success(), "ecadmin {line}: {}", String::from_utf8_lossy(&output.stderr));
        serde_json::from_slice(&output.stdout).unwrap()
    }

    /// Runs a command that must fail with this exit code and these words.
    pub fn refuses(&self, line: &str, code: i32, words: &str) {
        let output = self.output(&line.split(' ').collect::<Vec<_>>(), b"");
        let stderr = String::from_utf8_lossy(&output.stderr);
        assert!(
            output.status.code() == Some(code) && stderr.contains(words),
            "ecadmin {line}: {}: {stderr}",
            output.status
        );
    }

    /// Waits until the cluster has settled.
    pub fn wait(&self) {
        self.run(&format!("wait --timeout {}", PATIENCE.as_secs()));
    }

    pub fn wait_until_healthy(&self) {
        self.run(&format!("wait --healthy --timeout {}", PATIENCE.as_secs()));
    }

    /// A number at the top level of `ecadmin status`.
    pub fn count(&self, field: &str) -> u64 {
        self.run("status")[field].as_u64().unwrap()
    }

    pub fn nodes(&self) -> Vec<Value> {
        self.run("status")["nodes"].as_array().unwrap().clone()
    }

    /// A data node's entry in `ecadmin status`.
    pub fn node(&self, name: &str) -> Value {
        self.nodes().into_iter().find(|node| node["name"] == name).unwrap()
    }

    /// Starts a node with these flags of `dev add-node`, adds it, and returns its name.
    pub fn add(&self, flags: &str) -> String {
        let added = self.run(&format!("dev add-node {flags}"));
        self.run(&format!("bootstrap-node {}", text(&added["address"])));
        self.wait();
        text(&added["name"])
    }

    pub fn state(&self, name: &str) -> String {
        text(&self.node(name)["state"])
    }

    /// A server's entry in `ecadmin dev ps`.
    pub fn process(&self, name: &str) -> Value {
        let processes = self.run("dev ps");
        processes.as_array().unwrap().iter().find(|process| process["name"] == name).unwrap().clone()
    }

    pub fn address(&self, name: &str) -> String {
        text(&self.process(name)["address"])
    }

    /// The id in a server's data directory.
    pub fn identity(&self, name: &str) -> Option<String> {
        let identity = std::fs::read_to_string(self.path(&format!("dev/{name}/identity.toml"))).ok()?;
        Some(identity.parse::<toml::Table>().ok()?["id"].as_str()?.to_owned())
    }

    pub fn log(&self, name: &str) -> String {
        std::fs::read_to_string(self.path(&format!("dev/logs/{name}.log"))).unwrap()
    }

    /// Waits until `ecadmin status` has a warning with these words.
    pub fn warns(&self, words: &str) {
        eventually(words, || self.run("status")["warnings"].to_string().contains(words));
    }

    /// The names of the running servers of one kind.
    pub fn running(&self, kind: &str) -> Vec<String> {
        let processes = self.run("dev ps");
        let all = processes.as_array().unwrap().iter();
        let running = all.filter(|process| process["kind"] == kind && !process["pid"].is_null());
        running.map(|process| text(&process["name"])).collect()
    }

    /// Sends a signal to a server, and returns a handle on its process.
    pub fn signal(&self, name: &str, signal: Signal) -> OwnedFd {
        let pid = self.process(name)["pid"].as_i64().unwrap();
        let process = pidfd_open(Pid::from_raw(pid as i32).unwrap(), PidfdFlags::empty()).unwrap();
        pidfd_send_signal(&process, signal).unwrap();
        process
    }

    pub fn kill(&self, names: &[impl AsRef<str>]) {
        self.end(names, Signal::KILL);
    }

    /// Sends a signal to each of these servers, and waits until all have ended.
    pub fn end(&self, names: &[impl AsRef<str>], signal: Signal) {
        let processes: Vec<OwnedFd> = names.iter().map(|name| self.signal(name.as_ref(), signal)).collect();
        // The handle on a process becomes readable when the process ends.
        let has_ended = |process| poll(&mut [PollFd::new(process, PollFlags::IN)], Some(&Timespec::default())) == Ok(1);
        eventually("they have ended", || processes.iter().all(has_ended));
    }

    /// Sets a top-level key in a server's configuration, for its next start.
    pub fn configure(&self, name: &str, key: &str, value: impl Into<toml::Value>) {
        edit_toml(&self.path(&format!("dev/conf/{name}.toml")), key, value);
    }

    pub fn config(&self) -> Config {
        Config::load(self.path("dev/client.toml")).unwrap()
    }

    pub fn coordinators(&self) -> Coordinators {
        ebb_router::dial(&self.config()).unwrap()
    }

    /// A direct link to one server.
    pub fn link(&self, name: &str) -> Link {
        self.coordinators().dialer().link(&self.address(name)).unwrap()
    }

    /// The bucket `default`, through a new client.
    pub async fn bucket(&self) -> Bucket {
        Client::connect(&self.config()).await.unwrap().with_timeout(PATIENCE).bucket("default").unwrap()
    }

    /// The names in one of the internal buckets.
    pub async fn internal(&self, bucket: &str) -> Vec<String> {
        let client = ebb_router::connect(&self.config()).await.unwrap().with_timeout(PATIENCE);
        client.any_bucket(bucket).list("").map_ok(|entry| entry.key).try_collect().await.unwrap()
    }

    pub async fn store(&self, contents: &Contents) {
        let bucket = &self.bucket().await;
        let puts = futures::stream::iter(contents).map(|(key, value)| bucket.put(key, value.clone()));
        puts.buffer_unordered(16).try_collect::<Vec<_>>().await.unwrap();
    }

    /// Asserts that the bucket `default` lists exactly these keys, and that each has its value.
    pub async fn assert_holds(&self, expected: &Contents) {
        let bucket = &self.bucket().await;
        let listed: Vec<String> = bucket.list("").map_ok(|entry| entry.key).try_collect().await.unwrap();
        assert_eq!(listed, Vec::from_iter(expected.keys().cloned()));
        let check = |(key, value): (&String, &Bytes)| {
            let key = key.clone();
            let value = value.clone();
            async move {
                let found = bucket.get(&key).await.unwrap();
                assert!(found.is_some_and(|record| record.value == value), "{key} is wrong");
            }
        };
        futures::stream::iter(expected).for_each_concurrent(16, check).await;
    }
}

/// Sets a top-level key in a TOML file.
pub fn edit_toml(path: &Path, key: &str, value: impl Into<toml::Value>) {
    let mut table: toml::Table = std::fs::read_to_string(path).unwrap().parse().unwrap();
    table.insert(key.to_owned(), value.into());
    std::fs::write(path, table.to_string()).unwrap();
}

/// Opens the store of a data node that is stopped. Also returns the names of its column families.
pub fn open_store(dir: &Path) -> (rocksdb::DB, Vec<String>) {
    let options = rocksdb::Options::default();
    let path = dir.join("store");
    let families = rocksdb::DB::list_cf(&options, &path).unwrap();
    (rocksdb::DB::open_cf(&options, &path, &families).unwrap(), families)
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.output(&["dev", "down"], b"");
        if std::thread::panicking() {
            self.dir.disable_cleanup(true);
            eprintln!("the cluster's logs are in {}", self.path("dev/logs").display());
        }
    }
}
