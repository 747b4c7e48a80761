//! What a fast node does beside replication: counts the reads of each key, and evicts the coldest records when it is
//! past its high watermark. `docs/extra-nodes.md` describes it.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::{Key, NodeClass, Settings};
use ebb_net::machine::now_ms;
use ebb_replication::Input;
use ebb_store::RecordHeat;
use ebb_store::heat::Census;
use tokio::time::sleep;

use crate::inbox::Inbox;
use crate::storage::{Storage, StorageError};
use crate::view::View;
use crate::vitals::Vitals;

/// The time between two saves of the counts of reads.
const SAVE_INTERVAL: Duration = Duration::from_millis(500);
/// The time between two checks of whether an eviction is due.
const CHECK_INTERVAL: Duration = Duration::from_millis(100);
/// Once this many keys have been read between two saves, reads of further keys are not counted.
const MOST_UNSAVED: usize = 1 << 16;
/// The time that an eviction gets to show as free space, if it is the disk that is full.
const DISK_PATIENCE: Duration = Duration::from_secs(60);

/// What a fast node has done since it started, for the metrics.
#[derive(Default)]
pub(crate) struct FastCounters {
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub evicted_bytes: AtomicU64,
}

/// Decides which records a fast node holds. On a node of another class it does nothing.
pub(crate) struct FastTier {
    view: Arc<View>,
    store: Storage,
    inbox: Inbox,
    /// How often each key has been read since the last save.
    unsaved: Mutex<HashMap<Key, u32>>,
    pub counters: FastCounters,
}

impl FastTier {
    pub fn new(view: Arc<View>, store: Storage, inbox: Inbox) -> FastTier {
        FastTier { view, store, inbox, unsaved: Mutex::default(), counters: FastCounters::default() }
    }

    /// Counts a get that the node has answered from its store.
    pub fn note_hit(&self, key: &Key) {
        self.counters.hits.fetch_add(1, Ordering::Relaxed);
        self.count_read(key);
    }

    /// Counts a get of a key that the node lacks, and has the record fetched. So a miss adds to the heat too.
    pub fn note_miss(&self, key: &Key) {
        self.counters.misses.fetch_add(1, Ordering::Relaxed);
        self.inbox.offer(Input::Promote(key.clone()));
        self.count_read(key);
    }

    fn count_read(&self, key: &Key) {
        let mut unsaved = self.unsaved();
        if unsaved.len() < MOST_UNSAVED || unsaved.contains_key(key) {
            *unsaved.entry(key.clone()).or_default() += 1;
        }
    }

    fn unsaved(&self) -> MutexGuard<'_, HashMap<Key, u32>> {
        self.unsaved.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// Adds the reads since the last save to the heat that the store keeps.
    pub async fn save_hits(&self) {
        let reads = std::mem::take(&mut *self.unsaved());
        if reads.is_empty() {
            return;
        }

        let settings = self.view.settings();
        // The store has noted any error.
        self.store.run(move |store| store.count_reads(reads.into_iter(), now_ms(), &settings)).await.ok();
    }

    /// Saves and evicts for ever, from the moment that the map has this node as a fast one.
    pub async fn run(&self, vitals: &Vitals) -> Infallible {
        // A node never changes its class, and only the map's word on that counts.
        let mut maps = self.view.subscribe();
        let becomes_fast = maps.wait_for(|map| map.node(self.view.id()).is_some_and(|me| me.class == NodeClass::Fast));
        if becomes_fast.await.is_err() {
            return std::future::pending().await;
        }

        tokio::select! {
            never = self.keep_saving() => never,
            never = self.keep_evicting(vitals) => never,
        }
    }

    async fn keep_saving(&self) -> Infallible {
        loop {
            sleep(SAVE_INTERVAL).await;
            self.save_hits().await;
        }
    }

    async fn keep_evicting(&self, vitals: &Vitals) -> Infallible {
        let mut last_eviction: Option<Instant> = None;
        loop {
            sleep(CHECK_INTERVAL).await;
            let settings = self.view.settings();
            let stored = self.store.stored_bytes();
            let high_watermark = self.view.identity.capacity / 100 * u64::from(settings.fast_high_percent);
            let last_has_shown = last_eviction.is_none_or(|last| last.elapsed() >= DISK_PATIENCE);
            let disk_needs_room = vitals.room().full && last_has_shown && stored > 0;
            if stored <= high_watermark && !disk_needs_room {
                continue;
            }

            // On a disk that is full below the watermark, what is stored counts as the watermark.
            if self.evict(high_watermark.min(stored), &settings).await.is_err() {
                sleep(DISK_PATIENCE).await;
            }
            last_eviction = Some(Instant::now());
        }
    }

    /// Evicts down to the low watermark, given the bytes at the high one. See [`ebb_store::heat`] for the two passes.
    async fn evict(&self, high_watermark: u64, settings: &Settings) -> Result<(), StorageError> {
        self.save_hits().await;
        let now = now_ms();

        let mut census = Census::default();
        let mut pages = HeatPages::new(&self.store);
        while let Some(records) = pages.next().await? {
            for record in records {
                census.add(record.heat.rank(now, settings), record.bytes);
            }
        }

        let mut quotas = census.cut(high_watermark, settings);
        let mut pages = HeatPages::new(&self.store);
        while let Some(mut records) = pages.next().await? {
            records.retain(|record| quotas.take(record.heat.rank(now, settings), record.bytes));
            let bytes = records.iter().map(|record| record.bytes).sum();
            let keys: Vec<Key> = records.into_iter().map(|record| record.key).collect();
            self.store.run(move |store| store.evict(&keys)).await?;
            self.counters.evicted_bytes.fetch_add(bytes, Ordering::Relaxed);
        }
        Ok(())
    }
}

/// One pass over the store's live records and their heat, a page at a time.
struct HeatPages<'a> {
    store: &'a Storage,
    /// The path of the last record of the last page.
    after: Vec<u8>,
}

impl<'a> HeatPages<'a> {
    fn new(store: &'a Storage) -> Self {
        HeatPages { store, after: Vec::new() }
    }

    async fn next(&mut self) -> Result<Option<Vec<RecordHeat>>, StorageError> {
        let after = self.after.clone();
        let records = self.store.run(move |store| store.heats(&after)).await?;
        let Some(last) = records.last() else { return Ok(None) };
        self.after = last.key.path().to_vec();
        Ok(Some(records))
    }
}
