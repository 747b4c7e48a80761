//! Servers whose data directories are wiped, and old ones that come back.

use std::fs;

use crate::harness::load::Load;
use crate::harness::programs::{Server, curl, free_port, metric, shell};
use crate::harness::{Cluster, contents, eventually, text};

const COORDINATORS: [&str; 3] = ["coordinator-1", "coordinator-2", "coordinator-3"];

fn says_it_is_fenced(address: &str) {
    eventually("it is fenced", || {
        curl(&[&format!("http://{address}/healthz")]).is_err_and(|it| it.contains("is fenced"))
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_data_node_counts_as_new_and_its_old_disk_is_fenced() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=16");
    cluster.store(&contents("k", 200, 100, 0)).await;
    let address = cluster.address("node-1");
    cluster.kill(&["node-1"]);
    fs::rename(cluster.path("dev/node-1"), cluster.path("old")).unwrap();
    cluster.refuses("dev up", 1, "node-1 was wiped or replaced");
    cluster.warns("node-1 is empty and counts as new");
    eventually("it is down", || cluster.state("node-1") == "down");
    cluster.refuses(&format!("bootstrap-node {address}"), 1, "--replace puts this one in its place");
    cluster.run(&format!("bootstrap-node {address} --replace"));
    cluster.wait_until_healthy();
    assert_eq!((text(&cluster.nodes()[0]["name"]), cluster.nodes().len()), ("node-1".into(), 4));
    let stored = contents("k", 200, 100, 1);
    cluster.store(&stored).await;
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());

    cluster.kill(&["node-1"]);
    let old = Server::start(&cluster, "datanode --config dev/conf/node-1.toml --dir old");
    cluster.assert_holds(&stored).await;
    says_it_is_fenced(&address);
    cluster.warns(&format!("node-1 at {address} is fenced"));
    eventually("its log says so", || old.log().contains("this data directory is fenced"));
    cluster.assert_holds(&stored).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_wiped_coordinator_counts_as_new_and_its_old_disk_is_fenced() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=4");
    let address = cluster.address("coordinator-2");
    let old_id = cluster.identity("coordinator-2").unwrap();
    cluster.kill(&["coordinator-2"]);
    fs::rename(cluster.path("dev/coordinator-2"), cluster.path("old")).unwrap();
    cluster.run("dev up");
    cluster.warns(&format!("the coordinator at {address} is empty and counts as new"));
    // The wiped coordinator has forgotten its votes, so it must not count towards a majority.
    cluster.kill(&["coordinator-1"]);
    cluster.refuses("power set 3", 1, "no leader");
    cluster.run("dev up");

    let seats = cluster.run(&format!("coordinators replace {address}")).to_string();
    assert!(!seats.contains(&old_id) && seats.contains(&cluster.identity("coordinator-2").unwrap()), "{seats}");
    cluster.kill(&["coordinator-1"]);
    cluster.run("power set 3");
    cluster.run("dev up");

    cluster.kill(&["coordinator-2"]);
    let old = Server::start(&cluster, "coordinator --config dev/conf/coordinator-2.toml --dir old");
    says_it_is_fenced(&address);
    assert!(old.log().contains("it has been removed from the group"));
    cluster.run("power set 4");
}

#[test]
fn a_coordinator_that_has_moved_is_reached_at_its_new_address() {
    let cluster = Cluster::up("--nodes 3");
    let old = cluster.address("coordinator-3");
    let new = format!("127.0.0.1:{}", free_port());
    cluster.kill(&["coordinator-3"]);
    let _moved = Server::start(&cluster, &format!("coordinator --config dev/conf/coordinator-3.toml --listen {new}"));
    cluster.run(&format!("coordinators replace {old} {new}"));
    cluster.run("settings set repair_after=11m");
    let epoch = cluster.count("epoch") as f64;
    eventually("it follows the log", || {
        metric(&curl(&[&format!("http://{new}/metrics")]).unwrap(), "map_epoch") >= epoch
    });
}

#[tokio::test(flavor = "multi_thread")]
async fn coordinators_are_added_and_removed_under_load_until_none_of_the_first_is_left() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=4");
    let mut load = Load::start(&cluster).await;
    let address = format!("127.0.0.1:{}", free_port());
    cluster.refuses(&format!("coordinators add {address}"), 1, "cannot reach a coordinator");
    cluster.refuses(&format!("coordinators remove {address}"), 1, "no coordinator has its seat at");
    let _new = Server::start(
        &cluster,
        &format!("coordinator --config dev/conf/coordinator-1.toml --dir new --listen {address}"),
    );
    assert_eq!(cluster.run(&format!("coordinators add {address}")).as_array().unwrap().len(), 4);

    let first = COORDINATORS.map(|name| cluster.address(name));
    crate::harness::edit_toml(&cluster.path("dev/client.toml"), "coordinators", vec![address.clone()]);
    first.iter().for_each(|old| drop(cluster.run(&format!("coordinators remove {old}"))));
    cluster.refuses(&format!("coordinators remove {address}"), 1, "no majority");
    cluster.kill(&COORDINATORS[1..]);
    // The nodes and the client have only the first three in their configuration.
    cluster.run("power set 3");
    load.keeps_going();
    assert_eq!(load.stop().await.1, 0);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_backup_that_is_older_than_the_data_nodes_restores_without_a_stale_read() {
    let cluster = Cluster::up("--nodes 5 --set initial_partitions=16");
    cluster.store(&contents("k", 300, 100, 0)).await;
    cluster.run("backup saved");
    cluster.refuses("restore saved", 1, "the coordinators hold a cluster");

    // The backup has node-1 as the leader and node-5 as current. Neither sees what follows.
    cluster.run("power set 3");
    cluster.kill(&["node-1"]);
    let mut stored = contents("k", 300, 100, 1);
    cluster.store(&stored).await;
    cluster.wait();
    let bucket = cluster.bucket().await;
    for key in stored.split_off("k0250").keys() {
        bucket.delete(key).await.unwrap();
    }
    cluster.kill(&[cluster.running("coordinator"), cluster.running("datanode")].concat());
    shell(&cluster.path(""), "mkdir old && mv dev/coordinator-? old && head -c -1 saved >short");
    let start = |kind, name: &str| Server::start(&cluster, &format!("{kind} --config dev/conf/{name}.toml"));
    let new = COORDINATORS.map(|name| start("coordinator", name));
    let stale = start("datanode", "node-1");
    cluster.refuses("restore short", 1, "it is damaged or cut short");
    cluster.refuses("restore saved", 1, "no answer from node-2, node-3");
    cluster.refuses("dev up", 1, "`ecadmin restore` gives it back");

    let restored = cluster.run("restore saved");
    assert!(restored["found_epoch"].as_u64() > restored["backup_epoch"].as_u64());
    cluster.assert_holds(&stored).await;
    // The restored map has node-1 down, and all five nodes cannot be on until the new leader has heard from it.
    eventually("node-1 is back", || cluster.state("node-1") == "on");
    cluster.run("power set 5");
    cluster.wait_until_healthy();
    cluster.assert_holds(&stored).await;
    assert_eq!(cluster.run("verify")["copies"], 3 * stored.len());
    assert_eq!(cluster.run("audit")[0]["what"], "the cluster is formed");
    assert!(bucket.get("k0000").await.unwrap().is_some_and(|it| it.value == stored["k0000"]), "an old client goes on");

    // The lost coordinators turn up again.
    drop(new);
    let old = COORDINATORS
        .map(|name| Server::start(&cluster, &format!("coordinator --config dev/conf/{name}.toml --dir old/{name}")));
    eventually("one that leads is fenced", || {
        old.iter().any(|it| it.log().contains("the data nodes have a later map"))
    });
    bucket.put("k0000", stored["k0000"].clone()).await.unwrap();
    assert_eq!(cluster.running("datanode").len(), 5);
    drop(stale);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_needs_no_backup_and_can_do_without_a_node_that_is_gone() {
    let cluster = Cluster::up("--nodes 4 --set initial_partitions=4");
    let stored = contents("k", 100, 100, 0);
    cluster.store(&stored).await;
    cluster.kill(&[&COORDINATORS[..], &["node-1"]].concat());
    shell(&cluster.path(""), "rm -r dev/coordinator-?");
    let _new = COORDINATORS.map(|name| Server::start(&cluster, &format!("coordinator --config dev/conf/{name}.toml")));
    let restore = format!("restore --node {}", cluster.address("node-4"));
    cluster.refuses(&restore, 1, "no answer from node-1");
    cluster.run(&format!("{restore} --without node-1"));
    cluster.assert_holds(&stored).await;
}
