//! The fault that puts a data node's directory back to an earlier state. See `docs/disk-faults.md`.

use std::time::{Duration, Instant};

use anyhow::Result;
use rand::RngExt;
use tokio::task::block_in_place;
use tokio::time::sleep;

use super::{Nemesis, POWER_FLOOR};
use crate::cluster::COORDINATORS;

/// The longest that the next fault is held back for the node to catch up.
const CATCH_UP_TIME: Duration = Duration::from_secs(10);

impl Nemesis<'_> {
    /// Copies a node's store, lets the node write on, and restarts it on the copy before anyone finds it down.
    pub(super) async fn put_a_directory_back(&mut self) -> Result<String> {
        // The first node is spared. Its disk may be failing, and a store that it gives up cannot be put back.
        let index = COORDINATORS + self.rng.random_range(1..=POWER_FLOOR);
        let server = &self.cluster.servers[index];
        if !block_in_place(|| server.copy_store())? {
            return Ok(format!("{}: {} has no store", super::REFUSED, server.name));
        }

        sleep(self.seconds(0.5, 2.0)).await;
        block_in_place(|| server.put_store_back())?;

        // The node first has to start and report, or the status would be that from before.
        let began = Instant::now();
        sleep(Duration::from_secs(1)).await;
        while began.elapsed() < CATCH_UP_TIME && self.has_warning("put back").await {
            sleep(Duration::from_millis(100)).await;
        }
        Ok(server.name.clone())
    }

    async fn has_warning(&self, words: &str) -> bool {
        self.status().await.is_none_or(|status| status["warnings"].to_string().contains(words))
    }
}
