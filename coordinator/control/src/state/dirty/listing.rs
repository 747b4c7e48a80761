//! The dirty table's entries for one partition.

use std::collections::{BTreeMap, HashMap};
use std::ops::Bound::{Excluded, Included};

use ebb_common::{DirtyKey, DirtyList, Key, Span, TokenRange, Version};

/// The dirty keys of one partition, each at the version of its latest write.
#[derive(Debug, Default, PartialEq)]
pub(super) struct Listing {
    /// The versions that are listed in full. It grows upwards as the partition's leader ships more keys.
    pub span: Span,
    /// Dirty writes below the span were lost or dropped, so the whole partition counts as dirty.
    pub marked: bool,
    /// The keys in the order of their latest writes.
    by_version: BTreeMap<Version, Key>,
    /// The same entries by key, to find the one that a newer write replaces.
    by_key: HashMap<Key, Version>,
}

impl Listing {
    /// A listing that has no keys yet.
    pub fn new(span: Span, marked: bool) -> Listing {
        Listing { span, marked, ..Listing::default() }
    }

    /// A listing that knows nothing, except that the whole partition counts as dirty.
    pub fn only_a_mark() -> Listing {
        Listing { marked: true, ..Listing::default() }
    }

    pub fn key_count(&self) -> usize {
        self.by_key.len()
    }

    /// The number of keys, plus one for a mark.
    pub fn entries(&self) -> usize {
        self.key_count() + usize::from(self.marked)
    }

    pub fn oldest_first(&self) -> impl Iterator<Item = (&Version, &Key)> {
        self.by_version.iter()
    }

    /// The keys whose latest write is in `span`, oldest first.
    pub fn keys_in(&self, span: Span) -> impl Iterator<Item = DirtyKey> {
        // A span from the network may end before it starts, and `range` would panic on that.
        let through = span.through.max(span.after);
        let entries = self.by_version.range((Excluded(span.after), Included(through)));
        entries.map(|(&version, key)| DirtyKey { key: key.clone(), version })
    }

    /// The listing for a part of this one's partition.
    pub fn narrowed_to(&self, range: TokenRange) -> Listing {
        let mut part = Listing::new(self.span, self.marked);
        for dirty in self.keys_in(self.span) {
            if range.contains(dirty.key.token()) {
                part.insert(&dirty);
            }
        }
        part
    }

    /// Adds the keys that the partition's leader has shipped.
    pub fn add(&mut self, list: &DirtyList) {
        // After a lost shipment only the new span is listed in full, and a mark stands for all before it.
        let leaves_a_gap = list.span.after > self.span.through;
        if leaves_a_gap {
            *self = Listing::new(list.span, true);
        }
        self.span.through = self.span.through.max(list.span.through);
        for dirty in &list.keys {
            self.insert(dirty);
        }
    }

    /// Drops every key and sets the mark. Writes that are shipped later are listed again.
    pub fn replace_keys_by_mark(&mut self) {
        let empty_span = Span { after: self.span.through, through: self.span.through };
        *self = Listing::new(empty_span, true);
    }

    fn insert(&mut self, dirty: &DirtyKey) {
        if !self.span.contains(dirty.version) {
            return;
        }
        let is_known = self.by_key.get(&dirty.key).is_some_and(|&listed| listed >= dirty.version);
        if is_known {
            return;
        }

        // A key that shared its buffer would keep the whole shipment in memory.
        let key = dirty.key.detached();
        if let Some(replaced) = self.by_key.insert(key.clone(), dirty.version) {
            self.by_version.remove(&replaced);
        }
        self.by_version.insert(dirty.version, key);
    }
}
