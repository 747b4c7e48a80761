//! A data node's RocksDB. `docs/storage.md` describes the format.

mod layout;
mod pages;
mod reads;
#[cfg(test)]
mod tests;
mod volume;
mod writer;

use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use ebb_common::{Report, Token, TokenRange, Write};
use layout::Family;
use prost::Message;
use rocksdb::{BlockBasedOptions, Cache, ColumnFamily, DB, DBCompressionType, DBRecoveryMode, IteratorMode, Options};

use volume::Volume;

use crate::protocol::Recovered;

const BLOCK_CACHE_BYTES: usize = 64 << 20;
const WRITE_BUFFER_BYTES: usize = 32 << 20;
/// Larger values go to blob files, which compaction does not rewrite at every level.
const BLOB_BYTES: u64 = 16 << 10;

#[derive(Debug, thiserror::Error)]
pub enum StoreError {
    #[error("the store failed: {0}")]
    Rocks(#[from] rocksdb::Error),
    #[error("the store is damaged: {0}")]
    Damaged(&'static str),
}

impl From<prost::DecodeError> for StoreError {
    fn from(_: prost::DecodeError) -> StoreError {
        StoreError::Damaged("an entry does not decode")
    }
}

type Result<T> = std::result::Result<T, StoreError>;

pub struct Store {
    db: DB,
    volume: Mutex<Volume>,
}

fn options(cache: &Cache) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_format_version(6);
    table.set_block_cache(cache);
    table.set_cache_index_and_filter_blocks(true);
    table.set_bloom_filter(10.0, false);

    let mut options = Options::default();
    options.create_if_missing(true);
    options.create_missing_column_families(true);
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    // The default would open after damage in the middle of the WAL, and drop acknowledged writes.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_db_write_buffer_size(3 * WRITE_BUFFER_BYTES);
    // Bounds the replay at start, and so the time that a node takes to wake.
    options.set_max_total_wal_size(4 * WRITE_BUFFER_BYTES as u64);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(BLOB_BYTES);
    options.set_enable_blob_gc(true);
    options.set_max_open_files(512);
    options.set_keep_log_file_num(4);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}

impl Store {
    pub fn open(path: &Path) -> Result<(Store, Recovered)> {
        let options = options(&Cache::new_lru_cache(BLOCK_CACHE_BYTES));
        let families = Family::ALL.map(|family| (family.name(), options.clone()));
        let store = Store { db: DB::open_cf_with_opts(&options, path, families)?, volume: Mutex::default() };

        let mut recovered = Recovered::default();
        for entry in store.db.iterator_cf(store.family(Family::Meta)?, IteratorMode::Start) {
            let (key, value) = entry?;
            match key.first().copied() {
                Some(layout::MAP) => recovered.map = Message::decode(&*value)?,
                Some(layout::STATE) => recovered.replicas.push(Message::decode(&*value)?),
                Some(layout::USAGE) => {
                    let token = key.last_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes));
                    store.volume().set(Token(token).cell(), Message::decode(&*value)?);
                }
                _ => return Err(StoreError::Damaged("an entry is of no known kind")),
            }
        }
        for entry in store.db.iterator_cf(store.family(Family::Log)?, IteratorMode::Start) {
            let write = Some(Write::decode(&*entry?.1)?).filter(Write::is_intact);
            recovered.log.push(write.ok_or(StoreError::Damaged("a logged write fails its CRC"))?);
        }
        Ok((store, recovered))
    }

    /// Fills in the sizes of what the report names.
    pub fn measure(&self, report: &mut Report) {
        let volume = self.volume();
        report.stored_bytes = volume.of_range(TokenRange::ALL);
        for usage in &mut report.usage {
            (usage.bytes, usage.median) = (volume.of_range(usage.range), volume.median(usage.range));
        }
    }

    fn volume(&self) -> MutexGuard<'_, Volume> {
        self.volume.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn family(&self, family: Family) -> Result<&ColumnFamily> {
        self.db.cf_handle(family.name()).ok_or(StoreError::Damaged("a column family is missing"))
    }
}
