//! The dirty keys that a leader has not yet shipped to the coordinators. See "Catch-up" in `docs/protocol.md`.
//!
//! A key is *dirty* if it was written while one of the partition's homes was absent or catching up. The coordinators'
//! dirty table lists such keys, so that a home that returns can fetch just those and need not have the whole partition
//! scanned.
//!
//! The outbox lives in memory only, and losing it is safe. Each shipment names the span of versions that it accounts
//! for, so the dirty table sees by itself when a crash has left some out, and catch-up then scans. After an overflow
//! there may be no key left to ship, so a shipment then *marks* the partition as having dirty keys that are not listed.

use std::collections::VecDeque;

use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, DirtyKey, DirtyList, Key, Partition, Span, TokenRange, Version, Write};
use tracing::debug;

/// The memory for all of a node's outboxes. It is divided evenly among the cluster's partitions.
const MEMORY_BYTES: usize = 32 << 20;

/// One partition's unshipped dirty keys.
#[derive(Default)]
pub(crate) struct Outbox {
    /// The versions that the outbox accounts for: every write in this span is in `keys`. Its end moves on as
    /// writes become stable, and its start as shipments arrive.
    span: Span,
    /// The keys with the versions that made them dirty, oldest first.
    keys: VecDeque<DirtyKey>,
    /// The memory that `keys` takes.
    bytes: usize,
    /// Keys from before `span` were dropped for lack of memory, and the dirty table has yet to be told.
    overflowed: bool,
}

impl Outbox {
    /// How many bytes one outbox may take under this map.
    pub(super) fn share_of_memory(map: &ClusterMap) -> usize {
        if map.settings.dirty_limit == 0 { 0 } else { MEMORY_BYTES / map.partitions.len().max(1) }
    }

    /// Prepares for a generation in which this node, as leader, will note the writes after `version`. The keys are kept
    /// only if the outbox accounts for everything up to just there. Otherwise its span would have a hole.
    pub(super) fn continue_from(&mut self, version: Version) {
        if self.span.through != version {
            self.restart_after(version);
        }
    }

    /// Takes account of a write that has become stable. It is not known to be dirty any sooner, because until then a
    /// later generation may still give it to every home.
    pub(super) fn note_stable(&mut self, write: &Write, partition: &Partition, max_bytes: usize) {
        if write.version <= self.span.through {
            return;
        }
        self.span.through = write.version;

        // No home will ask about this write or an earlier one, unless its data directory is put back. The span must
        // not reach across a write that it leaves out, or such a home would take the list for all that it lacks.
        if !partition.makes_writes_dirty() {
            self.restart_after(write.version);
            return;
        }

        if Bug::DropDirtyEntry.is_planted() && write.version.sequence == 3 {
            return;
        }

        self.bytes += bytes_for(&write.key);
        self.keys.push_back(DirtyKey { key: write.key.detached(), version: write.version });
        if self.bytes > max_bytes {
            debug!(partition = %partition.range.start, "dirty keys dropped: the outbox is full");
            self.restart_after(write.version);
            self.overflowed = true;
        }
    }

    /// Extends the span up to `stable`. The caller has noted every write up to there.
    pub(super) fn account_through(&mut self, stable: Version) {
        self.span.through = self.span.through.max(stable);
    }

    /// Empties the outbox, and has it account only for the writes after `version`.
    fn restart_after(&mut self, version: Version) {
        *self = Outbox { span: Span { after: version, through: version }, ..Outbox::default() };
    }

    /// The outbox for one part of a partition that has split.
    pub fn part(&self, range: TokenRange) -> Outbox {
        let keys: VecDeque<DirtyKey> =
            self.keys.iter().filter(|dirty| range.contains(dirty.key.token())).cloned().collect();
        let bytes = keys.iter().map(|dirty| bytes_for(&dirty.key)).sum();
        Outbox { span: self.span, keys, bytes, overflowed: self.overflowed }
    }

    /// Whether there is nothing to tell the dirty table.
    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.overflowed
    }

    /// Lists the oldest keys for the dirty table, or returns `None` if there is nothing to ship. The keys stay in the
    /// outbox until `on_shipped`.
    ///
    /// Each key's size is taken off `room`, and keys are added while any room is left, so the last one may exceed it.
    pub fn next_shipment(&self, range: TokenRange, room: &mut usize) -> Option<DirtyList> {
        if self.is_empty() {
            return None;
        }

        let mut keys = Vec::new();
        for dirty in &self.keys {
            if *room == 0 {
                break;
            }
            *room = room.saturating_sub(bytes_for(&dirty.key));
            keys.push(dirty.clone());
        }

        // A list that leaves keys behind accounts only for the versions up to its own last key.
        let has_all_keys = keys.len() == self.keys.len();
        let through = if has_all_keys { self.span.through } else { keys.last()?.version };
        Some(DirtyList { range, span: Span { after: self.span.after, through }, keys, marked: self.overflowed })
    }

    /// Drops the keys of a shipment that the dirty table has taken. `shipped` is the span that it accounted for.
    pub fn on_shipped(&mut self, shipped: Span) {
        // The outbox has been restarted since, so the shipment says nothing about what it holds now.
        if shipped.after != self.span.after {
            return;
        }

        self.span.after = shipped.through.min(self.span.through);
        self.overflowed = false;
        while let Some(dirty) = self.keys.pop_front_if(|dirty| dirty.version <= shipped.through) {
            self.bytes -= bytes_for(&dirty.key);
        }
    }
}

/// The memory that one dirty key takes.
fn bytes_for(key: &Key) -> usize {
    key.path().len() + size_of::<DirtyKey>()
}
