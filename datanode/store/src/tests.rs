use bytes::Bytes;
use ebb_common::{Fetch, Key, NodeId, Span, TokenRange, Value, Version, Write};
use ebb_disk::DiskError;
use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use tempfile::TempDir;

use crate::layout::{Family, record_key};
use crate::values::FILE_BYTES;
use crate::{Scrub, Store};
use ebb_replication::{DiskBatch, Operation, Query, QueryResult, Sweep};

fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    (dir, store)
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

fn run(store: &Store, operations: Vec<Operation>, queries: Vec<Query>) -> Vec<QueryResult> {
    store.commit(DiskBatch { operations, queries, sync: true, ..DiskBatch::default() }, || None).unwrap().results
}

fn names(store: &Store, prefix: &str, after: &str, limit: usize) -> Vec<String> {
    let listed = store.list(&Key::path_of("b", prefix).unwrap(), &Key::path_of("b", after).unwrap(), limit, |_| true);
    listed.unwrap().iter().map(|(key, _)| key.name().into_owned()).collect()
}

#[test]
fn an_older_write_never_replaces_a_newer_one() {
    let (_dir, store) = open();
    run(&store, vec![stored("a", 5, Some("five")), stored("a", 3, Some("three")), stored("d", 7, None)], vec![]);
    run(&store, vec![stored("a", 4, None), stored("d", 6, Some("six"))], vec![]);
    assert_eq!(store.record(&key("a")).unwrap(), Some(write("a", 5, Some("five"))));
    assert_eq!(store.record(&key("d")).unwrap(), Some(write("d", 7, None)));
    assert_eq!(store.stored_bytes(), "b\0afive".len() as u64);
}

#[test]
fn a_purge_takes_only_tombstones_up_to_the_floor() {
    let (_dir, store) = open();
    run(&store, vec![stored("old", 1, None), stored("back", 2, None), stored("new", 4, None)], vec![]);
    let purge = Operation::Purge { range: TokenRange::ALL, floor: Version::new(1, 3) };
    run(&store, vec![stored("back", 5, Some("again")), purge], vec![]);
    assert_eq!(store.record(&key("old")).unwrap(), None);
    assert_eq!(store.record(&key("back")).unwrap(), Some(write("back", 5, Some("again"))));
    assert_eq!(store.record(&key("new")).unwrap(), Some(write("new", 4, None)));
}

#[test]
fn a_listing_keeps_to_its_bucket_and_prefix() {
    let (_dir, store) = open();
    let other = Write { key: Key::new("b2", "a/9").unwrap(), ..write("x", 9, Some("")) };
    let mut operations: Vec<_> = ["a/2", "a", "b", "a/1", "a/"].iter().map(|name| stored(name, 1, Some(""))).collect();
    operations.extend([stored("a/0", 2, None), Operation::Store(other)]);
    run(&store, operations, vec![]);
    assert_eq!(names(&store, "", "", 9), ["a", "a/", "a/1", "a/2", "b"]);
    assert_eq!(names(&store, "a/", "", 9), ["a/", "a/1", "a/2"]);
    assert_eq!(names(&store, "a/", "a/", 1), ["a/1"]);
    assert!(names(&store, "a/", "z", 9).is_empty());
}

#[test]
fn a_paged_scan_gives_each_version_in_the_span_once() {
    let (_dir, store) = open();
    run(&store, (1..=50).map(|sequence| stored(&format!("k{sequence}"), sequence, Some("value"))).collect(), vec![]);
    let span = Span { after: Version::new(1, 10), through: Version::new(1, 40) };
    let mut fetch = Fetch { range: TokenRange::ALL, span, ..Fetch::default() };
    let mut sequences = Vec::new();
    loop {
        let query = Query::Page { to: NodeId(1), fetch: fetch.clone(), limit: 30 };
        let Some(QueryResult::Page { page: Some(page), .. }) = run(&store, vec![], vec![query]).pop() else { panic!() };
        assert!(page.writes.len() <= 3);
        sequences.extend(page.writes.iter().map(|write| write.version.sequence));
        fetch.resume_after = page.stopped_at;
        if fetch.resume_after.is_none() {
            break;
        }
    }
    sequences.sort_unstable();
    assert_eq!(sequences, (11..=40).collect::<Vec<_>>());
}

#[test]
fn a_sweep_takes_only_the_old_records_of_its_range() {
    let (dir, store) = open();
    let name = |sequence: u64| format!("k{sequence:04}");
    run(&store, (1..=9000).map(|sequence| stored(&name(sequence), sequence, Some("v"))).collect(), vec![]);
    let range = TokenRange::equal_parts(2).next().unwrap();
    let mut sweep = Sweep { range, through: Version::new(1, 8000), after: None };
    while let Some(QueryResult::Sweep { stopped_at: Some(key) }) =
        run(&store, vec![], vec![Query::Sweep(sweep.clone())]).pop()
    {
        sweep.after = Some(key);
    }

    drop(store);
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    let kept = (1..=9000).filter(|&sequence| sequence > 8000 || !range.contains(key(&name(sequence)).token()));
    let kept: Vec<String> = kept.map(name).collect();
    assert_eq!(names(&store, "", "", 9000), kept);
    assert_eq!(store.stored_bytes(), (kept.len() * "b\0k0000v".len()) as u64);
}

#[test]
fn the_log_survives_a_restart() {
    let (dir, store) = open();
    let (gone, kept) = (write("a", 1, Some("x")), write("a", 2, None));
    let unlog = Operation::Unlog(gone.key.token(), gone.version);
    run(&store, vec![Operation::Log(gone), Operation::Log(kept.clone()), unlog], vec![]);
    drop(store);
    assert_eq!(Store::open(dir.path(), Some(0)).unwrap().1.log, [kept]);
}

#[test]
fn damaged_bytes_are_reported_and_never_served() {
    let (_dir, store) = open();
    run(&store, vec![stored("a", 1, Some("good"))], vec![]);
    let mut damaged = write("a", 1, Some("good"));
    damaged.value.as_mut().unwrap().bytes = Bytes::from_static(b"gold");
    store.db.put_cf(store.family(Family::Records).unwrap(), record_key(&key("a")), damaged.encode_to_vec()).unwrap();

    assert!(matches!(store.record(&key("a")), Err(DiskError::Damaged(_))));
    let fetch = Fetch {
        range: TokenRange::ALL,
        span: Span { after: Version::ZERO, through: damaged.version },
        ..Fetch::default()
    };
    assert!(store.page(&fetch, 100).is_err());
    assert!(!store.inspect(TokenRange::ALL, None).unwrap().records[0].intact);
    assert!(store.damage().is_some());
    let mut scrub = Scrub::default();
    let mut steps = std::iter::repeat_with(|| store.scrub(&mut scrub, 1)).take(9);
    assert!(steps.any(|step| matches!(step, Err(DiskError::Damaged(_)))));
}

#[test]
fn a_scrub_reads_everything_once_and_goes_on_after_a_restart() {
    let (dir, mut store) = open();
    run(&store, (1..=20).map(|sequence| stored(&format!("k{sequence}"), sequence, Some("value"))).collect(), vec![]);
    let mut whole = Scrub::default();
    let all: u64 = (0..Family::ALL.len()).map(|_| store.scrub(&mut whole, u64::MAX).unwrap()).sum();
    assert!(all > store.stored_bytes() && !whole.is_under_way());

    let (mut scrub, mut read) = (Scrub::default(), 0);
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

/// Those of the first ten that are left once the store has been tended.
fn files(store: &Store) -> Vec<u64> {
    store.maintain().unwrap();
    (0..10).filter(|&number| store.values.path(number).exists()).collect()
}

#[test]
fn a_large_value_is_written_once_and_kept_while_the_log_or_the_record_names_it() {
    let (dir, store) = open();
    let [one, two] = [large("a", 1), large("a", 2)];
    let unlog = |write: &Write| Operation::Unlog(write.key.token(), write.version);
    let [log, settle] = [Operation::Log, Operation::Store];
    run(&store, vec![log(one.clone()), settle(one.clone()), log(two.clone())], vec![]);
    drop(store);

    let (store, recovered) = Store::open(dir.path(), Some(0)).unwrap();
    assert!(recovered.log == [one.clone(), two.clone()]);
    run(&store, vec![settle(two.clone())], vec![]);
    assert_eq!(files(&store), [0, 1]);
    run(&store, vec![unlog(&one), unlog(&two)], vec![]);
    assert_eq!(files(&store), [1]);
    assert!(store.record(&key("a")).unwrap() == Some(two) && store.cached().record(&key("a")).is_none());

    // A new generation drops a logged write, and catch-up stores some that were never logged.
    let fetched = [4, 5].map(|sequence| settle(large("b", sequence)));
    run(
        &store,
        [vec![log(large("a", 3)), unlog(&large("a", 3)), stored("a", 6, None)], fetched.into()].concat(),
        vec![],
    );
    drop(store);
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    assert_eq!(files(&store), [4]);
    store.evict(&[key("b")]).unwrap();
    assert!(files(&store).is_empty());
}

#[test]
fn a_file_that_a_crash_left_unnamed_is_deleted() {
    let (dir, store) = open();
    run(&store, vec![Operation::Store(large("a", 1))], vec![]);
    store.values.write(&[(1, Bytes::from_static(b"half")), (2, Bytes::new())]).unwrap();
    drop(store);
    assert_eq!(files(&Store::open(dir.path(), Some(0)).unwrap().0), [0]);
}

#[test]
fn a_file_that_cannot_be_deleted_stops_nothing_and_is_tried_again_at_the_next_start() {
    let (dir, store) = open();
    run(&store, (1..=3).map(|sequence| Operation::Store(large("a", sequence))).collect(), vec![]);
    let path = store.values.path(0);
    std::fs::remove_file(&path).and_then(|()| std::fs::create_dir(&path)).unwrap();
    assert_eq!(files(&store), [0, 2]);
    std::fs::remove_dir(&path).and_then(|()| std::fs::write(&path, "")).unwrap();
    drop(store);
    assert_eq!(files(&Store::open(dir.path(), Some(0)).unwrap().0), [2]);
}

#[test]
fn a_late_write_does_not_bring_back_a_store_that_was_set_aside() {
    let dir = TempDir::new().unwrap();
    let values = super::Values::open(&dir.path().join("store"), 0).unwrap();
    std::fs::rename(dir.path().join("store"), dir.path().join("aside")).unwrap();
    assert!(values.write(&[(0, Bytes::new())]).is_err() && !dir.path().join("store").exists());
}

#[test]
fn a_reader_whose_file_has_gone_gets_the_later_record() {
    let (_dir, store) = open();
    run(&store, vec![Operation::Store(large("a", 1))], vec![]);
    let entry = store.entry(&key("a")).unwrap().unwrap();
    run(&store, vec![stored("a", 2, Some("later"))], vec![]);
    assert!(files(&store).is_empty());
    assert_eq!(store.record_from(entry).unwrap(), Some(write("a", 2, Some("later"))));
}

#[test]
fn a_file_that_is_lost_cut_or_changed_is_damage() {
    let harms: [fn(&std::path::Path) -> std::io::Result<()>; 3] = [
        |path| std::fs::remove_file(path),
        |path| std::fs::write(path, "1"),
        |path| std::fs::write(path, "2".repeat(FILE_BYTES)),
    ];
    for harm in harms {
        let (dir, store) = open();
        run(&store, vec![Operation::Log(large("a", 1)), Operation::Store(large("a", 1))], vec![]);
        harm(&store.values.path(0)).unwrap();
        assert!(matches!(store.record(&key("a")), Err(DiskError::Damaged(_))));
        assert!(!store.inspect(TokenRange::ALL, None).unwrap().records[0].intact);
        let mut scrub = Scrub::default();
        assert!(Family::ALL.iter().any(|_| matches!(store.scrub(&mut scrub, u64::MAX), Err(DiskError::Damaged(_)))));
        drop(store);
        assert!(matches!(Store::open(dir.path(), Some(0)), Err(DiskError::Damaged(_))));
    }
}

#[test]
fn a_cached_read_never_takes_what_is_only_on_disk_for_absent() {
    let (dir, store) = open();
    run(&store, vec![stored("a", 1, Some("value"))], vec![]);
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
        let (store, good) = (&STORE.1, write("a", 1, Some("the one right value")));
        let mut bytes = good.encode_to_vec();
        let length = bytes.len();
        flips.into_iter().for_each(|(at, flip)| bytes[at % length] ^= flip);
        bytes.truncate(cut.into());
        store.db.put_cf(store.family(Family::Records).unwrap(), record_key(&key("a")), bytes).unwrap();
        let served = store.record(&key("a")).ok().flatten().and_then(|write| write.value);
        prop_assert!(served.is_none_or(|value| value.bytes.is_empty() || Some(value) == good.value));
        prop_assert!(store.inspect(TokenRange::ALL, None).is_ok());
    }
}
