//! RocksDB's options for a data node's store.

use std::path::Path;

use ebb_disk::Database;
use rocksdb::{BlockBasedOptions, Cache, MemtableFactory, Options};

use crate::Result;
use crate::layout::Family;

const BLOCK_CACHE_BYTES: usize = 32 << 20;
const WRITE_BUFFER_BYTES: usize = 16 << 20;
/// Values of this size or more go to blob files, which compaction does not rewrite at every level.
const BLOB_BYTES: u64 = 16 << 10;

pub(crate) fn open_database(path: &Path, min_free: Option<u64>) -> Result<Database> {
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
