//! The dirty table: the keys written while a home was absent, oldest first, one entry per key.
//!
//! For each partition the table knows the span of versions that it lists in full. It answers only
//! inside that span, so what it has lost or dropped costs a scan and never a missed write.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included};

use ebb_common::{ClusterMap, DirtyAnswer, DirtyKey, DirtyList, DirtyQuery, Key, Span, Token, TokenRange, Version};

const PAGE_KEYS: usize = 256;

#[derive(Debug, Default, PartialEq)]
pub struct DirtyTable {
    ranges: BTreeMap<TokenRange, Listing>,
    /// In all the listings.
    keys: usize,
}

#[derive(Debug, Default, PartialEq)]
struct Listing {
    span: Span,
    /// Dirty writes below the span were lost or dropped: the whole range counts as dirty.
    marked: bool,
    oldest_first: BTreeMap<Version, Key>,
    versions: HashMap<Key, Version>,
}

impl Listing {
    fn entries(&self) -> usize {
        self.versions.len() + usize::from(self.marked)
    }

    fn keys(&self, span: Span) -> impl Iterator<Item = DirtyKey> {
        let within = self.oldest_first.range((Excluded(span.after), Included(span.through.max(span.after))));
        within.map(|(&version, key)| DirtyKey { key: key.clone(), version })
    }

    fn part(&self, range: TokenRange) -> Listing {
        let mut part = Listing { span: self.span, marked: self.marked, ..Listing::default() };
        self.keys(self.span).filter(|dirty| range.contains(dirty.key.token())).for_each(|dirty| part.insert(&dirty));
        part
    }

    fn insert(&mut self, dirty: &DirtyKey) {
        if !self.span.contains(dirty.version) || self.versions.get(&dirty.key).is_some_and(|&old| old >= dirty.version)
        {
            return;
        }
        let key = dirty.key.detached();
        if let Some(old) = self.versions.insert(key.clone(), dirty.version) {
            self.oldest_first.remove(&old);
        }
        self.oldest_first.insert(dirty.version, key);
    }
}

impl DirtyTable {
    /// Adds a leader's shipment. Adding one twice, or late, is harmless.
    pub(super) fn note(&mut self, list: &DirtyList) {
        let new = |marked| Listing { span: list.span, marked, ..Listing::default() };
        let listing = self.ranges.entry(list.range).or_insert_with(|| new(list.marked));
        self.keys -= listing.versions.len();
        if list.span.after > listing.span.through {
            *listing = new(true);
        }
        listing.span.through = listing.span.through.max(list.span.through);
        list.keys.iter().for_each(|dirty| listing.insert(dirty));
        self.keys += listing.versions.len();
    }

    /// Adds the lists that the map has a use for. One from before a split or a merge is dropped, which leaves a gap and so a mark.
    pub(super) fn note_all(&mut self, lists: &[DirtyList], map: &ClusterMap) {
        for list in lists {
            match map.partition(list.range).filter(|partition| !partition.is_whole()) {
                Some(partition) if partition.recovering_from_loss => {
                    self.note(&DirtyList { range: list.range, marked: true, ..DirtyList::default() })
                }
                Some(_) => self.note(list),
                None => {}
            }
        }
        self.trim(map.settings.dirty_limit);
    }

    /// Fits the table to a new map, and drops what every home has.
    pub(super) fn tidy(&mut self, map: &ClusterMap) {
        let outdated: Vec<_> = self
            .ranges
            .extract_if(.., |&range, _| map.partition(range).is_none_or(|it| it.recovering_from_loss))
            .collect();
        for (range, listing) in outdated {
            for partition in map.partitions_in(range) {
                // The halves of a split share their past. The parents of a merge have two, so it is marked.
                let is_half =
                    range.overlap(partition.range) == Some(partition.range) && !partition.recovering_from_loss;
                let marked = Listing { marked: true, ..Listing::default() };
                self.ranges.insert(partition.range, if is_half { listing.part(partition.range) } else { marked });
            }
        }
        self.ranges.retain(|&range, _| map.partition(range).is_some_and(|partition| !partition.is_whole()));
        self.keys = self.ranges.values().map(|listing| listing.versions.len()).sum();
        self.trim(map.settings.dirty_limit);
    }

    /// Past the limit, trades the longest listings for marks. It frees an eighth, so that it need not run at every shipment.
    fn trim(&mut self, limit: u64) {
        if self.keys as u64 <= limit {
            return;
        }
        let mut listings = Vec::from_iter(self.ranges.values_mut());
        listings.sort_by_key(|listing| listing.versions.len());
        while self.keys as u64 > limit - limit / 8
            && let Some(longest) = listings.pop()
        {
            self.keys -= longest.versions.len();
            let span = Span { after: longest.span.through, ..longest.span };
            *longest = Listing { span, marked: true, ..Listing::default() };
        }
    }

    pub fn answer(&self, query: DirtyQuery) -> DirtyAnswer {
        let holding = self.ranges.range(..=TokenRange { end: Token(u64::MAX), ..query.range }).next_back();
        let holding =
            holding.filter(|(range, _)| range.overlap(query.range) == Some(query.range)).map(|(_, listing)| listing);
        let Some(listing) = holding.filter(|listing| listing.span.through > query.span.after) else {
            return DirtyAnswer { query, list: None, pending: true };
        };
        let list = (listing.span.after <= query.span.after).then(|| {
            let mut span = Span { through: query.span.through.min(listing.span.through), ..query.span };
            let keys: Vec<DirtyKey> =
                listing.keys(span).filter(|dirty| query.range.contains(dirty.key.token())).take(PAGE_KEYS).collect();
            if let Some(last) = keys.get(PAGE_KEYS - 1) {
                span.through = last.version;
            }
            DirtyList { range: query.range, span, keys, marked: false }
        });
        DirtyAnswer { query, list, pending: false }
    }

    /// Keys and marks together.
    pub fn entries(&self) -> usize {
        self.ranges.values().map(Listing::entries).sum()
    }

    pub fn entries_in(&self, range: TokenRange) -> usize {
        self.ranges.get(&range).map_or(0, Listing::entries)
    }

    /// The first `limit` entries by version. One without a key marks its whole range.
    pub fn oldest(&self, limit: usize) -> Vec<(Version, TokenRange, Option<&Key>)> {
        let mut entries = Vec::new();
        for (&range, listing) in &self.ranges {
            entries.extend(listing.marked.then_some((listing.span.after, range, None)));
            entries.extend(listing.oldest_first.iter().take(limit).map(|(&version, key)| (version, range, Some(key))));
        }
        entries.sort_unstable();
        entries.truncate(limit);
        entries
    }

    pub(super) fn lists(&self) -> impl Iterator<Item = DirtyList> {
        self.ranges.iter().map(|(&range, listing)| DirtyList {
            range,
            span: listing.span,
            keys: listing.keys(listing.span).collect(),
            marked: listing.marked,
        })
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::{Partition, Settings};

    use super::*;
    use crate::state::State;

    fn span(after: u64, through: u64) -> Span {
        Span { after: Version::new(1, after), through: Version::new(1, through) }
    }

    fn note(table: &mut DirtyTable, span: Span, keys: &[(&str, u64)]) {
        let dirty =
            |&(name, sequence)| DirtyKey { key: Key::new("b", name).unwrap(), version: Version::new(1, sequence) };
        table.note(&DirtyList { range: TokenRange::ALL, span, keys: keys.iter().map(dirty).collect(), marked: false });
    }

    fn ask(table: &DirtyTable, span: Span) -> Result<(Span, Vec<String>), &'static str> {
        let answer = table.answer(DirtyQuery { id: 0, range: TokenRange::ALL, span });
        let list = answer.list.ok_or(if answer.pending { "wait" } else { "scan" })?;
        Ok((list.span, list.keys.iter().map(|dirty| dirty.key.name().into_owned()).collect()))
    }

    fn map(dirty_limit: u64, homes_current: bool) -> ClusterMap {
        let homes = vec![Default::default()];
        let read = if homes_current { homes.clone() } else { Vec::new() };
        let partitions = vec![Partition { range: TokenRange::ALL, homes, read, ..Partition::default() }];
        ClusterMap { partitions, settings: Settings { dirty_limit, ..Settings::default() }, ..ClusterMap::default() }
    }

    #[test]
    fn a_key_has_one_entry_at_its_latest_write() {
        let mut table = DirtyTable::default();
        note(&mut table, span(0, 2), &[("a", 1), ("b", 2)]);
        note(&mut table, span(2, 3), &[("a", 3)]);
        note(&mut table, span(0, 2), &[("a", 1), ("b", 2)]);
        assert_eq!(table.entries(), 2);
        assert_eq!(ask(&table, span(0, 9)), Ok((span(0, 3), vec!["b".into(), "a".into()])));
        assert_eq!(ask(&table, span(3, 9)), Err("wait"));
    }

    #[test]
    fn a_lost_shipment_marks_the_range() {
        let mut table = DirtyTable::default();
        note(&mut table, span(0, 1), &[("a", 1)]);
        note(&mut table, span(5, 6), &[("b", 6)]);
        assert_eq!(ask(&table, span(0, 6)), Err("scan"));
        assert_eq!(ask(&table, span(5, 6)), Ok((span(5, 6), vec!["b".into()])));
        assert_eq!(table.oldest(9).iter().map(|entry| entry.2.is_some()).collect::<Vec<_>>(), [false, true]);
    }

    #[test]
    fn past_its_limit_the_table_marks_and_once_all_homes_are_current_it_empties() {
        let mut table = DirtyTable::default();
        note(&mut table, span(0, 3), &[("a", 1), ("b", 2), ("c", 3)]);
        table.tidy(&map(3, false));
        assert_eq!(table.entries(), 3);
        table.tidy(&map(2, false));
        assert_eq!((table.entries(), ask(&table, span(0, 3))), (1, Err("scan")));
        table.tidy(&map(2, true));
        assert_eq!(table.entries(), 0);
    }

    #[test]
    fn a_snapshot_keeps_keys_spans_and_marks() {
        let mut state = State::default();
        note(&mut state.dirty, span(0, 1), &[("a", 1)]);
        note(&mut state.dirty, span(5, 9), &[("b", 6), ("c", 7)]);
        assert_eq!(State::from_image(state.image()), state);
    }
}
