//! The dirty keys that a leader has not yet shipped to the coordinators.
//!
//! It lives in memory. Each shipment names the span of versions that it accounts for, so the dirty
//! table sees by itself when a crash or an overflow has lost some, and catch-up then scans.

use std::collections::VecDeque;

use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, DirtyKey, DirtyList, Key, Partition, Span, TokenRange, Version, Write};

/// Divided evenly among the cluster's partitions.
const MEMORY_BYTES: usize = 32 << 20;

#[derive(Default)]
pub(crate) struct Outbox {
    /// Every dirty write in this span is in `keys`.
    span: Span,
    keys: VecDeque<DirtyKey>,
    bytes: usize,
    overflowed: bool,
}

fn cost(key: &Key) -> usize {
    key.path().len() + size_of::<DirtyKey>()
}

impl Outbox {
    pub(super) fn share_of_memory(map: &ClusterMap) -> usize {
        if map.settings.dirty_limit == 0 { 0 } else { MEMORY_BYTES / map.partitions.len().max(1) }
    }

    /// Carries on into a new generation if this node saw every write before it, and starts over if not.
    pub(super) fn continue_from(&mut self, stable: Version) {
        if self.span.through != stable {
            self.start_after(stable, false);
        }
    }

    /// Takes each write as it becomes stable. Until then a later generation may still give it to every home.
    pub(super) fn note(&mut self, write: &Write, partition: &Partition, most_bytes: usize) {
        if write.version <= self.span.through {
            return;
        }
        self.span.through = write.version;
        if partition.is_whole() {
            // No home can ask about this write unless its disk has lost it, and then it must scan.
            return self.start_after(write.version, false);
        } else if !partition.lacks_a_home() || Bug::DropDirtyEntry.is_planted() && write.version.sequence == 3 {
            return;
        }
        self.bytes += cost(&write.key);
        self.keys.push_back(DirtyKey { key: write.key.detached(), version: write.version });
        if self.bytes > most_bytes {
            self.start_after(write.version, true);
        }
    }

    /// Every write up to here has been noted.
    pub(super) fn pass(&mut self, stable: Version) {
        self.span.through = self.span.through.max(stable);
    }

    /// The outbox of one half of a split.
    pub fn part(&self, range: TokenRange) -> Outbox {
        let keys: VecDeque<DirtyKey> =
            self.keys.iter().filter(|dirty| range.contains(dirty.key.token())).cloned().collect();
        Outbox { bytes: keys.iter().map(|dirty| cost(&dirty.key)).sum(), keys, ..*self }
    }

    fn start_after(&mut self, version: Version, overflowed: bool) {
        *self = Outbox { span: Span { after: version, through: version }, overflowed, ..Outbox::default() };
    }

    pub(super) fn is_empty(&self) -> bool {
        self.keys.is_empty() && !self.overflowed
    }

    /// The oldest keys, until they have used up `room` bytes.
    pub fn list(&self, range: TokenRange, room: &mut usize) -> Option<DirtyList> {
        let fits = |dirty: &&DirtyKey| std::mem::replace(room, room.saturating_sub(cost(&dirty.key))) > 0;
        let keys: Vec<DirtyKey> = self.keys.iter().take_while(fits).cloned().collect();
        let through = match keys.last() {
            _ if keys.len() == self.keys.len() => self.span.through,
            last => last?.version,
        };
        let span = Span { through, ..self.span };
        (self.overflowed || !keys.is_empty()).then_some(DirtyList { range, span, keys, marked: self.overflowed })
    }

    pub fn shipped(&mut self, span: Span) {
        if span.after != self.span.after {
            return;
        }
        self.span.after = span.through.min(self.span.through);
        self.overflowed = false;
        while let Some(dirty) = self.keys.pop_front_if(|dirty| dirty.version <= span.through) {
            self.bytes -= cost(&dirty.key);
        }
    }
}
