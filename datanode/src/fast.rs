//! A fast node's upkeep: saves the hit counts, and evicts past the high watermark.

use std::collections::HashMap;
use std::convert::Infallible;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::{Key, NodeClass, Settings};
use ebb_net::machine::now_ms;
use tokio::time::sleep;
use tonic::Status;

use crate::Shared;
use crate::driver::Event;
use ebb_replication::Input;
use ebb_store::heat::Census;

const SAVE_INTERVAL: Duration = Duration::from_millis(500);
const LOOK_INTERVAL: Duration = Duration::from_millis(100);
/// Reads of further keys between two saves are not counted.
const MOST_UNSAVED: usize = 1 << 16;
/// The time that an eviction gets to show as free space, if it is the disk that is full.
const DISK_PATIENCE: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct Tier {
    unsaved: Mutex<HashMap<Key, u32>>,
    pub hits: AtomicU64,
    pub misses: AtomicU64,
    pub evicted_bytes: AtomicU64,
}

impl Tier {
    fn unsaved(&self) -> MutexGuard<'_, HashMap<Key, u32>> {
        self.unsaved.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

impl Shared {
    /// A miss counts towards the heat too, since it promotes the record.
    pub(crate) fn note_cached_read(&self, key: &Key, is_hit: bool) {
        if is_hit { &self.tier.hits } else { &self.tier.misses }.fetch_add(1, Ordering::Relaxed);
        if !is_hit {
            self.events.try_send(Event::Input(Input::Promote(key.clone()))).ok();
        }
        let mut unsaved = self.tier.unsaved();
        if unsaved.len() < MOST_UNSAVED || unsaved.contains_key(key) {
            *unsaved.entry(key.clone()).or_default() += 1;
        }
    }

    pub(crate) async fn save_hits(&self) {
        let (reads, settings) = (std::mem::take(&mut *self.tier.unsaved()), self.map.borrow().settings);
        if !reads.is_empty() {
            // The store has noted any error.
            self.read_store(move |store| store.count_reads(reads.into_iter(), now_ms(), &settings)).await.ok();
        }
    }
}

pub(crate) async fn keep_up(shared: &Shared) -> Infallible {
    let mut maps = shared.map.subscribe();
    // A node never changes its class, and only the map's word on that counts.
    if maps.wait_for(|map| map.node(shared.identity.id).is_some_and(|me| me.class == NodeClass::Fast)).await.is_err() {
        return std::future::pending().await;
    }
    let save = async {
        loop {
            sleep(SAVE_INTERVAL).await;
            shared.save_hits().await;
        }
    };
    tokio::select! {
        never = save => never,
        never = keep_evicting(shared) => never,
    }
}

async fn keep_evicting(shared: &Shared) -> Infallible {
    let mut last: Option<Instant> = None;
    loop {
        sleep(LOOK_INTERVAL).await;
        let (settings, stored) = (shared.map.borrow().settings, shared.store.stored_bytes());
        let high = shared.identity.capacity / 100 * u64::from(settings.fast_high_percent);
        let is_cramped = shared.room.borrow().full && last.is_none_or(|last| last.elapsed() >= DISK_PATIENCE);
        if stored > high || is_cramped && stored > 0 {
            if evict(shared, high.min(stored), &settings).await.is_err() {
                sleep(DISK_PATIENCE).await;
            }
            last = Some(Instant::now());
        }
    }
}

async fn evict(shared: &Shared, high: u64, settings: &Settings) -> Result<(), Status> {
    shared.save_hits().await;
    let (now, mut census, mut after) = (now_ms(), Census::default(), Vec::new());
    let page = |after: Vec<u8>| shared.read_store(move |store| store.heats(&after));
    while let records = page(std::mem::take(&mut after)).await?
        && let Some((last, ..)) = records.last()
    {
        after = last.path().to_vec();
        records.iter().for_each(|(_, bytes, heat)| census.add(heat.rank(now, settings), *bytes));
    }
    let mut due = census.cut(high, settings);
    while let mut records = page(std::mem::take(&mut after)).await?
        && let Some((last, ..)) = records.last()
    {
        after = last.path().to_vec();
        records.retain(|(_, bytes, heat)| due.take(heat.rank(now, settings), *bytes));
        let (keys, bytes): (Vec<Key>, Vec<u64>) = records.into_iter().map(|(key, bytes, _)| (key, bytes)).unzip();
        shared.read_store(move |store| store.evict(&keys)).await?;
        shared.tier.evicted_bytes.fetch_add(bytes.iter().sum(), Ordering::Relaxed);
    }
    Ok(())
}
