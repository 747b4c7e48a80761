//! Damage to RocksDB's own files, and the stores that it leaves beyond mending.

use std::fs;

use ebbstore::Bytes;
use futures::StreamExt;

use crate::harness::damage::{Harm, harm, largest, newest_table, restart_twice};
use crate::harness::programs::{Server, curl, metric};
use crate::harness::{Cluster, Contents, PATIENCE, contents, eventually};

/// Stores small and large values, and restarts so that they are in table and blob files and nowhere else.
async fn filled_cluster(flags: &str) -> (Cluster, Contents) {
    let cluster = Cluster::up(flags);
    let mut stored = contents("k", 300, 1000, 0);
    stored.extend(contents("big", 10, 50_000, 0));
    cluster.store(&stored).await;
    restart_twice(&cluster);
    (cluster, stored)
}

fn is_rebuilt(cluster: &Cluster, name: &str, old_id: &Option<String>) -> bool {
    let damaged = fs::read_dir(cluster.path(&format!("dev/{name}/damaged")));
    cluster.identity(name) != *old_id && damaged.is_ok_and(|mut stores| stores.next().is_none())
}

/// Damages every family that knows the keys of a stopped node, so that none is left to rewrite the others from.
fn harm_beyond_mending(cluster: &Cluster, name: &str) {
    let tables = ["records", "index", "heads"].map(|family| newest_table(cluster, name, family));
    for table in tables {
        harm(&table, Harm::FlipFirstBlock);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn no_wrong_byte_is_served_from_a_damaged_file_and_only_a_store_that_cannot_open_is_rebuilt() {
    let (cluster, mut stored) = filled_cluster("--nodes 3 --set initial_partitions=4").await;

    cluster.run("dev down");
    let identities = || ["node-1", "node-2"].map(|name| cluster.identity(name));
    let identities_before = identities();
    harm(&largest(&cluster.path("dev/node-1/store"), ".sst"), Harm::Flip);
    harm(&largest(&cluster.path("dev/node-2/store"), ".blob"), Harm::Flip);
    cluster.run("dev up");
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.run("verify --repair")["mismatches"], 0);
    cluster.wait_until_healthy();
    assert!(cluster.node("node-1")["healed"] != 0 && cluster.node("node-2")["healed"] != 0);
    assert_eq!(identities(), identities_before);

    // A table of the index that RocksDB cannot even open costs nothing.
    cluster.run("dev down");
    let id_before = cluster.identity("node-3");
    harm(&newest_table(&cluster, "node-3", "index"), Harm::Truncate);
    cluster.run("dev up");
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.run("verify --repair")["mismatches"], 0);
    cluster.wait_until_healthy();
    assert_eq!(cluster.identity("node-3"), id_before);

    let cases = [
        ("node-2", "records", Harm::Truncate),
        ("node-1", ".log", Harm::Truncate),
        ("node-2", ".log", Harm::Flip),
        ("node-3", "MANIFEST", Harm::Truncate),
    ];
    for (round, (name, kind, how)) in (1..).zip(cases) {
        println!("{how:?} in {kind} of {name}");
        if kind == ".log" {
            let recent = contents("k", 100, 1000, round);
            cluster.store(&recent).await;
            stored.extend(recent);
        }
        cluster.run("dev down");
        let old_id = cluster.identity(name);
        match kind {
            "records" => harm(&newest_table(&cluster, name, kind), how),
            _ => harm(&largest(&cluster.path(&format!("dev/{name}/store")), kind), how),
        }
        cluster.run("dev up");
        let start = std::time::Instant::now();
        while !is_rebuilt(&cluster, name, &old_id) {
            assert!(start.elapsed() < PATIENCE, "{name} is not rebuilt");
            cluster.assert_holds(&stored).await;
        }
        cluster.wait_until_healthy();
        assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
    }
    assert_eq!(Vec::from_iter(cluster.nodes().iter().map(|node| node["name"].clone())), ["node-1", "node-2", "node-3"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_node_that_the_cluster_cannot_write_without_is_rebuilt_too() {
    let (cluster, stored) = filled_cluster("--nodes 3 --set initial_partitions=4 --set min_copies=3").await;
    cluster.run("dev down");
    let old_id = cluster.identity("node-2");
    harm_beyond_mending(&cluster, "node-2");
    cluster.run("dev up");
    cluster.run("settings set scrub_interval=1s");
    eventually("the node is rebuilt", || {
        cluster.output(&["put", "busy", "--bucket", "other"], b"");
        is_rebuilt(&cluster, "node-2", &old_id)
    });
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_only_current_copy_is_rebuilt_from_sleepers_when_a_write_meets_damage_in_it() {
    let cluster = Cluster::up("--nodes 6 --set initial_partitions=16");
    cluster.store(&contents("k", 2000, 10, 0)).await;
    restart_twice(&cluster);
    cluster.run("power set 3");
    cluster.run("dev down");
    let old_id = cluster.identity("node-1");
    harm_beyond_mending(&cluster, "node-1");
    cluster.run("dev up");

    let stored = contents("k", 2000, 10, 1);
    let bucket = &cluster.bucket().await;
    let start = std::time::Instant::now();
    let put = async |(key, value): (&String, &Bytes)| {
        while let Err(error) = bucket.put(key, value.clone()).await {
            assert!(start.elapsed() < PATIENCE, "{key} cannot be written: {error}");
        }
    };
    futures::stream::iter(&stored).for_each_concurrent(16, put).await;
    eventually("the node is rebuilt", || is_rebuilt(&cluster, "node-1", &old_id));
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    let log = cluster.log("node-1");
    assert!(log.contains("the node is silent") && !log.contains("starts again on it"), "{log}");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_scrub_keeps_to_its_rate_and_finds_damage_that_nobody_reads() {
    let (cluster, stored) = filled_cluster("--nodes 4 --set initial_partitions=4").await;
    cluster.run("power set 3");
    cluster.run("dev down");
    let old_id = cluster.identity("node-1");
    harm(&largest(&cluster.path("dev/node-1/store"), ".blob"), Harm::Flip);
    cluster.run("dev up");
    let page = format!("http://{}/metrics", cluster.address("node-2"));
    let start = std::time::Instant::now();
    cluster.run("settings set scrub_interval=1s scrub_rate=200KiB");
    cluster.warns("cannot be scrubbed within scrub_interval");
    eventually("the value is healed", || {
        cluster.run("put busy --bucket other");
        let scrubbed = metric(&curl(&[&page]).unwrap(), "scrubbed_bytes_total");
        assert!(scrubbed <= (start.elapsed().as_secs_f64() + 1.0) * 204_800.0, "{scrubbed} bytes");
        cluster.count("healed_values") == 1
    });
    // This also lets the sleeper go, if it has been woken for its own scrub.
    cluster.run("settings set scrub_rate=0");
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.identity("node-1"), old_id);
    assert_eq!(cluster.count("nodes_on"), 3);
}

#[test]
fn a_coordinator_with_a_damaged_store_does_not_start() {
    let cluster = Cluster::up("--nodes 3");
    cluster.run("dev down");
    harm(&largest(&cluster.path("dev/coordinator-1/raft"), ".log"), Harm::Truncate);
    Server::refuses(&cluster, "coordinator --config dev/conf/coordinator-1.toml", "`ecadmin coordinators replace`");
}
