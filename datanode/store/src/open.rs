//! Opens the store: sets RocksDB's options, and reads back what the protocol has saved.

use std::path::Path;
use std::sync::atomic::AtomicU64;
use std::sync::{Mutex, OnceLock};

use bytes::Bytes;
use ebb_common::wire::decode_whole;
use ebb_common::{ClusterMap, Token, Write};
use ebb_disk::{Database, DiskError};
use ebb_replication::Recovered;
use rocksdb::{BlockBasedOptions, Cache, IteratorMode, MemtableFactory, Options};

use crate::byte_counts::ByteCounts;
use crate::layout::{Entry, Family, meta};
use crate::transaction::FilesInUse;
use crate::values::Values;
use crate::{Result, Store, damaged, decode};

const BLOCK_CACHE_BYTES: usize = 32 << 20;
const WRITE_BUFFER_BYTES: usize = 16 << 20;
/// Values of this size or more go to blob files, which compaction does not rewrite at every level.
const BLOB_BYTES: u64 = 16 << 10;

impl Store {
    /// Opens the store at `path`, or makes one there, and returns it with what the protocol had saved in it.
    ///
    /// The disk counts as full when it has less than `min_free` bytes left, or less than a default if that is `None`.
    pub fn open(path: &Path, min_free: Option<u64>) -> Result<(Store, Recovered)> {
        let db = open_database(path, min_free)?;
        let Saved { mut recovered, byte_counts, next_file, obsolete_files } = Saved::read(&db)?;
        let store = Store {
            db,
            values: Values::open(path, next_file)?,
            byte_counts: Mutex::new(byte_counts),
            writing: Mutex::new(FilesInUse::new(next_file)),
            obsolete_files: Mutex::new(obsolete_files),
            damage: OnceLock::new(),
            batches: AtomicU64::new(0),
        };
        recovered.log = store.recover_log()?;
        Ok((store, recovered))
    }

    /// Reads every logged write, and notes which files the log names.
    fn recover_log(&self) -> Result<Vec<Write>> {
        let mut log = Vec::new();
        for item in self.db.iterator_cf(self.family(Family::Log)?, IteratorMode::Start) {
            let (_, bytes) = item?;
            let entry: Entry = decode(&*bytes)?;
            if let Some(file) = entry.file {
                self.writing().add_logged(&entry.key, entry.version, file);
                // An eviction that followed a failed write may have taken the entry for gone.
                self.obsolete_files().retain(|&obsolete| obsolete != file);
            }
            log.push(self.load(entry)?.ok_or_else(|| damaged("a logged write has lost its file"))?);
        }
        Ok(log)
    }
}

/// What [`Family::Meta`] holds, apart from the scrub's place.
#[derive(Default)]
struct Saved {
    /// The log is not in it yet.
    recovered: Recovered,
    byte_counts: ByteCounts,
    next_file: u64,
    obsolete_files: Vec<u64>,
}

impl Saved {
    fn read(db: &Database) -> Result<Saved> {
        let mut saved = Saved::default();
        for item in db.iterator(IteratorMode::Start) {
            let (key, value) = item?;
            match key.first().copied() {
                Some(meta::MAP) => saved.recovered.map = decode_map(Bytes::from(value))?,
                Some(meta::SEAL) => saved.recovered.sealed = decode(&*value)?,
                Some(meta::STATE) => saved.recovered.replicas.push(decode(&*value)?),
                Some(meta::CELL_BYTES) => saved.byte_counts.set(Token(meta::number_in(&key)).cell(), decode(&*value)?),
                Some(meta::NEXT_FILE) => saved.next_file = decode(&*value)?,
                Some(meta::OBSOLETE_FILE) => saved.obsolete_files.push(meta::number_in(&key)),
                Some(meta::SCRUB) => {}
                _ => return Err(damaged("an entry is of no known kind")),
            }
        }
        Ok(saved)
    }
}

/// A map that this release does not know is no damage: the node would set aside a store that a later release can use.
fn decode_map(bytes: Bytes) -> Result<ClusterMap> {
    decode_whole(bytes.clone()).map_err(|unknown| {
        // The empty message skips every field, so only bytes that are not protobuf at all fail to decode as one.
        match decode::<()>(bytes) {
            Ok(()) => DiskError::Failed(format!(
                "a later release of Ebbstore wrote its cluster map, and {unknown}; run that release on this node"
            )),
            Err(damage) => damage,
        }
    })
}

fn open_database(path: &Path, min_free: Option<u64>) -> Result<Database> {
    let options = options(&Cache::new_lru_cache(BLOCK_CACHE_BYTES));
    let mut unsorted = options.clone();
    unsorted.set_memtable_factory(MemtableFactory::Vector);
    let families = Family::ALL.map(|family| match family {
        // These two are hardly read but at the start, so their buffers are sorted only when they are flushed.
        Family::Meta | Family::Log => (family.name(), &unsorted),
        _ => (family.name(), &options),
    });
    Database::open(path, &options, &families, min_free)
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
