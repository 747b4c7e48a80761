//! Tests of what only the real store has: its index, its files, its cache, and how it meets damage. What a
//! `DiskBatch` does is tested in `tests/store/`, together with the simulated disk.

mod blocks;
mod harm;
mod pages;

use std::fs;
use std::path::Path;

use bytes::Bytes;
use ebb_common::{ClusterMap, Key, Node, NodeState, TokenRange, Value, Version, Write};
use ebb_disk::DiskError;
use ebb_replication::{DiskBatch, LossChange, Operation};
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use tempfile::TempDir;

use crate::layout::{Family, meta, record_key};
use crate::values::FILE_BYTES;
use crate::{Scrub, Store};

fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    (dir, store)
}

fn reopen(dir: &TempDir) -> Store {
    Store::open(dir.path(), Some(0)).unwrap().0
}

fn key(name: &str) -> Key {
    Key::new("b", name).unwrap()
}

fn write(name: &str, sequence: u64, value: Option<&str>) -> Write {
    let value = value.map(|text| Value::new(Bytes::copy_from_slice(text.as_bytes())).unwrap());
    Write { key: key(name), version: Version::new(1, sequence), value }
}

fn stored(name: &str, sequence: u64, value: Option<&str>) -> Operation {
    Operation::Store(write(name, sequence, value))
}

fn run(store: &Store, operations: Vec<Operation>) {
    store.commit(DiskBatch { operations, sync: true, ..DiskBatch::default() }, || None).unwrap();
}

fn names(store: &Store, prefix: &str, after: &str, limit: usize) -> Vec<String> {
    let listed = store.list(&Key::path_of("b", prefix).unwrap(), &Key::path_of("b", after).unwrap(), limit, |_| true);
    listed.unwrap().iter().map(|(key, _)| key.name().into_owned()).collect()
}

#[test]
fn a_listing_keeps_to_its_bucket_and_prefix() {
    let (_dir, store) = open();
    let other = Write { key: Key::new("b2", "a/9").unwrap(), ..write("x", 9, Some("")) };
    let mut operations: Vec<_> = ["a/2", "a", "b", "a/1", "a/"].iter().map(|name| stored(name, 1, Some(""))).collect();
    operations.extend([stored("a/0", 2, None), Operation::Store(other)]);
    run(&store, operations);
    assert_eq!(names(&store, "", "", 9), ["a", "a/", "a/1", "a/2", "b"]);
    assert_eq!(names(&store, "a/", "", 9), ["a/", "a/1", "a/2"]);
    assert_eq!(names(&store, "a/", "a/", 1), ["a/1"]);
    assert!(names(&store, "a/", "z", 9).is_empty());
}

/// Saves `bytes` as a store's map, and returns the reason why the store then does not open.
fn open_with_map(bytes: &[u8]) -> DiskError {
    let (dir, store) = open();
    store.db.put([meta::MAP], bytes).unwrap();
    drop(store);
    Store::open(dir.path(), Some(0)).err().unwrap()
}

fn map_with_a_node(state: NodeState) -> Vec<u8> {
    ClusterMap { nodes: vec![Node { state, ..Node::default() }], ..ClusterMap::default() }.encode_to_vec()
}

#[test]
fn a_map_from_a_later_release_is_no_damage() {
    let field_1000 = [0xc0, 0x3e, 1];
    let with_unknown_field = [&map_with_a_node(NodeState::On)[..], &field_1000].concat();

    // The two maps differ only in the byte that holds the node's state.
    let mut with_unknown_state = map_with_a_node(NodeState::On);
    let other = map_with_a_node(NodeState::Off);
    let state = with_unknown_state.iter().zip(&other).position(|(on, off)| on != off).unwrap();
    with_unknown_state[state] = 99;

    for (bytes, cause) in [(with_unknown_field, "has a field"), (with_unknown_state, "99 is not a NodeState")] {
        let error = open_with_map(&bytes);
        assert!(matches!(error, DiskError::Failed(_)) && error.damage().is_none(), "{error}");
        for words in ["a later release", "run that release", cause] {
            assert!(error.to_string().contains(words), "{error}");
        }
    }
}

#[test]
fn a_map_that_is_not_protobuf_is_damage() {
    let map = map_with_a_node(NodeState::On);
    for bytes in [&[0xff; 20], &[0; 20], &map[..map.len() - 1]] {
        let error = open_with_map(bytes);
        assert!(matches!(error, DiskError::Damaged(_)), "{error}");
    }
}

#[test]
fn the_map_in_a_store_of_format_1_is_known_whole() {
    let fixture = Path::new(env!("CARGO_MANIFEST_DIR")).join("../../tests/fixtures/format-1/node-3/store");
    let dir = TempDir::new().unwrap();
    for file in fs::read_dir(fixture).unwrap() {
        let file = file.unwrap();
        fs::copy(file.path(), dir.path().join(file.file_name())).unwrap();
    }
    let (_store, recovered) = Store::open(dir.path(), Some(0)).unwrap();
    assert!(recovered.map.is_formed());
}

#[test]
fn damaged_bytes_are_reported_and_never_served() {
    let (_dir, store) = open();
    run(&store, vec![stored("a", 1, Some("good"))]);
    let mut damaged = write("a", 1, Some("good"));
    damaged.value.as_mut().unwrap().bytes = Bytes::from_static(b"gold");
    store.db.put_cf(&store.family(Family::Records).unwrap(), record_key(&key("a")), damaged.encode_to_vec()).unwrap();

    assert!(store.cached().record(&key("a")).is_none(), "only a read that may wait can mark it");
    assert!(matches!(store.record(&key("a")), Err(DiskError::Lost)));
    assert!(matches!(store.cached().record(&key("a")), Some(Err(DiskError::Lost))));
    let inspected = store.inspect(TokenRange::ALL, None).unwrap().records.remove(0);
    assert_eq!((inspected.version, inspected.intact), (Some(damaged.version), false));
    store.note(&DiskError::Lost);
    assert_eq!(store.damage(), None);
}

fn scrub_all(store: &Store) {
    let mut scrub = Scrub::default();
    store.scrub(&mut scrub, u64::MAX).unwrap();
    while scrub.is_under_way() {
        store.scrub(&mut scrub, u64::MAX).unwrap();
    }
}

#[test]
fn a_scrub_reads_everything_once_and_goes_on_after_a_restart() {
    let (dir, mut store) = open();
    run(&store, (1..=20).map(|sequence| stored(&format!("k{sequence}"), sequence, Some("value"))).collect());
    let mut whole = Scrub::default();
    let all: u64 = (0..Family::ALL.len()).map(|_| store.scrub(&mut whole, u64::MAX).unwrap()).sum();
    assert!(all > store.stored_bytes() && !whole.is_under_way());

    let mut scrub = Scrub::default();
    let mut read = 0;
    while read == 0 || scrub.is_under_way() {
        read += store.scrub(&mut scrub, 200).unwrap();
        store.save_scrub(&scrub).unwrap();
        drop(store);
        store = Store::open(dir.path(), Some(0)).unwrap().0;
        scrub = store.load_scrub().unwrap().unwrap();
    }
    assert!((all..all + 100).contains(&read), "{read} of {all}, and the scrub's own entry");
}

fn large(name: &str, sequence: u64) -> Write {
    write(name, sequence, Some(&sequence.to_string().repeat(FILE_BYTES)))
}

/// Which of the first ten files are left once the store has deleted the obsolete ones.
fn files(store: &Store) -> Vec<u64> {
    store.maintain().unwrap();
    (0..10).filter(|&number| store.values.path(number).exists()).collect()
}

#[test]
fn a_large_value_is_written_once_and_kept_while_the_log_or_the_record_names_it() {
    let (dir, store) = open();
    let one = large("a", 1);
    let two = large("a", 2);
    let unlog = |write: &Write| Operation::Unlog(write.key.token(), write.version);
    let log = Operation::Log;
    let settle = Operation::Store;
    run(&store, vec![log(one.clone()), settle(one.clone()), log(two.clone())]);
    drop(store);

    let (store, recovered) = Store::open(dir.path(), Some(0)).unwrap();
    assert!(recovered.log == [one.clone(), two.clone()]);
    run(&store, vec![settle(two.clone())]);
    assert_eq!(files(&store), [0, 1]);
    run(&store, vec![unlog(&one), unlog(&two)]);
    assert_eq!(files(&store), [1]);
    assert!(store.record(&key("a")).unwrap() == Some(two) && store.cached().record(&key("a")).is_none());

    // A new generation drops a logged write, and catch-up stores some that were never logged.
    let mut operations = vec![log(large("a", 3)), unlog(&large("a", 3)), stored("a", 6, None)];
    operations.extend([settle(large("b", 4)), settle(large("b", 5))]);
    run(&store, operations);
    drop(store);
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    assert_eq!(files(&store), [4]);
    store.evict(&[key("b")]).unwrap();
    assert!(files(&store).is_empty());
}

#[test]
fn a_file_that_a_crash_left_unnamed_is_deleted() {
    let (dir, store) = open();
    run(&store, vec![Operation::Store(large("a", 1))]);
    store.values.write(&[(1, Bytes::from_static(b"half")), (2, Bytes::new())]).unwrap();
    drop(store);
    assert_eq!(files(&Store::open(dir.path(), Some(0)).unwrap().0), [0]);
}

#[test]
fn a_file_that_cannot_be_deleted_stops_nothing_and_is_tried_again_at_the_next_start() {
    let (dir, store) = open();
    run(&store, (1..=3).map(|sequence| Operation::Store(large("a", sequence))).collect());
    let path = store.values.path(0);
    fs::remove_file(&path).unwrap();
    fs::create_dir(&path).unwrap();
    assert_eq!(files(&store), [0, 2]);
    fs::remove_dir(&path).unwrap();
    fs::write(&path, "").unwrap();
    drop(store);
    assert_eq!(files(&Store::open(dir.path(), Some(0)).unwrap().0), [2]);
}

#[test]
fn a_late_write_does_not_bring_back_a_store_that_was_set_aside() {
    let dir = TempDir::new().unwrap();
    fs::create_dir(dir.path().join("store")).unwrap();
    let values = super::Values::open(&dir.path().join("store"), 0).unwrap();
    fs::rename(dir.path().join("store"), dir.path().join("aside")).unwrap();
    assert!(values.write(&[(0, Bytes::new())]).is_err() && !dir.path().join("store").exists());
}

#[test]
fn a_scrub_or_an_inspection_takes_back_a_lost_value_that_can_be_read_again() {
    let reads: [fn(&Store); 2] = [scrub_all, |store| drop(store.inspect(TokenRange::ALL, None).unwrap())];
    for read in reads {
        let (_dir, store) = open();
        run(&store, vec![Operation::Store(large("a", 1))]);
        let aside = store.values.path(9);
        fs::rename(store.values.path(0), &aside).unwrap();
        assert!(matches!(store.record(&key("a")), Err(DiskError::Lost)));
        fs::rename(&aside, store.values.path(0)).unwrap();
        assert!(matches!(store.record(&key("a")), Err(DiskError::Lost)));

        read(&store);
        assert_eq!(store.take_loss_changes()[1..], [LossChange::Healed(key("a"), Version::new(1, 1))]);
        assert!(store.record(&key("a")).unwrap() == Some(large("a", 1)));
    }
}

#[test]
fn any_read_marks_a_value_whose_file_is_missing_cut_or_changed_and_a_mend_replaces_the_file() {
    let harms: [fn(&Path) -> std::io::Result<()>; 3] =
        [|path| fs::remove_file(path), |path| fs::write(path, "1"), |path| fs::write(path, "2".repeat(FILE_BYTES))];
    let reads: [fn(&Store); 3] = [
        |store| assert!(matches!(store.record(&key("a")), Err(DiskError::Lost))),
        |store| assert!(!store.inspect(TokenRange::ALL, None).unwrap().records[0].intact),
        scrub_all,
    ];
    for (harm, read) in harms.into_iter().zip(reads) {
        let (dir, store) = open();
        let good = large("a", 1);
        run(&store, vec![Operation::Log(good.clone()), Operation::Store(good.clone())]);
        harm(&store.values.path(0)).unwrap();
        read(&store);
        assert_eq!(store.take_loss_changes(), [LossChange::Lost(key("a"), good.version)]);
        assert_eq!(store.damage(), None);

        run(&store, vec![Operation::Mend(good.clone())]);
        assert_eq!(files(&store), [1]);
        drop(store);
        let (store, recovered) = Store::open(dir.path(), Some(0)).unwrap();
        assert!(recovered.log == [good.clone()] && store.record(&key("a")).unwrap() == Some(good));
    }
}

#[test]
fn a_store_does_not_open_without_the_value_of_a_logged_write() {
    let (dir, store) = open();
    run(&store, vec![Operation::Log(large("a", 1))]);
    fs::remove_file(store.values.path(0)).unwrap();
    drop(store);
    assert!(matches!(Store::open(dir.path(), Some(0)), Err(DiskError::Damaged(_))));
}

#[test]
fn a_cached_read_never_takes_what_is_only_on_disk_for_absent() {
    let (dir, store) = open();
    run(&store, vec![stored("a", 1, Some("value"))]);
    assert_eq!(store.cached().record(&key("a")).unwrap().unwrap(), Some(write("a", 1, Some("value"))));
    drop(store);
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    assert!(store.cached().record(&key("a")).is_none() && store.cached().head(&key("a")).is_none());
    let read = store.record(&key("a")).unwrap();
    assert_eq!(store.cached().record(&key("a")).unwrap().unwrap(), read);
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

    #[test]
    fn fuzz_a_stored_record_gives_its_own_value_or_none(flips in prop::collection::vec(any::<(usize, u8)>(), 1..4), cut: u8) {
        static STORE: std::sync::LazyLock<(TempDir, Store)> = std::sync::LazyLock::new(open);
        let store = &STORE.1;
        let good = write("a", 1, Some("the one right value"));
        store.evict(&[key("a")]).unwrap();
        run(store, vec![Operation::Store(good.clone())]);
        let mut bytes = good.encode_to_vec();
        let length = bytes.len();
        for (at, flip) in flips {
            bytes[at % length] ^= flip;
        }
        bytes.truncate(cut.into());
        store.db.put_cf(&store.family(Family::Records).unwrap(), record_key(&key("a")), bytes).unwrap();
        let served = store.record(&key("a")).ok().flatten().and_then(|write| write.value);
        prop_assert!(served.is_none_or(|value| value.bytes.is_empty() || Some(value) == good.value));
        prop_assert!(store.inspect(TokenRange::ALL, None).is_ok());
    }
}

#[test]
fn nothing_is_written_to_the_mount_point_of_a_disk_that_has_gone() {
    let mount_point = TempDir::new().unwrap();
    assert!(Store::open(&mount_point.path().join("store"), Some(0)).is_err());
    assert!(std::fs::read_dir(mount_point.path()).unwrap().next().is_none());
}
