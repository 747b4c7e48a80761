//! What each operation and query of a `DiskBatch` does. Every test here runs once against each store.

use std::sync::Arc;

use ebb_common::{ClusterMap, Epoch, Fetch, Key, ReplicaState, Span, Token, TokenRange, Value, Version, Write};
use ebb_replication::{DiskBatch, Operation, Purge, Query, QueryResult, Sweep, Ticket};

use crate::subject::{LARGE, Real, Simulated, Subject, halves, key_at};

/// Makes a module of each function, with the tests `real` and `simulated`. One that is left out here is dead code.
macro_rules! on_both_stores {
    ($($test:ident,)*) => {$(
        mod $test {
            use super::{Real, Simulated, Subject};

            #[test]
            fn real() {
                super::$test(Real::empty());
            }

            #[test]
            fn simulated() {
                super::$test(Simulated::empty());
            }
        }
    )*};
}

mod losses;

on_both_stores! {
    a_new_store_has_nothing_to_recover,
    the_last_map_and_seal_survive_a_restart,
    a_state_replaces_the_one_that_starts_at_its_token,
    the_log_survives_a_restart,
    a_place_in_the_log_is_a_token_and_a_version,
    a_large_value_outlives_its_log_entry_or_its_record,
    a_sync_makes_the_earlier_batches_durable,
    a_query_sees_its_own_batch_and_no_later_one,
    an_older_write_never_replaces_a_newer_one,
    a_lookup_gives_the_versions_of_live_records_only,
    a_purge_takes_only_tombstones_up_to_the_floor,
    a_purge_keeps_to_its_range,
    a_purge_takes_the_tombstones_of_its_own_batch,
    a_purge_goes_in_steps_even_past_tombstones_that_must_stay,
    a_paged_scan_gives_each_version_in_the_span_once,
    a_scan_keeps_to_its_range_and_gives_tombstones_too,
    a_fetch_of_keys_gives_them_in_the_order_asked,
    a_page_has_one_record_however_small_its_limit,
    a_sweep_takes_only_the_old_records_of_its_range,
    a_sweep_takes_tombstones_but_not_the_log_or_what_it_has_passed,
    an_eviction_leaves_no_trace,
    sizes_count_the_keys_values_and_labels_of_live_records,
    the_median_goes_by_bytes_and_needs_two_cells,
}

fn key(name: &str) -> Key {
    Key::new("b", name).unwrap()
}

fn version(sequence: u64) -> Version {
    Version::new(1, sequence)
}

fn put(key: &Key, sequence: u64, value: &str) -> Write {
    Write { key: key.clone(), version: version(sequence), value: Some(Value::new(value.to_owned().into()).unwrap()) }
}

fn delete(key: &Key, sequence: u64) -> Write {
    Write { key: key.clone(), version: version(sequence), value: None }
}

fn settle(writes: impl IntoIterator<Item = Write>) -> Vec<Operation> {
    writes.into_iter().map(Operation::Store).collect()
}

fn unlog(write: &Write) -> Operation {
    Operation::Unlog(write.key.token(), write.version)
}

fn purge(range: TokenRange, floor: u64) -> Purge {
    Purge { range, floor: version(floor), after: None }
}

/// A fetch of the range's versions above `after` and up to `through`.
fn scan(range: TokenRange, after: u64, through: u64) -> Fetch {
    Fetch { range, span: Span { after: version(after), through: version(through) }, ..Fetch::default() }
}

fn a_new_store_has_nothing_to_recover(store: impl Subject) {
    let (store, recovered) = store.restart();
    assert_eq!(recovered.map, ClusterMap::default());
    assert_eq!(recovered.sealed, Epoch::ZERO);
    assert_eq!(recovered.replicas, []);
    assert_eq!(recovered.log, []);
    assert_eq!(store.stored_bytes(), 0);
}

fn the_last_map_and_seal_survive_a_restart(mut store: impl Subject) {
    let map = |epoch| Arc::new(ClusterMap { epoch: Epoch(epoch), ..ClusterMap::default() });
    store.apply([Operation::SaveMap(map(3)), Operation::SaveSeal(Epoch(2))]);
    store.apply([Operation::SaveMap(map(4)), Operation::SaveSeal(Epoch(9)), Operation::SaveMap(map(5))]);

    let (_, recovered) = store.restart();
    assert_eq!(recovered.map, *map(5));
    assert_eq!(recovered.sealed, Epoch(9));
}

fn a_state_replaces_the_one_that_starts_at_its_token(mut store: impl Subject) {
    let state = |range, joined| ReplicaState { range, joined: Epoch(joined), ..ReplicaState::default() };
    let [lower, upper] = halves();
    store.apply([Operation::SaveState(state(TokenRange::ALL, 1))]);
    store.apply([Operation::SaveState(state(upper, 2)), Operation::SaveState(state(lower, 2))]);
    let (mut store, recovered) = store.restart();
    assert_eq!(recovered.replicas, [state(lower, 2), state(upper, 2)]);

    // Within a batch, the last operation on a range counts.
    store.apply([
        Operation::SaveState(state(upper, 3)),
        Operation::ForgetState(upper.start),
        Operation::ForgetState(lower.start),
        Operation::SaveState(state(TokenRange::ALL, 3)),
    ]);
    assert_eq!(store.restart().1.replicas, [state(TokenRange::ALL, 3)]);
}

fn the_log_survives_a_restart(mut store: impl Subject) {
    let gone = put(&key("a"), 1, "x");
    let kept = delete(&key("a"), 2);
    store.apply([Operation::Log(gone.clone()), Operation::Log(kept.clone()), unlog(&gone)]);

    let (mut store, recovered) = store.restart();
    assert_eq!(recovered.log, [kept]);
    assert_eq!(store.record(&key("a")), None, "a logged write is not a record yet");
}

fn a_place_in_the_log_is_a_token_and_a_version(mut store: impl Subject) {
    let replaced = put(&key_at(Token(1), "a"), 1, "x");
    let same_place = put(&key_at(Token(1), "b"), 1, "y");
    let other_token = put(&key_at(Token(2), "a"), 1, "z");
    store.apply([Operation::Log(replaced), Operation::Log(other_token.clone())]);
    store.apply([Operation::Log(same_place.clone()), Operation::Unlog(Token(3), version(1))]);
    assert_eq!(store.restart().1.log, [same_place, other_token]);
}

fn a_large_value_outlives_its_log_entry_or_its_record(mut store: impl Subject) {
    let only_settled = put(&key("a"), 1, &"a".repeat(LARGE));
    let only_logged = put(&key("b"), 2, &"b".repeat(LARGE));
    for write in [&only_settled, &only_logged] {
        store.apply([Operation::Log(write.clone()), Operation::Store(write.clone())]);
    }
    store.apply([unlog(&only_settled), Operation::Store(delete(&key("b"), 3))]);

    // A failed `assert_eq!` would print the values.
    let (mut store, recovered) = store.restart();
    assert!(recovered.log == [only_logged]);
    assert!(store.record(&key("a")) == Some(only_settled));
}

fn a_sync_makes_the_earlier_batches_durable(mut store: impl Subject) {
    let write = put(&key("a"), 1, "x");
    let done = store.commit(DiskBatch { ticket: Ticket(1), operations: settle([write.clone()]), ..Default::default() });
    assert_eq!((done.ticket, done.synced), (Ticket(1), false));
    assert_eq!(store.record(&key("a")), Some(write.clone()), "a write is visible before it is synced");

    let done = store.commit(DiskBatch { ticket: Ticket(2), sync: true, ..Default::default() });
    assert_eq!((done.ticket, done.synced), (Ticket(2), true));
    assert_eq!(store.restart().0.record(&key("a")), Some(write));
}

fn a_query_sees_its_own_batch_and_no_later_one(mut store: impl Subject) {
    let key = key("a");
    let batch = |number, queries| DiskBatch {
        ticket: Ticket(number),
        operations: settle([put(&key, number, "x")]),
        sync: false,
        queries,
    };
    let lookup = Query::Lookup { id: 1, token: key.token(), keys: vec![key.clone()] };
    let done = store.commit_all(vec![batch(1, vec![]), batch(2, vec![lookup]), batch(3, vec![]), batch(4, vec![])]);

    let answered = done.iter().find(|done| done.ticket == Ticket(2)).unwrap();
    let [QueryResult::Lookup { versions, .. }] = &answered.results[..] else { panic!("{answered:?}") };
    assert_eq!(*versions, [(key.clone(), Some(version(2)))]);
    assert_eq!(done.last().unwrap().ticket, Ticket(4));
    assert_eq!(store.look_up(&key), Some(version(4)));
}

fn an_older_write_never_replaces_a_newer_one(mut store: impl Subject) {
    let [a, d] = ["a", "d"].map(key);
    store.apply(settle([put(&a, 5, "five"), put(&a, 3, "three"), delete(&d, 7)]));
    store.apply(settle([delete(&a, 4), put(&a, 5, "the same version"), put(&d, 6, "six")]));
    assert_eq!(store.record(&a), Some(put(&a, 5, "five")));
    assert_eq!(store.record(&d), Some(delete(&d, 7)));
    assert_eq!(store.stored_bytes(), "b\0afive".len() as u64);
}

fn a_lookup_gives_the_versions_of_live_records_only(mut store: impl Subject) {
    let [live, deleted, logged, absent] = ["live", "deleted", "logged", "absent"].map(|name| key_at(Token(9), name));
    store.apply(settle([put(&live, 1, ""), delete(&deleted, 2)]));
    store.apply([Operation::Log(put(&logged, 3, "x"))]);

    let keys = vec![live.clone(), deleted.clone(), logged.clone(), absent.clone()];
    let result = store.ask(Query::Lookup { id: 42, token: Token(9), keys });
    let QueryResult::Lookup { id: 42, token: Token(9), versions } = result else { panic!("{result:?}") };
    assert_eq!(versions, [(live, Some(version(1))), (deleted, None), (logged, None), (absent, None)]);
}

fn a_purge_takes_only_tombstones_up_to_the_floor(mut store: impl Subject) {
    let [old, back, at_floor, new, live] = ["old", "back", "at floor", "new", "live"].map(key);
    store.apply(settle([delete(&old, 1), delete(&back, 2), delete(&at_floor, 3), delete(&new, 4), put(&live, 1, "x")]));
    store.apply([Operation::Store(put(&back, 5, "again"))]);
    store.purge_all(vec![purge(TokenRange::ALL, 3)]);
    assert_eq!(store.record(&old), None);
    assert_eq!(store.record(&at_floor), None);
    assert_eq!(store.record(&back), Some(put(&back, 5, "again")));
    assert_eq!(store.record(&new), Some(delete(&new, 4)));
    assert_eq!(store.record(&live), Some(put(&live, 1, "x")));
}

fn a_purge_keeps_to_its_range(mut store: impl Subject) {
    let [lower, upper] = halves();
    let [first, last, beyond] = [lower.start, lower.end, upper.start].map(|token| key_at(token, "k"));
    store.apply(settle([delete(&first, 1), delete(&last, 2), delete(&beyond, 3)]));
    store.purge_all(vec![purge(lower, 9)]);
    assert_eq!(store.record(&first), None);
    assert_eq!(store.record(&last), None);
    assert_eq!(store.record(&beyond), Some(delete(&beyond, 3)));
}

fn a_purge_takes_the_tombstones_of_its_own_batch(mut store: impl Subject) {
    let deleted = key("a");
    let queries = vec![Query::Purge(vec![purge(TokenRange::ALL, 9)])];
    store.commit(DiskBatch { operations: settle([delete(&deleted, 1)]), queries, ..DiskBatch::default() });
    assert_eq!(store.record(&deleted), None);
}

fn a_purge_goes_in_steps_even_past_tombstones_that_must_stay(mut store: impl Subject) {
    let keys: Vec<Key> = (1..=2500).map(|number| key(&format!("k{number}"))).collect();
    store.apply(settle((1..).zip(&keys).map(|(sequence, key)| delete(key, sequence))));
    assert!(store.purge_all(halves().map(|half| purge(half, 100)).to_vec()) >= 3);
    assert!(keys[..100].iter().all(|key| store.record(key).is_none()));
    assert!(keys[100..].iter().all(|key| store.record(key).is_some()));
}

fn a_paged_scan_gives_each_version_in_the_span_once(mut store: impl Subject) {
    store.apply(settle((1..=50).map(|sequence| put(&key(&format!("k{sequence}")), sequence, "value"))));
    let pages = store.pages(scan(TokenRange::ALL, 10, 40), 30);
    assert!(pages.iter().all(|page| page.writes.len() <= 3));

    let writes: Vec<Write> = pages.into_iter().flat_map(|page| page.writes).collect();
    assert!(writes.is_sorted_by_key(|write| write.key.token()));
    let mut sequences: Vec<u64> = writes.iter().map(|write| write.version.sequence).collect();
    sequences.sort_unstable();
    assert_eq!(sequences, Vec::from_iter(11..=40));
}

fn a_scan_keeps_to_its_range_and_gives_tombstones_too(mut store: impl Subject) {
    let [lower, upper] = halves();
    let below = put(&key_at(lower.end, "a"), 1, "x");
    let first = put(&key_at(upper.start, "a"), 2, "x");
    let second = delete(&key_at(upper.start, "b"), 3);
    let last = put(&key_at(upper.end, "a"), 4, "x");
    store.apply(settle([last.clone(), second.clone(), first.clone(), below.clone()]));

    assert_eq!(store.fetch_all(scan(upper, 0, 9), 1000), [first.clone(), second.clone(), last.clone()]);
    let resumed = Fetch { resume_after: Some(first.key), ..scan(upper, 0, 9) };
    assert_eq!(store.fetch_all(resumed, 1000), [second, last]);
    assert_eq!(store.fetch_all(scan(lower, 0, 9), 1000), [below]);
}

fn a_fetch_of_keys_gives_them_in_the_order_asked(mut store: impl Subject) {
    let [a, b, too_new, absent, not_asked] = ["a", "b", "too new", "absent", "not asked"].map(key);
    store.apply(settle([put(&a, 1, "x"), delete(&b, 2), put(&not_asked, 3, "x"), put(&too_new, 9, "x")]));
    let fetch = Fetch { keys: vec![b.clone(), absent, too_new, a.clone()], ..scan(TokenRange::ALL, 0, 8) };
    for limit in [1, 1000] {
        assert_eq!(store.fetch_all(fetch.clone(), limit), [delete(&b, 2), put(&a, 1, "x")]);
    }
}

fn a_page_has_one_record_however_small_its_limit(mut store: impl Subject) {
    let first = put(&key_at(Token(1), "a"), 1, "x");
    store.apply(settle([first.clone(), put(&key_at(Token(2), "a"), 2, "x")]));
    let page = store.page(&scan(TokenRange::ALL, 0, 9), 1);
    assert_eq!(page.stopped_at.as_ref(), Some(&first.key));
    assert_eq!(page.writes, [first]);
}

fn a_sweep_takes_only_the_old_records_of_its_range(mut store: impl Subject) {
    let numbered = |sequence: u64| key(&format!("k{sequence:04}"));
    store.apply(settle((1..=9000).map(|sequence| put(&numbered(sequence), sequence, "v"))));
    let [range, _] = halves();
    let steps = store.sweep_all(Sweep { range, through: version(8000), after: None });
    assert!(steps > 1, "a step holds up the disk for only a few records");

    store.sync();
    let (store, _) = store.restart();
    let is_kept = |&sequence: &u64| sequence > 8000 || !range.contains(numbered(sequence).token());
    let kept: Vec<Key> = (1..=9000).filter(is_kept).map(numbered).collect();
    assert_eq!(store.live_keys(), kept);
    assert_eq!(store.stored_bytes(), (kept.len() * "b\0k0000v".len()) as u64);
}

fn a_sweep_takes_tombstones_but_not_the_log_or_what_it_has_passed(mut store: impl Subject) {
    let passed = put(&key_at(Token(1), "a"), 1, "x");
    let tombstone = delete(&key_at(Token(2), "a"), 2);
    let logged = put(&key_at(Token(3), "a"), 3, "x");
    store.apply(settle([passed.clone(), tombstone.clone(), logged.clone()]));
    store.apply([Operation::Log(logged.clone())]);
    store.sweep_all(Sweep { range: TokenRange::ALL, through: version(3), after: Some(passed.key.clone()) });

    store.sync();
    let (mut store, recovered) = store.restart();
    assert_eq!(store.fetch_all(scan(TokenRange::ALL, 0, 9), 1000), [passed]);
    assert_eq!(recovered.log, [logged]);
}

fn an_eviction_leaves_no_trace(mut store: impl Subject) {
    let key = key("a");
    store.apply(settle([put(&key, 5, "x")]));
    store.evict(&key);
    assert_eq!(store.record(&key), None);
    assert_eq!(store.stored_bytes(), 0);

    store.apply(settle([put(&key, 4, "older")]));
    assert_eq!(store.record(&key), Some(put(&key, 4, "older")));
}

fn sizes_count_the_keys_values_and_labels_of_live_records(mut store: impl Subject) {
    let [lower, upper] = halves();
    let [replaced, deleted, logged] = ["replaced", "deleted", "logged"].map(|name| key_at(lower.end, name));
    let value = Value::labelled("value".into(), "label".into()).unwrap();
    let labelled = Write { key: key_at(upper.start, "labelled"), version: version(1), value: Some(value) };
    store.apply(settle([put(&replaced, 1, "a long value"), put(&deleted, 2, "x"), labelled.clone()]));
    store.apply(settle([put(&replaced, 3, "short"), delete(&deleted, 4)]));
    store.apply([Operation::Log(put(&logged, 5, "x"))]);

    let in_lower = (replaced.path().len() + "short".len()) as u64;
    let in_upper = (labelled.key.path().len() + "value".len() + "label".len()) as u64;
    let report = store.sizes(&[lower, upper]);
    assert_eq!(report.usage[0].bytes, in_lower);
    assert_eq!(report.usage[1].bytes, in_upper);
    assert_eq!(report.stored_bytes, in_lower + in_upper);
    assert_eq!(store.restart().0.sizes(&[lower, upper]), report);
}

fn the_median_goes_by_bytes_and_needs_two_cells(mut store: impl Subject) {
    let in_cell = |cell, name, bytes| put(&key_at(Token::first_of_cell(cell), name), 1, &"x".repeat(bytes));
    assert_eq!(store.sizes(&[TokenRange::ALL]).usage[0].median, None);

    store.apply(settle([in_cell(3, "a", 10), in_cell(3, "b", 10)]));
    assert_eq!(store.sizes(&[TokenRange::ALL]).usage[0].median, None);

    store.apply(settle([in_cell(4, "a", 10), in_cell(8, "a", 1000)]));
    assert_eq!(store.sizes(&[TokenRange::ALL]).usage[0].median, Some(Token::first_of_cell(8)));
}
