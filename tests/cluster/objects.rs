//! Objects that are larger than a record.

use std::fs;
use std::io::Write;
use std::time::{Duration, Instant};

use ebb_common::Key;
use ebb_objects::names::{CHUNKS, INTENTS};
use ebbstore::{Bucket, Bytes, Condition, Error, Holder, Object, Policy};
use futures::TryStreamExt;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use crate::harness::programs::Owned;
use crate::harness::{Cluster, NO_FAILOVER, PATIENCE, SOON_COLLECTED, contents, eventually, text, texts};

const MIB: usize = 1 << 20;

pub fn noise(size: usize, seed: u64) -> Vec<u8> {
    let mut bytes = vec![0; size];
    SmallRng::seed_from_u64(seed).fill(&mut bytes[..]);
    bytes
}

async fn write(bucket: &Bucket, key: &str, value: &[u8]) -> Result<ebbstore::Stat, Error> {
    bucket.upload(key, value).await?.commit(None).await
}

async fn read(object: &Object, range: impl std::ops::RangeBounds<u64>) -> Result<Vec<u8>, Error> {
    object.read(range).try_collect::<Vec<Bytes>>().await.map(|pieces| pieces.concat())
}

async fn holds(bucket: &Bucket, key: &str, value: &[u8]) -> bool {
    read(&bucket.open(key).await.unwrap().unwrap(), ..).await.unwrap() == value
}

async fn wait_for(cluster: &Cluster, bucket: &str, is_right: impl Fn(usize) -> bool) {
    let start = Instant::now();
    while let count = cluster.internal(bucket).await.len()
        && !is_right(count)
    {
        assert!(start.elapsed() < PATIENCE, "{bucket} still has {count} records");
        tokio::time::sleep(Duration::from_millis(100)).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_large_object_is_a_value_like_any_other() {
    let cluster = Cluster::up(&format!("--nodes 4 {NO_FAILOVER}"));
    let bucket = cluster.bucket().await;
    let value = noise(9 * MIB + 5, 0);
    fs::create_dir(cluster.path("in")).unwrap();
    fs::write(cluster.path("in/big"), &value).unwrap();
    let first = text(&cluster.run("put k in/big --if-absent")["version"]);
    cluster.refuses("put k in/big --if-absent", 4, &format!("the key is at version {first}"));
    assert_eq!(
        (&cluster.run("stat k")["size"], &cluster.run("list")[0]["size"]),
        (&value.len().into(), &value.len().into())
    );
    assert!(cluster.output(&["get", "k"], b"").stdout == value);
    assert!(cluster.output(&["get", "k", "--offset", "1MiB", "--length", "2MiB"], b"").stdout == value[MIB..3 * MIB]);
    assert!(matches!(bucket.get("k").await, Err(Error::Invalid(why)) if why.contains("use open")));

    let old = bucket.open("k").await.unwrap().unwrap();
    let upload = bucket.upload("k", &value[..5 * MIB]).await.unwrap();
    assert!(holds(&bucket, "k", &value).await, "nothing shows before the commit");
    upload.commit(Some(Condition::Version(first.parse().unwrap()))).await.unwrap();
    assert!(holds(&bucket, "k", &value[..5 * MIB]).await);
    for (start, end) in [(0, 0), (2 * MIB - 1, 2 * MIB + 1), (9 * MIB, 99 * MIB), (99 * MIB, 100 * MIB)] {
        let expected = &value[start.min(value.len())..end.min(value.len())];
        assert!(
            read(&old, start as u64..end as u64).await.unwrap() == expected,
            "{start}..{end} of the replaced version"
        );
    }
    for size in [4 * MIB, 4 * MIB + 1, 6 * MIB] {
        write(&bucket, "edge", &value[..size]).await.unwrap();
        assert!(holds(&bucket, "edge", &value[..size]).await, "{size}");
    }

    cluster.run("import in --prefix tree/");
    cluster.run("export out --prefix tree/");
    assert!(fs::read(cluster.path("out/big")).unwrap() == value);
}

#[tokio::test(flavor = "multi_thread")]
async fn chunks_are_collected_once_nothing_can_name_them_and_never_before() {
    let cluster = Cluster::up(&format!("--nodes 4 {SOON_COLLECTED} {NO_FAILOVER}"));
    let bucket = cluster.bucket().await;
    let value = noise(5 * MIB, 1);
    for key in ["kept", "replaced", "deleted"] {
        write(&bucket, key, &value).await.unwrap();
    }
    let stale = bucket.open("deleted").await.unwrap().unwrap();
    let slow = bucket.upload("slow", &value[..]).await.unwrap();
    let mut writers = ["killed", "frozen"].map(|key| Owned(cluster.command(&["put", key]).spawn().unwrap()));
    writers.iter_mut().for_each(|writer| writer.0.stdin.as_mut().unwrap().write_all(&noise(7 * MIB, 2)).unwrap());
    wait_for(&cluster, CHUNKS, |count| count == 6 * 3).await;

    let [killed, mut frozen] = writers;
    drop(killed);
    kill_process(Pid::from_child(&frozen.0), Signal::STOP).unwrap();
    bucket.put("replaced", "small").await.unwrap();
    bucket.delete("deleted").await.unwrap();
    wait_for(&cluster, INTENTS, |count| count == 2).await;
    assert!(matches!(read(&stale, ..).await, Err(Error::Incomplete(_))), "a read never comes out short");

    // The frozen writer sends one more chunk, for an upload that is gone, and then fails.
    drop(frozen.0.stdin.take());
    kill_process(Pid::from_child(&frozen.0), Signal::CONT).unwrap();
    assert_eq!(frozen.0.wait().unwrap().code(), Some(1));
    slow.commit(None).await.unwrap();
    wait_for(&cluster, CHUNKS, |count| count == 2 * 3).await;
    let keys: Vec<String> = bucket.list("").map_ok(|entry| entry.key).try_collect().await.unwrap();
    assert_eq!(keys, ["kept", "replaced", "slow"]);
    assert!(holds(&bucket, "kept", &value).await && holds(&bucket, "slow", &value).await);
}

/// What the error of a full cluster says if space is about to come back.
const PROMISE: &str = "of unused chunks are being freed";

async fn fill_until_nothing_is_promised(bucket: &Bucket) {
    let value = Bytes::from(noise(MIB, 4));
    let start = Instant::now();
    loop {
        match bucket.put(&format!("filler {}", rand::random::<u64>()), value.clone()).await {
            Err(Error::Full(why)) if !why.contains(PROMISE) => return,
            Ok(_) | Err(Error::Full(_)) => assert!(start.elapsed() < PATIENCE, "the cluster does not stay full"),
            Err(other) => panic!("{other}"),
        }
    }
}

/// Puts a small value until that works, and returns the refusals.
async fn wait_for_room(bucket: &Bucket) -> Vec<String> {
    let mut refusals = Vec::new();
    let start = Instant::now();
    while let Err(refusal) = bucket.put("small", "value").await {
        assert!(matches!(refusal, Error::Full(_)) && start.elapsed() < PATIENCE, "{refusal}");
        refusals.push(refusal.to_string());
        tokio::time::sleep(Duration::from_millis(20)).await;
    }
    refusals
}

#[tokio::test(flavor = "multi_thread")]
async fn a_full_cluster_gets_its_room_back_from_deleted_objects_without_waiting_for_their_readers() {
    let cluster = Cluster::up(&format!("--nodes 3 --capacity 100MiB --set collect_after=1h {NO_FAILOVER}"));
    let bucket = cluster.bucket().await;
    let value = noise(11 * MIB, 3);
    let under_way = bucket.upload("under way", &value[..5 * MIB]).await.unwrap();

    // While there is room, a deleted object waits for its readers, and the status counts its three copies.
    write(&bucket, "early", &value).await.unwrap();
    let early = bucket.open("early").await.unwrap().unwrap();
    bucket.delete("early").await.unwrap();
    eventually("the status counts it", || cluster.count("uncollected_bytes") == 3 * value.len() as u64);
    let status = String::from_utf8(cluster.output(&["status"], b"").stdout).unwrap();
    assert!(status.contains("33.0 MiB of the live bytes are unused chunks"), "{status}");
    assert!(read(&early, ..).await.unwrap() == value);

    let mut keys = Vec::new();
    let refusal = loop {
        let key = keys.len().to_string();
        match write(&bucket, &key, &value).await {
            Ok(_) => keys.push(key),
            Err(refusal) => break refusal,
        }
    };
    assert!(matches!(refusal, Error::Full(_)), "{refusal}");
    eventually("it is collected", || cluster.count("uncollected_bytes") == 0);
    assert!(matches!(read(&early, ..).await, Err(Error::Incomplete(_))));

    // A refusal promises space only from a delete until a put works. That time is short, so a put may miss it.
    wait_for(&cluster, INTENTS, |count| count == keys.len() + 1).await;
    let mut was_promised = false;
    for key in &keys {
        if !was_promised {
            fill_until_nothing_is_promised(&bucket).await;
        }
        bucket.delete(key).await.unwrap();
        was_promised |= wait_for_room(&bucket).await.iter().any(|refusal| refusal.contains(PROMISE));
    }
    assert!(was_promised);

    // All the space comes back, and not only enough for one put.
    wait_for(&cluster, INTENTS, |count| count == 1).await;
    eventually("no node is full", || cluster.nodes().iter().all(|node| node["full"] == false));
    under_way.commit(None).await.unwrap();
    write(&bucket, "again", &value).await.unwrap();
    assert!(holds(&bucket, "under way", &value[..5 * MIB]).await && holds(&bucket, "again", &value).await);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_files_shrink_when_objects_are_deleted_though_nothing_else_is_written() {
    let cluster = Cluster::up(&format!("--nodes 1 --replicas 1 {NO_FAILOVER}"));
    // Each object has four chunks in files of their own, and a last one in a blob file.
    let bucket = cluster.bucket().await;
    let value = noise(8 * MIB + 900_000, 8);
    let keys = Vec::from_iter((0..10).map(|index| index.to_string()));
    for key in &keys {
        write(&bucket, key, &value).await.unwrap();
    }
    cluster.run("settings set collect_after=1s");
    for key in keys.iter().filter(|key| !["0", "5"].contains(&key.as_str())) {
        bucket.delete(key).await.unwrap();
    }
    eventually("the files hold little more than what is live", || {
        let files = walkdir::WalkDir::new(cluster.path("dev/node-1/store")).into_iter().flatten();
        let files = files.filter(|it| it.file_name() != "RESERVE");
        files.filter_map(|file| file.metadata().ok()).map(|file| file.len()).sum::<u64>() < 60 * MIB as u64
    });
    assert!(holds(&bucket, "0", &value).await && holds(&bucket, "5", &value).await);
}

struct Avoid(&'static str);

impl Policy for Avoid {
    fn cost(&self, holders: &[Holder]) -> f64 {
        holders.iter().filter(|holder| holder.name == self.0).count() as f64
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_policy_places_chunks_and_its_choices_outlast_splits_merges_moves_and_sleep() {
    // Fewer than 16 of these partitions are on node-2, so every chunk has a candidate that is not.
    let cluster = Cluster::up(&format!("--nodes 6 --set initial_partitions=20 {NO_FAILOVER}"));
    let bucket = cluster.bucket().await;
    let value = noise(24 * MIB, 5);
    write(&bucket.with_policy(Avoid("node-2")).with_choices(16).unwrap(), "k", &value).await.unwrap();
    let partitions = cluster.run("partitions");
    let chunks = cluster.internal(CHUNKS).await;
    assert_eq!(chunks.len(), 12);
    for chunk in chunks {
        let token = Key::new(CHUNKS, &chunk).unwrap().token().0;
        let partition = partitions.as_array().unwrap().iter().find(|it| it["end"].as_u64() >= Some(token)).unwrap();
        assert!(!texts(&partition["homes"]).contains(&"node-2".to_owned()), "{partition}");
    }

    let grow = format!("bootstrap-node {}", text(&cluster.run("dev add-node")["address"]));
    let split = "partition_min_size=0 partition_max_size=3MiB";
    let merge = "partition_max_size=2GiB partition_min_size=1GiB";
    for line in [&format!("settings set {split}"), &grow, &format!("settings set {merge}"), "power set 3"] {
        cluster.run(line);
        cluster.wait();
        assert!(holds(&bucket, "k", &value).await, "after {line}");
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_buckets_policy_goes_by_what_the_nodes_report() {
    let cluster = Cluster::up(&format!("--nodes 4 --replicas 2 --layout uniform --capacity 1GiB {NO_FAILOVER}"));
    cluster.run("dev down");
    cluster.configure("node-1", "capacity", "20MiB");
    cluster.run("dev up");
    cluster.store(&contents("k", 100, 100_000, 0)).await;
    cluster.run("buckets set default --choices 16");
    assert_eq!(cluster.run("buckets list"), json!([{ "name": "default", "policy": "space", "choices": 16 }]));
    cluster.refuses("buckets remove default", 1, "still holds keys");

    // If each chunk had only one candidate, half of this object would go to the node that has no room for it.
    write(&cluster.bucket().await, "large", &noise(60 * MIB, 6)).await.unwrap();
    cluster.wait();
    assert!(cluster.nodes()[0]["bytes"].as_u64().unwrap() < 15 * MIB as u64);
}
