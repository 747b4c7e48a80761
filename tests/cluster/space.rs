//! The space of deleted values comes back, and RocksDB leaves an idle disk alone.

use std::fs;
use std::path::PathBuf;

use ebbstore::Bytes;

use crate::harness::programs::{curl, metric};
use crate::harness::{Cluster, Contents, NO_FAILOVER, contents, eventually};

const MIB: u64 = 1 << 20;
const NODES: [&str; 3] = ["node-1", "node-2", "node-3"];

/// The files in a server's RocksDB whose names contain `kind`, in the order of their names.
fn files(cluster: &Cluster, store: &str, kind: &str) -> Vec<PathBuf> {
    let entries = fs::read_dir(cluster.path(&format!("dev/{store}"))).unwrap().map(Result::unwrap);
    let wanted = entries.filter(|entry| entry.file_name().to_string_lossy().contains(kind));
    let mut paths = Vec::from_iter(wanted.map(|entry| entry.path()));
    paths.sort();
    paths
}

/// The size of a node's tables, blob files and write-ahead logs.
fn mib_on_disk(cluster: &Cluster, node: &str) -> u64 {
    let all = [".sst", ".blob", ".log"].into_iter().flat_map(|kind| files(cluster, &format!("{node}/store"), kind));
    all.filter_map(|path| path.metadata().ok()).map(|file| file.len()).sum::<u64>() / MIB
}

/// Stores `count` values of 400 KiB that do not compress, and returns their keys.
async fn store_medium(cluster: &Cluster, count: usize) -> Vec<String> {
    let noise = Bytes::from_iter(rand::random_iter::<u8>().take(400 << 10));
    let values = Contents::from_iter((0..count).map(|index| (format!("medium{index}"), noise.clone())));
    cluster.store(&values).await;
    values.into_keys().collect()
}

/// Stores and deletes `count` values while ten small puts a second go on.
async fn space_comes_back_under_a_trickle(cluster: &Cluster, count: usize) {
    let small = contents("small", 20, 100, 0);
    cluster.store(&small).await;
    let bucket = cluster.bucket().await;
    // Each put is of a new key, so that the stored bytes never stand still.
    let trickle = tokio::spawn({
        let bucket = ebbstore::Client::connect(&cluster.config()).await.unwrap().bucket("trickle").unwrap();
        async move {
            let mut ticks = tokio::time::interval(std::time::Duration::from_millis(100));
            for number in 0_u64.. {
                ticks.tick().await;
                bucket.put(&number.to_string(), "drop").await.unwrap();
            }
        }
    });

    let keys = store_medium(cluster, count).await;
    let mib = count as u64 * 400 / 1024;
    eventually("the values count as live", || cluster.count("live_bytes") >= 3 * mib * MIB);
    assert!(mib_on_disk(cluster, "node-1") >= mib);
    for key in keys {
        bucket.delete(&key).await.unwrap();
    }
    eventually("the space is back", || NODES.iter().all(|node| mib_on_disk(cluster, node) < 40));
    eventually("the status says so", || cluster.count("live_bytes") < MIB);

    assert!(!trickle.is_finished(), "the small puts have failed");
    trickle.abort();
    cluster.assert_holds(&small).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn the_space_of_deleted_values_comes_back_while_small_puts_go_on() {
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=4 {NO_FAILOVER}"));
    space_comes_back_under_a_trickle(&cluster, 150).await;
    for store in ["node-1/store", "coordinator-1/raft"] {
        assert_has_no_timers(&cluster, store);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_status_counts_a_little_garbage_and_a_full_node_frees_it() {
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=4 {NO_FAILOVER}"));
    // This is too little garbage to be worth freeing. The restart puts it in blob files.
    let keys = store_medium(&cluster, 40).await;
    cluster.run("dev down");
    cluster.configure("node-1", "cache_size", "100 MiB");
    cluster.run("dev up");
    let bucket = cluster.bucket().await;
    for key in &keys[..20] {
        bucket.delete(key).await.unwrap();
    }
    let reclaimable_mib = |node| cluster.node(node)["reclaimable_bytes"].as_u64().unwrap() / MIB;
    eventually("each node counts it", || NODES.iter().all(|node| reclaimable_mib(node) >= 6));
    assert!(cluster.count("reclaimable_bytes") >= 18 * MIB);
    let scrape = curl(&[&format!("http://{}/metrics", cluster.address("node-1"))]).unwrap();
    assert!(metric(&scrape, "reclaimable_bytes") >= (6 * MIB) as f64);
    let text = String::from_utf8(cluster.output(&["status"], b"").stdout).unwrap();
    assert!(text.contains("MiB live, ") && text.contains("MiB to be freed") && text.contains("TO FREE"), "{text}");

    // A node that is full frees even that.
    cluster.run("dev down");
    cluster.configure("node-2", "min_free", "1000 TiB");
    cluster.run("dev up");
    eventually("the full node has freed it", || reclaimable_mib("node-2") == 0 && mib_on_disk(&cluster, "node-2") < 10);
    assert!(mib_on_disk(&cluster, "node-3") >= 15);

    let log = fs::read_to_string(cluster.path("dev/node-1/store/LOG")).unwrap();
    assert!(log.contains(&format!("capacity : {}", 100 * MIB)), "the cache has another size");
}

/// Asserts that RocksDB's options ask for nothing to be done just because time has passed.
fn assert_has_no_timers(cluster: &Cluster, store: &str) {
    let options = fs::read_to_string(files(cluster, store, "OPTIONS-").last().unwrap()).unwrap();
    let expected = [
        ("ttl", "0"),
        ("periodic_compaction_seconds", "0"),
        ("stats_dump_period_sec", "0"),
        ("stats_persist_period_sec", "0"),
        ("max_compaction_trigger_wakeup_seconds", "315360000"),
    ];
    for (name, value) in expected {
        let found =
            Vec::from_iter(options.lines().filter_map(|line| line.trim().strip_prefix(name)?.strip_prefix('=')));
        assert!(!found.is_empty() && found.iter().all(|&found| found == value), "{name} is {found:?} in {store}");
    }
}

mod soak {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "it writes gigabytes; `make soak` runs it"]
    async fn the_space_of_1500_values_comes_back_under_a_trickle() {
        let cluster = Cluster::up(&format!("--nodes 3 {NO_FAILOVER}"));
        space_comes_back_under_a_trickle(&cluster, 1500).await;
    }
}
