//! When the scrub runs.

use crate::harness::{Cluster, NO_FAILOVER, contents, eventually};

#[tokio::test(flavor = "multi_thread")]
async fn idle_nodes_are_scrubbed_and_a_sleeper_is_woken_for_it_and_sleeps_again() {
    let cluster = Cluster::up(&format!("--nodes 4 --set initial_partitions=4 --set max_daily_cycles=1 {NO_FAILOVER}"));
    cluster.store(&contents("k", 50, 1000, 0)).await;
    cluster.run("power set 3");
    cluster.wait();

    let scrubbed = |name| cluster.node(name)["scrubbed_unix_seconds"].as_i64().unwrap();
    let [idle, asleep] = ["node-1", "node-4"].map(scrubbed);
    assert!(idle > 0 && asleep > 0);

    cluster.run("settings set scrub_interval=2s");
    eventually("the sleeper has been scrubbed", || scrubbed("node-4") > asleep);
    eventually("it sleeps again", || cluster.running("datanode").len() == 3);

    // From here on nothing uses the disks. The node may finish one pass that the wake-up set off, but not three.
    cluster.wait();
    let slept_with = scrubbed("node-4");
    for _ in 0..3 {
        let last = scrubbed("node-1");
        eventually("the idle node has been scrubbed", || scrubbed("node-1") > last);
    }
    assert_eq!(scrubbed("node-4"), slept_with, "the sleeper has used up its power cycles");
}
