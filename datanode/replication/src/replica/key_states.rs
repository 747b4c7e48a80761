//! Finds out what a conditional write's keys hold, and keeps that up to date for as long as the write waits.
//!
//! A key that has no write in the log is looked up on the disk, once. Any later write to it passes through the log, and
//! is seen there. So however slow the disk is, and however busy the partition, the answer is still of use when it comes.

use ebb_common::{Key, Token, Version};

use super::Ledger;
use crate::context::Outputs;
use crate::{Change, Query};

/// What the leader knows about one key.
#[derive(Clone, Copy)]
pub(super) struct KeyState {
    /// The key's version, or `None` if it is absent or deleted.
    pub current: Option<Version>,
    /// The logged write that says so, or zero if the key's record does.
    pub decided_by: Version,
}

/// The states of one write's keys. They hold within one generation only.
pub(super) struct KeyStates {
    /// The written key, and the guard's if there is one. A state is `None` until the log or the disk has given it.
    keys: Vec<(Key, Option<KeyState>)>,
    /// The states take in every write up to this version.
    seen_through: Version,
    /// The id of the lookup that the disk has been given, if it has been given one.
    lookup: Option<u64>,
}

impl KeyStates {
    /// Starts from what the log says about the keys of `change`.
    pub fn new(change: &Change, ledger: &Ledger) -> KeyStates {
        let mut keys = vec![(change.key.clone(), None)];
        if let Some((guard_key, _)) = &change.guard {
            keys.push((guard_key.clone(), None));
        }
        let mut states = KeyStates { keys, seen_through: Version::ZERO, lookup: None };
        states.follow(ledger);
        states
    }

    /// Whether the log still has every write that the states have not taken in. If not, they are of no more use.
    pub fn can_follow(&self, ledger: &Ledger) -> bool {
        ledger.stable() <= self.seen_through
    }

    /// Takes in the writes that have been logged since the last call.
    pub fn follow(&mut self, ledger: &Ledger) {
        for write in ledger.log().after(self.seen_through) {
            for (key, state) in &mut self.keys {
                if *key == write.key {
                    let current = if write.value.is_some() { Some(write.version) } else { None };
                    *state = Some(KeyState { current, decided_by: write.version });
                }
            }
        }
        self.seen_through = ledger.last();
    }

    pub fn of(&self, key: &Key) -> Option<KeyState> {
        let (_, state) = self.keys.iter().find(|(known, _)| known == key)?;
        *state
    }

    /// Asks the disk for the keys whose states are unknown, unless it has been asked. All the keys have this token.
    pub fn look_up_unknown(&mut self, token: Token, out: &mut Outputs) {
        if self.lookup.is_some() {
            return;
        }

        let unknown = self.keys.iter().filter(|(_, state)| state.is_none());
        let keys: Vec<Key> = unknown.map(|(key, _)| key.clone()).collect();
        if !keys.is_empty() {
            let id = out.new_id();
            out.query(Query::Lookup { id, token, keys });
            self.lookup = Some(id);
        }
    }

    pub fn awaits_lookup(&self, id: u64) -> bool {
        self.lookup == Some(id)
    }

    /// Takes in the versions that the disk has found. A write that was logged meanwhile is newer, so its state stays.
    pub fn on_lookup(&mut self, stored: &[(Key, Option<Version>)]) {
        for (key, state) in &mut self.keys {
            if let Some(&(_, current)) = stored.iter().find(|(stored_key, _)| stored_key == key) {
                state.get_or_insert(KeyState { current, decided_by: Version::ZERO });
            }
        }
    }
}
