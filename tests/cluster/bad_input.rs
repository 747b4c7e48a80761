//! Mistakes get a clear error and change nothing.

use std::fs;

use ebb_common::Value;
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Put, Request};
use serde_json::json;

use crate::harness::{Cluster, NO_FAILOVER, edit_toml, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn bad_commands_and_requests_change_nothing() {
    let cluster = Cluster::up(&format!("--nodes 4 {NO_FAILOVER}"));
    cluster.wait();
    let epoch = cluster.count("epoch");
    for (line, code, words) in [
        ("put ", 1, "the key is empty"),
        (&format!("put {}", "k".repeat(1025)), 1, "the key is too long: 1025 bytes"),
        ("put k dev", 1, "cannot read dev: Is a directory"),
        ("put k --policy cpu", 2, "the policies are space, local and memory"),
        ("put k --choices 0", 2, "0 is not in 1..=16"),
        ("list --bucket @keys", 1, "is not a bucket name"),
        ("access-keys create a", 2, "--read"),
        ("access-keys create a --read No/Good", 1, "is not a bucket name"),
        ("access-keys revoke a", 1, "there is no access key"),
        ("put k missing", 1, "cannot read missing"),
        ("put k --bucket No/Good", 1, "is not a bucket name"),
        ("put k --if-version soon", 2, "is not a version"),
        ("put k --if-version 1-1 --if-absent", 2, "cannot be used with"),
        ("import missing", 1, "cannot read the directory missing"),
        ("settings set copy_rate=1MiB colour=red", 1, "unknown setting \"colour\""),
        ("settings set min_copies=4", 1, "min_copies must be from 1 to 3"),
        ("settings set initial_partitions=2", 1, "can only be set when the cluster is formed"),
        ("settings set partition_max_size=1GiB", 1, "at least twice partition_min_size"),
        ("decommission-node node-9", 1, "there is no node named"),
        ("ranks set node-1 5", 1, "a rank is from 1 to 4"),
        ("operations cancel 1", 1, "no operation 1 is running"),
        ("accept-loss node-1", 1, "there is no loss to accept"),
        ("bootstrap-node nowhere", 1, "is not an address"),
        ("power set 2", 1, "below the floor of 3"),
        ("power set 5", 1, "more than the cluster's 4 nodes"),
        ("dev up --nodes 5", 1, "has 4 nodes"),
    ] {
        cluster.refuses(line, code, words);
    }
    assert_eq!(cluster.run("power set 3 --dry-run")["sleep"], json!(["node-4"]));

    // The server makes the same checks, for callers that do not use the library.
    let good = Value::new("value".into()).unwrap();
    for (key, value, reason) in
        [("", good.clone(), "the key is empty"), ("k", Value { crc: 1, ..good }, "the value does not match its CRC")]
    {
        let operation = Some(Operation::Put(Put { value: Some(value), condition: None }));
        let request = Request { bucket: "default".into(), key: key.into(), operation, ..Request::default() };
        let response = DataClient::new(cluster.link("node-1")).execute(request).await.unwrap();
        assert_eq!(response.into_inner().outcome, Some(Outcome::Invalid(reason.into())));
    }
    assert_eq!((cluster.count("epoch"), cluster.run("list")), (epoch, json!([])));
}

#[test]
fn a_cluster_that_is_not_there_is_named_as_such() {
    let cluster = Cluster::unstarted();
    cluster.refuses("status", 1, "client.toml: No such file");
    cluster.refuses("dev ps", 1, "there is no dev cluster");
    cluster.refuses("dev up --nodes 2", 1, "a cluster has from 3");
    cluster.refuses("dev up --set colour=red", 1, "unknown setting");
    assert!(!cluster.path("dev").exists());

    cluster.run("dev up --nodes 3");
    fs::copy(cluster.path("dev/client.toml"), cluster.path("other.toml")).unwrap();
    edit_toml(&cluster.path("other.toml"), "cluster", "another");
    cluster.refuses("put k --config other.toml", 1, "belongs to another cluster");
    cluster.refuses("status --config other.toml", 1, "belongs to another cluster");
    cluster.run("dev down");
    cluster.refuses("put k", 1, "no coordinator answers");
}

#[test]
fn a_data_directory_that_is_foreign_newer_or_wiped_is_refused() {
    let cluster = Cluster::up("--nodes 3");
    cluster.run("put kept");
    cluster.run("dev down");
    for name in ["node-2", "coordinator-2"] {
        let identity = cluster.path(&format!("dev/{name}/identity.toml"));
        let original = fs::read(&identity).unwrap();
        for (key, value, words) in [
            ("cluster", toml::Value::from("elsewhere"), "belongs to another cluster"),
            ("format", 99.into(), "format 99, which is newer"),
        ] {
            edit_toml(&identity, key, value);
            cluster.refuses("dev up", 1, words);
            assert!(cluster.running("datanode").is_empty() && cluster.running("coordinator").is_empty());
            fs::write(&identity, &original).unwrap();
        }
    }
    fs::rename(cluster.path("dev/node-2"), cluster.path("aside")).unwrap();
    cluster.refuses("dev up", 1, "node-2 was wiped or replaced");
    cluster.run("dev down");
    fs::remove_dir_all(cluster.path("dev/node-2"))
        .and(fs::rename(cluster.path("aside"), cluster.path("dev/node-2")))
        .unwrap();

    cluster.run("dev up");
    cluster.run("stat kept");
}

#[test]
fn a_cluster_is_not_formed_anew_over_nodes_that_hold_data() {
    let cluster = Cluster::up("--nodes 3");
    cluster.run("dev down");
    (1..=3).for_each(|id| fs::remove_dir_all(cluster.path(&format!("dev/coordinator-{id}"))).unwrap());
    cluster.refuses("dev up", 1, "the coordinators have lost their data");
}

#[test]
fn status_says_why_a_node_that_was_wiped_in_its_sleep_does_not_wake() {
    let cluster = Cluster::up("--nodes 4");
    cluster.run("power set 3");
    fs::remove_dir_all(cluster.path("dev/node-4")).unwrap();
    cluster.refuses("power set 4 --timeout 0", 1, "timed out");
    eventually("status has the reason", || cluster.run("status")["waiting"].to_string().contains("wiped or replaced"));
}
