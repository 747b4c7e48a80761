//! What a page for catch-up reads, and which state it shows.

use std::fs;

use bytes::Bytes;
use ebb_common::{Fetch, NodeId, Page, Span, TokenRange, Value, Version, Write};
use ebb_replication::{DiskBatch, Operation, Query, QueryResult};

use super::{files, key, large, open, reopen, run, stored, write};
use crate::{Store, UnreadPage};

/// A scan for the versions above `after` and up to `through`.
fn scan(after: u64, through: u64) -> Fetch {
    let span = Span { after: Version::new(1, after), through: Version::new(1, through) };
    Fetch { range: TokenRange::ALL, span, ..Fetch::default() }
}

fn ask(store: &Store, fetch: Fetch, limit: usize) -> UnreadPage<'_> {
    let batch = DiskBatch { queries: vec![Query::Page { to: NodeId(1), fetch, limit }], ..DiskBatch::default() };
    store.commit_but_for_pages(batch, || None).unwrap().pages.remove(0)
}

fn read(page: UnreadPage<'_>) -> Option<Page> {
    let QueryResult::Page { page, .. } = page.read() else { panic!("it is no page") };
    page
}

/// All the pages of a scan for the versions above `after`.
pub(super) fn fetch_all(store: &Store, after: u64) -> Vec<Page> {
    let mut fetch = scan(after, u64::MAX);
    let mut pages = Vec::new();
    loop {
        let page = read(ask(store, fetch.clone(), 256 << 10)).unwrap();
        fetch.resume_after = page.stopped_at.clone();
        pages.push(page);
        if fetch.resume_after.is_none() {
            return pages;
        }
    }
}

/// How many bytes this thread has read from files, whether or not the kernel had them cached.
fn bytes_read() -> usize {
    let counts = fs::read_to_string("/proc/thread-self/io").unwrap();
    counts.lines().next().unwrap().rsplit(' ').next().unwrap().parse().unwrap()
}

/// A value that does not compress.
fn noise(seed: u64, size: usize) -> Value {
    let mut state = seed.wrapping_mul(0x9e37_79b9_7f4a_7c15) | 1;
    let mut bytes = Vec::with_capacity(size);
    while bytes.len() < size {
        state ^= state << 13;
        state ^= state >> 7;
        state ^= state << 17;
        bytes.extend_from_slice(&state.to_le_bytes());
    }
    Value::new(Bytes::from(bytes)).unwrap()
}

#[test]
fn a_scan_reads_at_most_three_times_what_it_copies_plus_the_keys() {
    /// The most that a key takes in `heads`, with its share of the tables' filters and indexes.
    const BYTES_PER_KEY: usize = 100;

    for (size, count) in [(2 << 10, 4000), (8 << 10, 1000), (64 << 10, 200), (1 << 20, 20)] {
        let (dir, store) = open();
        let noisy = |number| Write { value: Some(noise(number, size)), ..write(&format!("k{number}"), number, None) };
        run(&store, (1..=count).map(noisy).map(Operation::Store).collect());
        drop(store);

        for wanted in [count / 20, count / 2, count * 4 / 5] {
            // Opening the store moves its records to tables, and begins with an empty cache.
            let store = reopen(&dir);
            let before = bytes_read();
            let pages = fetch_all(&store, count - wanted);
            let read = bytes_read() - before;

            let copied: usize = pages.iter().flat_map(|page| &page.writes).map(Write::size).sum();
            println!("{wanted} of {count} values of {size} bytes: read {read} to copy {copied}");
            assert!(copied >= wanted as usize * size && read >= copied / 2);
            assert!(read <= 3 * copied + count as usize * BYTES_PER_KEY);
        }
    }
}

#[test]
fn a_page_shows_the_store_as_its_batch_left_it() {
    let (_dir, store) = open();
    run(&store, vec![stored("a", 1, Some("old")), stored("b", 2, None)]);
    let page = ask(&store, scan(0, 9), 1000);
    run(&store, vec![stored("a", 3, Some("new")), stored("c", 4, Some("new"))]);
    store.evict(&[key("b")]).unwrap();

    let mut writes = read(page).unwrap().writes;
    writes.sort_by_key(|write| write.version);
    assert_eq!(writes, [write("a", 1, Some("old")), write("b", 2, None)]);
}

#[test]
fn a_page_whose_file_has_gone_leaves_out_only_a_record_that_has_left_its_span() {
    let (_dir, store) = open();
    run(&store, vec![Operation::Store(large("a", 1))]);
    let [before_overwrite, before_removal] = [0; 2].map(|_| ask(&store, scan(0, 1), usize::MAX));

    run(&store, vec![stored("a", 2, Some("later"))]);
    assert!(files(&store).is_empty());
    let page = read(before_overwrite).unwrap();
    assert!(page.writes.is_empty() && page.lost.is_empty());

    store.evict(&[key("a")]).unwrap();
    assert!(read(before_removal).is_none());
    assert_eq!((store.take_loss_changes(), store.damage()), (vec![], None));
}
