//! Damage that a node mends in place, while it goes on serving: bad values and bad blocks.

use std::time::Duration;

use ebb_faulty_disk::{Faults, Unreadable};
use ebbstore::{Bytes, Client};
use serde_json::{Value, json};

use crate::harness::damage::{Harm, harm, newest_table, restart_twice, value_file};
use crate::harness::{Cluster, Contents, NO_FAILOVER, contents, eventually, texts};

const MIB: usize = 1 << 20;
const CHUNK_BYTES: usize = 2 * MIB;

fn homes(cluster: &Cluster) -> Vec<String> {
    texts(&cluster.run("partitions")[0]["homes"])
}

fn identities(cluster: &Cluster, names: &[String]) -> Vec<Option<String>> {
    names.iter().map(|name| cluster.identity(name)).collect()
}

/// Flips bytes in one node's copy of a value that is large enough to have a file of its own.
fn damage_value(cluster: &Cluster, node: &str, value: &Bytes) {
    let mut file = None;
    eventually("the value has its file", || {
        file = value_file(cluster, node, value);
        file.is_some()
    });
    harm(&file.unwrap(), Harm::Flip);
}

#[tokio::test(flavor = "multi_thread")]
async fn damaged_values_are_healed_from_their_good_copies_and_one_without_any_is_named() {
    let cluster =
        Cluster::up(&format!("--nodes 4 --set initial_partitions=1 --set partition_min_size=0 {NO_FAILOVER}"));
    let mut stored = contents("k", 3, MIB, 0);
    cluster.store(&stored).await;
    cluster.wait();
    let homes = homes(&cluster);
    let identities_before = identities(&cluster, &homes);

    // Every home has damage, each in another key.
    for (home, value) in homes.iter().zip(stored.values()) {
        damage_value(&cluster, home, value);
    }
    let found = cluster.run("verify --repair");
    assert_eq!((&found["repaired"], &found["mismatches"]), (&json!(3), &json!(0)), "{found}");
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    let status = cluster.run("status");
    assert_eq!(status["healed_values"], 3);
    assert!(homes.iter().all(|home| cluster.node(home)["healed"] == 1), "{status}");
    let copied = cluster.count("copied_bytes") as f64 / MIB as f64;
    assert!((3.0..3.1).contains(&copied), "healing three values of 1 MiB copied {copied} MiB");

    // Now one key has no good copy, and neither has one chunk of an object.
    let lost = stored.remove("k0001").unwrap();
    let object = contents("object", 1, 5 * MIB, 0);
    assert!(cluster.output(&["put", "object0000"], &object["object0000"]).status.success());
    for home in &homes {
        damage_value(&cluster, home, &lost);
        damage_value(&cluster, home, &object["object0000"].slice(..CHUNK_BYTES));
    }
    cluster.refuses("verify --repair", 1, "default/k0001: damaged on");
    let named = |key| json!({ "bucket": "default", "key": key });
    eventually("both are named", || cluster.run("status")["lost_keys"] == json!([named("object0000"), named("k0001")]));
    let status = cluster.run("status");
    assert_eq!((&status["lost_key_count"], &status["health"]), (&json!(2), &json!("degraded")));

    // A lost key is not an absent one, and it holds up nothing else, not even a move of its partition.
    let client = Client::connect(&cluster.config()).await.unwrap().with_timeout(Duration::from_secs(3));
    let error = client.bucket("default").unwrap().get("k0001").await.unwrap_err();
    assert!(error.to_string().contains("cannot read its copy"), "{error}");
    cluster.run(&format!("decommission-node {}", homes[2]));
    cluster.wait();
    assert_eq!(cluster.count("lost_key_count"), 2);

    stored.extend(contents("k", 2, 100, 1));
    cluster.store(&contents("k", 2, 100, 1)).await;
    cluster.run("delete object0000");
    cluster.run("settings set collect_after=2s");
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.run("verify")["mismatches"], 0);
    assert_eq!(identities(&cluster, &homes[..2]), identities_before[..2]);
}

fn assert_back_at_the_floor(cluster: &Cluster) {
    cluster.wait_until_healthy();
    assert_eq!(cluster.count("nodes_on"), 3);
}

#[tokio::test(flavor = "multi_thread")]
async fn sleepers_are_woken_for_what_the_only_awake_home_has_lost_and_a_bad_block_hides_no_delete() {
    let cluster = Cluster::up(&format!("--nodes 6 --set initial_partitions=8 --set primaries=2 {NO_FAILOVER}"));
    let large = contents("large", 12, MIB, 0);
    let mut stored: Contents = contents("k", 600, 1000, 0);
    stored.extend(large.clone());
    cluster.store(&stored).await;
    restart_twice(&cluster);
    cluster.run("power set 3");
    let identity = cluster.identity("node-1");

    let has_one_reader = |key: &&String| cluster.run(&format!("locate {key}"))["read"] == json!(["node-1"]);
    let key = large.keys().find(has_one_reader).expect("some key has no other home on");
    damage_value(&cluster, "node-1", &large[key]);
    assert_eq!(cluster.bucket().await.get(key).await.unwrap().unwrap().value, large[key]);
    assert_back_at_the_floor(&cluster);
    assert_eq!(cluster.node("node-1")["healed"], 1);

    // The deletes land in tables of their own, above the older tables that still have the values.
    for (round, family) in ["records", "index", "heads"].into_iter().enumerate() {
        let bucket = cluster.bucket().await;
        let deleted: Vec<String> = stored.keys().filter(|key| key.starts_with('k')).take(100).cloned().collect();
        for key in &deleted {
            bucket.delete(key).await.unwrap();
            stored.remove(key);
        }
        restart_twice(&cluster);
        cluster.run("dev down");
        harm(&newest_table(&cluster, "node-1", family), Harm::FlipFirstBlock);
        cluster.run("dev up");

        let bucket = cluster.bucket().await;
        for key in &deleted {
            assert!(bucket.get(key).await.unwrap().is_none(), "{key} is back after damage to {family}");
        }
        cluster.assert_holds(&stored).await;
        assert_eq!(cluster.run("verify --repair")["mismatches"], Value::from(0));
        assert_back_at_the_floor(&cluster);
        assert_eq!(cluster.count("healing_rewrites"), round as u64 + 1);
    }
    assert_eq!(cluster.identity("node-1"), identity);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_read_error_that_passes_costs_the_only_copy_no_value() {
    let cluster = Cluster::up_with_faulty_disks("--nodes 1 --replicas 1 --set initial_partitions=1");
    let stored = contents("k", 100, 1000, 0);
    cluster.store(&stored).await;
    restart_twice(&cluster);
    cluster.run("dev down");
    let table = newest_table(&cluster, "node-1", "records");
    cluster.run("dev up");

    let path_ending = table.file_name().unwrap().to_str().unwrap().to_owned();
    let unreadable = Some(Unreadable { path_ending, bytes: 0..100 });
    cluster.disk("node-1").set(&Faults { unreadable, ..Faults::default() }).unwrap();
    cluster.refuses("verify --repair", 1, "damaged on");
    eventually("the rewrite waits at its end", || cluster.log("node-1").contains("the old records are kept"));

    cluster.disk("node-1").mend().unwrap();
    eventually("the rewrite ends", || cluster.log("node-1").contains("the column family records is mended"));
    cluster.assert_holds(&stored).await;
}
