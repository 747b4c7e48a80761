//! RocksDB's options for a data node's store. They are chosen so that the cost of a lookup, a write or a start
//! hardly grows with what is stored. "Memory and files" in `docs/storage.md` describes them.

use rocksdb::{
    BlockBasedIndexType, BlockBasedOptions, Cache, DBCompactionStyle, LruCacheOptions, MemtableFactory, Options,
};

use crate::Result;
use crate::layout::Family;

/// The size of the cache of blocks, unless the node's configuration gives another. It has room for the filters and
/// indexes of over ten million small records.
pub const DEFAULT_CACHE_BYTES: u64 = 64 << 20;
/// The cache has two to this power shards. A block that is larger than a shard is never kept, and a table that
/// release 0.1.0 wrote has its filter in one block of a few MiB.
const CACHE_SHARD_BITS: i32 = 4;
const WRITE_BUFFER_BYTES: usize = 16 << 20;
/// Records of this size or more go to blob files, which a compaction does not rewrite.
pub(crate) const BLOB_BYTES: u64 = 16 << 10;
const TABLE_BYTES: u64 = 32 << 20;
/// This many flushed tables are merged at once into the first sorted level.
pub(crate) const FLUSHES_TO_MERGE: i32 = 8;
/// The most that the first sorted level holds. With more, each merge would rewrite mostly what was there already.
pub(crate) const FIRST_LEVEL_BYTES: u64 = FLUSHES_TO_MERGE as u64 * WRITE_BUFFER_BYTES as u64;
/// What one compaction aims to read at most, and so the free space that it needs.
pub(crate) const MOST_COMPACTION_BYTES: u64 = 256 << 20;
/// The most tables and blob files that are kept open. RocksDB lowers this to the limit of the process.
const MOST_OPEN_FILES: i32 = 4096;

fn cache(bytes: u64) -> Cache {
    let mut options = LruCacheOptions::default();
    options.set_capacity(usize::try_from(bytes).unwrap_or(usize::MAX));
    options.set_num_shard_bits(CACHE_SHARD_BITS);
    Cache::new_lru_cache_opts(&options)
}

/// Filters and indexes are cut into blocks of 4 KiB, so a lookup that misses the cache reads a few such blocks from a
/// table of any size. They count against the cache, which prefers them to the blocks of records.
fn table_options(cache: &Cache) -> BlockBasedOptions {
    let mut table = BlockBasedOptions::default();
    table.set_block_cache(cache);
    table.set_cache_index_and_filter_blocks(true);
    table.set_bloom_filter(10.0, false);
    table.set_index_type(BlockBasedIndexType::TwoLevelIndexSearch);
    table.set_partition_filters(true);
    // Neighbouring keys of an index then share their prefixes, which halves its size.
    table.set_index_block_restart_interval(8);
    // Every lookup needs these: the small index of each table's blocks, and all the filters of the latest flushes.
    table.set_pin_top_level_index_and_filter(true);
    table.set_pin_l0_filter_and_index_blocks_in_cache(true);
    table
}

/// The options of the database, and those that all its column families share.
pub(crate) fn common_options(cache_bytes: u64) -> Result<Options> {
    let mut options = ebb_disk::options(table_options(&cache(cache_bytes)));
    options.set_write_buffer_size(WRITE_BUFFER_BYTES);
    options.set_db_write_buffer_size(3 * WRITE_BUFFER_BYTES);
    // Bounds the replay at start, and so the time that a node takes to wake.
    options.set_max_total_wal_size(4 * WRITE_BUFFER_BYTES as u64);
    // A start would otherwise read from tables that it has no need of.
    options.set_skip_stats_update_on_db_open(true);
    options.set_allow_concurrent_memtable_write(false);
    // A table that reached the disk all at once would hold up the syncs of the log.
    options.set_bytes_per_sync(512 << 10);

    options.set_compaction_style(DBCompactionStyle::Level);
    options.set_level_compaction_dynamic_level_bytes(true);
    options.set_max_bytes_for_level_base(FIRST_LEVEL_BYTES);
    options.set_target_file_size_base(TABLE_BYTES);
    options.set_max_compaction_bytes(MOST_COMPACTION_BYTES);
    // A second compaction runs only if flushed tables pile up. It keeps a long one from stalling the writes.
    options.set_max_background_jobs(3);

    options.set_max_open_files(MOST_OPEN_FILES);
    // The end of any snapshot would otherwise have each table rewritten that has come to its last level unmerged.
    Ok(options.get_options_from_string(format!("bottommost_file_compaction_delay={}", u32::MAX))?)
}

/// The options of one column family.
pub(crate) fn family_options(common: &Options, family: Family) -> Options {
    let mut options = common.clone();
    match family {
        // These two are hardly read but at the start, so their buffers are sorted only when they are flushed.
        Family::Meta | Family::Log => options.set_memtable_factory(MemtableFactory::Vector),
        _ => options.set_level_zero_file_num_compaction_trigger(FLUSHES_TO_MERGE),
    }

    if matches!(family, Family::Records) {
        options.set_enable_blob_files(true);
        options.set_min_blob_size(BLOB_BYTES);
        options.set_blob_file_size(WRITE_BUFFER_BYTES as u64);
        // Only `reclaim` moves values between blob files. By default every compaction would move those in the oldest
        // quarter of the files, even if nothing in them is dead.
        options.set_enable_blob_gc(true);
        options.set_blob_gc_age_cutoff(0.0);
    }
    options
}
