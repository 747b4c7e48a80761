//! Decides which work is worth doing for the space that it frees. Nothing here does I/O.
//!
//! Each kind of work must free a share of the bytes that it rewrites, so the work follows the garbage and not the size
//! of the store. "When deletes free space" in `docs/disk-faults.md` gives the rules in words.

use crate::garbage::Survey;
use crate::options::{FIRST_LEVEL_BYTES, MOST_COMPACTION_BYTES};

/// How badly the node needs space.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Need {
    Usual,
    /// The node is full.
    Urgent,
}

impl Need {
    /// Less garbage than this is left alone.
    fn least_bytes(self) -> u64 {
        match self {
            Need::Usual => 32 << 20,
            Need::Urgent => 1 << 20,
        }
    }

    /// How many live bytes may be rewritten to free one.
    fn price(self) -> u64 {
        match self {
            Need::Usual => 3,
            Need::Urgent => 50,
        }
    }
}

impl Survey {
    /// Whether a merge of tables is worth its cost.
    pub fn calls_for_merge(&self, need: Need) -> bool {
        self.upper_merge(need).is_some() || self.calls_for_full_merge(need)
    }

    /// Whether blob files have so much known garbage that some of them may be worth rewriting.
    pub fn has_dead_blobs(&self, need: Need) -> bool {
        self.sizes.dead_blobs >= need.least_bytes()
    }

    /// The size of the largest level to merge the upper levels into, if that is worth trying. It finds the dead values
    /// in blob files that were written lately, and leaves the bulk of the tables alone.
    pub(crate) fn upper_merge(&self, need: Need) -> Option<u64> {
        let lately = self.hidden.lately_in_blobs;
        let may_be_found = match need {
            Need::Usual => lately.min(self.hidden.in_blobs + self.sizes.buffers),
            // The merge also frees the write-ahead log, which has the dead values that were never flushed.
            Need::Urgent => lately,
        };
        (may_be_found >= need.least_bytes()).then_some(may_be_found.max(FIRST_LEVEL_BYTES))
    }

    /// Whether it is worth merging all tables, which finds all hidden garbage.
    pub(crate) fn calls_for_full_merge(&self, need: Need) -> bool {
        let hidden = self.hidden.in_tables + self.hidden.in_blobs;
        // What is hidden may be all that keeps some blob files, so their known garbage counts too.
        let is_enough = self.reclaimable_bytes() >= need.least_bytes() && hidden >= need.least_bytes() / 8;
        is_enough && hidden.saturating_mul(need.price()) >= self.live_in_tables()
    }

    /// The free space that a merge needs, since a compaction keeps the old tables until it ends.
    pub(crate) fn room_for_merge(&self) -> u64 {
        self.live_in_tables().min(MOST_COMPACTION_BYTES)
    }

    fn live_in_tables(&self) -> u64 {
        self.sizes.tables.saturating_sub(self.hidden.in_tables)
    }
}

/// One blob file of the records.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct BlobFile {
    /// A newer file has a higher number.
    pub number: u64,
    pub live_bytes: u64,
    pub dead_bytes: u64,
}

/// How many of the `files` to rewrite next. They are in order of age, since RocksDB can rewrite only the oldest.
///
/// Each rewrite also rewrites the `tables` bytes that name the values. It may take up to `room` bytes of free space.
pub(crate) fn blob_files_to_rewrite(files: &[BlobFile], tables: u64, room: u64, need: Need) -> usize {
    // A short step soon gives its space back, but one that is shorter than the tables would mostly rewrite those.
    let most_bytes = MOST_COMPACTION_BYTES.max(tables).min(room);
    let mut bytes = 0;
    let mut count = 0;
    for file in &files[..worthwhile_blob_files(files, tables, need)] {
        bytes += file.live_bytes;
        if bytes > most_bytes {
            break;
        }
        count += 1;
    }
    count
}

/// The length of the run of oldest files whose garbage pays best for the rewriting. It is zero if none pays.
fn worthwhile_blob_files(files: &[BlobFile], tables: u64, need: Need) -> usize {
    let mut cost = tables;
    let mut dead = 0;
    let mut best_gain = 0;
    let mut best_count = 0;
    for (count, file) in (1..).zip(files) {
        cost += file.live_bytes;
        dead += file.dead_bytes;
        let gain = dead.saturating_mul(need.price()).saturating_sub(cost);
        if dead >= need.least_bytes() && gain > best_gain {
            best_gain = gain;
            best_count = count;
        }
    }
    best_count
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::garbage::{Hidden, Sizes};

    const MIB: u64 = 1 << 20;

    /// This many blob files of 16 MiB, in each of which `dead` MiB are dead.
    fn files(count: usize, dead: u64) -> Vec<BlobFile> {
        vec![BlobFile { number: 0, live_bytes: (16 - dead) * MIB, dead_bytes: dead * MIB }; count]
    }

    #[test]
    fn blob_files_are_rewritten_only_as_far_as_their_garbage_pays() {
        let next = |files: &[BlobFile], need| blob_files_to_rewrite(files, MIB, u64::MAX, need);
        assert_eq!(next(&[files(10, 8), files(1000, 0)].concat(), Need::Usual), 10);
        assert_eq!(next(&files(1000, 1), Need::Usual), 0);

        // Garbage behind many clean files is reached only by a node that is full, and then in steps.
        let behind = [files(100, 0), files(10, 8)].concat();
        assert_eq!(next(&behind, Need::Usual), 0);
        assert_eq!(next(&behind, Need::Urgent), 16);
        assert_eq!(blob_files_to_rewrite(&behind, MIB, 40 * MIB, Need::Urgent), 2);
    }

    #[test]
    fn large_tables_are_not_all_merged_for_little_garbage() {
        let hidden = Hidden { in_tables: 0, in_blobs: 300 * MIB, lately_in_blobs: 300 * MIB };
        let with_tables = |tables| Survey { sizes: Sizes { tables, ..Sizes::default() }, hidden, died_bytes: 0 };
        assert!(with_tables(500 * MIB).calls_for_full_merge(Need::Usual));

        let large = with_tables(10_000 * MIB);
        assert!(!large.calls_for_full_merge(Need::Usual) && large.calls_for_full_merge(Need::Urgent));
        assert_eq!(large.upper_merge(Need::Usual), Some(300 * MIB));
    }
}
