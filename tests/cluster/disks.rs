//! Disks that fill up, and stores that are damaged.

use std::fs::{self, File};
use std::io::Write;
use std::path::{Path, PathBuf};

use ebbstore::{Bytes, Error};
use futures::StreamExt;

use crate::harness::programs::{Server, curl, free_port, metric, shell};
use crate::harness::sandbox::{Needs, is_entered};
use crate::harness::{Cluster, Contents, NO_FAILOVER, PATIENCE, contents, edit_toml, eventually};

/// Moves the data directories of a cluster's servers to one file system of 200 MiB.
fn move_to_small_disk(cluster: &Cluster, names: &[&str], min_free: &str) {
    cluster.run("dev down");
    shell(&cluster.path(""), "mkdir small && mount -t tmpfs -o size=200M tmpfs small && rm dev/*/*/RESERVE");
    for name in names {
        shell(&cluster.path(""), &format!("mv dev/{name} small/ && ln -s ../small/{name} dev/"));
        cluster.configure(name, "min_free", min_free);
    }
    cluster.run("dev up");
}

/// Fills the small disk, as another program might, until `left` MiB are free. With 0 it takes the last byte.
fn fill_small_disk(cluster: &Cluster, left: u64) {
    let mut ballast = File::options().create(true).append(true).open(cluster.path("small/ballast")).unwrap();
    let block = vec![1; 1 << 20];
    let free = rustix::fs::statvfs(cluster.path("small")).map(|disk| disk.f_bavail * disk.f_frsize).unwrap();
    (left..=free >> 20).try_for_each(|_| ballast.write_all(&block)).ok();
}

fn refuses_puts(cluster: &Cluster) {
    eventually("puts are refused", || {
        String::from_utf8_lossy(&cluster.output(&["put", "k", "--bucket", "probe"], b"").stderr)
            .contains("node-2 is full")
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_data_disk_refuses_puts_while_reads_deletes_and_restarts_work() {
    if !is_entered(Needs::Namespaces) {
        return;
    }
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=4 {NO_FAILOVER}"));
    // This watermark and the reserve leave room for the flushes that may be under way when the watermark is reached.
    move_to_small_disk(&cluster, &["node-2"], "48 MiB");
    let mut stored = contents("k", 100, 1000, 0);
    cluster.store(&stored).await;
    let bucket = cluster.bucket().await;
    fill_small_disk(&cluster, 0);
    for kept in ["k0080", "k0060"] {
        refuses_puts(&cluster);
        cluster.warns("node-2 is full");
        for key in stored.split_off(kept).keys() {
            bucket.delete(key).await.unwrap();
        }
        cluster.assert_holds(&stored).await;
        cluster.kill(&["node-2"]);
        cluster.run("dev up");
    }
    fs::remove_file(cluster.path("small/ballast")).unwrap();
    cluster.wait_until_healthy();

    // The disk fills while the node is stopped for an upgrade, which has to mark the directory with its format.
    eventually("the reserve is back", || cluster.path("dev/node-2/store/RESERVE").exists());
    cluster.kill(&["node-2"]);
    edit_toml(&cluster.path("dev/node-2/identity.toml"), "format", 1);
    fill_small_disk(&cluster, 0);
    cluster.run("dev up");
    cluster.assert_holds(&stored).await;
    fs::remove_file(cluster.path("small/ballast")).unwrap();
    cluster.wait_until_healthy();

    // The node's own data can fill the disk too, and deleting some of that data makes room.
    let mut count = 0;
    let noise = || Vec::from_iter(rand::random_iter::<u64>().take(1 << 17).flat_map(u64::to_le_bytes));
    let takes_puts = || cluster.output(&["put", "k", "--bucket", "probe"], b"").status.success();
    eventually("puts are taken", takes_puts);
    loop {
        match bucket.put(&format!("big{count}"), noise()).await {
            Ok(_) => count += 1,
            Err(error) => break assert!(matches!(error, Error::Full(_)) && count > 20, "{error} after {count}"),
        }
    }
    for index in 0..count {
        bucket.delete(&format!("big{index}")).await.unwrap();
    }
    eventually("there is room again", takes_puts);
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.run("verify")["mismatches"], 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn full_coordinator_disks_refuse_changes_while_data_failover_and_restarts_work() {
    if !is_entered(Needs::Namespaces) {
        return;
    }
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=4");
    move_to_small_disk(&cluster, &["coordinator-1", "coordinator-2", "coordinator-3"], "20 MiB");
    fill_small_disk(&cluster, 0);
    for round in 0..2 {
        eventually("all are full", || {
            // Fill again each time: the coordinators free their reserves one by one, and those exceed the watermark.
            fill_small_disk(&cluster, 12);
            cluster.run("coordinators list").as_array().unwrap().iter().all(|it| it["full"] == true)
        });
        cluster.refuses("power set 3", 1, "disks are full");
        cluster.kill(&["node-1"]);
        let stored = contents("k", 50, 100, round);
        cluster.store(&stored).await;
        cluster.assert_holds(&stored).await;
        cluster.kill(&cluster.running("coordinator"));
        cluster.run("dev up");
    }
    fs::remove_file(cluster.path("small/ballast")).unwrap();
    eventually("changes are taken", || cluster.output(&["power", "set", "3"], b"").status.success());
}

fn largest(dir: &Path, kind: &str) -> PathBuf {
    let files = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let files = files.filter(|path| path.file_name().unwrap().to_str().unwrap().contains(kind));
    files.max_by_key(|path| path.metadata().unwrap().len()).unwrap()
}

#[derive(Clone, Copy, Debug)]
enum Harm {
    Flip,
    Truncate,
}

fn harm(path: &Path, harm: Harm) {
    let mut bytes = fs::read(path).unwrap();
    let middle = bytes.len() / 2;
    match harm {
        Harm::Flip => bytes[middle..middle + 8].iter_mut().for_each(|byte| *byte = !*byte),
        Harm::Truncate => bytes.truncate(middle),
    }
    fs::write(path, bytes).unwrap();
}

/// Stores small and large values, and restarts so that they are in table and blob files and nowhere else.
async fn filled_cluster(flags: &str) -> (Cluster, Contents) {
    let cluster = Cluster::up(flags);
    let mut stored = contents("k", 300, 1000, 0);
    stored.extend(contents("big", 10, 50_000, 0));
    cluster.store(&stored).await;
    (0..2).for_each(|_| drop([cluster.run("dev down"), cluster.run("dev up"), cluster.run("wait")]));
    (cluster, stored)
}

fn is_rebuilt(cluster: &Cluster, name: &str, old_id: &Option<String>) -> bool {
    let damaged = fs::read_dir(cluster.path(&format!("dev/{name}/damaged")));
    cluster.identity(name) != *old_id && damaged.is_ok_and(|mut stores| stores.next().is_none())
}

#[tokio::test(flavor = "multi_thread")]
async fn no_wrong_byte_is_served_from_a_damaged_file_and_the_node_is_rebuilt() {
    let (cluster, mut stored) = filled_cluster("--nodes 3 --set initial_partitions=4").await;
    let cases = [
        ("node-1", ".sst", Harm::Flip),
        ("node-2", ".blob", Harm::Flip),
        ("node-3", ".sst", Harm::Truncate),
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
        harm(&largest(&cluster.path(&format!("dev/{name}/store")), kind), how);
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
    harm(&largest(&cluster.path("dev/node-2/store"), ".blob"), Harm::Flip);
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
    (0..2).for_each(|_| drop([cluster.run("dev down"), cluster.run("dev up"), cluster.run("wait")]));
    cluster.run("power set 3");
    cluster.run("dev down");
    let old_id = cluster.identity("node-1");
    let store = cluster.path("dev/node-1/store");
    let tables = rocksdb::DB::open_cf_for_read_only(&rocksdb::Options::default(), &store, ["index"], false);
    let tables = tables.unwrap().live_files().unwrap().into_iter().filter(|it| it.column_family_name == "index");
    harm(&store.join(tables.max_by_key(|it| it.size).unwrap().name.trim_start_matches('/')), Harm::Flip);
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
async fn a_new_node_that_fills_up_does_not_stop_the_puts_of_what_was_moving_to_it() {
    let cluster = Cluster::up("--nodes 3 --set initial_partitions=4");
    cluster.store(&contents("k", 100, 1000, 0)).await;
    let address = format!("127.0.0.1:{}", free_port());
    let flags = format!("--name new --dir new --listen {address} --min-free 1000TiB");
    let _node = Server::start(&cluster, &format!("datanode --config dev/conf/node-1.toml {flags}"));
    eventually("it is added", || cluster.output(&["bootstrap-node", &address, "--no-wait"], b"").status.success());
    cluster.warns("new is full");
    let stored = contents("k", 100, 1000, 1);
    eventually("nothing is moving", || {
        cluster.run("partitions").as_array().unwrap().iter().all(|it| !it.to_string().contains("new"))
    });
    cluster.store(&stored).await;
    cluster.assert_holds(&stored).await;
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
    eventually("the node is rebuilt", || {
        cluster.run("put busy --bucket other");
        let scrubbed = metric(&curl(&[&page]).unwrap(), "scrubbed_bytes_total");
        assert!(scrubbed <= (start.elapsed().as_secs_f64() + 1.0) * 204_800.0, "{scrubbed} bytes");
        is_rebuilt(&cluster, "node-1", &old_id)
    });
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.count("nodes_on"), 3);
}

#[test]
fn a_coordinator_with_a_damaged_store_does_not_start() {
    let cluster = Cluster::up("--nodes 3");
    cluster.run("dev down");
    harm(&largest(&cluster.path("dev/coordinator-1/raft"), ".log"), Harm::Truncate);
    Server::refuses(&cluster, "coordinator --config dev/conf/coordinator-1.toml", "`ecadmin coordinators replace`");
}
