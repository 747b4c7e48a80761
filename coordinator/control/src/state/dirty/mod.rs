//! The dirty table: the keys written while a home was absent or catching up, oldest first, one entry per key.
//!
//! Each partition's leader ships its dirty keys here, and a home that comes back asks which keys it has
//! missed. For each partition the table knows the span of versions that it lists in full. It answers only
//! inside that span, so what it has lost or dropped costs a scan and never a missed write.
//!
//! See "Catch-up" in `docs/protocol.md`.

mod listing;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ebb_common::{ClusterMap, DirtyAnswer, DirtyKey, DirtyList, DirtyQuery, Key, Span, Token, TokenRange, Version};
use listing::Listing;

/// The most keys in one answer.
const PAGE_KEYS: usize = 256;

/// The dirty keys of every partition that has a home which is not current.
///
/// An entry is a key or a *mark*. A mark stands for keys that are not listed, and makes its whole
/// partition count as dirty.
#[derive(Debug, Default, PartialEq)]
pub struct DirtyTable {
    /// A partition's listing goes once all its homes are current.
    listings: BTreeMap<TokenRange, Listing>,
    /// The number of keys in all the listings, which the setting `dirty_limit` bounds.
    key_count: usize,
}

impl DirtyTable {
    /// Adds one list of dirty keys. Adding one twice, or late, is harmless.
    pub(super) fn note(&mut self, list: &DirtyList) {
        let listing = self.listings.entry(list.range).or_insert_with(|| Listing::new(list.span, list.marked));
        self.key_count -= listing.key_count();
        listing.add(list);
        self.key_count += listing.key_count();
    }

    /// Adds those of the shipped lists that the map has a use for.
    pub(super) fn note_all(&mut self, lists: &[DirtyList], map: &ClusterMap) {
        for list in lists {
            // A list from before a split or a merge is dropped. That leaves a gap, and so leads to a mark.
            let Some(partition) = map.partition(list.range) else { continue };

            if partition.all_homes_are_current() {
                continue;
            }
            if partition.recovering_from_loss {
                // No list can say what a home lacks during the recovery from a loss.
                self.note(&DirtyList { range: list.range, marked: true, ..DirtyList::default() });
            } else {
                self.note(list);
            }
        }
        self.trim(map.settings.dirty_limit);
    }

    /// Fits the table to a new map, and drops what every home has.
    pub(super) fn fit_to(&mut self, map: &ClusterMap) {
        self.replace_outdated_listings(map);
        self.listings
            .retain(|&range, _| map.partition(range).is_some_and(|partition| !partition.all_homes_are_current()));
        self.key_count = self.listings.values().map(Listing::key_count).sum();
        self.trim(map.settings.dirty_limit);
    }

    /// Replaces the listings of partitions that have split or merged, or that are recovering from a loss.
    fn replace_outdated_listings(&mut self, map: &ClusterMap) {
        let is_outdated = |range: TokenRange| match map.partition(range) {
            Some(partition) => partition.recovering_from_loss,
            None => true,
        };
        let outdated: Vec<_> = self.listings.extract_if(.., |&range, _| is_outdated(range)).collect();

        for (old_range, old_listing) in outdated {
            for partition in map.partitions_in(old_range) {
                // The halves of a split share their past, so each keeps its part of the keys. The parents of a
                // merge numbered their versions separately, so the merged partition can only be marked.
                let listing = if covers(old_range, partition.range) && !partition.recovering_from_loss {
                    old_listing.narrowed_to(partition.range)
                } else {
                    Listing::only_a_mark()
                };
                self.listings.insert(partition.range, listing);
            }
        }
    }

    /// If there are more than `limit` keys, replaces the longest listings by marks.
    fn trim(&mut self, limit: u64) {
        if self.key_count as u64 <= limit {
            return;
        }

        // Going an eighth below the limit saves trimming again at every shipment.
        let target = limit - limit / 8;
        let mut shortest_first: Vec<&mut Listing> = self.listings.values_mut().collect();
        shortest_first.sort_by_key(|listing| listing.key_count());
        while self.key_count as u64 > target
            && let Some(longest) = shortest_first.pop()
        {
            self.key_count -= longest.key_count();
            longest.replace_keys_by_mark();
        }
        assert!(self.key_count as u64 <= limit, "the dirty table stays within dirty_limit");
    }

    /// Tells a home that is catching up which keys were written in a span, or else whether to wait or to scan.
    pub fn answer(&self, query: DirtyQuery) -> DirtyAnswer {
        let wait = DirtyAnswer { query, list: None, pending: true };
        let scan = DirtyAnswer { query, list: None, pending: false };

        let Some(listing) = self.listing_that_covers(query.range) else { return wait };

        // The leader has yet to ship the first of the versions that are asked for.
        if listing.span.through <= query.span.after {
            return wait;
        }

        // The first of those versions were lost or dropped, and will never be listed.
        if listing.span.after > query.span.after {
            return scan;
        }

        DirtyAnswer { query, list: Some(first_page(listing, query)), pending: false }
    }

    /// The listing of the partition that `range` is all or a part of.
    fn listing_that_covers(&self, range: TokenRange) -> Option<&Listing> {
        // Listings do not overlap, so only the last one that starts at or before the range can cover it.
        let widest_from_same_start = TokenRange { start: range.start, end: Token(u64::MAX) };
        let (&listed_range, listing) = self.listings.range(..=widest_from_same_start).next_back()?;
        covers(listed_range, range).then_some(listing)
    }

    /// The number of keys and marks in the whole table.
    pub fn entries(&self) -> usize {
        self.listings.values().map(Listing::entries).sum()
    }

    /// The number of keys and marks of the partition with exactly this range.
    pub fn entries_in(&self, range: TokenRange) -> usize {
        self.listings.get(&range).map_or(0, Listing::entries)
    }

    /// The first `limit` entries by version, each with its partition. An entry without a key is a mark.
    pub fn oldest(&self, limit: usize) -> Vec<(Version, TokenRange, Option<&Key>)> {
        let mut entries = Vec::new();
        for (&range, listing) in &self.listings {
            if listing.marked {
                entries.push((listing.span.after, range, None));
            }
            for (&version, key) in listing.oldest_first().take(limit) {
                entries.push((version, range, Some(key)));
            }
        }
        entries.sort_unstable();
        entries.truncate(limit);
        entries
    }

    /// The whole table, as lists from which [`Self::note`] builds it again.
    pub(super) fn lists(&self) -> impl Iterator<Item = DirtyList> {
        self.listings.iter().map(|(&range, listing)| DirtyList {
            range,
            span: listing.span,
            keys: listing.keys_in(listing.span).collect(),
            marked: listing.marked,
        })
    }
}

/// Whether every token of `inner` is in `outer`.
fn covers(outer: TokenRange, inner: TokenRange) -> bool {
    outer.overlap(inner) == Some(inner)
}

/// The oldest of the keys that a query asks for, with the span that they list in full.
fn first_page(listing: &Listing, query: DirtyQuery) -> DirtyList {
    let mut span = Span { after: query.span.after, through: query.span.through.min(listing.span.through) };
    let in_range = listing.keys_in(span).filter(|dirty| query.range.contains(dirty.key.token()));
    let keys: Vec<DirtyKey> = in_range.take(PAGE_KEYS).collect();

    // More keys may follow a full page, so its span ends with its last key.
    if let Some(last_of_full_page) = keys.get(PAGE_KEYS - 1) {
        span.through = last_of_full_page.version;
    }
    DirtyList { range: query.range, span, keys, marked: false }
}
