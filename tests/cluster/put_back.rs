//! Data directories that are put back to an earlier state.

use std::fs;
use std::process::Command;

use rustix::process::Signal;

use crate::harness::programs::attempt;
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually};

const NOTICE: &str = "the data directory was put back to an earlier state";

/// Copies the directory of a server that does not run.
fn take_copy(cluster: &Cluster, name: &str) {
    attempt(Command::new("cp").arg("-a").arg(cluster.path(&format!("dev/{name}"))).arg(cluster.path(name))).unwrap();
}

/// Replaces the directory of a server that does not run with its copy.
fn put_back(cluster: &Cluster, name: &str) {
    let dir = cluster.path(&format!("dev/{name}"));
    fs::remove_dir_all(&dir).unwrap();
    fs::rename(cluster.path(name), dir).unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_data_directory_that_is_put_back_is_noticed_and_caught_up() {
    let cluster = Cluster::up(&format!("--nodes 4 --set initial_partitions=4 {NO_FAILOVER}"));
    let mut stored = contents("kept", 200, 1000, 0);
    stored.extend(contents("k", 20, 1000, 0));
    cluster.store(&stored).await;

    // The primary leads every partition, and the coordinators never see it fail.
    cluster.kill(&["node-1"]);
    take_copy(&cluster, "node-1");
    cluster.run("dev up");
    let rewritten = contents("k", 20, 1000, 1);
    cluster.store(&rewritten).await;
    stored.extend(rewritten);
    cluster.wait();
    assert_eq!(cluster.count("copied_bytes"), 0, "a plain restart copies nothing");
    assert!(!cluster.log("node-1").contains(NOTICE));

    cluster.kill(&["node-1"]);
    put_back(&cluster, "node-1");
    cluster.run("dev up");
    cluster.assert_holds(&stored).await;
    cluster.wait_until_healthy();
    assert!(cluster.log("node-1").contains(NOTICE));
    let copied = cluster.count("copied_bytes");
    assert!((1..30_000).contains(&copied), "{copied} bytes were copied for 20 values of 1000");

    // A sleeper is put back to before writes and deletes that it was awake for, so no dirty key names them.
    cluster.run("power set 3");
    take_copy(&cluster, "node-4");
    cluster.run("power set 4");
    cluster.wait();
    let bucket = cluster.bucket().await;
    for key in contents("k", 20, 1000, 0).keys() {
        bucket.delete(key).await.unwrap();
        stored.remove(key);
    }
    let rewritten = contents("kept", 20, 1000, 2);
    cluster.store(&rewritten).await;
    stored.extend(rewritten);
    cluster.run("power set 3");
    put_back(&cluster, "node-4");
    cluster.run("power set 4");
    cluster.assert_holds(&stored).await;
    cluster.wait_until_healthy();
    assert!(cluster.log("node-4").contains(NOTICE));
    cluster.run("verify");
}

#[test]
fn a_coordinator_whose_directory_is_put_back_is_sent_what_it_has_lost() {
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=4 {NO_FAILOVER}"));
    let names = ["coordinator-1", "coordinator-2", "coordinator-3"];
    let mut followers = Vec::new();
    eventually("the group has two followers", || {
        let seats = cluster.run("status")["coordinators"].as_array().unwrap().clone();
        let follows = |name: &&str| {
            seats.iter().any(|seat| seat["address"] == cluster.address(name) && seat["state"] == "follower")
        };
        followers = names.into_iter().filter(follows).collect();
        followers.len() == 2
    });
    let (victim, other) = (followers[0], followers[1]);

    cluster.end(&[victim], Signal::TERM);
    take_copy(&cluster, victim);
    cluster.run("dev up");

    // With the other follower gone, nothing commits unless the victim has acknowledged it.
    cluster.kill(&[other]);
    cluster.run("settings set dirty_limit=1001");

    // The other follower gets that change too, or else the two could outvote the only coordinator that has it.
    cluster.run("dev up");
    cluster.kill(&[victim]);
    cluster.run("settings set repair_after=2h");
    put_back(&cluster, victim);
    cluster.run("dev up");
    eventually("all three run", || cluster.running("coordinator").len() == 3);

    cluster.kill(&[other]);
    cluster.run("settings set copy_rate=1MiB");
    assert!(cluster.run("settings list").to_string().contains("1001"));
    for name in names {
        assert!(!cluster.log(name).contains("panicked"), "{name} has panicked");
    }
}
