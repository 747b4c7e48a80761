//! Has the store compact its runs of deletion markers. See "Deleted keys" in `docs/storage.md`.

use std::convert::Infallible;
use std::time::Duration;

use ebb_store::Store;
use tokio::time::{Instant, sleep};

use crate::storage::Storage;

/// How often the store is asked whether it has a place to look at. The question does not touch the disk.
const INTERVAL: Duration = Duration::from_millis(250);
/// After compactions the task rests for this many times as long as they took, within the two bounds below.
const REST_PER_WORK: u32 = 10;
const SHORTEST_REST: Duration = Duration::from_secs(3);
/// This is well below the time after which an idle disk spins down.
const LONGEST_REST: Duration = Duration::from_secs(30);

/// Runs for as long as it is polled.
pub(crate) async fn compact(store: Storage) -> Infallible {
    loop {
        sleep(INTERVAL).await;
        if !store.may_have_markers_to_compact() {
            continue;
        }

        let began = Instant::now();
        // The store has logged and noted any error.
        let runs = store.run(Store::compact_markers).await.unwrap_or(0);
        if runs > 0 {
            let took = began.elapsed();
            tracing::debug!(runs, ?took, "runs of deletion markers compacted");
            sleep((took * REST_PER_WORK).clamp(SHORTEST_REST, LONGEST_REST)).await;
        }
    }
}
