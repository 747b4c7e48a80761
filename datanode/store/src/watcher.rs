//! Lets one watcher see each record as it takes the place of another, at no cost in reads.

use bytes::Bytes;
use ebb_common::Key;

use crate::{Head, Store};

/// Is given a record's key, the label of the record before it, and its own label unless it is a tombstone.
pub(crate) type Watcher = Box<dyn Fn(&Key, &Bytes, Option<&Bytes>) + Send + Sync>;

impl Store {
    /// Has `watcher` called for each committed write that becomes a record, just before that is written. It runs on the
    /// writer's thread, so it must be quick, and must not use the store.
    pub fn watch(&mut self, watcher: impl Fn(&Key, &Bytes, Option<&Bytes>) + Send + Sync + 'static) {
        self.watcher = Some(Box::new(watcher));
    }

    pub(crate) fn tell_watcher(&self, key: &Key, old: Option<&Head>, new: &Head) {
        let Some(watcher) = &self.watcher else { return };
        let no_label = Bytes::new();
        watcher(key, old.map_or(&no_label, |old| &old.label), new.is_live().then_some(&new.label));
    }
}
