//! A data node's RocksDB. `docs/storage.md` describes the format.

mod byte_counts;
pub mod heat;
mod hits;
mod layout;
mod pages;
mod reads;
mod reclaim;
mod scrub;
#[cfg(test)]
mod tests;
mod values;
mod writer;

use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, OnceLock, PoisonError};

use byte_counts::ByteCounts;
use ebb_common::{Key, Report, Token, TokenRange, Version};
use ebb_disk::{Database, DiskError, Free};
pub use hits::RecordHeat;
pub use layout::Head;
use layout::{Entry, Family};
use prost::Message;
use rocksdb::{BlockBasedOptions, Cache, ColumnFamily, IteratorMode, MemtableFactory, Options};
use rustc_hash::FxHashMap;
pub use scrub::Scrub;
use values::Values;

use ebb_replication::Recovered;

const BLOCK_CACHE_BYTES: usize = 32 << 20;
const WRITE_BUFFER_BYTES: usize = 16 << 20;
/// Larger values go to blob files, which compaction does not rewrite at every level.
const BLOB_BYTES: u64 = 16 << 10;

type Result<T> = std::result::Result<T, DiskError>;

fn damaged(what: &str) -> DiskError {
    DiskError::Damaged(what.to_owned())
}

fn decode<T: Message + Default>(bytes: impl bytes::Buf) -> Result<T> {
    T::decode(bytes).map_err(|_| damaged("an entry does not decode"))
}

/// What the writer knows of the files of large values. A log entry and a record of one write share theirs.
#[derive(Default)]
struct Files {
    next: u64,
    logged: FxHashMap<(Token, Version), (Key, u64)>,
}

pub struct Store {
    db: Database,
    byte_counts: Mutex<ByteCounts>,
    values: Values,
    /// Held from the first look at a record to the write that changes it.
    writing: Mutex<Files>,
    /// Files that no entry names any more, though that may not be synced yet.
    doomed: Mutex<Vec<u64>>,
    /// The first damage that a read has met.
    damage: OnceLock<String>,
    batches: AtomicU64,
}

fn options(cache: &Cache) -> Options {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    table.set_cache_index_and_filter_blocks(true);
    table.set_bloom_filter(10.0, false);

    let mut options = ebb_disk::options(table);
    options.set_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_db_write_buffer_size(3 * WRITE_BUFFER_BYTES);
    // Bounds the replay at start, and so the time that a node takes to wake.
    options.set_max_total_wal_size(4 * WRITE_BUFFER_BYTES as u64);
    options.set_allow_concurrent_memtable_write(false);
    // A table that reached the disk all at once would hold up the syncs of the log.
    options.set_bytes_per_sync(512 << 10);
    options.set_enable_blob_files(true);
    options.set_min_blob_size(BLOB_BYTES);
    // Files of one size let `reclaim` bound the bytes that it moves by their number.
    options.set_blob_file_size(WRITE_BUFFER_BYTES as u64);
    options.set_enable_blob_gc(true);
    options.set_max_open_files(512);
    options
}

impl Store {
    pub fn open(path: &Path, min_free: Option<u64>) -> Result<(Store, Recovered)> {
        let options = options(&Cache::new_lru_cache(BLOCK_CACHE_BYTES));
        // These two are hardly read but at the start, so their buffers are sorted only when they are flushed.
        let mut unsorted = options.clone();
        unsorted.set_memtable_factory(MemtableFactory::Vector);
        let options_of = |family| if matches!(family, Family::Meta | Family::Log) { &unsorted } else { &options };
        let db = Database::open(path, &options, &Family::ALL.map(|it| (it.name(), options_of(it))), min_free)?;
        let (mut recovered, mut byte_counts, mut files) =
            (Recovered::default(), ByteCounts::default(), Files::default());
        let mut doomed = Vec::new();
        for entry in db.iterator(IteratorMode::Start) {
            let (key, value) = entry?;
            let number = key.last_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes));
            match key.first().copied() {
                Some(layout::MAP) => recovered.map = decode(&*value)?,
                Some(layout::SEAL) => recovered.sealed = decode(&*value)?,
                Some(layout::SCRUB) => {}
                Some(layout::STATE) => recovered.replicas.push(decode(&*value)?),
                Some(layout::USAGE) => byte_counts.set(Token(number).cell(), decode(&*value)?),
                Some(layout::NEXT_FILE) => files.next = decode(&*value)?,
                Some(layout::DOOMED) => doomed.push(number),
                _ => return Err(damaged("an entry is of no known kind")),
            }
        }
        let store = Store {
            db,
            byte_counts: Mutex::new(byte_counts),
            values: Values::open(path, files.next)?,
            writing: Mutex::new(files),
            doomed: Mutex::new(doomed),
            damage: OnceLock::new(),
            batches: AtomicU64::new(0),
        };
        for entry in store.db.iterator_cf(store.family(Family::Log)?, IteratorMode::Start) {
            let entry: Entry = decode(&*entry?.1)?;
            if let Some(file) = entry.file {
                store.writing().logged.insert((entry.key.token(), entry.version), (entry.key.clone(), file));
                // An eviction that followed a failed write may have taken the entry for gone.
                store.doomed().retain(|&doomed| doomed != file);
            }
            recovered.log.push(store.load(entry)?.ok_or_else(|| damaged("a logged write has lost its file"))?);
        }
        Ok((store, recovered))
    }

    /// See [`Database::tend`].
    pub fn maintain(&self) -> Result<Free> {
        self.delete_doomed_files()?;
        self.db.tend()
    }

    pub fn sync_all(&self) -> Result<()> {
        self.db.sync_all()
    }

    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    /// Remembers an error of a read if it means damage.
    pub fn note(&self, error: &DiskError) {
        let Some(cause) = error.damage() else { return tracing::error!("a read failed: {error}") };
        if self.damage.set(cause.to_owned()).is_ok() {
            tracing::error!("the store is damaged: {cause}");
        }
    }

    /// How often the protocol has used the disk since the start.
    pub fn batches(&self) -> u64 {
        self.batches.load(Ordering::Relaxed)
    }

    /// Of live keys and values.
    pub fn stored_bytes(&self) -> u64 {
        self.byte_counts().of_range(TokenRange::ALL)
    }

    /// Fills in the sizes of what the report names.
    pub fn measure(&self, report: &mut Report) {
        report.stored_bytes = self.stored_bytes();
        let byte_counts = self.byte_counts();
        for usage in &mut report.usage {
            (usage.bytes, usage.median) = (byte_counts.of_range(usage.range), byte_counts.median(usage.range));
        }
    }

    fn byte_counts(&self) -> MutexGuard<'_, ByteCounts> {
        self.byte_counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn writing(&self) -> MutexGuard<'_, Files> {
        self.writing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn doomed(&self) -> MutexGuard<'_, Vec<u64>> {
        self.doomed.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn family(&self, family: Family) -> Result<&ColumnFamily> {
        self.db.cf_handle(family.name()).ok_or_else(|| damaged("a column family is missing"))
    }
}
