//! Frees the space of deleted records at once. RocksDB would do so only as further writes push it to.

use rocksdb::properties::CUR_SIZE_ALL_MEM_TABLES;
use rocksdb::{BottommostLevelCompaction, CompactOptions};

use super::layout::Family;
use super::{Result, Store};

/// The share of blob files, oldest first, whose live values a compaction moves.
const BLOB_CUTOFF: &str = "blob_garbage_collection_age_cutoff";
const USUAL_CUTOFF: &str = "0.25";

impl Store {
    /// Rewrites the whole store. Does nothing unless `free` bytes are room for the write buffers,
    /// since a flush that fails stops all writes.
    pub fn reclaim(&self, free: u64) -> Result<()> {
        let mut buffered = 0;
        for family in Family::ALL {
            buffered += self.db.property_int_value_cf(self.family(family)?, CUR_SIZE_ALL_MEM_TABLES)?.unwrap_or(0);
        }
        if free < buffered {
            return Ok(());
        }
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        for family in Family::ALL {
            let family = self.family(family)?;
            self.db.set_options_cf(family, &[(BLOB_CUTOFF, "1")])?;
            self.db.compact_range_cf_opt(family, None::<&[u8]>, None::<&[u8]>, &options);
            self.db.set_options_cf(family, &[(BLOB_CUTOFF, USUAL_CUTOFF)])?;
        }
        Ok(())
    }
}
