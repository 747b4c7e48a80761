//! Paces the scrub, which `docs/disk-faults.md` describes. Each pass is one sitting, so that an idle disk can spin
//! down between two.

use std::convert::Infallible;
use std::sync::Arc;
use std::sync::atomic::{AtomicI64, AtomicU64, Ordering};
use std::time::{Duration, Instant};

use ebb_common::scrub::{Urgency, urgency};
use ebb_common::{ScrubState, Settings};
use ebb_store::Scrub;
use jiff::Timestamp;
use tokio::time::sleep;

use crate::storage::{Storage, StorageError};
use crate::view::View;
use crate::vitals::Vitals;

const STEPS_PER_SECOND: u64 = 10;
/// The time between two checks of whether to read on, while the scrub is not reading.
const IDLE_PAUSE: Duration = Duration::from_millis(1000 / STEPS_PER_SECOND);
const MOST_STEP_BYTES: u64 = 8 << 20;
/// How long after a node last served a read, or stored anything, it counts as in use.
const IN_USE: Duration = Duration::from_secs(2);
/// The scrub's place is saved after this many bytes, so that a node that sleeps every night gets through.
const SAVE_BYTES: u64 = 64 << 20;
/// The pause after an error, and the longest pause between two steps.
const LONGEST_PAUSE: Duration = Duration::from_secs(60);

/// What the metrics show of the scrub.
#[derive(Default)]
pub(crate) struct ScrubProgress {
    /// The bytes that it has read since the node started.
    pub bytes: AtomicU64,
    /// When the last pass ended, or else the store was made, in seconds since 1970.
    pub finished: AtomicI64,
}

/// The task that reads the whole store once in every `scrub_interval`.
pub(crate) struct Scrubber {
    pub view: Arc<View>,
    pub store: Storage,
    pub vitals: Arc<Vitals>,
    pub progress: Arc<ScrubProgress>,
}

/// Counts that change whenever the node uses its disk for something other than the scrub.
#[derive(PartialEq, Eq)]
struct Activity {
    reads: u64,
    batches: u64,
}

impl Scrubber {
    pub async fn run(self) -> Infallible {
        loop {
            // The store has noted the error. Damage ends the node soon, and anything else may pass.
            let Err(_) = self.scrub_until_error().await;
            sleep(LONGEST_PAUSE).await;
        }
    }

    async fn scrub_until_error(&self) -> Result<Infallible, StorageError> {
        let mut scrub = self.load().await?;
        self.vitals.set_scrub(scrub.clone());
        let mut last_activity = self.activity();
        let mut in_use_until = Instant::now();
        let mut unsaved_bytes = 0;
        let mut pause = IDLE_PAUSE;
        loop {
            sleep(pause).await;
            let activity = self.activity();
            if activity != last_activity {
                last_activity = activity;
                in_use_until = Instant::now() + IN_USE;
            }

            let map = self.view.map();
            let rate = map.settings.scrub_rate;
            let now = Timestamp::now().as_second();
            let should_read = match urgency_of(&scrub, now, self.store.stored_bytes(), &map.settings) {
                Urgency::NotDue => false,
                Urgency::IfAwake => Instant::now() < in_use_until,
                Urgency::Now => true,
            };
            if !should_read || !map.is_on(self.view.id()) {
                pause = IDLE_PAUSE;
                continue;
            }

            let bytes = self.step(&mut scrub, MOST_STEP_BYTES.min(rate / STEPS_PER_SECOND)).await?;
            unsaved_bytes += bytes;
            pause = Duration::from_secs_f64(bytes as f64 / rate as f64).min(LONGEST_PAUSE);

            let has_finished = !scrub.is_under_way();
            if has_finished {
                scrub.finished = now;
            }
            if has_finished || unsaved_bytes >= SAVE_BYTES {
                unsaved_bytes = 0;
                self.save(&scrub).await?;
            }
            self.vitals.set_scrub(scrub.clone());
        }
    }

    fn activity(&self) -> Activity {
        Activity { reads: self.vitals.reads(), batches: self.store.batches() }
    }

    /// Reads about `limit` bytes from the scrub's place on, and returns how many.
    async fn step(&self, scrub: &mut Scrub, limit: u64) -> Result<u64, StorageError> {
        let mut place = scrub.clone();
        let (bytes, place) = self.store.run(move |store| Ok((store.scrub(&mut place, limit)?, place))).await?;
        *scrub = place;
        self.progress.bytes.fetch_add(bytes, Ordering::Relaxed);
        Ok(bytes)
    }

    /// Loads the scrub's place. A new store counts as just scrubbed.
    async fn load(&self) -> Result<Scrub, StorageError> {
        let mut scrub = self.store.run(|store| store.load_scrub()).await?.unwrap_or_default();
        if scrub.finished == 0 {
            scrub.finished = Timestamp::now().as_second();
            self.save(&scrub).await?;
        }
        self.progress.finished.store(scrub.finished, Ordering::Relaxed);
        Ok(scrub)
    }

    async fn save(&self, scrub: &Scrub) -> Result<(), StorageError> {
        self.progress.finished.store(scrub.finished, Ordering::Relaxed);
        let scrub = scrub.clone();
        self.store.run(move |store| store.save_scrub(&scrub)).await
    }
}

/// How pressing it is to read on. A pass that has begun goes on to its end. `now` is in seconds since 1970.
fn urgency_of(scrub: &Scrub, now: i64, stored_bytes: u64, settings: &Settings) -> Urgency {
    if scrub.is_under_way() && settings.scrub_rate > 0 {
        return Urgency::Now;
    }
    urgency(scrub.finished, now, stored_bytes, settings)
}

/// What a heartbeat says about the scrub.
pub(crate) fn scrub_state(scrub: &Scrub, stored_bytes: u64, settings: &Settings) -> ScrubState {
    let is_due = urgency_of(scrub, Timestamp::now().as_second(), stored_bytes, settings) != Urgency::NotDue;
    ScrubState { finished_unix_seconds: scrub.finished, is_due }
}
