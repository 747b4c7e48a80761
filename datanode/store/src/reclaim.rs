//! Frees the space of deleted records at once. RocksDB would do so only as further writes push it to.

use rocksdb::properties::{
    CUR_SIZE_ALL_MEM_TABLES, NUM_ENTRIES_ACTIVE_MEM_TABLE, NUM_ENTRIES_IMM_MEM_TABLES, PropName,
};
use rocksdb::{BottommostLevelCompaction, ColumnFamily, CompactOptions, WriteBatch};

use crate::layout::{DOOMED, Family, meta_key};
use crate::{Result, Store};

/// The share of blob files, oldest first, whose live values a compaction moves.
const BLOB_CUTOFF: &str = "blob_garbage_collection_age_cutoff";
const USUAL_CUTOFF: &str = "0.25";
/// What a flush is taken to write besides live records, which is deletes and the index: for each entry, and at most.
const ENTRY_OVERHEAD: u64 = 2 << 10;
const FLUSH_OVERHEAD: u64 = 8 << 20;
/// Blob files are left alone once less than one part in this many is dead.
const TOLERATED: u64 = 100;
/// The look at the free space waits for their deletion.
const FILES_AT_ONCE: usize = 256;

impl Store {
    pub(crate) fn delete_doomed_files(&self) -> Result<()> {
        let mut doomed = {
            let mut all = self.doomed();
            let left = all.len().saturating_sub(FILES_AT_ONCE);
            all.split_off(left)
        };
        if doomed.is_empty() {
            return Ok(());
        }
        // A power cut must not bring back an entry that names one.
        self.db.write(WriteBatch::default(), true)?;
        self.values.delete(&mut doomed)?;
        let mut batch = WriteBatch::default();
        doomed.into_iter().for_each(|file| batch.delete(meta_key(DOOMED, file)));
        self.db.write(batch, false)
    }

    /// Whether `free` bytes are room to begin. A flush that fails stops all writes.
    pub fn can_reclaim(&self, free: u64) -> bool {
        let total = |property: &PropName| {
            let of = |family| self.db.property_int_value_cf(self.family(family).ok()?, property).ok()?;
            Family::ALL.into_iter().filter_map(of).sum::<u64>()
        };
        let entries = total(NUM_ENTRIES_ACTIVE_MEM_TABLE) + total(NUM_ENTRIES_IMM_MEM_TABLES);
        free >= total(CUR_SIZE_ALL_MEM_TABLES).min(self.stored_bytes() + FLUSH_OVERHEAD.min(entries * ENTRY_OVERHEAD))
    }

    /// Rewrites the whole store.
    pub fn reclaim(&self) -> Result<()> {
        // This much drops the blob files that have nothing live, and the write-ahead log.
        Family::ALL.into_iter().try_for_each(|family| self.compact(self.family(family)?, 0.0))?;
        let records = self.family(Family::Records)?;
        let number = |name: &str| self.db.property_int_value_cf(records, name).map(Option::unwrap_or_default);
        // A compaction keeps the old files until it ends, so each moves no more than half the free space holds.
        let mut left = number("rocksdb.live-blob-file-size")?;
        while let total = number("rocksdb.live-blob-file-size")?
            && left > 0
            && number("rocksdb.live-blob-file-garbage-size")? > total / TOLERATED
        {
            let room = self.db.tend()?.bytes / 2;
            let step = if self.stored_bytes() <= room { total } else { room.min(total) };
            if step < total / number("rocksdb.num-blob-files")?.max(1) {
                break;
            }
            self.compact(records, step as f64 / total as f64)?;
            left = left.saturating_sub(step);
        }
        Ok(())
    }

    fn compact(&self, family: &ColumnFamily, blob_share: f64) -> Result<()> {
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.set_options_cf(family, &[(BLOB_CUTOFF, &blob_share.to_string())])?;
        self.db.compact_range_cf_opt(family, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(self.db.set_options_cf(family, &[(BLOB_CUTOFF, USUAL_CUTOFF)])?)
    }
}
