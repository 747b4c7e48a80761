//! The fast tier.

use ebbstore::Bucket;
use rustix::process::Signal;

use crate::harness::programs::{curl, metric};
use crate::harness::{Cluster, Contents, NO_FAILOVER, PATIENCE, contents, eventually};

fn figure(cluster: &Cluster, node: &str, name: &str) -> u64 {
    metric(&curl(&[&format!("http://{}/metrics", cluster.address(node))]).unwrap(), name) as u64
}

/// Reads each key once, and returns how many the fast node answered.
async fn hits(cluster: &Cluster, bucket: &Bucket, stored: &Contents) -> usize {
    let before = figure(cluster, "node-4", "fast_hits_total");
    for (key, value) in stored {
        assert!(bucket.get(key).await.unwrap().unwrap().value == value, "{key}");
    }
    (figure(cluster, "node-4", "fast_hits_total") - before) as usize
}

#[tokio::test(flavor = "multi_thread")]
async fn writes_land_misses_promote_and_the_hottest_outlast_a_restart_and_evictions() {
    let cluster = Cluster::up(&format!("--nodes 3 --set initial_partitions=32 --set fast_recent=0 {NO_FAILOVER}"));
    let hot = contents("hot", 20, 10_000, 0);
    let cold = contents("warm", 50, 10_000, 0);
    cluster.store(&hot).await;
    let fast = cluster.add("--class fast --capacity 1MiB");
    assert_eq!((&cluster.node(&fast)["role"], cluster.count("power_level")), (&"fast".into(), 3));

    let bucket = cluster.bucket().await;
    let start = std::time::Instant::now();
    assert_eq!((hits(&cluster, &bucket, &hot).await, bucket.get("absent").await.unwrap()), (0, None));
    while hits(&cluster, &bucket, &hot).await < hot.len() {
        assert!(start.elapsed() < PATIENCE, "the keys are not promoted");
    }
    // Read the hot keys again: a miss may have gone uncounted, and each must have more reads than a cold key.
    assert_eq!(hits(&cluster, &bucket, &hot).await, hot.len());
    cluster.store(&cold).await;
    eventually("the writes have landed", || figure(&cluster, &fast, "stored_bytes") >= 700_000);
    assert_eq!((hits(&cluster, &bucket, &cold).await, cluster.count("copied_bytes")), (cold.len(), 0));

    cluster.end(&[&fast], Signal::TERM);
    cluster.run("dev up");
    cluster.wait();
    let new = contents("new", 25, 10_000, 0);
    cluster.store(&new).await;
    eventually("it has evicted to 60%", || (600_000..630_000).contains(&figure(&cluster, &fast, "stored_bytes")));
    assert_eq!(hits(&cluster, &cluster.bucket().await, &hot).await, hot.len());
    cluster.run("verify");

    let owners = || Vec::from_iter(cluster.run("partitions").as_array().unwrap().iter().map(|it| it["fast"] == fast));
    cluster.add("--class fast --capacity 1MiB");
    assert!(owners().contains(&true) && cluster.run("partitions").to_string().contains(r#""fast":"node-5""#));
    cluster.run("settings set failure_timeout=1s");
    cluster.kill(&["node-5"]);
    cluster.warns("node-5 is down, so the homes answer its reads");
    assert!(!owners().contains(&false) && cluster.run("status")["health"] == "healthy");
    let changed = contents("hot", 20, 100, 1);
    cluster.store(&changed).await;
    cluster.run(&format!("decommission-node {fast}"));
    cluster.assert_holds(&[changed, cold, new].into_iter().flatten().collect()).await;
}
