//! Removes tombstones a few at a time, since writes wait meanwhile. See "Purging" in `docs/protocol.md`.

use ebb_common::{Key, Version};
use ebb_replication::{Purge, Purged};

use crate::layout::{just_after, key_of_record, record_key};
use crate::markers::{Cursor, Walked};
use crate::transaction::Transaction;
use crate::{Result, Store, decode};

/// A step ends once it has looked at this many tombstones.
const TOMBSTONES_PER_STEP: usize = 1024;
/// It also ends once the [work](Cursor::work) of its cursors adds up to this. A marker costs far less than a tombstone.
const WORK_PER_STEP: usize = 16 * TOMBSTONES_PER_STEP;

impl Store {
    /// Does one step of `purges`, in their order.
    pub(crate) fn purge(&self, purges: &[Purge]) -> Result<Purged> {
        let mut step = Step { store: self, transaction: Transaction::new(self), tombstones: 0, work: 0 };
        let mut purged = Purged::default();
        for purge in purges {
            purged.stopped_at = match step.walk(purge) {
                // A tombstone that stays only takes space, until the range's next purge.
                Err(error) if error.damage().is_some() => {
                    self.note(&error);
                    None
                }
                outcome => outcome?,
            };
            if purged.stopped_at.is_some() {
                break;
            }

            purged.finished += 1;
            if step.work >= WORK_PER_STEP {
                break;
            }
        }
        step.transaction.commit(false)?;
        Ok(purged)
    }
}

/// A step that is under way.
struct Step<'a> {
    store: &'a Store,
    transaction: Transaction<'a>,
    /// How many tombstones it has looked at.
    tombstones: usize,
    /// The work of the purges that it has finished.
    work: usize,
}

impl Step<'_> {
    /// Takes a purge as far as the step allows. Returns the last key that it looked at, if the range may hold more.
    fn walk(&mut self, purge: &Purge) -> Result<Option<Key>> {
        let mut start = purge.range.start.0.to_be_bytes().to_vec();
        if let Some(after) = &purge.after {
            start = start.max(just_after(&record_key(after)));
        }
        let end = purge.range.end.0.checked_add(1).map(|past_end| past_end.to_be_bytes().to_vec());

        let mut cursor = Cursor::new(self.store, Walked::Tombstones, end)?;
        let mut next = cursor.seek(&start)?;
        while let Some(item) = next {
            let key = key_of_record(&item.key);
            let version: Version = decode(item.value)?;
            if version <= purge.floor {
                self.remove_tombstone(&key, purge.floor)?;
            }

            self.tombstones += 1;
            if self.tombstones >= TOMBSTONES_PER_STEP || self.work + cursor.work >= WORK_PER_STEP {
                return Ok(Some(key));
            }
            next = cursor.advance()?;
        }
        self.work += cursor.work;
        Ok(None)
    }

    /// The head has the last word, so that a wrong entry among the tombstones cannot cost a live record.
    fn remove_tombstone(&mut self, key: &Key, floor: Version) -> Result<()> {
        if self.transaction.head(key)?.is_some_and(|head| head.is_tombstone() && head.version <= floor) {
            self.transaction.remove(key)?;
        }
        Ok(())
    }
}
