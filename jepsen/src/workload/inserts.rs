//! Unique inserts: each key is written once, and some are deleted once, a good while later.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use ebb_checker::{Action, Operation, Outcome};
use ebbstore::Bucket;
use futures::{StreamExt, TryStreamExt};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{FINAL_READS_IN_FLIGHT, REST_MS, Shared, library};
use crate::history::Entry;

const PREFIX: &str = "insert/";

/// What the clients of this workload share.
#[derive(Default)]
pub(super) struct Inserts {
    /// How many keys have been tried, which is also the number of the next. A key's content is its number.
    tried: AtomicU64,
}

/// The name of the key with this number. Names sort as their numbers do.
pub fn insert_name(key: u64) -> String {
    format!("{PREFIX}{key:010}")
}

/// Sends one request, and records it.
async fn perform(shared: &Shared, bucket: &Bucket, key: u64, action: Action) -> Operation {
    let (operation, _) = shared.timed(action, library::send(bucket, &insert_name(key), action, None)).await;
    shared.recorder.record(&Entry::Insert { key, operation });
    operation
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    // These are the keys that this client has surely written, and has not yet tried to delete.
    let mut stored = Vec::new();
    while shared.rest(&mut rng, REST_MS).await {
        if !stored.is_empty() && rng.random_bool(0.3) {
            let key = stored.swap_remove(rng.random_range(0..stored.len()));
            perform(&shared, &shared.bucket, key, Action::Write(None)).await;
        } else {
            let key = shared.inserts.tried.fetch_add(1, Ordering::Relaxed);
            let insert = perform(&shared, &shared.bucket, key, Action::Write(Some(key))).await;
            if insert.outcome == Outcome::Written {
                stored.push(key);
            }
        }
    }
}

/// Records the final listing.
pub(super) async fn list(shared: &Shared) -> Result<()> {
    let keys = shared.patient.list(PREFIX).map_ok(|entry| entry.key).try_collect().await?;
    shared.recorder.record(&Entry::Listing(keys));
    Ok(())
}

/// Reads every key that was tried, and returns whether every read was answered.
pub(super) async fn read_all(shared: &Shared) -> bool {
    let keys = futures::stream::iter(0..shared.inserts.tried.load(Ordering::Relaxed));
    let reads =
        keys.map(|key| perform(shared, &shared.patient, key, Action::Read)).buffer_unordered(FINAL_READS_IN_FLIGHT);
    reads.all(|operation| std::future::ready(operation.succeeded())).await
}
