//! Makes stores with a flipped byte in one of RocksDB's files, and knows what they should hold.

use std::collections::BTreeMap;
use std::fs;
use std::path::{Path, PathBuf};

use ebb_common::{Key, Settings, Write};
use ebb_disk::DiskError;
use ebb_replication::{DiskBatch, Operation};
use rocksdb::{BottommostLevelCompaction, CompactOptions, IteratorMode};
use tempfile::TempDir;

use super::pages::fetch_all;
use super::{key, open, reopen, run, write};
use crate::Store;
use crate::layout::{Family, Head, record_key};

pub const KEYS: u64 = 2000;
/// One value in this many is large enough for a blob file.
const BLOB_EVERY: u64 = 200;

/// What a store should hold.
#[derive(Default)]
pub struct Model {
    pub records: BTreeMap<Key, Write>,
    /// The sequence number of the latest write.
    sequence: u64,
}

fn name(number: u64) -> String {
    format!("key-{number:05}")
}

impl Model {
    fn put(&mut self, number: u64) -> Operation {
        let repeats = if number.is_multiple_of(BLOB_EVERY) { 3000 } else { 5 };
        self.store(number, Some(&format!("{number}/{:08};", self.sequence).repeat(repeats)))
    }

    fn store(&mut self, number: u64, value: Option<&str>) -> Operation {
        self.sequence += 1;
        let write = write(&name(number), self.sequence, value);
        self.records.insert(write.key.clone(), write.clone());
        Operation::Store(write)
    }

    /// Overwrites, deletes or removes some keys, or leaves them as they are, by the remainder of `number + shift`.
    pub fn change(&mut self, store: &Store, numbers: impl Iterator<Item = u64>, shift: u64) {
        let mut operations = Vec::new();
        let mut removed = Vec::new();
        for number in numbers {
            match (number + shift) % 4 {
                0 => operations.push(self.put(number)),
                1 => operations.push(self.store(number, None)),
                2 => removed.extend(self.records.remove(&key(&name(number))).map(|write| write.key)),
                _ => {}
            }
        }
        store.commit(DiskBatch { operations, ..DiskBatch::default() }, || None).unwrap();
        store.evict(&removed).unwrap();
    }

    /// Reads every key, and returns the records that have lost their values. Nothing else may differ.
    pub fn check_reads(&self, store: &Store) -> Vec<Write> {
        let mut lost = Vec::new();
        for key in (0..KEYS).map(|number| key(&name(number))) {
            let expected = self.records.get(&key);
            assert_eq!(store.head(&key).unwrap(), expected.map(Head::of));
            store.heat(&key).unwrap();
            match store.record(&key) {
                Err(DiskError::Lost) => lost.push(expected.filter(|it| it.value.is_some()).unwrap().clone()),
                found => assert!(found.unwrap().as_ref() == expected, "{key:?}"),
            }
        }
        lost
    }

    pub fn check_pages(&self, store: &Store) {
        let mut versions = BTreeMap::new();
        for page in fetch_all(store, 0) {
            assert!(page.writes.iter().all(|write| self.records[&write.key] == *write));
            versions.extend(page.writes.into_iter().map(|write| (write.key, write.version)));
            versions.extend(page.lost.into_iter().map(|lost| (lost.key, lost.version)));
        }
        assert!(versions.into_iter().eq(self.records.values().map(|write| (write.key.clone(), write.version))));
    }

    /// Gives the lost values back, and demands a store without a trace of damage. Returns how many there were.
    pub fn heal_and_check(&self, store: &Store) -> usize {
        assert!(!store.is_mending());
        let lost = self.check_reads(store);
        run(store, lost.iter().cloned().map(Operation::Mend).collect());
        assert!(self.check_reads(store).is_empty());
        self.check_pages(store);

        let keys_in = |family| -> Vec<Vec<u8>> {
            let entries = store.db.iterator_cf(&store.family(family).unwrap(), IteratorMode::Start);
            entries.map(|entry| entry.unwrap().0.into_vec()).collect()
        };
        let by_token: Vec<Vec<u8>> = self.records.keys().map(record_key).collect();
        let live = self.records.values().filter(|write| write.value.is_some());
        let mut by_path: Vec<Vec<u8>> = live.map(|write| write.key.path().to_vec()).collect();
        by_path.sort();
        let deleted = self.records.values().filter(|write| write.value.is_none());
        assert!(keys_in(Family::Records) == by_token && keys_in(Family::Heads) == by_token);
        assert!(keys_in(Family::Index) == by_path);
        assert!(keys_in(Family::Tombstones).into_iter().eq(deleted.map(|write| record_key(&write.key))));

        // A compaction that met damage would make the write fail.
        for family in Family::MENDABLE {
            compact(store, family);
        }
        run(store, vec![Operation::SaveSeal(Default::default())]);
        assert_eq!((store.damage(), store.is_mending()), (None, false));
        lost.len()
    }
}

pub fn compact(store: &Store, family: Family) {
    let mut options = CompactOptions::default();
    options.set_bottommost_level_compaction(BottommostLevelCompaction::Force);
    store.db.compact_range_cf_opt(&store.family(family).unwrap(), None::<&[u8]>, None::<&[u8]>, &options);
}

pub fn move_all_blobs(store: &Store) {
    let records = store.family(Family::Records).unwrap();
    store.db.set_options_cf(&records, &[("blob_garbage_collection_age_cutoff", "1")]).unwrap();
    compact(store, Family::Records);
}

pub fn flush(store: &Store) {
    for family in Family::ALL {
        store.db.flush_cf(&store.family(family).unwrap()).unwrap();
    }
}

pub fn mend_all(store: &Store) {
    while store.is_mending() {
        store.mend().unwrap();
    }
}

/// A store whose newest table in each family hides older values, by overwrites, tombstones and RocksDB's own deletes.
pub fn layered_store() -> (TempDir, Store, Model) {
    let (dir, store) = open();
    let mut model = Model::default();
    run(&store, (0..KEYS).map(|number| model.put(number)).collect());
    for family in Family::MENDABLE {
        compact(&store, family);
    }
    model.change(&store, 0..KEYS, 0);
    store.count_reads(model.records.keys().map(|key| (key.clone(), 1)), 1, &Settings::default()).unwrap();
    flush(&store);
    (dir, store, model)
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Part {
    Data,
    Filter,
    Index,
    Blob,
}

/// A byte of one of the store's files.
pub struct Spot {
    pub file: PathBuf,
    pub offset: usize,
}

impl Spot {
    /// A byte in that part of the family's only table of level 0, or of the newest blob file.
    pub fn find(dir: &Path, store: &Store, family: Family, part: Part) -> Spot {
        if part == Part::Blob {
            let files = fs::read_dir(dir).unwrap().map(|file| file.unwrap().path());
            return Spot {
                file: files.filter(|file| file.extension() == Some("blob".as_ref())).max().unwrap(),
                offset: 200,
            };
        }

        let tables = store.db.live_files().unwrap();
        let table = tables.iter().find(|table| table.level == 0 && table.column_family_name == family.name()).unwrap();
        let property = "rocksdb.aggregated-table-properties-at-level0";
        let sizes = store.db.property_value_cf(&store.family(family).unwrap(), property).unwrap().unwrap();
        let size_of = |name: &str| -> usize {
            sizes.split_once(&format!("; {name} block size=")).unwrap().1.split(';').next().unwrap().parse().unwrap()
        };
        // A table has its data first, then its filter, and then its index.
        let offset = match part {
            Part::Filter => size_of("data") + 10,
            Part::Index => size_of("data") + size_of("filter") + 30,
            _ => size_of("data") / 2,
        };
        Spot { file: dir.join(table.name.trim_start_matches('/')), offset }
    }

    pub fn flip(&self) {
        let mut bytes = fs::read(&self.file).unwrap();
        bytes[self.offset] ^= 0xff;
        fs::write(&self.file, bytes).unwrap();
    }
}

/// A [layered store](layered_store) that has been opened again after a flip in each of these places.
pub fn damaged_store(places: &[(Family, Part)]) -> (TempDir, Store, Model) {
    let (dir, store, model) = layered_store();
    let spots: Vec<Spot> = places.iter().map(|&(family, part)| Spot::find(dir.path(), &store, family, part)).collect();
    drop(store);
    spots.iter().for_each(Spot::flip);
    let store = reopen(&dir);
    (dir, store, model)
}
