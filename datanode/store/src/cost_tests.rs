//! Tests that the store's work follows what is asked of it, and not what it holds. They count bytes and files.

use std::collections::BTreeMap;
use std::fs;
use std::ops::Range;
use std::path::{Path, PathBuf};

use bytes::Bytes;
use ebb_common::{Key, Value, Version, Write};
use ebb_replication::{DiskBatch, Operation};
use rocksdb::perf::{PerfContext, PerfMetric, PerfStatsLevel, set_perf_stats};
use rocksdb::{WaitForCompactOptions, WriteBatch};
use tempfile::TempDir;

use crate::layout::Family;
use crate::{Need, Store};

const KIB: usize = 1 << 10;
const MIB: u64 = 1 << 20;
/// Forty values of this size fill a blob file.
const MEDIUM: usize = 400 * KIB;

fn open(dir: &TempDir) -> Store {
    Store::open(dir.path(), Some(0)).unwrap().0
}

fn key(number: u64) -> Key {
    Key::new("b", &format!("{number:08}")).unwrap()
}

/// A value that does not compress.
fn noise(size: usize) -> Value {
    let mut state = 1_u64;
    let mut bytes = Vec::with_capacity(size);
    while bytes.len() < size {
        state = state.wrapping_mul(6364136223846793005).wrapping_add(1);
        bytes.extend_from_slice(&state.to_be_bytes()[..4]);
    }
    Value::new(Bytes::from(bytes)).unwrap()
}

fn write_each(store: &Store, numbers: impl Iterator<Item = u64>, sequence: u64, value: Option<Value>) {
    for number in numbers {
        let write = Write { key: key(number), version: Version::new(1, sequence), value: value.clone() };
        let batch = DiskBatch { operations: vec![Operation::Store(write)], ..DiskBatch::default() };
        store.commit(batch, || None).unwrap();
    }
}

fn put(store: &Store, numbers: Range<u64>, size: usize) {
    write_each(store, numbers, 1, Some(noise(size)));
}

fn delete(store: &Store, numbers: impl Iterator<Item = u64>) {
    write_each(store, numbers, 2, None);
}

/// Flushes the records, and waits for the compactions that RocksDB begins by itself.
fn flush(store: &Store) {
    store.db.flush_cf(&store.family(Family::Records).unwrap()).unwrap();
    store.db.wait_for_compact(&WaitForCompactOptions::default()).unwrap();
}

fn compact(store: &Store, family: Family) {
    store.db.compact_range_cf(&store.family(family).unwrap(), None::<&[u8]>, None::<&[u8]>);
}

/// The store's files with this extension, and their sizes.
fn files(dir: impl AsRef<Path>, extension: &str) -> BTreeMap<PathBuf, u64> {
    let paths = fs::read_dir(dir).unwrap().map(|entry| entry.unwrap().path());
    let paths = paths.filter(|path| path.extension().is_some_and(|found| found == extension));
    paths.filter_map(|path| Some((path.clone(), path.metadata().ok()?.len()))).collect()
}

fn mib_in(dir: &TempDir, extension: &str) -> u64 {
    files(dir, extension).values().sum::<u64>() / MIB
}

fn reclaimable_mib(store: &Store) -> u64 {
    store.maintain().unwrap();
    store.survey().reclaimable_bytes() / MIB
}

fn reclaim(store: &Store, need: Need) {
    store.maintain().unwrap();
    store.reclaim(need).unwrap();
    store.db.wait_for_compact(&WaitForCompactOptions::default()).unwrap();
}

#[test]
fn a_lookup_reads_a_few_small_blocks_of_a_table_whose_filter_is_larger_than_the_cache() {
    const KEYS: u64 = 400_000;
    let dir = TempDir::new().unwrap();
    let store = Store::open_with_cache(dir.path(), Some(0), 256 << 10).unwrap().0;
    let index = &store.family(Family::Index).unwrap();
    let mut batch = WriteBatch::default();
    for number in 0..KEYS {
        batch.put_cf(index, number.to_be_bytes(), []);
    }
    store.db.write(batch, false).unwrap();
    compact(&store, Family::Index);

    set_perf_stats(PerfStatsLevel::EnableCount);
    let mut counts = PerfContext::default();
    counts.reset();
    for lookup in 0..1000 {
        assert!(store.db.get_cf(index, (lookup * 104_729 % KEYS).to_be_bytes()).unwrap().is_some());
    }
    let bytes_each = counts.metric(PerfMetric::BlockReadByte) / 1000;
    println!("a lookup reads {bytes_each} bytes");
    assert!((1..16 << 10).contains(&bytes_each), "a lookup reads {bytes_each} bytes");
}

#[test]
fn a_cached_read_never_takes_a_record_in_an_unopened_table_for_absent() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    // A start opens only the first sixteen tables of a family.
    for number in 0..40 {
        put(&store, number..number + 1, 100);
        compact(&store, Family::Records);
    }
    drop(store);

    let store = open(&dir);
    assert!(store.db.live_files().unwrap().iter().filter(|file| file.level > 0).count() > 16);
    for number in 0..40 {
        assert!(store.cached().record(&key(number)).is_none_or(|found| found.unwrap().is_some()));
    }
}

#[test]
fn compactions_leave_live_blob_files_alone() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    for round in 0..24 {
        let before = files(&dir, "blob");
        put(&store, round * 8..(round + 1) * 8, 20 * KIB);
        flush(&store);
        let after = files(&dir, "blob");
        assert!(before.keys().all(|file| after.contains_key(file)), "round {round} has rewritten a blob file");
    }
    assert!(store.db.live_files().unwrap().iter().any(|file| file.level > 0), "there was no compaction");
    assert_eq!(reclaimable_mib(&store), 0);
}

#[test]
fn new_values_that_die_are_freed_without_rewriting_the_old_records() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    // These are more than the first sorted level holds, so that they lie in a level below it.
    put(&store, 0..11_000, 15 * KIB);
    put(&store, 11_000..11_010, MEDIUM);
    compact(&store, Family::Records);
    let tables = store.db.live_files().unwrap();
    let old_tables = Vec::from_iter(tables.iter().filter(|table| table.size as u64 > 16 * MIB));
    let old_blobs = files(&dir, "blob");
    assert!(old_tables.len() > 3 && !old_blobs.is_empty());

    put(&store, 20_000..20_100, MEDIUM);
    flush(&store);
    delete(&store, 20_000..20_100);
    assert_eq!(reclaimable_mib(&store), 39);

    reclaim(&store, Need::Usual);
    assert_eq!(files(&dir, "blob"), old_blobs);
    assert!(old_tables.iter().all(|table| dir.path().join(table.name.trim_start_matches('/')).exists()));
    assert_eq!(reclaimable_mib(&store), 0);
}

#[test]
fn dead_values_among_live_ones_are_freed_after_a_restart_and_the_last_of_them_on_a_full_node() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    put(&store, 0..200, MEDIUM);
    flush(&store);
    delete(&store, (0..200).step_by(2));
    assert_eq!(reclaimable_mib(&store), 39);
    drop(store);

    let store = open(&dir);
    assert_eq!(reclaimable_mib(&store), 39);
    reclaim(&store, Need::Usual);
    assert_eq!([mib_in(&dir, "blob"), reclaimable_mib(&store)], [39, 0]);

    delete(&store, (1..200).step_by(20));
    reclaim(&store, Need::Usual);
    assert_eq!([mib_in(&dir, "blob"), reclaimable_mib(&store)], [39, 3]);
    reclaim(&store, Need::Urgent);
    assert_eq!([mib_in(&dir, "blob"), reclaimable_mib(&store)], [35, 0]);

    for number in 0..200 {
        let is_live = number % 2 == 1 && number % 20 != 1;
        assert_eq!(store.record(&key(number)).unwrap().unwrap().value.is_some(), is_live);
    }
}

#[test]
fn small_values_that_die_are_freed() {
    let dir = TempDir::new().unwrap();
    let store = open(&dir);
    put(&store, 0..4096, 10 * KIB);
    compact(&store, Family::Records);
    delete(&store, 0..4096);
    assert_eq!([mib_in(&dir, "sst"), reclaimable_mib(&store)], [40, 40]);
    reclaim(&store, Need::Usual);
    assert_eq!([mib_in(&dir, "sst"), reclaimable_mib(&store)], [0, 0]);
}
