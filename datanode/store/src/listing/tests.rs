//! Counts the work of walks among folders and deleted keys.

use ebb_common::{Key, TokenRange, Value, Version, Write};
use ebb_replication::{DiskBatch, Operation, Purge};
use tempfile::TempDir;

use super::{Found, Walk};
use crate::Store;

/// A walk of the bucket `b`.
const ALL: Walk = Walk { prefix: b"b\0", after: b"", delimiter: b"", limit: 1000, budget: usize::MAX };

fn open() -> (TempDir, Store) {
    let dir = TempDir::new().unwrap();
    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    (dir, store)
}

fn settle(store: &Store, names: impl IntoIterator<Item = impl AsRef<str>>, sequence: u64, value: Option<Value>) {
    let mut operations = Vec::new();
    for name in names {
        let key = Key::new("b", name.as_ref()).unwrap();
        operations.push(Operation::Store(Write { key, version: Version::new(1, sequence), value: value.clone() }));
    }
    store.commit(DiskBatch { operations, ..DiskBatch::default() }, || None).unwrap();
}

fn put(store: &Store, names: impl IntoIterator<Item = impl AsRef<str>>) {
    settle(store, names, 1, Some(Value::new("x".into()).unwrap()));
}

fn delete(store: &Store, names: impl IntoIterator<Item = impl AsRef<str>>) {
    settle(store, names, 2, None);
}

/// Purges every tombstone, and returns how many steps that took.
fn purge(store: &Store) -> usize {
    let mut purge = Purge { range: TokenRange::ALL, floor: Version::new(1, 2), after: None };
    let mut steps = 1;
    while let Some(key) = store.purge(std::slice::from_ref(&purge)).unwrap().stopped_at {
        purge.after = Some(key);
        steps += 1;
    }
    steps
}

fn numbered(prefix: &str, count: usize) -> impl Iterator<Item = String> {
    (0..count).map(move |number| format!("{prefix}{number:05}"))
}

fn walk(store: &Store, walk: Walk) -> Found {
    store.walk(walk, |_| true).unwrap()
}

fn names(found: &Found) -> Vec<String> {
    found.keys.iter().map(|(key, _)| key.name().into_owned()).collect()
}

#[test]
fn a_folder_costs_one_entry_however_many_keys_it_has() {
    let (_dir, store) = open();
    put(&store, (0..5000).map(|number| format!("{:02}/{number}", number % 50)));
    let found = walk(&store, Walk { delimiter: b"/", ..ALL });
    assert_eq!((found.keys.len(), found.work), (50, 50));
}

#[test]
fn a_folder_is_found_only_by_a_live_key_that_is_wanted() {
    let (_dir, store) = open();
    put(&store, ["p-a", "p-a--1", "p-a--2", "p-a--\u{10FFFF}z", "p-b--1", "p-c--1", "p-c--2", "p-d--1", "p-e-1", "q"]);
    delete(&store, ["p-b--1", "p-c--1"]);
    let unwanted = Key::new("b", "p-d--1").unwrap().token();
    let found = store.walk(Walk { prefix: b"b\0p-", delimiter: b"--", ..ALL }, |token| token != unwanted).unwrap();
    assert_eq!(names(&found), ["p-a", "p-a--1", "p-c--2", "p-e-1"]);
}

#[test]
fn a_walk_stops_when_its_budget_is_spent_and_says_where() {
    let (_dir, store) = open();
    put(&store, numbered("k", 100));
    let found = store.walk(Walk { budget: 10, ..ALL }, |_| false).unwrap();
    assert_eq!((found.keys.len(), found.work), (0, 10));
    assert_eq!(found.stopped_at.unwrap().name(), "k00009");
}

#[test]
fn a_walk_does_not_look_at_the_deleted_keys_beside_its_prefix() {
    let (_dir, store) = open();
    put(&store, numbered("a/", 100).chain(numbered("b/", 10)).chain(numbered("c/", 100)));
    delete(&store, numbered("a/", 100).chain(numbered("c/", 100)));
    purge(&store);
    assert_eq!(walk(&store, Walk { prefix: b"b\0b/", ..ALL }).work, 10);
}

#[test]
fn the_markers_of_many_deletes_are_compacted_before_any_listing_meets_them() {
    let (_dir, store) = open();
    put(&store, numbered("a/", 8000).chain(numbered("b/", 10)));
    delete(&store, numbered("a/", 8000));
    assert!(store.compact_markers().unwrap() > 0);
    assert_eq!(walk(&store, ALL).work, 10, "the tombstones are in the way");

    assert_eq!(purge(&store), 8);
    assert_eq!(walk(&store, ALL).work, 10, "the purge has left markers in the index");
    assert!(store.compact_markers().unwrap() > 0);
    assert!(!store.may_have_markers_to_compact());
}

#[test]
fn a_listing_has_the_markers_compacted_that_a_restart_has_forgotten() {
    let (dir, store) = open();
    put(&store, numbered("a/", 8000).chain(numbered("b/", 10)));
    delete(&store, numbered("a/", 8000));
    purge(&store);
    drop(store);

    let store = Store::open(dir.path(), Some(0)).unwrap().0;
    assert!(!store.may_have_markers_to_compact());
    assert_eq!(walk(&store, ALL).work, 8010);
    assert_eq!(store.compact_markers().unwrap(), 1);
    assert_eq!(walk(&store, ALL).work, 10);
}

#[test]
fn markers_are_compacted_even_with_a_few_live_keys_among_them() {
    let (_dir, store) = open();
    put(&store, numbered("a/", 8000));
    delete(&store, numbered("a/", 8000).filter(|name| !name.ends_with("00")));
    purge(&store);
    assert_eq!(walk(&store, ALL).work, 8000);
    store.compact_markers().unwrap();
    assert_eq!(walk(&store, ALL).work, 80);
}
