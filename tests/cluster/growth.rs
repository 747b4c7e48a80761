//! Adding and removing nodes, sharding, and repair.

use std::fs;

use serde_json::Value;

use crate::harness::load::Load;
use crate::harness::{Cluster, NO_FAILOVER, contents, eventually, text, texts};

const SLOW: &str = "settings set copy_rate=20KiB";
const FAST: &str = "settings set copy_rate=100MiB";

fn add_node(cluster: &Cluster) -> String {
    text(&cluster.run("dev add-node")["address"])
}

fn partitions(cluster: &Cluster) -> Vec<Value> {
    cluster.run("partitions").as_array().unwrap().clone()
}

fn is_home_of_some(cluster: &Cluster, name: &str) -> bool {
    partitions(cluster).iter().any(|partition| texts(&partition["homes"]).iter().any(|home| home == name))
}

fn operation(cluster: &Cluster) -> Value {
    cluster.run("operations list")[0].clone()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_fifth_uniform_node_serves_at_once_and_ends_with_its_share_and_no_more() {
    let cluster = Cluster::up(&format!("--nodes 4 --layout uniform {NO_FAILOVER}"));
    let mut stored = contents("k", 4000, 2000, 0);
    cluster.store(&stored).await;
    let address = add_node(&cluster);
    let preview = cluster.run(&format!("bootstrap-node {address} --dry-run"));
    assert_eq!(cluster.nodes().len(), 4);

    cluster.run(SLOW);
    cluster.run(&format!("bootstrap-node {address}"));
    assert!(partitions(&cluster).iter().any(|partition| texts(&partition["read"]).contains(&"node-5".to_owned())));
    assert_eq!((cluster.state("node-5"), text(&operation(&cluster)["kind"])), ("on".into(), "bootstrap".into()));
    cluster.run(FAST);
    cluster.wait();
    let bytes: Vec<f64> = cluster.nodes().iter().map(|node| node["bytes"].as_f64().unwrap()).collect();
    let mean = bytes.iter().sum::<f64>() / 5.0;
    assert!(bytes.iter().all(|bytes| (bytes / mean - 1.0).abs() <= 0.05), "{bytes:?}");
    assert_eq!(cluster.count("copied_bytes") as f64, bytes[4]);
    assert!((preview["bytes"].as_f64().unwrap() / bytes[4] - 1.0).abs() < 0.05, "{preview}");

    // Under load, add two nodes at once and then remove one.
    let mut load = Load::start(&cluster).await;
    for address in [add_node(&cluster), add_node(&cluster)] {
        cluster.run(&format!("bootstrap-node {address} --no-wait"));
    }
    load.keeps_going();
    cluster.run("decommission-node node-2");
    cluster.wait();
    let (written, unknown_outcomes) = load.stop().await;
    stored.extend(written);
    assert_eq!((unknown_outcomes, cluster.run("verify")["copies"].as_u64()), (0, Some(3 * stored.len() as u64)));
    cluster.assert_holds(&stored).await;
    cluster.refuses(
        &format!("bootstrap-node {}", text(&cluster.process("node-2")["address"])),
        1,
        "node-2 is not empty",
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn with_seven_asleep_partitions_split_and_merge_and_a_node_joins_and_leaves() {
    let cluster = Cluster::up(&format!("--set initial_partitions=16 {NO_FAILOVER}"));
    let mut stored = contents("k", 800, 2000, 0);
    cluster.store(&stored).await;
    cluster.run("power set 3");
    cluster.run("settings set partition_min_size=20KiB partition_max_size=40KiB");
    cluster.wait();
    assert!(partitions(&cluster).iter().all(|partition| partition["bytes"].as_u64() <= Some(40 << 10)));
    let bucket = cluster.bucket().await;
    for key in stored.split_off("k0100").keys() {
        bucket.delete(key).await.unwrap();
    }
    cluster.wait();
    assert!((16..32).contains(&partitions(&cluster).len()));
    assert_eq!((cluster.count("copied_bytes"), cluster.running("datanode").len()), (0, 3));

    let changed = contents("k", 50, 3000, 1);
    cluster.store(&changed).await;
    stored.extend(changed);
    let address = add_node(&cluster);
    assert_eq!(cluster.run(&format!("bootstrap-node {address} --dry-run"))["wake"], serde_json::json!([]));
    cluster.run(&format!("bootstrap-node {address}"));
    cluster.wait();
    for name in ["node-11", "node-6", "node-3"] {
        cluster.run(&format!("decommission-node {name}"));
        cluster.wait();
        assert_eq!(cluster.count("nodes_on"), 3);
    }

    cluster.run("power set 8");
    cluster.wait();
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
    cluster.run("settings set failure_timeout=1s");
    cluster.kill(&["node-1", "node-2"]);
    eventually("both are down", || cluster.count("nodes_on") == 6);
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_partition_of_one_large_record_does_not_split_for_ever() {
    let cluster = Cluster::up(&format!(
        "--nodes 3 --set initial_partitions=1 --set partition_min_size=1KiB --set partition_max_size=2KiB {NO_FAILOVER}"
    ));
    cluster.store(&contents("big", 3, 100_000, 0)).await;
    eventually("each has its own", || partitions(&cluster).len() == 3);
    cluster.wait();
    assert_eq!(partitions(&cluster).len(), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_primary_is_drained_though_every_coordinator_is_killed_in_turn() {
    let cluster = Cluster::up("--nodes 6 --set initial_partitions=32");
    let stored = contents("k", 600, 2000, 0);
    cluster.store(&stored).await;
    cluster.run(SLOW);
    let cancelled = cluster.run("decommission-node node-2 --no-wait")["operation"].clone();
    assert_eq!(cluster.state("node-2"), "leaving");
    cluster.run(&format!("operations cancel {cancelled}"));
    cluster.run("decommission-node node-1 --no-wait");
    for id in 1..=3 {
        cluster.kill(&[format!("coordinator-{id}")]);
        assert_eq!(operation(&cluster)["node"], "node-1");
        cluster.run("dev up");
    }
    cluster.run(FAST);
    cluster.wait();
    let primary = text(&cluster.nodes()[0]["name"]);
    assert!(cluster.nodes().len() == 5 && partitions(&cluster).iter().all(|partition| partition["leader"] == *primary));
    cluster.run("power set 3");
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dead_node_is_repaired_and_gets_its_share_back_and_another_is_replaced() {
    let cluster = Cluster::up("--nodes 5 --layout uniform --set initial_partitions=32 --set repair_after=1s");
    let stored = contents("k", 400, 1000, 0);
    cluster.store(&stored).await;
    cluster.kill(&["node-2"]);
    eventually("its replicas are rebuilt", || !is_home_of_some(&cluster, "node-2"));
    cluster.wait();
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
    cluster.run("dev up");
    cluster.wait();
    assert!(is_home_of_some(&cluster, "node-2"));

    cluster.run("settings set repair_after=1h");
    cluster.kill(&["node-4"]);
    fs::remove_dir_all(cluster.path("dev/node-4")).unwrap();
    eventually("it is down", || cluster.state("node-4") == "down");
    cluster.run(&format!("bootstrap-node {}", add_node(&cluster)));
    cluster.run("decommission-node node-4");
    cluster.wait();
    assert_eq!((text(&cluster.run("status")["health"]), cluster.nodes().len()), ("healthy".into(), 5));
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn nodes_keep_their_identity_when_addresses_are_swapped_in_sleep_and_in_each_phase_of_a_bootstrap() {
    let cluster = Cluster::up("--nodes 5 --set initial_partitions=16");
    let stored = contents("k", 800, 2000, 0);
    cluster.store(&stored).await;
    let swap = |one: &str, other: &str| {
        let [first, second] = [one, other].map(|name| text(&cluster.process(name)["address"]));
        cluster.configure(one, "listen", second);
        cluster.configure(other, "listen", first);
    };
    cluster.run("power set 3");
    swap("node-4", "node-5");
    cluster.run("power set 5");

    cluster.run(SLOW);
    cluster.run(&format!("bootstrap-node {} --no-wait", add_node(&cluster)));
    for (phase, other) in [("urgent", "node-2"), ("background", "node-1")] {
        eventually(phase, || operation(&cluster)["phase"] == phase);
        cluster.kill(&["node-6", other]);
        swap("node-6", other);
        cluster.run("dev up");
    }
    cluster.run(FAST);
    cluster.wait();
    assert!(cluster.nodes().iter().all(|node| node["address"] == cluster.process(&text(&node["name"]))["address"]));
    assert!(is_home_of_some(&cluster, "node-6"));
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
}

#[tokio::test(flavor = "multi_thread")]
async fn a_loss_is_shown_first_and_accepted_only_by_name() {
    let cluster = Cluster::up("--nodes 4 --replicas 2 --layout uniform --set initial_partitions=16");
    let stored = contents("k", 200, 100, 0);
    cluster.store(&stored).await;
    let lost_homes = texts(&partitions(&cluster)[0]["homes"]);
    let is_on_lost_homes = |partition: &&Value| texts(&partition["homes"]).iter().all(|home| lost_homes.contains(home));
    let ranges: Vec<_> = partitions(&cluster)
        .iter()
        .filter(is_on_lost_homes)
        .map(|it| it["start"].as_u64()..=it["end"].as_u64())
        .collect();
    // Both nodes are frozen first, so that neither outlives the other for long enough to hand over.
    lost_homes.iter().for_each(|name| drop(cluster.signal(name, rustix::process::Signal::STOP)));
    cluster.kill(&lost_homes);
    eventually("both are down", || cluster.count("nodes_on") == 2);

    assert_eq!(cluster.run("accept-loss")["losses"].as_array().unwrap().len(), ranges.len());
    assert_eq!(cluster.run("status")["health"], "unavailable");
    cluster.run(&format!("accept-loss {}", lost_homes.join(" ")));
    cluster.wait();
    let survives = |key: &String| {
        !ranges.iter().any(|it| it.contains(&Some(ebb_common::Key::new("default", key).unwrap().token().0)))
    };
    cluster.assert_holds(&stored.into_iter().filter(|(key, _)| survives(key)).collect()).await;
    assert_eq!((text(&cluster.run("status")["health"]), cluster.nodes().len()), ("healthy".into(), 2));
    cluster.refuses(&format!("decommission-node {}", text(&cluster.nodes()[0]["name"])), 1, "cannot leave");
}

#[tokio::test(flavor = "multi_thread")]
async fn ranks_and_primaries_change_and_a_node_of_another_cluster_or_too_little_space_is_refused() {
    let cluster = Cluster::up(&format!("--nodes 6 --capacity 1MiB --set initial_partitions=32 {NO_FAILOVER}"));
    let stored = contents("k", 500, 1000, 0);
    cluster.store(&stored).await;
    cluster.run("ranks primaries 2");
    cluster.run("ranks set node-6 1");
    assert!(partitions(&cluster).iter().all(|partition| ["node-6", "node-1"].contains(&&*text(&partition["leader"]))));
    assert_eq!(cluster.run("ranks disks --data 8TB --sizes 4TB,8TB")[0]["disk"], 8_000_000_000_000_u64);
    cluster.run("power set 3");
    cluster.assert_holds(&stored).await;

    let bucket = cluster.bucket().await;
    let mut more = contents("more", 100, 50_000, 0).into_iter();
    while let Some((key, value)) = more.next()
        && !matches!(bucket.put(&key, value).await, Err(ebbstore::Error::Full(_)))
    {}
    cluster.warns("is full");
    cluster.refuses("decommission-node node-5", 1, "too little space would remain");
    fs::copy(cluster.path("dev/client.toml"), cluster.path("other.toml")).unwrap();
    crate::harness::edit_toml(&cluster.path("other.toml"), "cluster", "another");
    cluster.refuses(
        &format!("bootstrap-node {} --config other.toml", add_node(&cluster)),
        1,
        "belongs to another cluster",
    );
}
