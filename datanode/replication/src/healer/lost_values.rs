//! The healer's list of the records whose values are lost on this node. The store bounds their number.

use std::collections::BTreeMap;
use std::ops::Bound;

use ebb_common::{Key, TokenRange, Version};

/// Each record is in one of the two lists, with its version, until the store says that it is healed or gone.
#[derive(Default)]
pub(super) struct LostValues {
    /// The records whose values no other copy has sent yet.
    sought: BTreeMap<Key, Version>,
    /// The records whose values have arrived, and are on their way to the disk.
    unsaved: BTreeMap<Key, Version>,
}

impl LostValues {
    pub fn is_empty(&self) -> bool {
        self.sought.is_empty() && self.unsaved.is_empty()
    }

    pub fn add(&mut self, key: Key, version: Version) {
        self.unsaved.remove(&key);
        self.sought.insert(key, version);
    }

    pub fn remove(&mut self, key: &Key, version: Version) {
        for list in [&mut self.sought, &mut self.unsaved] {
            if list.get(key) == Some(&version) {
                list.remove(key);
            }
        }
    }

    /// Notes that another copy has sent this version of the key. Returns whether that is a value which was sought.
    pub fn note_found(&mut self, key: &Key, version: Version) -> bool {
        if self.sought.get(key) != Some(&version) {
            return false;
        }
        self.sought.remove(key);
        self.unsaved.insert(key.detached(), version);
        true
    }

    /// The records in `range` that are still sought, in order, and only those after the key `after` if it is given.
    pub fn sought(&self, range: TokenRange, after: Option<&Key>) -> impl Iterator<Item = (&Key, Version)> {
        within(&self.sought, range, after)
    }

    pub fn has_unsaved_in(&self, range: TokenRange) -> bool {
        within(&self.unsaved, range, None).next().is_some()
    }

    pub fn has_any_in(&self, range: TokenRange) -> bool {
        self.sought(range, None).next().is_some() || self.has_unsaved_in(range)
    }

    pub fn count_in(&self, range: TokenRange) -> usize {
        self.sought(range, None).count() + within(&self.unsaved, range, None).count()
    }
}

fn within<'a>(
    list: &'a BTreeMap<Key, Version>,
    range: TokenRange,
    after: Option<&Key>,
) -> impl Iterator<Item = (&'a Key, Version)> + use<'a> {
    let start = match after {
        Some(key) => Bound::Excluded(key.clone()),
        None => Bound::Included(Key::before_all_at(range.start)),
    };
    let from_start = list.range((start, Bound::Unbounded));
    from_start.take_while(move |(key, _)| key.token() <= range.end).map(|(key, &version)| (key, version))
}
