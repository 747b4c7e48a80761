//! Fills one cluster, and takes every measurement on it.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use bytes::Bytes;
use ebb_bench::{DevCluster, KIB, Load, Records, Spread};
use futures::{StreamExt, TryStreamExt};
use tokio::time::sleep;

use crate::Data;
use crate::folders::{Foldered, Gateway};
use crate::nodes::Nodes;
use crate::report::Figures;

/// The keys or folders in a page of a listing.
pub const PAGE: usize = 1000;
/// How many pages of keys are timed in each round.
const PAGES: usize = 10;
/// How many requests are under way while a rate is measured.
const IN_FLIGHT: usize = 64;
/// The size of the values whose space is to come back.
const DELETED_SIZE: usize = 400 * KIB;
/// The time between two of the small puts that go on meanwhile.
const TRICKLE: Duration = Duration::from_millis(100);
/// Space that is not back after this long counts as never coming back.
const SPACE_PATIENCE: Duration = Duration::from_secs(60);

/// How much is measured. It is the same at both sizes.
pub struct Plan {
    pub rounds: usize,
    pub rate_time: Duration,
    /// How many keys are written before a restart, and during the stop that a wake-up ends.
    pub backlog: usize,
    pub deleted_bytes: u64,
}

/// One cluster, and the keys that it has been given.
pub struct Trial<'a> {
    store: &'a Foldered,
    records: Records<'a, Foldered>,
    /// How many keys `records` has.
    keys: usize,
    nodes: Nodes<'a>,
    gateway: Gateway,
    plan: Plan,
    /// How many tries have failed while rates were measured.
    errors: u64,
}

impl<'a> Trial<'a> {
    pub fn new(cluster: &'a DevCluster, store: &'a Foldered, data: &Data, plan: Plan) -> Result<Trial<'a>> {
        Ok(Trial {
            store,
            records: Records::empty(store, &data.sizes, data.fill_in_flight),
            keys: 0,
            nodes: Nodes::new(cluster),
            gateway: Gateway::start(cluster)?,
            plan,
            errors: 0,
        })
    }

    /// Writes new keys until there are this many, and returns how many it wrote each second.
    pub async fn fill_to(&mut self, keys: usize) -> Result<f64> {
        let start = Instant::now();
        self.records.grow(keys).await?;
        let added = keys - self.keys;
        self.keys = keys;
        Ok(added as f64 / start.elapsed().as_secs_f64())
    }

    pub async fn measure(&mut self, fill_rate: f64) -> Result<Figures> {
        self.nodes.wait_for_rest().await?;
        let listing_ms = self.repeat("a page of keys, ms", Trial::time_pages).await?;
        let folders_ms = self.repeat("a page of folders, ms", async |trial| trial.gateway.time_folders()).await?;
        let reads = self.repeat("reads a second", async |trial| trial.rate(0.0).await).await?;
        let writes = self.repeat("writes a second", async |trial| trial.rate(1.0).await).await?;
        let mixed = self.repeat("requests of the mix a second", async |trial| trial.rate(0.5).await).await?;
        Ok(Figures {
            fill_rate,
            reads,
            writes,
            mixed,
            listing_ms,
            folders_ms,
            restart_seconds: self.repeat("a restart, s", Trial::time_restart).await?,
            wake_seconds: self.repeat("a wake-up, s", Trial::time_wake_up).await?,
            space_seconds: self.repeat("the return of space, s", Trial::time_return_of_space).await?,
            peaks_mib: self.nodes.peaks_mib()?,
            given_up: self.nodes.times_given_up()?,
            errors: self.errors,
        })
    }

    /// Measures one figure in each round. It is shown at once, so that a run that is cut short is not wasted.
    async fn repeat(&mut self, name: &str, measure: impl AsyncFn(&mut Self) -> Result<f64>) -> Result<Spread> {
        let mut figures = Vec::new();
        for _ in 0..self.plan.rounds {
            figures.push(measure(self).await?);
        }
        let spread = Spread::from_iter(figures);
        eprintln!("with {} keys, {name}: {spread}", self.keys);
        Ok(spread)
    }

    async fn rate(&mut self, write_share: f64) -> Result<f64> {
        let until = async {
            sleep(self.plan.rate_time).await;
            Ok(())
        };
        let timings = self.records.run(Load { write_share, ..Load::writes(IN_FLIGHT) }, until).await?;
        self.errors += timings.errors;
        Ok(timings.per_second())
    }

    /// The mean milliseconds of full pages that start at random folders.
    async fn time_pages(&mut self) -> Result<f64> {
        let keys_per_folder = self.keys / PAGE;
        let last_start = PAGE - PAGE.div_ceil(keys_per_folder);
        let start = Instant::now();
        for _ in 0..PAGES {
            let after = format!("{:03}", rand::random_range(0..=last_start));
            let page = self.store.0.list_page("", Some(&after), PAGE).await?;
            ensure!(page.entries.len() == PAGE, "the page after {after} has {} keys", page.entries.len());
        }
        Ok(start.elapsed().as_secs_f64() * 1000.0 / PAGES as f64)
    }

    async fn time_restart(&mut self) -> Result<f64> {
        // A start replays the latest writes, so each round has some.
        self.records.write_each(0..self.plan.backlog).await?;
        self.nodes.stop_one().await?;
        self.nodes.wait_for_rest().await?;
        self.nodes.time_start().await
    }

    async fn time_wake_up(&mut self) -> Result<f64> {
        self.nodes.stop_one().await?;
        self.records.write_each(0..self.plan.backlog).await?;
        self.nodes.wait_for_rest().await?;
        self.nodes.time_start().await
    }

    /// Writes values and deletes them. Returns the seconds from the last delete until every node has given back three
    /// quarters of their space, while small puts go on.
    async fn time_return_of_space(&mut self) -> Result<f64> {
        self.nodes.wait_for_rest().await?;
        let goals = self.nodes.blob_bytes()?.map(|bytes| bytes + self.plan.deleted_bytes / 4);

        // All the keys lie in one of the folders, so that they add none.
        let bucket = &self.store.0;
        let count = self.plan.deleted_bytes as usize / DELETED_SIZE;
        let keys: Vec<String> = (0..count).map(|index| format!("000/deleted/{index}")).collect();
        let value = Bytes::from_iter(rand::random_iter::<u8>().take(DELETED_SIZE));
        let puts = futures::stream::iter(&keys).map(|key| bucket.put(key, value.clone()));
        puts.buffer_unordered(16).try_collect::<Vec<_>>().await?;
        let is_back = || anyhow::Ok(self.nodes.blob_bytes()?.iter().zip(goals).all(|(&bytes, goal)| bytes <= goal));
        ensure!(!is_back()?, "the values have taken no space in blob files");

        let deletes = futures::stream::iter(&keys).map(|key| bucket.delete(key));
        deletes.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        let start = Instant::now();
        while !is_back()? {
            if start.elapsed() > SPACE_PATIENCE {
                return Ok(f64::INFINITY);
            }
            bucket.put(&format!("000/trickle/{}", rand::random::<u64>()), "drop").await?;
            sleep(TRICKLE).await;
        }
        Ok(start.elapsed().as_secs_f64())
    }
}
