//! Frees the space of dead records. RocksDB would do so only as further writes push it to.
//!
//! `garbage` estimates how much there is to free, and `reclaim_plan` decides what is worth doing. This carries it out.
//! "When deletes free space" in `docs/disk-faults.md` describes the whole.

use std::time::Duration;

use ebb_disk::DiskError;
use prost::Message;
use rocksdb::properties::{
    CUR_SIZE_ALL_MEM_TABLES, LIVE_SST_FILES_SIZE, NUM_ENTRIES_ACTIVE_MEM_TABLE, NUM_ENTRIES_IMM_MEM_TABLES, PropName,
};
use rocksdb::{BottommostLevelCompaction, CompactOptions, ErrorKind, WaitForCompactOptions, WriteBatch};

use crate::garbage::{Garbage, Hidden, Sizes, Survey};
use crate::layout::{Family, meta};
use crate::options::{BLOB_BYTES, FIRST_LEVEL_BYTES, FLUSHES_TO_MERGE};
use crate::reclaim_plan::{BlobFile, Need, blob_files_to_rewrite};
use crate::{Result, Store};

/// Besides live records, a flush writes deletes and the index. That is taken to be this many bytes for each entry.
const ENTRY_OVERHEAD: u64 = 2 << 10;
/// The most that [`ENTRY_OVERHEAD`] is taken to add up to.
const MOST_FLUSH_OVERHEAD: u64 = 8 << 20;
/// The most obsolete files that are deleted in one go, since the measurement of the free space waits for them.
const FILES_AT_ONCE: usize = 256;
/// Under heavy writes RocksDB never runs out of compactions, so a merge of the upper levels ends after this long.
const UPPER_MERGE_PATIENCE: Duration = Duration::from_secs(30);

/// One of RocksDB's options for the records, which has another value for the length of some work.
struct Override {
    name: &'static str,
    meanwhile: String,
    usually: String,
}

impl Override {
    fn new<T: ToString>(name: &'static str, meanwhile: T, usually: T) -> Override {
        Override { name, meanwhile: meanwhile.to_string(), usually: usually.to_string() }
    }
}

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

    /// How the store's space was used at the last [`Store::maintain`]. This never waits for the disk.
    pub fn survey(&self) -> Survey {
        self.garbage().survey()
    }

    /// Takes up the estimate of garbage where the last run left it.
    pub(crate) fn resume_garbage(&self, saved: Hidden) -> Result<()> {
        let sizes = self.sizes()?;
        *self.garbage() = Garbage::resume(saved, sizes);
        Ok(())
    }

    /// Brings the estimate of garbage up to date, and saves it if it has moved. That needs no sync.
    pub(crate) fn update_garbage(&self) -> Result<()> {
        let sizes = self.sizes()?;
        self.garbage().observe(sizes);
        let Some(hidden) = self.garbage().take_unsaved() else { return Ok(()) };

        let mut batch = WriteBatch::default();
        batch.put([meta::GARBAGE], hidden.encode_to_vec());
        self.db.write(batch, false)
    }

    /// Does whatever is worth its cost and fits in the free space, the cheapest first. Reads and writes go on meanwhile.
    pub fn reclaim(&self, need: Need) -> Result<()> {
        // A compaction that met the damage would stop all writes.
        if self.has_a_damaged_family() {
            return Ok(());
        }

        if let Some(level_bytes) = self.survey().upper_merge(need)
            && self.has_room_to_merge()?
        {
            self.merge_upper_levels(level_bytes)?;
        }

        if self.survey().calls_for_full_merge(need) && self.has_room_to_merge()? {
            self.merge_all_tables()?;
        }

        if self.survey().has_dead_blobs(need) {
            self.rewrite_blob_files(need)?;
        }
        Ok(())
    }

    /// Whether there is room for a flush and then for a compaction. If either fails, RocksDB stops all writes.
    pub(crate) fn has_room_to_merge(&self) -> Result<bool> {
        let entries = self.total_of(NUM_ENTRIES_ACTIVE_MEM_TABLE)? + self.total_of(NUM_ENTRIES_IMM_MEM_TABLES)?;
        let overhead = MOST_FLUSH_OVERHEAD.min(entries * ENTRY_OVERHEAD);
        // A flush writes no more than the buffers hold, and no more than what is live with its overhead.
        let flushed = self.total_of(CUR_SIZE_ALL_MEM_TABLES)?.min(self.stored_bytes() + overhead);
        Ok(self.db.maintain()?.bytes >= flushed + self.survey().room_for_merge())
    }

    /// Merges the latest flushes of the records, and their small levels, into the last level of up to `level_bytes`.
    ///
    /// A compaction that is asked for always goes down to the last level. So this changes the shape that RocksDB aims
    /// at, and waits for it to get there.
    fn merge_upper_levels(&self, level_bytes: u64) -> Result<()> {
        let before = self.flush_for_merge()?;
        self.compact(Family::Log)?;

        let shape = [
            Override::new("level0_file_num_compaction_trigger", 1, FLUSHES_TO_MERGE),
            Override::new("max_bytes_for_level_base", level_bytes, FIRST_LEVEL_BYTES),
        ];
        self.with_overrides(&shape, || {
            let mut options = WaitForCompactOptions::default();
            options.set_timeout(UPPER_MERGE_PATIENCE.as_micros() as u64);
            match self.db.wait_for_compact(&options) {
                Err(error) if error.kind() == ErrorKind::TimedOut => Ok(()),
                outcome => Ok(outcome?),
            }
        })?;

        let sizes = self.sizes()?;
        self.garbage().note_upper_merge(before, sizes);
        Ok(())
    }

    /// Rewrites every table, but no blob file. RocksDB deletes the blob files in which it then finds nothing live.
    fn merge_all_tables(&self) -> Result<()> {
        let before = self.flush_for_merge()?;
        for family in Family::ALL {
            self.compact(family)?;
        }

        let sizes = self.sizes()?;
        self.garbage().note_full_merge(before, sizes);
        Ok(())
    }

    /// Flushes every family, which also frees the write-ahead log. Returns an estimate of the garbage that counts only
    /// changes that are in the tables now.
    fn flush_for_merge(&self) -> Result<Hidden> {
        let before = {
            let _no_transaction = self.writing();
            self.survey().hidden
        };
        for family in Family::ALL {
            self.db.flush_cf(&self.family(family)?)?;
        }
        Ok(before)
    }

    /// Moves the live values out of the oldest blob files, a step at a time, for as long as that pays.
    fn rewrite_blob_files(&self, need: Need) -> Result<()> {
        // One pass over the files that exist now is enough, however many deletes come meanwhile.
        let mut files = self.blob_files()?;
        let Some(newest) = files.last().map(|file| file.number) else { return Ok(()) };
        while self.has_room_to_merge()? && !self.may_have_a_lost_blob()? {
            let in_pass = files.partition_point(|file| file.number <= newest);
            let tables = self.property(Family::Records, LIVE_SST_FILES_SIZE)?;
            // The old files stay until the step ends.
            let room = self.db.maintain()?.bytes / 2;
            let count = blob_files_to_rewrite(&files[..in_pass], tables, room, need);
            if count == 0 {
                break;
            }

            // RocksDB takes the files as a share of their number, and rounds down.
            let share = (count as f64 + 0.5) / files.len() as f64;
            let cutoff = [Override::new("blob_garbage_collection_age_cutoff", share.min(1.0), 0.0)];
            self.with_overrides(&cutoff, || self.compact(Family::Records))?;

            // The bindings do not pass on the error of a compaction.
            let oldest = files[0].number;
            files = self.blob_files()?;
            if files.first().is_some_and(|file| file.number == oldest) {
                return Err(DiskError::Failed(format!("blob file {oldest} could not be rewritten")));
            }
        }

        let sizes = self.sizes()?;
        self.garbage().observe(sizes);
        Ok(())
    }

    /// Whether a lost value has the size of those in blob files. A compaction that moved it would stop all writes.
    fn may_have_a_lost_blob(&self) -> Result<bool> {
        for key in self.losses.keys() {
            // An entry is a little longer than its write, so half the size is a safe bound.
            if self.head(&key)?.is_some_and(|head| !head.is_large() && head.bytes(&key) >= BLOB_BYTES / 2) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Rewrites all the tables of a family into its last level.
    fn compact(&self, family: Family) -> Result<()> {
        let mut options = CompactOptions::default();
        options.set_bottommost_level_compaction(BottommostLevelCompaction::ForceOptimized);
        self.db.compact_range_cf_opt(&self.family(family)?, None::<&[u8]>, None::<&[u8]>, &options);
        Ok(())
    }

    fn with_overrides(&self, overrides: &[Override], work: impl FnOnce() -> Result<()>) -> Result<()> {
        let records = &self.family(Family::Records)?;
        let meanwhile: Vec<_> = overrides.iter().map(|option| (option.name, option.meanwhile.as_str())).collect();
        let usually: Vec<_> = overrides.iter().map(|option| (option.name, option.usually.as_str())).collect();

        // Options that RocksDB fails to save are in force all the same, so they are put back in any case.
        let outcome = match self.db.set_options_cf(records, &meanwhile) {
            Ok(()) => work(),
            Err(error) => Err(error.into()),
        };
        self.db.set_options_cf(records, &usually)?;
        outcome
    }

    fn sizes(&self) -> Result<Sizes> {
        let records = &self.family(Family::Records)?;
        // One call gives both figures of the blob files, so that no compaction can end between the two.
        let blobs = self.db.property_value_cf(records, "rocksdb.blob-stats")?.unwrap_or_default();
        let all_blobs = number_after("Total size of blob files:", &blobs)?;
        let dead_blobs = number_after("Total size of garbage in blob files:", &blobs)?;
        Ok(Sizes {
            tables: self.total_of(LIVE_SST_FILES_SIZE)?,
            buffers: self.total_of(CUR_SIZE_ALL_MEM_TABLES)?,
            named_blobs: all_blobs.saturating_sub(dead_blobs),
            dead_blobs,
        })
    }

    /// The blob files of the records, oldest first. The bindings give them only as text.
    fn blob_files(&self) -> Result<Vec<BlobFile>> {
        let text = self.db.property_value_cf(&self.family(Family::Records)?, "rocksdb.sstables")?.unwrap_or_default();
        let mut files = Vec::new();
        for line in text.lines().filter(|line| line.starts_with("blob_file_number:")) {
            let dead_bytes = number_after("garbage_blob_bytes:", line)?;
            let live_bytes = number_after("total_blob_bytes:", line)?.saturating_sub(dead_bytes);
            files.push(BlobFile { number: number_after("blob_file_number:", line)?, live_bytes, dead_bytes });
        }
        Ok(files)
    }

    /// Adds up one of RocksDB's figures over the column families.
    fn total_of(&self, property: &PropName) -> Result<u64> {
        Family::ALL.into_iter().map(|family| self.property(family, property)).sum()
    }

    fn property(&self, family: Family, property: &PropName) -> Result<u64> {
        Ok(self.db.property_int_value_cf(&self.family(family)?, property)?.unwrap_or_default())
    }
}

/// The number that follows `label` in one of RocksDB's reports.
fn number_after(label: &str, report: &str) -> Result<u64> {
    let word = report.split_once(label).and_then(|(_, rest)| rest.split_whitespace().next());
    let number = word.and_then(|word| word.parse().ok());
    number.ok_or_else(|| DiskError::Failed(format!("RocksDB does not report \"{label}\"")))
}
