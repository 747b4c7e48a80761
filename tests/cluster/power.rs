//! Switching nodes off and on.

use crate::harness::load::Load;
use crate::harness::{Cluster, Contents, NO_FAILOVER, contents, eventually, open_store, texts};

/// What the library adds to a value: the time of the put.
const LABEL_BYTES: usize = 7;

/// The bytes of key and value that homes which are asleep now would miss of these writes.
fn missed_bytes(cluster: &Cluster, writes: impl Iterator<Item = (String, usize)>) -> u64 {
    let partitions = cluster.run("partitions");
    let missed = writes.map(|(name, size)| {
        let key = ebb_common::Key::new("default", &name).unwrap();
        let partition =
            partitions.as_array().unwrap().iter().find(|it| it["end"].as_u64() >= Some(key.token().0)).unwrap();
        let absent = texts(&partition["homes"]).into_iter().filter(|home| !texts(&partition["write"]).contains(home));
        absent.count() * (key.path().len() + size)
    });
    missed.sum::<usize>() as u64
}

fn sizes(contents: &Contents) -> impl Iterator<Item = (String, usize)> {
    contents.iter().map(|(key, value)| (key.clone(), value.len() + LABEL_BYTES))
}

fn lose_the_first_two(cluster: &Cluster) {
    cluster.kill(&["node-1", "node-2"]);
    eventually("both are down", || cluster.state("node-1") == "down" && cluster.state("node-2") == "down");
}

fn stored_bytes(cluster: &Cluster) -> u64 {
    cluster.nodes().iter().map(|node| node["bytes"].as_u64().unwrap()).sum()
}

#[tokio::test(flavor = "multi_thread")]
async fn switching_off_copies_nothing_and_waking_copies_exactly_what_was_missed() {
    let cluster = Cluster::up(NO_FAILOVER);
    let mut stored = contents("k", 600, 2000, 0);
    cluster.store(&stored).await;
    cluster.wait();
    cluster.run("power set 3");
    assert_eq!(cluster.running("datanode"), ["node-1", "node-2", "node-3"]);
    assert_eq!((cluster.count("copied_bytes"), cluster.count("dirty_entries")), (0, 0));
    cluster.assert_holds(&stored).await;

    // These keys are written twice, but must be copied only once.
    cluster.store(&contents("k", 100, 3000, 1)).await;
    let changed = contents("k", 100, 1000, 2);
    let deleted = stored.split_off("k0550");
    cluster.store(&changed).await;
    let bucket = cluster.bucket().await;
    for key in deleted.keys() {
        bucket.delete(key).await.unwrap();
    }
    let missed = missed_bytes(&cluster, sizes(&changed).chain(deleted.into_keys().map(|key| (key, 0))));
    stored.extend(changed);
    eventually("every changed key is dirty", || cluster.run("dirty")["total"] == 150);

    cluster.run("power set 10");
    cluster.wait();
    assert_eq!((cluster.count("copied_bytes"), cluster.count("dirty_entries")), (missed, 0));
    let live: usize = sizes(&stored).map(|(key, size)| "default\0".len() + key.len() + size).sum();
    assert_eq!(stored_bytes(&cluster), 3 * live as u64, "stand-ins keep nothing");
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());

    cluster.run("settings set failure_timeout=1s");
    lose_the_first_two(&cluster);
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn keys_deleted_while_a_home_sleeps_stay_deleted() {
    let cluster = Cluster::up("--nodes 6 --set initial_partitions=16");
    let mut stored = contents("k", 200, 100, 0);
    cluster.store(&stored).await;
    cluster.run("power set 3");
    let bucket = cluster.bucket().await;
    for key in stored.split_off("k0100").keys() {
        bucket.delete(key).await.unwrap();
    }

    cluster.run("dev down");
    for node in 1..=6 {
        let (db, families) = open_store(&cluster.path(&format!("dev/node-{node}")));
        families.iter().for_each(|name| db.compact_range_cf::<&[u8], &[u8]>(db.cf_handle(name).unwrap(), None, None));
    }
    cluster.run("dev up");
    assert_eq!(cluster.running("datanode").len(), 3);
    cluster.run("power set 6");
    cluster.wait();
    lose_the_first_two(&cluster);
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn reads_are_right_throughout_a_wake_up() {
    let cluster = Cluster::up(&format!("--nodes 6 --set initial_partitions=32 {NO_FAILOVER}"));
    cluster.store(&contents("k", 150, 1000, 0)).await;
    cluster.run("power set 3");
    let stored = contents("k", 300, 1000, 1);
    cluster.store(&stored).await;

    for rate in ["1KiB", "5KiB"] {
        cluster.run(&format!("settings set copy_rate={rate}"));
        cluster.run("power set 6");
        assert!(cluster.count("catching_up") > 0, "the rate holds catch-up back");
        cluster.assert_holds(&stored).await;
    }
    cluster.run("settings set copy_rate=100KiB");
    while cluster.run("status")["settled"] == false {
        cluster.assert_holds(&stored).await;
    }
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn power_cycles_under_writes_fail_no_request_and_move_only_dirty_data() {
    let cluster = Cluster::up(NO_FAILOVER);
    let mut stored = contents("cold", 200, 100_000, 0);
    cluster.store(&stored).await;
    let mut load = Load::start(&cluster).await;
    for level in [3, 10, 7, 3, 5, 10] {
        cluster.run(&format!("power set {level}"));
        assert_eq!(cluster.running("datanode").len(), level);
        load.keeps_going();
    }
    let (written, unknown_outcomes) = load.stop().await;
    assert_eq!(unknown_outcomes, 0);
    stored.extend(written);
    cluster.wait();
    let copied = cluster.count("copied_bytes");
    assert!((1..100_000).contains(&copied), "{copied} bytes is not less than one cold value");

    cluster.kill(&[cluster.running("datanode"), cluster.running("coordinator")].concat());
    cluster.run("dev up");
    cluster.wait();
    let epoch = cluster.count("epoch");
    cluster.assert_holds(&stored).await;
    cluster.run("verify");
    assert_eq!((cluster.count("epoch"), cluster.count("copied_bytes")), (epoch, copied), "the planners are quiet");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_power_change_can_be_reversed_at_any_point() {
    let cluster = Cluster::up(&format!("--nodes 7 --set initial_partitions=32 {NO_FAILOVER}"));
    let load = Load::start(&cluster).await;
    for epochs in 1..=8 {
        let level = if epochs % 2 == 1 { "3" } else { "7" };
        let target = cluster.count("epoch") + epochs / 2 + 1;
        let mut change = cluster.command(&["power", "set", level]).spawn().unwrap();
        eventually("it is under way", || {
            change.try_wait().unwrap().is_some() || cluster.run("status")["epoch"].as_u64() >= Some(target)
        });
        change.kill().and_then(|()| change.wait()).unwrap();
    }
    cluster.run("power set 7");
    cluster.wait();
    let (written, unknown_outcomes) = load.stop().await;
    assert_eq!((unknown_outcomes, cluster.running("datanode").len()), (0, 7));
    cluster.assert_holds(&written).await;
    cluster.run("verify");
}

#[tokio::test(flavor = "multi_thread")]
async fn past_the_dirty_limit_a_scan_still_copies_only_what_was_missed() {
    let cluster = Cluster::up(&format!("--nodes 6 --set initial_partitions=4 --set dirty_limit=10 {NO_FAILOVER}"));
    let mut stored = contents("old", 200, 1000, 0);
    cluster.store(&stored).await;
    cluster.run("power set 3");
    let new = contents("new", 200, 1000, 0);
    cluster.store(&new).await;
    let missed = missed_bytes(&cluster, sizes(&new));
    eventually("a range is marked", || {
        cluster.run("dirty")["entries"].as_array().unwrap().iter().any(|it| it["key"].is_null())
    });
    assert!(cluster.count("dirty_entries") <= 10 + 4);

    cluster.run("power set 6");
    cluster.wait();
    assert_eq!(cluster.count("copied_bytes"), missed);
    stored.extend(new);
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn powered_nodes_answer_equal_shares_of_reads() {
    const READS: usize = 20_000;
    let cluster = Cluster::up(NO_FAILOVER);
    let reads = || Vec::from_iter(cluster.nodes().iter().map(|node| node["reads"].as_u64().unwrap()));
    for level in [10, 7, 5, 3] {
        cluster.run(&format!("power set {level}"));
        cluster.wait();
        let bucket = &cluster.bucket().await;
        let before = reads();
        let read = |index: usize| async move { assert!(bucket.get(&index.to_string()).await.unwrap().is_none()) };
        futures::StreamExt::for_each_concurrent(futures::stream::iter(0..READS), 64, read).await;

        let since = || Vec::from_iter(reads().into_iter().zip(&before).map(|(after, before)| after - before));
        eventually("every read is counted", || since().iter().sum::<u64>() >= READS as u64);
        // Random variation stays within 2.2% of the mean, so it cannot explain a difference of 15%.
        let busiest = since().into_iter().max().unwrap() as f64 / (READS / level) as f64;
        assert!(busiest <= 1.15, "{busiest} times the mean at level {level}");
    }
}
