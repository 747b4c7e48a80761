//! Disks that fill up.

use std::fs::{self, File};
use std::io::Write;

use ebbstore::Error;

use crate::harness::programs::{Server, free_port, shell};
use crate::harness::sandbox::{Needs, is_entered};
use crate::harness::{Cluster, NO_FAILOVER, contents, edit_toml, eventually};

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
