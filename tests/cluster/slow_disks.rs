//! Disks that are slow, or that take long to spin up. The clients here keep the default timeout.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_common::{Key, NodeId, Partition};
use ebb_faulty_disk::{FOR_EVER, Faults};
use ebb_objects::Cluster as _;
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Get, Request, Requests};
use ebbstore::{Bucket, Bytes, Client, Condition};
use futures::TryStreamExt;
use tokio::task::JoinSet;

use crate::harness::{Cluster, Contents, PATIENCE, contents, eventually};

const MIB: usize = 1 << 20;
/// A flag under which a pause of the test's machine passes for no failure, and a node that waits silently for its disk
/// still would.
const SHORT_OF_A_SPIN_UP: &str = "--set failure_timeout=5s";

async fn usual_bucket(cluster: &Cluster) -> Bucket {
    Client::connect(&cluster.config()).await.unwrap().bucket("default").unwrap()
}

fn set_faults(cluster: &Cluster, names: &[impl AsRef<str>], faults: &Faults) {
    for name in names {
        cluster.disk(name.as_ref()).set(faults).unwrap();
    }
}

fn stall(time: Duration) -> Faults {
    Faults { stall: time, ..Faults::default() }
}

fn assert_none_was_down(cluster: &Cluster) {
    let epochs = cluster.run("epochs");
    let is_clean = |epoch: &serde_json::Value| epoch["down"].as_array().unwrap().is_empty();
    assert!(epochs.as_array().unwrap().iter().all(is_clean), "{epochs}");
}

async fn assert_reads(bucket: &Bucket, expected: &Contents) {
    for (key, value) in expected {
        assert!(bucket.get(key).await.unwrap().unwrap().value == *value, "{key} is wrong");
    }
}

/// Stores an object of 10 MiB, and reads it back.
async fn store_large_object(bucket: &Bucket, key: &str, fill: u8) {
    let object = vec![fill; 10 * MIB];
    bucket.upload(key, &object[..]).await.unwrap().commit(None).await.unwrap();
    let pieces: Vec<Bytes> = bucket.open(key).await.unwrap().unwrap().read(..).try_collect().await.unwrap();
    assert!(pieces.concat() == object, "{key} is wrong");
}

/// Every data disk takes `spin_up` to answer its next request, which a conditional put or a read from a file makes.
async fn spin_up_idle_disks(spin_up: Duration) {
    let cluster = Cluster::up_with_faulty_disks(&format!("--nodes 3 --set initial_partitions=4 {SHORT_OF_A_SPIN_UP}"));
    let in_a_file = contents("file", 1, MIB, 0);
    cluster.store(&in_a_file).await;
    cluster.wait();
    let bucket = usual_bucket(&cluster).await;

    set_faults(&cluster, &cluster.running("datanode"), &stall(spin_up));
    let put = async { bucket.put_if("new", "value", Condition::Absent).await.unwrap() };
    let list = async { bucket.list("file").try_collect::<Vec<_>>().await.unwrap() };
    let (_, listed, ()) = tokio::join!(put, list, assert_reads(&bucket, &in_a_file));

    assert_eq!(listed.len(), 1);
    assert!(cluster.running("datanode").iter().all(|name| cluster.disk(name).has_met_stall()));
    assert_none_was_down(&cluster);
}

#[tokio::test(flavor = "multi_thread")]
async fn requests_outlast_their_usual_timeout_while_idle_disks_spin_up() {
    spin_up_idle_disks(Duration::from_secs(12)).await;
}

/// Sends more reads of a file than a session has slots, and then a read that memory can answer. Only that one finds
/// its value, and the others do not keep it out.
async fn assert_reads_pass_each_other(cluster: &Cluster, node: &str, in_a_file: &str, in_memory: &str) {
    let get = |id, key: &str| Request {
        id,
        bucket: "default".into(),
        key: key.into(),
        operation: Some(Operation::Get(Get {})),
        ..Request::default()
    };
    let requests = (1..=1100).map(|id| get(id, in_a_file)).chain([get(0, in_memory)]).collect();
    let (session, sent) = futures::channel::mpsc::unbounded();
    session.unbounded_send(Requests { requests }).unwrap();
    let mut answers = DataClient::new(cluster.link(node)).session(sent).await.unwrap().into_inner();

    let deadline = tokio::time::Instant::now() + PATIENCE;
    loop {
        let batch = tokio::time::timeout_at(deadline, answers.message()).await.unwrap().unwrap().unwrap();
        for response in batch.responses {
            match (response.id, response.outcome.unwrap()) {
                (0, Outcome::Found(_)) => return,
                // A node refuses any read while it renews a lease, and a client then asks again.
                (0, Outcome::Refused(_)) => {
                    session.unbounded_send(Requests { requests: vec![get(0, in_memory)] }).unwrap()
                }
                (_, Outcome::Refused(_)) => {}
                (id, other) => panic!("request {id} has ended as {other:?}"),
            }
        }
    }
}

/// A disk that does not answer at all is the slowest there is, so what finishes meanwhile has not waited for it.
#[tokio::test(flavor = "multi_thread")]
async fn a_stalled_disk_holds_up_only_the_writes_that_need_it_until_it_is_given_up() {
    let cluster = Cluster::up_with_faulty_disks(&format!(
        "--nodes 4 --set initial_partitions=8 --set disk_timeout=1h {SHORT_OF_A_SPIN_UP}"
    ));
    let map = ebb_router::connect(&cluster.config()).await.unwrap().cluster().map();
    let slow: NodeId = map.node_named("node-4").unwrap().id;
    let partition_of =
        |key: &str| -> &Partition { map.partition_of(Key::new("default", key).unwrap().token()).unwrap() };
    let split = |all: Contents| -> (Contents, Contents) {
        all.into_iter().partition(|(key, _)| partition_of(key).write.contains(&slow))
    };

    let (files, _) = split(contents("file", 16, MIB, 0));
    let (small, _) = split(contents("small", 16, 10, 0));
    cluster.store(&files).await;
    cluster.store(&small).await;
    cluster.wait();
    set_faults(&cluster, &["node-4"], &stall(FOR_EVER));

    let [file_key, small_key] = [&files, &small].map(|stored| stored.keys().next().unwrap());
    assert_reads_pass_each_other(&cluster, "node-4", file_key, small_key).await;

    // These are more than a session has slots, and more bytes than the leader has room for.
    let bucket = cluster.bucket().await;
    let mut held_up = JoinSet::new();
    let many = split(contents("many", 3000, 10, 0)).0.into_iter().take(1100);
    let large = files.keys().cycle().take(20).map(|key| (key.clone(), Bytes::from(vec![1; 2 * MIB])));
    for (key, value) in many.chain(large) {
        let bucket = bucket.clone();
        held_up.spawn(async move { bucket.put(&key, value).await });
    }
    cluster.warns("s for its disk");

    let (_, elsewhere) = split(contents("elsewhere", 12, MIB, 0));
    assert!(!elsewhere.is_empty());
    for (key, value) in &elsewhere {
        bucket.put(key, value.clone()).await.unwrap();
    }
    for expected in [&elsewhere, &files, &small, &files] {
        assert_reads(&bucket, expected).await;
    }
    assert_eq!(bucket.list("small").try_collect::<Vec<_>>().await.unwrap().len(), small.len());
    assert!(held_up.try_join_next().is_none());
    assert_none_was_down(&cluster);

    // The stalled disk has been waited for longer than this already.
    cluster.run("settings set disk_timeout=5s");
    for outcome in held_up.join_all().await {
        outcome.unwrap();
    }
    assert_eq!(cluster.state("node-4"), "down");
    cluster.disk("node-4").mend().unwrap();
    eventually("node-4 is back", || cluster.state("node-4") == "on");
}

/// Keeps swapping, reading and listing one key, with no second try after any error.
async fn keep_swapping(bucket: Bucket, key: String, stop: Arc<AtomicBool>) {
    let mut condition = Condition::Absent;
    for round in 0.. {
        let value = format!("round {round}");
        condition = Condition::Version(bucket.put_if(&key, value.clone(), condition).await.unwrap());
        assert_eq!(bucket.get(&key).await.unwrap().unwrap().value, value);
        assert_eq!(bucket.list(&key).try_collect::<Vec<_>>().await.unwrap().len(), 1);
        bucket.put(&format!("plain/{key}/{}", round % 4), value).await.unwrap();
        if stop.load(Ordering::Relaxed) {
            return;
        }
    }
}

/// Every sync of every server takes `sync_delay`, through mixed load, large objects and a power cycle.
async fn cycle_power_under_load(sync_delay: Duration) {
    let cluster = Cluster::up_with_faulty_disks("--nodes 4 --set initial_partitions=4");
    let servers = [cluster.running("datanode"), cluster.running("coordinator")].concat();
    let elections = || -> usize {
        let count = |name: &String| cluster.log(name).lines().filter(|line| line.ends_with(" leading")).count();
        cluster.running("coordinator").iter().map(count).sum()
    };
    let elections_before = elections();
    assert!(elections_before > 0);
    set_faults(&cluster, &servers, &Faults { sync_delay, ..Faults::default() });

    let bucket = usual_bucket(&cluster).await;
    let stop = Arc::new(AtomicBool::new(false));
    let mut clients = JoinSet::new();
    for client in 0..8 {
        clients.spawn(keep_swapping(bucket.clone(), format!("swapped/{client}"), stop.clone()));
    }

    cluster.run("power set 3");
    store_large_object(&bucket, "large", 1).await;
    let overwrite = tokio::spawn(async move { store_large_object(&bucket, "large", 2).await });
    cluster.run("power set 4");
    overwrite.await.unwrap();
    cluster.wait_until_healthy();
    stop.store(true, Ordering::Relaxed);
    clients.join_all().await;

    assert_none_was_down(&cluster);
    assert_eq!(elections(), elections_before);
    cluster.run("verify");
}

#[tokio::test(flavor = "multi_thread")]
async fn with_syncs_of_12_ms_mixed_load_and_a_power_cycle_end_with_no_error() {
    cycle_power_under_load(Duration::from_millis(12)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn with_syncs_of_300_ms_mixed_load_and_a_power_cycle_end_with_no_error() {
    cycle_power_under_load(Duration::from_millis(300)).await;
}

mod soak {
    use super::*;

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "it waits for half a minute"]
    async fn idle_disks_may_take_30_s_to_spin_up() {
        spin_up_idle_disks(Duration::from_secs(30)).await;
    }

    #[test]
    #[ignore = "every step of it waits for slow syncs"]
    fn coordinators_with_syncs_of_300_ms_elect_a_leader() {
        let cluster = Cluster::up_with_faulty_disks("--nodes 3 --set initial_partitions=4");
        let coordinators = cluster.running("coordinator");
        set_faults(&cluster, &coordinators, &Faults { sync_delay: Duration::from_millis(300), ..Faults::default() });

        let leads = |name: &&String| {
            let log = cluster.log(name);
            log.lines().rfind(|line| line.ends_with(" leading")).is_some_and(|line| !line.contains("no longer"))
        };
        cluster.kill(&[coordinators.iter().find(leads).unwrap()]);
        cluster.run("settings set repair_after=1h");
        assert_none_was_down(&cluster);
    }
}
