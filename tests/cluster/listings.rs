//! What listings cost among many partitions, folders and deleted keys. The nodes' metrics count the work.

use std::time::Instant;

use ebb_proto::v1::ListRequest;
use ebb_proto::v1::data_client::DataClient;
use ebb_router::Bucket;
use futures::{StreamExt, TryStreamExt, stream};

use crate::harness::load::Load;
use crate::harness::programs::curl;
use crate::harness::{Cluster, NO_FAILOVER, PATIENCE, eventually};

/// A run of this many deletion markers may be left in a node's index for each folder that has been emptied.
const MARKERS_LEFT: u64 = 4096;

/// What listings have cost the running data nodes, by the metrics of the same names.
#[derive(Debug)]
struct Cost {
    pages: u64,
    entries: u64,
    partitions: u64,
}

/// A cluster of four nodes, whose one primary lists everything.
struct Scene {
    cluster: Cluster,
    bucket: Bucket,
}

impl Scene {
    async fn new() -> Scene {
        let cluster = Cluster::up(&format!("--nodes 4 --set initial_partitions=64 {NO_FAILOVER}"));
        eventually("the feature level has risen", || cluster.count("feature_level") >= 2);
        let client = ebb_router::connect(&cluster.config()).await.unwrap().with_timeout(PATIENCE);
        Scene { bucket: client.bucket("listed").unwrap(), cluster }
    }

    async fn put(&self, keys: &[String]) {
        let puts = stream::iter(keys).map(|key| self.bucket.put(key, "x"));
        puts.buffer_unordered(256).try_for_each(async |_| Ok(())).await.unwrap();
    }

    async fn delete(&self, keys: &[String]) {
        let deletes = stream::iter(keys).map(|key| self.bucket.delete(key));
        deletes.buffer_unordered(256).try_collect::<()>().await.unwrap();
    }

    fn cost_so_far(&self) -> Cost {
        let mut scrapes = String::new();
        for node in self.cluster.running("datanode") {
            scrapes += &curl(&[&format!("http://{}/metrics", self.cluster.address(&node))]).unwrap();
        }
        let total = |name: &str| {
            let start = format!("ebbstore_listing_{name}_total ");
            scrapes.lines().filter_map(|line| line.strip_prefix(&start)).map(|it| it.parse::<u64>().unwrap()).sum()
        };
        Cost { pages: total("pages"), entries: total("entries"), partitions: total("partitions") }
    }

    /// The keys of the first page, and what it has cost.
    async fn page(&self, prefix: &str, delimiter: &str) -> (Vec<String>, Cost) {
        let before = self.cost_so_far();
        let page = self.bucket.list_folded(prefix, delimiter, "", 1000).await.unwrap();
        let after = self.cost_so_far();
        let cost = Cost {
            pages: after.pages - before.pages,
            entries: after.entries - before.entries,
            partitions: after.partitions - before.partitions,
        };
        (page.entries.into_iter().map(|entry| entry.key).collect(), cost)
    }

    /// Waits until the first page takes one request that names no partition, and at most `entries` entries. Every page
    /// until then must be right too.
    async fn page_becomes_cheap(&self, prefix: &str, delimiter: &str, expected: &[String], entries: u64) {
        let start = Instant::now();
        loop {
            let (keys, cost) = self.page(prefix, delimiter).await;
            assert_eq!(keys, expected);
            assert!(cost.entries >= expected.len() as u64);
            if cost.pages == 1 && cost.partitions == 0 && cost.entries <= entries {
                return;
            }
            assert!(start.elapsed() < PATIENCE, "a page of {prefix:?} still costs {cost:?}");
        }
    }

    /// Fills a folder and empties it again, and then lists it and its neighbours.
    async fn delete_and_list(&self, folder: &str, count: usize, neighbours: &[String]) {
        let keys: Vec<String> = (0..count).map(|number| format!("{folder}{number:07}")).collect();
        self.put(&keys).await;
        self.delete(&keys).await;

        self.page_becomes_cheap("kept/", "", neighbours, neighbours.len() as u64).await;
        self.page_becomes_cheap(folder, "", &[], MARKERS_LEFT).await;
    }

    /// Deletes `count` keys under one prefix at full power, and as many with a home asleep, when none can be purged.
    /// Other clients go on writing all the while.
    async fn delete_and_list_at_both_levels(&self, count: usize) {
        let neighbours: Vec<String> = (0..100).map(|number| format!("kept/{number:03}")).collect();
        self.put(&neighbours).await;
        let mut load = Load::start(&self.cluster).await;
        self.delete_and_list("gone/", count, &neighbours).await;
        self.page_becomes_cheap("", "", &neighbours, neighbours.len() as u64 + MARKERS_LEFT).await;
        self.page_becomes_cheap("", "/", &neighbours[..1], 1 + MARKERS_LEFT).await;
        load.keeps_going();

        self.cluster.run("power set 3");
        self.cluster.wait();
        self.delete_and_list("lost/", count, &neighbours).await;

        // The woken home fetches the deletes, and then the homes may purge them.
        self.cluster.run("power set 4");
        self.cluster.wait_until_healthy();
        self.page_becomes_cheap("lost/", "", &[], MARKERS_LEFT).await;
        load.keeps_going();
        let (_, unknown_outcomes) = load.stop().await;
        assert_eq!(unknown_outcomes, 0);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_page_costs_what_it_shows_among_folders_and_deleted_keys() {
    let scene = Scene::new().await;
    scene.delete_and_list_at_both_levels(6000).await;

    let keys: Vec<String> = (0..3300).map(|number| format!("tree/{:04}/{}", number / 3, number % 3)).collect();
    scene.put(&keys).await;
    let firsts: Vec<String> = keys.iter().step_by(3).take(1000).cloned().collect();
    scene.page_becomes_cheap("tree/", "/", &firsts, 1001).await;

    // A node refuses to list its share of another map than its own.
    let request = ListRequest { bucket: "listed".into(), share_in_epoch: Some(1), ..ListRequest::default() };
    let response = DataClient::new(scene.cluster.link("node-1")).list(request).await.unwrap().into_inner();
    assert!(response.refused.is_some() && response.entries.is_empty());
}

mod soak {
    use super::Scene;

    #[tokio::test(flavor = "multi_thread")]
    #[ignore = "takes minutes; `make soak` runs it"]
    async fn a_million_deleted_keys_slow_no_listing_and_stall_no_write() {
        Scene::new().await.delete_and_list_at_both_levels(1_000_000).await;
    }
}
