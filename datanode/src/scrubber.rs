//! Paces the scrub. It goes on only while the node is in use, so that an idle disk can spin down.

use std::convert::Infallible;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use jiff::Timestamp;
use tokio::time::sleep;
use tonic::Status;

use crate::Shared;
use ebb_store::Scrub;

const STEPS_PER_SECOND: u64 = 10;
const STEP: Duration = Duration::from_millis(1000 / STEPS_PER_SECOND);
const MOST_STEP_BYTES: u64 = 8 << 20;
/// How long after a node last served a read, or stored anything, it counts as in use.
const IN_USE: Duration = Duration::from_secs(2);
/// The place is saved after this much, so that a node that sleeps every night gets through.
const SAVE_BYTES: u64 = 64 << 20;
const RETRY: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Scrubbed {
    pub bytes: AtomicU64,
    /// When the last pass ended, or else the store was made, in seconds since 1970.
    pub finished: AtomicI64,
}

pub(crate) async fn scrub(shared: &Shared) -> Infallible {
    loop {
        // The store has noted the error. Damage ends the node soon, and anything else may pass.
        let Err(_) = keep_scrubbing(shared).await;
        sleep(RETRY).await;
    }
}

async fn save(shared: &Shared, scrub: &Scrub) -> Result<(), Status> {
    let scrub = scrub.clone();
    shared.scrubbed.finished.store(scrub.finished, Ordering::Relaxed);
    shared.read_store(move |store| store.save_scrub(&scrub)).await
}

async fn keep_scrubbing(shared: &Shared) -> Result<Infallible, Status> {
    let mut scrub = shared.read_store(|store| store.load_scrub()).await?.unwrap_or_default();
    if scrub.finished == 0 {
        scrub.finished = Timestamp::now().as_second();
        save(shared, &scrub).await?;
    }
    shared.scrubbed.finished.store(scrub.finished, Ordering::Relaxed);
    let activity = || (shared.reads.load(Ordering::Relaxed), shared.store.batches());
    let (mut seen, mut in_use_until, mut unsaved, mut pause) = (activity(), Instant::now(), 0, STEP);
    loop {
        sleep(std::mem::replace(&mut pause, STEP)).await;
        if std::mem::replace(&mut seen, activity()) != seen {
            in_use_until = Instant::now() + IN_USE;
        }
        let map = shared.map.borrow().clone();
        let (rate, now) = (map.settings.scrub_rate, Timestamp::now().as_second());
        let is_due = scrub.is_under_way() || now.abs_diff(scrub.finished) >= map.settings.scrub_interval_ms / 1000;
        if !is_due || rate == 0 || Instant::now() >= in_use_until || !map.is_on(shared.identity.id) {
            continue;
        }
        let limit = MOST_STEP_BYTES.min(rate / STEPS_PER_SECOND);
        let bytes;
        (bytes, scrub) = shared.read_store(move |store| Ok((store.scrub(&mut scrub, limit)?, scrub))).await?;
        shared.scrubbed.bytes.fetch_add(bytes, Ordering::Relaxed);
        (unsaved, pause) = (unsaved + bytes, Duration::from_secs_f64(bytes as f64 / rate as f64).min(RETRY));
        if !scrub.is_under_way() {
            scrub.finished = now;
        }
        if !scrub.is_under_way() || unsaved >= SAVE_BYTES {
            unsaved = 0;
            save(shared, &scrub).await?;
        }
    }
}
