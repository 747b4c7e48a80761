//! Paces the rewrite of a damaged column family, which `docs/storage.md` describes.

use std::time::{Duration, Instant};

use ebb_disk::DiskError;
use tokio::task::spawn_blocking;
use tokio::time::sleep;

use crate::storage::Storage;

/// The time between two checks of whether there is something to mend. A check does not touch the disk.
const IDLE_PAUSE: Duration = Duration::from_millis(100);
/// The pause after an error that may pass.
const RETRY_PAUSE: Duration = Duration::from_secs(5);

/// Mends whatever damage the store finds in its families. Returns only if the store takes no more writes.
pub(crate) async fn mend(store: Storage) -> DiskError {
    loop {
        if !store.is_mending() {
            sleep(IDLE_PAUSE).await;
            continue;
        }

        let began = Instant::now();
        let for_step = store.clone();
        let step = spawn_blocking(move || for_step.mend()).await;
        match step.unwrap_or_else(|error| Err(DiskError::Failed(error.to_string()))) {
            // Writes wait during a step, so they get at least as long in between.
            Ok(()) => sleep(began.elapsed()).await,
            Err(error) if error.damage().is_some() || matches!(error, DiskError::Full(_)) => return error,
            Err(error) => {
                tracing::warn!("cannot mend the store for now: {error}");
                sleep(RETRY_PAUSE).await;
            }
        }
    }
}
