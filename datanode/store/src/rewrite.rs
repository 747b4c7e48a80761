//! Mends a damaged family by filling a fresh edition of it, while the store goes on serving. See "Mending a family" in
//! `docs/storage.md`.
//!
//! From the moment that the fresh edition exists, every transaction writes to both. Each step of the rewrite holds the
//! writers' lock from its first read to its write. So no step undoes a write, and after the last the edition is whole.

use std::sync::atomic::Ordering;
use std::sync::{MutexGuard, PoisonError};

use ebb_common::{Key, TokenRange, Write};
use ebb_disk::DiskError;
use prost::Message;
use rocksdb::WriteBatch;

use crate::families::Health;
use crate::layout::{Entry, Family, Head, HeadAndFile, meta, record_key};
use crate::losses::Reread;
use crate::snapshot::{Run, Snapshot};
use crate::transaction::Transaction;
use crate::{Result, Store};

/// A step copies at most this many keys, or about this many bytes, since writes wait meanwhile.
const STEP_KEYS: usize = 512;
const STEP_BYTES: u64 = 1 << 20;

/// How far the rewrite of one family has come.
#[derive(Clone, Message)]
pub(crate) struct Place {
    /// The last key that has been copied, if any has.
    #[prost(message, optional, tag = "1")]
    after: Option<Key>,
    /// The keys come from the index, in path order. Otherwise they come in token order.
    #[prost(bool, tag = "2")]
    is_by_path: bool,
    /// All of the index has been copied, and the keys come from `tombstones`, in token order.
    #[prost(bool, tag = "3")]
    is_past_the_index: bool,
}

/// The place of each family's rewrite, in the order of [`Family::ALL`]. It means nothing without a fresh edition.
pub(crate) type Places = [Place; Family::ALL.len()];

impl Store {
    /// Whether a family has damage that [`Store::mend`] has yet to mend. It never waits for the disk.
    pub fn is_mending(&self) -> bool {
        self.next_to_mend().is_some()
    }

    /// Whether [`Store::mend`] has work that will end by itself. That is not so while all that is left of it waits for
    /// a value that may be in no other copy. It never waits for the disk.
    pub fn is_rewriting(&self) -> bool {
        match self.next_to_mend() {
            Some(Family::Records) => !self.rewrite_awaits_healing.load(Ordering::Relaxed),
            other => other.is_some(),
        }
    }

    /// How many families have been mended since the store was opened.
    pub fn mended_families(&self) -> u64 {
        self.families.switches()
    }

    /// Does one step of mending, if there is any to do. Writes wait during a step, so pause between two.
    ///
    /// If mending turns out to be impossible, that is no error: the store then has [damage](Store::damage).
    pub fn mend(&self) -> Result<()> {
        let mut places = self.places();
        let Some(family) = self.next_to_mend() else { return Ok(()) };
        let place = &mut places[family as usize];

        let has_begun = self.families.fresh(&self.db, family)?.is_some();
        let free = self.db.maintain()?;
        if free.is_spent || (!has_begun && free.bytes < self.bytes_on_disk(family)?) {
            return self.give_up(family, "the disk has no room to rewrite it");
        }

        if !has_begun {
            return self.begin(family, place);
        }
        self.copy_next(family, place)
    }

    pub(crate) fn next_to_mend(&self) -> Option<Family> {
        if self.damage().is_some() {
            return None;
        }
        Family::MENDABLE.into_iter().find(|&family| self.families.health(family) != Health::Sound)
    }

    fn places(&self) -> MutexGuard<'_, Places> {
        self.places.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn bytes_on_disk(&self, family: Family) -> Result<u64> {
        let live = self.family(family)?;
        let mut bytes = 0;
        for property in ["rocksdb.live-sst-files-size", "rocksdb.live-blob-file-size"] {
            bytes += self.db.property_int_value_cf(&live, property)?.unwrap_or(0);
        }
        Ok(bytes)
    }

    fn begin(&self, family: Family, place: &mut Place) -> Result<()> {
        let _writing = self.writing();
        // The place of an earlier rewrite must be gone for good before there is an edition that it could be taken for.
        let mut batch = WriteBatch::default();
        batch.delete(place_key(family));
        self.db.write(batch, true)?;
        *place = Place::default();
        self.families.add_fresh(&self.db, family)
    }

    fn copy_next(&self, family: Family, place: &mut Place) -> Result<()> {
        let mut transaction = Transaction::new(self);
        let snapshot = self.snapshot()?;
        let run = match next_run(&snapshot, family, place) {
            Ok(run) => run,
            Err(error) => {
                drop(transaction);
                let Some(cause) = error.damage() else { return Err(error) };
                return self.change_guide(family, place, cause);
            }
        };

        copy(&snapshot, &run, family, &mut transaction)?;
        let next = match run.stopped_at {
            Some(last) => Place { after: Some(last), ..*place },
            None if place.is_by_path && !place.is_past_the_index => {
                Place { after: None, is_by_path: true, is_past_the_index: true }
            }
            None => {
                transaction.commit(false)?;
                if family == Family::Records {
                    self.rescue_lost_values()?;
                }
                self.db.write(WriteBatch::default(), true)?;
                // The old edition's files are deleted when its last handle goes, which must not hold up the writers.
                let _old = self.family(family)?;
                return self.finish(family);
            }
        };
        transaction.put(Family::Meta, &place_key(family), &next)?;
        transaction.commit(false)?;
        *place = next;
        Ok(())
    }

    /// Called when the keys cannot be read in the order of `place`. Only `heads` can be filled in the other order.
    fn change_guide(&self, family: Family, place: &mut Place, cause: &str) -> Result<()> {
        // The other families are guided by `heads`, so they go on once that is mended.
        if family != Family::Heads && self.families.health(Family::Heads) != Health::Sound {
            return Ok(());
        }

        if family != Family::Heads || place.is_by_path {
            return self.give_up(family, &format!("no family can tell all the keys: {cause}"));
        }
        *place = Place { is_by_path: true, ..Place::default() };
        Ok(())
    }

    /// Takes back the lost values that the old edition of `records` turns out to have, since it is about to be dropped.
    /// This fails for as long as that edition may hold the last good bytes of a value.
    fn rescue_lost_values(&self) -> Result<()> {
        for key in self.losses.keys() {
            if self.reread_lost_value(&key)? == Reread::Refused {
                self.rewrite_awaits_healing.store(true, Ordering::Relaxed);
                let reason = "the old records are kept until a value that the disk refuses to read is healed";
                return Err(DiskError::Failed(reason.to_owned()));
            }
        }
        self.rewrite_awaits_healing.store(false, Ordering::Relaxed);
        Ok(())
    }

    fn finish(&self, family: Family) -> Result<()> {
        let _writing = self.writing();
        self.families.switch(&self.db, family)?;
        tracing::info!("the column family {} is mended", family.name());
        Ok(())
    }

    fn give_up(&self, family: Family, reason: &str) -> Result<()> {
        self.condemn(&format!("the column family {} has damage, and {reason}", family.name()));
        let _writing = self.writing();
        self.families.drop_fresh(&self.db, family)
    }
}

fn place_key(family: Family) -> Vec<u8> {
    meta::key(meta::REWRITE, family as u64)
}

/// Ends a run once it is as much as one step should copy to `family`.
pub(crate) fn one_step(family: Family) -> impl FnMut(&Key, &Head) -> bool {
    let mut keys = 0;
    let mut bytes = 0;
    move |key, head| {
        let copies_the_value = family == Family::Records && !head.is_large();
        keys += 1;
        bytes += if copies_the_value { head.bytes(key) } else { (key.path().len() + head.label.len()) as u64 };
        keys >= STEP_KEYS || bytes >= STEP_BYTES
    }
}

fn next_run(snapshot: &Snapshot<'_>, family: Family, place: &Place) -> Result<Run> {
    // Counts of reads are only hints, so they start over.
    if family == Family::Heat {
        return Ok(Run::default());
    }
    if place.is_past_the_index {
        return snapshot.run_of_tombstones(place.after.as_ref(), one_step(family));
    }
    if place.is_by_path {
        return snapshot.run_by_path(place.after.as_ref(), one_step(family));
    }
    snapshot.run_by_token(TokenRange::ALL, place.after.as_ref(), one_step(family))
}

/// Writes what `family` holds for the keys of the run to its fresh edition.
fn copy(snapshot: &Snapshot<'_>, run: &Run, family: Family, transaction: &mut Transaction<'_>) -> Result<()> {
    if family == Family::Records {
        return copy_records(snapshot, run, transaction);
    }
    for (key, head) in &run.heads {
        match family {
            Family::Index if head.is_live() => transaction.put_fresh(family, key.path(), head)?,
            Family::Heads => transaction.put_fresh(family, &record_key(key), &head_and_file(snapshot, key, head)?)?,
            Family::Tombstones if head.is_tombstone() => {
                transaction.put_fresh(family, &record_key(key), &head.version)?;
            }
            _ => {}
        }
    }
    Ok(())
}

pub(crate) fn head_and_file(snapshot: &Snapshot<'_>, key: &Key, head: &Head) -> Result<HeadAndFile> {
    let file = if head.is_large() { snapshot.file_of(key)? } else { None };
    Ok(HeadAndFile::new(head, file))
}

/// The heads say which records there are. One whose entry cannot be read at its head's version has lost its value.
fn copy_records(snapshot: &Snapshot<'_>, run: &Run, transaction: &mut Transaction<'_>) -> Result<()> {
    let mut entries = snapshot.entries_of(run);
    for (key, head) in &run.heads {
        let entry = if head.is_tombstone() {
            Entry::new(Write { key: key.clone(), version: head.version, value: None }, None)
        } else {
            match entries.entry(key) {
                Ok(Some(entry)) if entry.version == head.version => entry,
                Err(error) if error.damage().is_none() => return Err(error),
                Ok(_) | Err(_) => {
                    transaction.mark_lost(key, head.version)?;
                    Entry::placeholder(key.clone(), head.version)
                }
            }
        };
        transaction.put_fresh(Family::Records, &record_key(key), &entry)?;
    }
    Ok(())
}
