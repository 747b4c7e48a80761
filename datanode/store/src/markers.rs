//! Keeps RocksDB's deletion markers out of the way of listings and purges. See "Deleted keys" in `docs/storage.md`.
//!
//! RocksDB deletes an entry by writing a *marker*, which every iterator must step over until a compaction drops it.
//! A *run* is a stretch of a family with many markers and few entries. A [`Cursor`] that meets one notes the place, and
//! the writer notes a sample of what it deletes. [`Store::compact_markers`] then looks at the noted places, and
//! compacts the runs that it finds there.

use std::collections::BTreeSet;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

use bytes::Bytes;
use ebb_disk::Rocks;
use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};
use rocksdb::{BottommostLevelCompaction, CompactOptions, DBRawIteratorWithThreadMode, ReadOptions};

use crate::layout::{Family, just_after};
use crate::{Result, Store};

type RawIterator<'a> = DBRawIteratorWithThreadMode<'a, Rocks>;

/// A run has more than this many markers for each of its entries.
const MARKERS_PER_ENTRY: usize = 16;
/// The writer notes the place of one deletion in this many.
const DELETIONS_PER_SAMPLE: u64 = 1024;
/// The most places that wait to be looked at. A run that goes unnoted is noted by the next cursor that meets it.
const MOST_PLACES: usize = 4096;

/// A column family that is walked in order while its entries come and go.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) enum Walked {
    Index,
    Tombstones,
}

impl Walked {
    fn family(self) -> Family {
        match self {
            Walked::Index => Family::Index,
            Walked::Tombstones => Family::Tombstones,
        }
    }

    /// A run has more markers than this.
    fn markers_in_a_run(self) -> usize {
        match self {
            // Stepping over this many takes about as long as reading a page.
            Walked::Index => 4096,
            // Writes wait while a purge walks this family, and it is cheap to compact.
            Walked::Tombstones => 256,
        }
    }
}

/// The places at which there may be a run.
#[derive(Default)]
pub(crate) struct Markers {
    places: Mutex<BTreeSet<(Walked, Vec<u8>)>>,
    /// How many entries have been deleted from each walked family since the store was opened.
    deletions: [AtomicU64; 2],
}

impl Markers {
    /// Counts the deletion of an entry, and notes its place if it is one of the sample.
    pub fn count_deletion(&self, family: Family, key: &[u8]) {
        let walked = match family {
            Family::Index => Walked::Index,
            Family::Tombstones => Walked::Tombstones,
            _ => return,
        };
        let count = self.deletions[walked as usize].fetch_add(1, Ordering::Relaxed) + 1;
        if count.is_multiple_of(DELETIONS_PER_SAMPLE) {
            self.note(walked, key);
        }
    }

    fn note(&self, walked: Walked, place: &[u8]) {
        let mut places = self.places();
        if places.len() < MOST_PLACES {
            places.insert((walked, place.to_vec()));
        }
    }

    fn places(&self) -> MutexGuard<'_, BTreeSet<(Walked, Vec<u8>)>> {
        self.places.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// An entry of a column family.
pub(crate) struct Item {
    pub key: Bytes,
    pub value: Bytes,
}

/// Walks a family in order, counts its work, and notes the runs that it crosses.
///
/// RocksDB can be told to give up among markers, but it does not say how far it has come. So one move crosses all the
/// markers up to the next entry, and only compaction keeps them few.
pub(crate) struct Cursor<'a> {
    store: &'a Store,
    walked: Walked,
    iterator: RawIterator<'a>,
    /// RocksDB's counts for this thread.
    counts: PerfContext,
    /// The key of the entry that was returned last.
    last: Bytes,
    /// The latest few moves, which may turn out to have crossed a run.
    stretch: Stretch,
    /// How many entries it has returned, and how many markers it has stepped over.
    pub work: usize,
}

/// Some moves of a cursor in a row, without a seek between them.
#[derive(Default)]
struct Stretch {
    start: Vec<u8>,
    moves: usize,
    markers: usize,
}

impl<'a> Cursor<'a> {
    /// Makes a cursor that looks at nothing from `end` on, not even at markers. It must [seek](Cursor::seek) first.
    pub fn new(store: &'a Store, walked: Walked, end: Option<Vec<u8>>) -> Result<Cursor<'a>> {
        let mut options = ReadOptions::default();
        if let Some(end) = end {
            options.set_iterate_upper_bound(end);
        }
        set_perf_stats(PerfStatsLevel::EnableCount);
        Ok(Cursor {
            store,
            walked,
            iterator: store.db.raw_iterator_cf_opt(&store.family(walked.family())?, options),
            counts: PerfContext::default(),
            last: Bytes::new(),
            stretch: Stretch::default(),
            work: 0,
        })
    }

    /// Moves to the first entry at or after `place`, and returns it.
    pub fn seek(&mut self, place: &[u8]) -> Result<Option<Item>> {
        self.stretch = Stretch { start: place.to_vec(), ..Stretch::default() };
        self.make_move(|iterator| iterator.seek(place));
        self.note_any_run();
        self.item()
    }

    /// Moves on from the entry that was returned last, and returns the next.
    pub fn advance(&mut self) -> Result<Option<Item>> {
        if self.has_ended_its_stretch() {
            self.stretch = Stretch { start: just_after(&self.last), ..Stretch::default() };
        }
        self.make_move(RawIterator::next);
        self.note_any_run();
        self.item()
    }

    fn make_move(&mut self, step: impl FnOnce(&mut RawIterator<'a>)) {
        let before = self.counts.metric(PerfMetric::InternalDeleteSkippedCount);
        step(&mut self.iterator);
        let markers = (self.counts.metric(PerfMetric::InternalDeleteSkippedCount) - before) as usize;
        self.work += markers;
        self.stretch.markers += markers;
        self.stretch.moves += 1;
    }

    fn has_crossed_a_run(&self) -> bool {
        self.stretch.markers > self.walked.markers_in_a_run()
    }

    fn has_ended_its_stretch(&self) -> bool {
        self.has_crossed_a_run() || self.stretch.moves * MARKERS_PER_ENTRY >= self.walked.markers_in_a_run()
    }

    fn note_any_run(&self) {
        if self.has_crossed_a_run() {
            self.store.markers.note(self.walked, &self.stretch.start);
        }
    }

    /// Returns the run that begins at `place`, if one does. This notes nothing.
    fn find_run_at(mut self, place: &[u8]) -> Result<Option<Run>> {
        self.make_move(|iterator| iterator.seek(place));
        while self.iterator.valid() && !self.has_ended_its_stretch() {
            self.make_move(RawIterator::next);
        }
        self.iterator.status()?;
        if !self.has_crossed_a_run() {
            return Ok(None);
        }

        let beyond = self.iterator.key().map(<[u8]>::to_vec);
        self.iterator.seek_for_prev(place);
        self.iterator.status()?;
        Ok(Some(Run { before: self.iterator.key().map(<[u8]>::to_vec), beyond }))
    }

    fn item(&mut self) -> Result<Option<Item>> {
        let Some((key, value)) = self.iterator.item() else {
            self.iterator.status()?;
            return Ok(None);
        };
        self.work += 1;
        self.last = Bytes::copy_from_slice(key);
        Ok(Some(Item { key: self.last.clone(), value: Bytes::copy_from_slice(value) }))
    }
}

/// The keys of the entries on either side of a run. Each is `None` if the run reaches that end of its family.
struct Run {
    before: Option<Vec<u8>>,
    beyond: Option<Vec<u8>>,
}

impl Store {
    /// Whether [`Store::compact_markers`] has a place to look at. Only a delete, a purge or a listing gives it one.
    pub fn may_have_markers_to_compact(&self) -> bool {
        !self.markers.places().is_empty()
    }

    /// Compacts the runs at the places that have been noted so far, and returns how many there were. While the disk
    /// has no room for that, or a family has damage, the places wait.
    pub fn compact_markers(&self) -> Result<usize> {
        if self.has_a_damaged_family() || !self.has_room_to_merge()? {
            return Ok(0);
        }

        let mut compacted = 0;
        // A compaction mostly clears the following places too, and then they cost little.
        let places = std::mem::take(&mut *self.markers.places());
        for (walked, place) in places {
            let Some(run) = Cursor::new(self, walked, None)?.find_run_at(&place)? else { continue };

            let mut options = CompactOptions::default();
            // A table of nothing but markers may have been moved to the last level as it was.
            options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
            self.db.compact_range_cf_opt(&self.family(walked.family())?, run.before, run.beyond, &options);
            compacted += 1;
        }
        Ok(compacted)
    }
}
