//! Frees the space of deleted records at once. RocksDB would do so only as further writes push it to.
//! `docs/disk-faults.md` says when a node does this.

use rocksdb::properties::{
    CUR_SIZE_ALL_MEM_TABLES, NUM_ENTRIES_ACTIVE_MEM_TABLE, NUM_ENTRIES_IMM_MEM_TABLES, PropName,
};
use rocksdb::{BottommostLevelCompaction, CompactOptions, WriteBatch};

use crate::layout::{Family, meta};
use crate::{Handle, Result, Store};

/// RocksDB's option for the share of blob files, oldest first, whose live values a compaction moves.
const BLOB_CUTOFF: &str = "blob_garbage_collection_age_cutoff";
const USUAL_CUTOFF: &str = "0.25";
/// Besides live records, a flush writes deletes and the index. That is taken to be this many bytes for each entry.
const ENTRY_OVERHEAD: u64 = 2 << 10;
/// The most that [`ENTRY_OVERHEAD`] is taken to add up to.
const MOST_FLUSH_OVERHEAD: u64 = 8 << 20;
/// Blob files are left alone once less than one part in this many is dead.
const TOLERATED: u64 = 100;
/// The most obsolete files that are deleted in one go, since the measurement of the free space waits for them.
const FILES_AT_ONCE: usize = 256;

impl Store {
    /// Deletes some of the files that no entry names any more.
    pub(crate) fn delete_obsolete_files(&self) -> Result<()> {
        let files = {
            let mut all = self.obsolete_files();
            let left = all.len().saturating_sub(FILES_AT_ONCE);
            all.split_off(left)
        };
        if files.is_empty() {
            return Ok(());
        }

        // The sync comes first, since a power cut must not bring back an entry that names one of them.
        self.db.write(WriteBatch::default(), true)?;

        // A file that cannot be deleted keeps its key, so it is tried again at the next start.
        let mut batch = WriteBatch::default();
        for file in self.values.delete(&files)? {
            batch.delete(meta::key(meta::OBSOLETE_FILE, file));
        }
        self.db.write(batch, false)
    }

    /// Whether `free` bytes are room for the flush that [`Store::reclaim`] begins with. One that fails stops all writes.
    pub fn can_reclaim(&self, free: u64) -> bool {
        let entries = self.total_of(NUM_ENTRIES_ACTIVE_MEM_TABLE) + self.total_of(NUM_ENTRIES_IMM_MEM_TABLES);
        let overhead = MOST_FLUSH_OVERHEAD.min(entries * ENTRY_OVERHEAD);
        // A flush writes no more than the buffers hold, and no more than what is live with its overhead.
        let flushed = self.total_of(CUR_SIZE_ALL_MEM_TABLES).min(self.stored_bytes() + overhead);
        free >= flushed
    }

    /// Adds up one of RocksDB's figures over the column families that give it.
    fn total_of(&self, property: &PropName) -> u64 {
        let of_family = |family| {
            let family = &self.family(family).ok()?;
            self.db.property_int_value_cf(family, property).ok()?
        };
        Family::ALL.into_iter().filter_map(of_family).sum()
    }

    /// Rewrites the whole store, in steps that fit in the free space.
    pub fn reclaim(&self) -> Result<()> {
        // This much drops the blob files that have nothing live, and the write-ahead log.
        for family in Family::ALL {
            self.compact(&self.family(family)?, 0.0)?;
        }
        self.rewrite_blob_files()
    }

    /// Moves the live values out of the blob files that are partly dead, oldest first.
    fn rewrite_blob_files(&self) -> Result<()> {
        let records = &self.family(Family::Records)?;
        let property = |name: &str| self.db.property_int_value_cf(records, name).map(Option::unwrap_or_default);
        // One pass over the files that exist now is enough, however many deletes come meanwhile.
        let mut bytes_left = property("rocksdb.live-blob-file-size")?;
        while bytes_left > 0 {
            let total = property("rocksdb.live-blob-file-size")?;
            let dead = property("rocksdb.live-blob-file-garbage-size")?;
            if dead <= total / TOLERATED {
                break;
            }

            // A compaction keeps the old files until it ends, so each moves no more than half the free space holds.
            let room = self.db.maintain()?.bytes / 2;
            let step = if self.stored_bytes() <= room { total } else { room.min(total) };
            let one_file = total / property("rocksdb.num-blob-files")?.max(1);
            if step < one_file {
                break;
            }

            self.compact(records, step as f64 / total as f64)?;
            bytes_left = bytes_left.saturating_sub(step);
        }
        Ok(())
    }

    /// Compacts a whole family, and moves the live values of the oldest `blob_share` of its blob files.
    fn compact(&self, family: &Handle<'_>, blob_share: f64) -> Result<()> {
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.set_options_cf(family, &[(BLOB_CUTOFF, &blob_share.to_string())])?;
        self.db.compact_range_cf_opt(family, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(self.db.set_options_cf(family, &[(BLOB_CUTOFF, USUAL_CUTOFF)])?)
    }
}
