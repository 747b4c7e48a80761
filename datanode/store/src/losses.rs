//! Lost values, as `docs/storage.md` describes them. A record whose value cannot be read keeps its head, and is marked
//! as lost until the value is given back or the record goes.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError, RwLock};

use ebb_common::{Key, LostValue, Version, Write};
use ebb_disk::DiskError;
use ebb_replication::{LossChange, Operation};
use rustc_hash::FxHashMap;

use crate::layout::{Entry, Head};
use crate::transaction::Transaction;
use crate::{Result, Store, damaged};

/// A store with more lost values than this counts as damaged as a whole.
const MOST_LOST: usize = 500_000;

/// What the store keeps in memory about its lost values. It changes only under the lock of the writers.
pub(crate) struct Losses {
    /// The version of each record that is marked as lost.
    marked: RwLock<FxHashMap<Key, Version>>,
    /// The changes that have not been taken yet, oldest first.
    journal: Mutex<Vec<LossChange>>,
    /// How many values have been given back since the store was opened.
    healed: AtomicU64,
}

impl Losses {
    pub fn new(marked: &[(Key, Version)]) -> Losses {
        let marked = RwLock::new(marked.iter().cloned().collect());
        Losses { marked, journal: Mutex::default(), healed: AtomicU64::new(0) }
    }

    /// The version of the key's record, if its value is lost.
    pub fn version_of(&self, key: &Key) -> Option<Version> {
        self.marked.read().unwrap_or_else(PoisonError::into_inner).get(key).copied()
    }

    /// The keys of the records that are marked as lost, in no order.
    pub fn keys(&self) -> Vec<Key> {
        self.marked.read().unwrap_or_else(PoisonError::into_inner).keys().cloned().collect()
    }

    fn is_empty(&self) -> bool {
        self.marked.read().unwrap_or_else(PoisonError::into_inner).is_empty()
    }

    pub fn are_too_many(&self) -> bool {
        self.marked.read().unwrap_or_else(PoisonError::into_inner).len() > MOST_LOST
    }

    /// Takes in the changes of a transaction that has been written.
    pub fn apply(&self, changes: Vec<LossChange>) {
        let mut marked = self.marked.write().unwrap_or_else(PoisonError::into_inner);
        for change in &changes {
            match change {
                LossChange::Lost(key, version) => marked.insert(key.clone(), *version),
                LossChange::Gone(key, _) => marked.remove(key),
                LossChange::Healed(key, _) => {
                    self.healed.fetch_add(1, Ordering::SeqCst);
                    marked.remove(key)
                }
            };
        }
        self.journal().extend(changes);
    }

    fn healed(&self) -> u64 {
        self.healed.load(Ordering::SeqCst)
    }

    fn journal(&self) -> MutexGuard<'_, Vec<LossChange>> {
        self.journal.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// A record as a read has found it.
pub(crate) enum Record {
    /// A sound value, or a tombstone. A tombstone is never lost, since its head says all of it.
    Whole(Write),
    Lost(LostValue),
}

impl Record {
    pub fn version(&self) -> Version {
        match self {
            Record::Whole(write) => write.version,
            Record::Lost(lost) => lost.version,
        }
    }
}

/// The outcome of one try at reading a record.
enum Attempt {
    Read(Record),
    Unreadable { cause: String },
}

/// What has come of reading a lost value again.
#[derive(PartialEq, Eq)]
pub(crate) enum Reread {
    /// The bytes are sound, and the record has them back.
    Sound,
    /// The bytes are wrong or gone.
    Bad,
    /// The device has refused the read, which says nothing about the bytes.
    Refused,
}

impl Store {
    /// Whether any record is marked as lost. It never waits for the disk.
    pub fn has_lost_values(&self) -> bool {
        !self.losses.is_empty()
    }

    /// Takes the changes to the set of lost values since the last call, oldest first. It never waits for the disk.
    pub fn take_loss_changes(&self) -> Vec<LossChange> {
        std::mem::take(&mut self.losses.journal())
    }

    /// Reads the key's record with care, after a quicker read has failed, and marks it as lost if its value is bad.
    ///
    /// The quicker read may have failed only because a write replaced the record and its file meanwhile.
    pub(crate) fn examine(&self, key: &Key) -> Result<Option<Record>> {
        // A bad sector can take many seconds to fail, so the writers are not held off for this read.
        let healed_before = self.losses.healed();
        let Some(tried) = self.head(key)? else { return Ok(None) };
        let mut cause = match self.attempt(key, &tried)? {
            Attempt::Read(record) => return Ok(Some(record)),
            Attempt::Unreadable { cause } => cause,
        };

        let mut transaction = Transaction::new(self);
        let Some(head) = transaction.head(key)? else { return Ok(None) };
        let may_have_changed = head != tried || self.losses.healed() != healed_before;
        if may_have_changed {
            cause = match self.attempt(key, &head)? {
                Attempt::Read(record) => return Ok(Some(record)),
                Attempt::Unreadable { cause } => cause,
            };
        }

        // The marks take memory, so a store that is beyond mending gets no more of them.
        if !self.losses.are_too_many() {
            tracing::error!(token = %key.token(), version = %head.version, "a value is lost: {cause}");
            transaction.mark_lost(key, head.version)?;
            transaction.commit(false)?;
        }
        Ok(Some(Record::Lost(head.lost_value(key))))
    }

    /// Takes a lost value back if it can be read after all. An error of the device may pass, and no other node may have
    /// the value.
    pub(crate) fn reread_lost_value(&self, key: &Key) -> Result<Reread> {
        let write = match self.entry(key).and_then(|entry| entry.map(|entry| self.load(entry)).transpose()) {
            Ok(Some(write)) => write,
            Ok(None) | Err(DiskError::Damaged(_)) => return Ok(Reread::Bad),
            Err(_) => return Ok(Reread::Refused),
        };
        let mut transaction = Transaction::new(self);
        transaction.add(Operation::Mend(write))?;
        transaction.commit(false)?;
        Ok(Reread::Sound)
    }

    /// The key's record, if that can be told from its head without reading a value.
    pub(crate) fn record_by_head(&self, key: &Key, head: &Head) -> Option<Record> {
        if head.is_tombstone() {
            return Some(Record::Whole(Write { key: key.clone(), version: head.version, value: None }));
        }
        let is_lost = self.losses.version_of(key) == Some(head.version);
        is_lost.then(|| Record::Lost(head.lost_value(key)))
    }

    /// Loads the write that `head` stands for. It fails as damaged if `entry` holds anything else.
    pub(crate) fn load_as(&self, head: &Head, entry: Option<Entry>) -> Result<Write> {
        let write = self.load(entry.ok_or_else(|| damaged("a record is missing"))?)?;
        if Head::of(&write) != *head {
            return Err(damaged("a record differs from its head"));
        }
        Ok(write)
    }

    fn attempt(&self, key: &Key, head: &Head) -> Result<Attempt> {
        if let Some(record) = self.record_by_head(key, head) {
            return Ok(Attempt::Read(record));
        }
        match self.entry(key).and_then(|entry| self.load_as(head, entry)) {
            Ok(write) => Ok(Attempt::Read(Record::Whole(write))),
            Err(error) => match error.damage() {
                Some(cause) => Ok(Attempt::Unreadable { cause: cause.to_owned() }),
                None => Err(error),
            },
        }
    }
}
