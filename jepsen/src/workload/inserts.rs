//! Unique inserts: each key is written once, and some are deleted once, a good while later.

use std::sync::Arc;
use std::sync::atomic::{AtomicU64, Ordering};

use anyhow::Result;
use ebb_checker::{Action, Operation, Outcome};
use ebbstore::Bucket;
use futures::{StreamExt, TryStreamExt};
use rand::RngExt;
use rand::rngs::SmallRng;

use super::{Shared, through_library};
use crate::history::Entry;

const PREFIX: &str = "insert/";

/// Counts the keys tried.
#[derive(Default)]
pub(super) struct Inserts(AtomicU64);

pub fn insert_name(key: u64) -> String {
    format!("{PREFIX}{key:010}")
}

async fn perform(shared: &Shared, bucket: &Bucket, key: u64, action: Action) -> Operation {
    let (operation, _) = shared.timed(action, through_library(bucket, &insert_name(key), action, None)).await;
    shared.recorder.record(&Entry::Insert { key, operation });
    operation
}

pub(super) async fn run_client(shared: Arc<Shared>, mut rng: SmallRng) {
    let mut stored = Vec::new();
    while shared.rest(&mut rng, super::REST_MS).await {
        if !stored.is_empty() && rng.random_bool(0.3) {
            let key = stored.swap_remove(rng.random_range(0..stored.len()));
            perform(&shared, &shared.bucket, key, Action::Write(None)).await;
        } else {
            let key = shared.inserts.0.fetch_add(1, Ordering::Relaxed);
            if perform(&shared, &shared.bucket, key, Action::Write(Some(key))).await.outcome == Outcome::Written {
                stored.push(key);
            }
        }
    }
}

pub(super) async fn list(shared: &Shared) -> Result<()> {
    let keys = shared.patient.list(PREFIX).map_ok(|entry| entry.key).try_collect().await?;
    shared.recorder.record(&Entry::Listing(keys));
    Ok(())
}

/// Returns whether every read was answered.
pub(super) async fn read_all(shared: &Shared) -> bool {
    let keys = futures::stream::iter(0..shared.inserts.0.load(Ordering::Relaxed));
    let reads = keys.map(|key| perform(shared, &shared.patient, key, Action::Read)).buffer_unordered(32);
    reads.all(|operation| std::future::ready(operation.succeeded())).await
}
