//! Tests of the dirty table, on one partition that covers every token.

use ebb_common::{NodeId, Partition, Settings};

use super::*;
use crate::state::State;

/// What the table tells a home to do.
#[derive(Debug, PartialEq)]
enum Answer {
    Fetch(Span, Vec<String>),
    Wait,
    Scan,
}

fn span(after: u64, through: u64) -> Span {
    Span { after: Version::new(1, after), through: Version::new(1, through) }
}

/// Ships keys, each given by its name and the sequence number of its write.
fn note(table: &mut DirtyTable, span: Span, keys: &[(&str, u64)]) {
    let dirty = |&(name, sequence)| DirtyKey { key: Key::new("b", name).unwrap(), version: Version::new(1, sequence) };
    table.note(&DirtyList { range: TokenRange::ALL, span, keys: keys.iter().map(dirty).collect(), marked: false });
}

fn ask(table: &DirtyTable, span: Span) -> Answer {
    let answer = table.answer(DirtyQuery { id: 0, range: TokenRange::ALL, span });
    match answer.list {
        Some(list) => Answer::Fetch(list.span, list.keys.iter().map(|dirty| dirty.key.name().into_owned()).collect()),
        None if answer.pending => Answer::Wait,
        None => Answer::Scan,
    }
}

/// A map whose only home is not current.
fn map_with_limit(dirty_limit: u64) -> ClusterMap {
    let partition = Partition { range: TokenRange::ALL, homes: vec![NodeId::default()], ..Partition::default() };
    let settings = Settings { dirty_limit, ..Settings::default() };
    ClusterMap { partitions: vec![partition], settings, ..ClusterMap::default() }
}

#[test]
fn a_key_has_one_entry_at_its_latest_write() {
    let mut table = DirtyTable::default();
    note(&mut table, span(0, 2), &[("a", 1), ("b", 2)]);
    note(&mut table, span(2, 3), &[("a", 3)]);
    note(&mut table, span(0, 2), &[("a", 1), ("b", 2)]);
    assert_eq!(table.entries(), 2);
    assert_eq!(ask(&table, span(0, 9)), Answer::Fetch(span(0, 3), vec!["b".into(), "a".into()]));
    assert_eq!(ask(&table, span(3, 9)), Answer::Wait);
}

#[test]
fn a_lost_shipment_marks_the_range() {
    let mut table = DirtyTable::default();
    note(&mut table, span(0, 1), &[("a", 1)]);
    note(&mut table, span(5, 6), &[("b", 6)]);
    assert_eq!(ask(&table, span(0, 6)), Answer::Scan);
    assert_eq!(ask(&table, span(5, 6)), Answer::Fetch(span(5, 6), vec!["b".into()]));
    let has_key: Vec<bool> = table.oldest(9).iter().map(|(_, _, key)| key.is_some()).collect();
    assert_eq!(has_key, [false, true]);
}

#[test]
fn past_its_limit_the_table_marks_and_once_all_homes_are_current_it_empties() {
    let mut table = DirtyTable::default();
    note(&mut table, span(0, 3), &[("a", 1), ("b", 2), ("c", 3)]);
    table.fit_to(&map_with_limit(3));
    assert_eq!(table.entries(), 3);

    let mut map = map_with_limit(2);
    table.fit_to(&map);
    assert_eq!(table.entries(), 1);
    assert_eq!(ask(&table, span(0, 3)), Answer::Scan);

    map.partitions[0].read = map.partitions[0].homes.clone();
    table.fit_to(&map);
    assert_eq!(table.entries(), 0);
}

#[test]
fn a_snapshot_keeps_keys_spans_and_marks() {
    let mut state = State::default();
    note(&mut state.dirty, span(0, 1), &[("a", 1)]);
    note(&mut state.dirty, span(5, 9), &[("b", 6), ("c", 7)]);
    assert_eq!(State::from_image(state.image()), state);
}
