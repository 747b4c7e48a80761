//! How a record loses its value, what is left of it then, and how the value comes back.

use ebb_common::{Fetch, LostValue, Token, TokenRange, Write};
use ebb_replication::{LossChange, Operation, Sweep};

use super::{delete, key, put, scan, settle, version};
use crate::subject::{LARGE, Lost, Real, Simulated, Subject, key_at};

on_both_stores! {
    a_read_marks_a_bad_value_once_and_the_record_keeps_its_head,
    a_page_names_lost_records_and_goes_on,
    only_the_same_version_heals_a_lost_record,
    a_record_is_stored_as_lost_only_over_an_older_one,
    a_lost_record_is_gone_once_it_is_overwritten_swept_or_evicted,
}

fn store_lost(write: &Write) -> Operation {
    Operation::StoreLost(LostValue::of(write).unwrap())
}

fn a_read_marks_a_bad_value_once_and_the_record_keeps_its_head(mut store: impl Subject) {
    let key = key("a");
    store.apply(settle([put(&key, 3, "value")]));
    let mut store = store.rot(&key);
    assert_eq!(store.take_loss_changes(), []);
    assert_eq!([store.read(&key), store.read(&key)], [Err(Lost), Err(Lost)]);
    assert_eq!(store.take_loss_changes(), [LossChange::Lost(key.clone(), version(3))]);

    store.sync();
    let (mut store, recovered) = store.restart();
    assert_eq!(recovered.lost, [(key.clone(), version(3))]);
    assert_eq!(store.read(&key), Err(Lost));
    assert_eq!(store.take_loss_changes(), []);
    assert_eq!(store.look_up(&key), Some(version(3)));
    assert_eq!(store.stored_bytes(), "b\0avalue".len() as u64);
    assert_eq!(store.live_keys(), [key]);
}

fn a_page_names_lost_records_and_goes_on(mut store: impl Subject) {
    let [first, bad, last] = [1, 2, 3].map(|number| put(&key_at(Token(number), "k"), number, "value"));
    store.apply(settle([first.clone(), bad.clone(), last.clone()]));
    let mut store = store.rot(&bad.key);

    let whole_range = scan(TokenRange::ALL, 0, 9);
    let by_key = Fetch { keys: vec![first.key.clone(), bad.key.clone(), last.key.clone()], ..whole_range.clone() };
    for fetch in [whole_range, by_key] {
        let pages = store.pages(fetch, 1000);
        assert!(pages.iter().flat_map(|page| &page.writes).eq([&first, &last]));
        assert!(pages.into_iter().flat_map(|page| page.lost).eq(LostValue::of(&bad)));
    }
    assert_eq!(store.take_loss_changes(), [LossChange::Lost(bad.key, bad.version)]);
    assert!(store.pages(scan(TokenRange::ALL, 2, 9), 1000).iter().all(|page| page.lost.is_empty()));
}

fn only_the_same_version_heals_a_lost_record(mut store: impl Subject) {
    let small = put(&key("small"), 5, "value");
    let large = put(&key("large"), 5, &"x".repeat(LARGE));
    let absent = put(&key("absent"), 5, "value");
    store.apply([store_lost(&small), store_lost(&large)]);
    store.take_loss_changes();

    let misses = [put(&small.key, 4, "older"), put(&small.key, 6, "newer"), absent.clone()];
    store.apply(misses.map(Operation::Mend));
    store.apply(settle([put(&small.key, 4, "older")]));
    assert_eq!([store.read(&small.key), store.read(&absent.key)], [Err(Lost), Ok(None)]);

    store.apply([Operation::Mend(large.clone()), Operation::Store(small.clone()), Operation::Mend(small.clone())]);
    let healed = [&large, &small].map(|write| LossChange::Healed(write.key.clone(), write.version));
    assert_eq!(store.take_loss_changes(), healed);

    let (mut store, recovered) = store.restart();
    assert_eq!(recovered.lost, []);
    assert_eq!(store.stored_bytes(), (small.size() + large.size()) as u64);
    assert!(store.record(&small.key) == Some(small) && store.record(&large.key) == Some(large));
}

fn a_record_is_stored_as_lost_only_over_an_older_one(mut store: impl Subject) {
    let [older, same, newer] = ["older", "same", "newer"].map(key);
    store.apply(settle([put(&older, 4, "x"), put(&same, 5, "x"), delete(&newer, 6)]));
    store.apply([&older, &same, &newer].map(|key| store_lost(&put(key, 5, "x"))));
    assert_eq!(store.take_loss_changes(), [LossChange::Lost(older.clone(), version(5))]);
    assert_eq!(store.read(&older), Err(Lost));
    assert_eq!(store.record(&same), Some(put(&same, 5, "x")));
    assert_eq!(store.record(&newer), Some(delete(&newer, 6)));
}

fn a_lost_record_is_gone_once_it_is_overwritten_swept_or_evicted(mut store: impl Subject) {
    let keys = ["overwritten", "evicted", "swept"].map(key);
    let [overwritten, evicted, _] = &keys;
    store.apply(keys.iter().map(|key| store_lost(&put(key, 1, "x"))));
    store.take_loss_changes();

    store.apply(settle([put(overwritten, 2, "y")]));
    store.evict(evicted);
    store.sweep_all(Sweep { range: TokenRange::ALL, through: version(1), after: None });
    assert_eq!(store.take_loss_changes(), keys.clone().map(|key| LossChange::Gone(key, version(1))));
    assert_eq!(keys.each_ref().map(|key| store.record(key)), [Some(put(overwritten, 2, "y")), None, None]);
    store.sync();
    assert_eq!(store.restart().1.lost, []);
}
