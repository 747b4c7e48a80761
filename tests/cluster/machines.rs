//! Machines of several disks: their power, their loss, and a disk that is unmounted or replaced.

use std::fs::{self, File};
use std::path::Path;
use std::process::Command;

use ebbd::data_dir::DataDir;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::harness::programs::{Owned, Server, attempt, free_port};
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually, text, texts};

/// The names of a machine's nodes.
fn disks_of(cluster: &Cluster, machine: &str) -> Vec<String> {
    cluster.nodes().iter().filter(|node| node["machine"] == machine).map(|node| text(&node["name"])).collect()
}

/// The most homes, or holders, that any partition has on one machine.
fn most_on_one_machine(cluster: &Cluster, role: &str) -> usize {
    let nodes = cluster.nodes();
    let machine_of = |name: &String| &nodes.iter().find(|node| node["name"] == *name).unwrap()["machine"];
    let most_of = |partition: &Value| {
        let machines: Vec<&Value> = texts(&partition[role]).iter().map(machine_of).collect();
        machines.iter().map(|one| machines.iter().filter(|&other| other == one).count()).max().unwrap()
    };
    cluster.run("partitions").as_array().unwrap().iter().map(most_of).max().unwrap()
}

/// Lets the failure detector find these nodes, and waits until the cluster has settled without them and no others.
///
/// At other times the detector is off, so that a stall of the test's machine is not taken for a failure.
fn fail_over_from(cluster: &Cluster, dead: &[String]) {
    let down = || {
        let nodes = cluster.nodes();
        Vec::from_iter(nodes.iter().filter(|node| node["state"] == "down").map(|node| text(&node["name"])))
    };
    cluster.run("settings set failure_timeout=1s");
    eventually("they are down", || dead.iter().all(|name| cluster.state(name) == "down"));
    cluster.run("settings set failure_timeout=1h");
    eventually("no other node is down", || down() == dead);
    cluster.wait();
}

/// Leaves an empty directory in the place of `dir`, as unmounting a disk does.
fn unmount(dir: &Path) {
    fs::rename(dir, dir.with_extension("unmounted")).unwrap();
    fs::create_dir(dir).unwrap();
}

fn prepare(cluster: &Cluster, dir: &Path) -> Result<String, String> {
    attempt(Command::new(env!("CARGO_BIN_EXE_ebbd")).args(["prepare", "--cluster", &cluster.config().cluster]).arg(dir))
}

fn is_empty(dir: &Path) -> bool {
    fs::read_dir(dir).unwrap().next().is_none()
}

#[tokio::test(flavor = "multi_thread")]
async fn any_one_of_four_machines_can_be_switched_off_or_lost_and_every_key_is_served() {
    let cluster = Cluster::up(&format!("--nodes 4 --disks 3 --set initial_partitions=24 {NO_FAILOVER}"));
    assert_eq!((cluster.running("datanode").len(), cluster.count("power_level")), (12, 4));
    assert_eq!(cluster.process("node-12")["machine"], "machine-4");
    assert_eq!(most_on_one_machine(&cluster, "homes"), 1);
    cluster.refuses("power set 5", 1, "more than the cluster's 4 machines");
    let mut stored = contents("key", 100, 100, 0);
    cluster.store(&stored).await;

    cluster.run("power set 3");
    let running = cluster.running("datanode");
    assert!(running.len() == 9 && disks_of(&cluster, "machine-4").iter().all(|name| !running.contains(name)));
    stored = contents("key", 100, 100, 1);
    cluster.store(&stored).await;
    assert_eq!(most_on_one_machine(&cluster, "write"), 1);

    // The first machine is lost at the lowest level, while it has the only whole copy of some partitions.
    for number in 1..=4 {
        let disks = disks_of(&cluster, &format!("machine-{number}"));
        cluster.kill(&disks);
        fail_over_from(&cluster, &disks);
        cluster.assert_holds(&stored).await;
        stored = contents("key", 100, 100, 1 + number);
        cluster.store(&stored).await;
        assert_eq!(most_on_one_machine(&cluster, "write"), 1);

        cluster.run("dev up");
        cluster.run("power set 4");
        cluster.wait_until_healthy();
    }
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_single_machine_sleeps_by_disk_goes_on_without_one_and_moves_its_copies_apart_when_another_joins() {
    let cluster = Cluster::up(&format!(
        "--nodes 1 --disks 3 --replicas 2 --set initial_partitions=8 --set primaries=1 {NO_FAILOVER}"
    ));
    assert_eq!(cluster.run("settings list")["power_by"], "disk");
    cluster.refuses("settings set power_by=machine", 1, "only with a machine for each of the 2 copies");
    let stored = contents("key", 50, 100, 0);
    cluster.store(&stored).await;
    cluster.run("power set 2");
    assert_eq!(cluster.running("datanode"), ["node-1", "node-2"]);

    // The disk goes missing in its sleep, and the cluster does not wait out `wake_timeout` for it.
    let dir = cluster.path("dev/node-3");
    unmount(&dir);
    cluster.run("settings set disk_timeout=3s");
    cluster.refuses("power set 3", 1, "2 nodes are on instead of 3");
    cluster.run("settings set disk_timeout=1m");
    cluster.warns("node-3 cannot use its disk");
    cluster.run("dev up");
    assert!(is_empty(&dir));
    fs::rename(dir.with_extension("unmounted"), &dir).unwrap();
    cluster.wait_until_healthy();

    cluster.add("--machine second");
    assert_eq!(most_on_one_machine(&cluster, "homes"), 1);
    cluster.run("settings set power_by=machine");
    cluster.wait();
    assert_eq!((cluster.count("power_level"), cluster.count("nodes_on")), (2, 4));
    cluster.assert_holds(&stored).await;
}

/// Runs `ebbd machine` on what `ecadmin init` writes, with a coordinator beside it.
#[tokio::test(flavor = "multi_thread")]
async fn one_service_runs_all_disks_and_one_that_is_unmounted_or_replaced_leaves_the_others_alone() {
    let cluster = Cluster::unstarted();
    let dirs = ["a", "b", "c"].map(|name| cluster.path(name));
    let is_free = |port: u16| std::net::TcpListener::bind(("127.0.0.1", port)).is_ok();
    let port = std::iter::repeat_with(free_port).find(|&port| (port..port + 4).all(is_free)).unwrap();
    let disks = dirs.each_ref().map(|dir| format!("{{ dir = {dir:?} }}")).join(", ");
    let description = format!(
        "cluster = 'attic'\ncoordinators = ['127.0.0.1:{}']\n\
         nodes = [{{ address = '127.0.0.1:{port}', name = 'nas', disks = [{disks}] }}]",
        port + 3
    );
    fs::write(cluster.path("cluster.toml"), description).unwrap();
    let addresses = texts(&cluster.run("init cluster.toml")["nodes"]);
    std::os::unix::fs::symlink("users/admin", cluster.path("dev")).unwrap();

    assert!(prepare(&cluster, &dirs[0]).unwrap_err().contains("No such file"));
    for dir in &dirs {
        fs::create_dir(dir).unwrap();
        prepare(&cluster, dir).unwrap();
    }
    let small = "EBBD_MIN_FREE=64MiB";
    let _coordinator =
        Server::start(&cluster, &format!("coordinator --config hosts/127.0.0.1/coordinator.toml --dir meta {small}"));
    let config = cluster.path("hosts/127.0.0.1/machine.toml");
    crate::harness::edit_toml(&config, "min_free", "64MiB");
    let log = cluster.path("machine.log");
    let mut command = Command::new(env!("CARGO_BIN_EXE_ebbd"));
    command.args(["machine", "--config"]).arg(config).stderr(File::create(&log).unwrap());
    let mut service = Owned(command.spawn().unwrap());
    let starts_of = |name: &str| {
        let log = fs::read_to_string(&log).unwrap();
        log.lines().filter(|line| line.contains("node started") && line.ends_with(&format!("disk={name}"))).count()
    };
    eventually("every disk's node runs", || ["nas-a", "nas-b", "nas-c"].map(starts_of) == [1; 3]);
    cluster.run(&format!("form {} --replicas 2 --set initial_partitions=8 {NO_FAILOVER}", addresses.join(" ")));
    assert_eq!(disks_of(&cluster, "nas"), ["nas-a", "nas-b", "nas-c"]);
    cluster.store(&contents("key", 50, 100, 0)).await;

    unmount(&dirs[1]);
    cluster.warns(&format!("nas-b cannot use its disk: {} holds no data directory", dirs[1].display()));
    fail_over_from(&cluster, &["nas-b".to_owned()]);
    let stored = contents("key", 50, 100, 1);
    cluster.store(&stored).await;
    cluster.assert_holds(&stored).await;
    assert!(text(&cluster.node("nas-b")["note"]).starts_with("it cannot use its disk"));
    assert!(is_empty(&dirs[1]));

    prepare(&cluster, &dirs[1]).unwrap();
    cluster.warns("nas-b is empty and counts as new");
    cluster.run(&format!("bootstrap-node {} --replace", addresses[1]));
    cluster.wait_until_healthy();
    assert_eq!(["nas-a", "nas-b", "nas-c"].map(starts_of), [1, 2, 1]);

    // The service starts a node again that is killed, and takes all with it when it stops.
    let pid_on = |dir: &Path| DataDir::server_pid(dir).unwrap();
    kill_process(pid_on(&dirs[0]).unwrap(), Signal::KILL).unwrap();
    cluster.assert_holds(&stored).await;
    eventually("it runs again", || starts_of("nas-a") == 2);
    cluster.wait_until_healthy();
    assert_eq!(["nas-b", "nas-c"].map(starts_of), [2, 1]);

    // The first disk to hand over waits for the others to take over, or to be found down since they are stopping too.
    cluster.run("settings set failure_timeout=1s");
    kill_process(Pid::from_child(&service.0), Signal::TERM).unwrap();
    eventually("the service ends", || service.0.try_wait().unwrap().is_some());
    assert!(service.0.wait().unwrap().success() && dirs.iter().all(|dir| pid_on(dir).is_none()));

    service = Owned(command.spawn().unwrap());
    eventually("every disk's node runs", || dirs.iter().all(|dir| pid_on(dir).is_some()));
    drop(service);
    eventually("no node outlives a service that is killed", || dirs.iter().all(|dir| pid_on(dir).is_none()));
}
