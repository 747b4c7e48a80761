//! Turns operations into one atomic RocksDB write, which keeps the records, their index, the tombstones, the counts of
//! bytes and the files of large values in step with each other.
//!
//! The log entry and the record of one write share the file of its value. The file becomes obsolete when the last of
//! the two goes.

use std::collections::{BTreeMap, HashMap};
use std::sync::MutexGuard;

use bytes::Bytes;
use ebb_common::{Key, LostValue, ReplicaState, Token, Version, Write};
use ebb_replication::{LossChange, Operation};
use prost::Message;
use rocksdb::WriteBatch;
use rustc_hash::FxHashMap;

use crate::layout::{Entry, Family, Head, HeadAndFile, log_key, meta, record_key};
use crate::values::FILE_BYTES;
use crate::{Result, Store};

/// What the writers keep in memory about the files of large values.
pub(crate) struct FilesInUse {
    /// The number that the next file gets.
    next: u64,
    /// The log entries that name a file, by their place in the log.
    logged: FxHashMap<(Token, Version), LoggedFile>,
}

struct LoggedFile {
    key: Key,
    file: u64,
}

impl FilesInUse {
    pub fn new(next: u64) -> FilesInUse {
        FilesInUse { next, logged: FxHashMap::default() }
    }

    pub fn add_logged(&mut self, key: &Key, version: Version, file: u64) {
        self.logged.insert((key.token(), version), LoggedFile { key: key.detached(), file });
    }

    /// The file of this write, if the write is in the log and has one.
    fn logged_file(&self, key: &Key, version: Version) -> Option<u64> {
        let logged = self.logged.get(&(key.token(), version))?;
        (logged.key == *key).then_some(logged.file)
    }
}

/// One atomic RocksDB write in the making. No other can begin while it exists.
pub(crate) struct Transaction<'a> {
    store: &'a Store,
    batch: WriteBatch,
    /// The heads that it has changed, which the database does not show yet. `None` is a record that it has removed.
    heads: HashMap<Key, Option<Head>>,
    /// The marks that it has changed, each with the lost version, or with `None` if it has removed the mark.
    marks: HashMap<Key, Option<Version>>,
    /// The same changes in order, for the journal.
    loss_changes: Vec<LossChange>,
    /// The last state of each range, or `None` to forget it. A range's state may change with every batch, so it is
    /// encoded only once, at the end.
    states: BTreeMap<Token, Option<ReplicaState>>,
    /// The new count of bytes of each cell that it has changed.
    cell_bytes: BTreeMap<usize, u64>,
    /// The files of the large records that it has made. One that was made without its value has none.
    record_files: HashMap<Key, Option<u64>>,
    /// The files to write before the batch, with their contents.
    new_files: Vec<(u64, Bytes)>,
    /// The files whose last entry it has removed.
    obsolete_files: Vec<u64>,
    /// Reused for each encoding.
    buffer: Vec<u8>,
    files: MutexGuard<'a, FilesInUse>,
}

impl<'a> Transaction<'a> {
    pub fn new(store: &'a Store) -> Self {
        Transaction {
            store,
            batch: WriteBatch::default(),
            heads: HashMap::new(),
            marks: HashMap::new(),
            loss_changes: Vec::new(),
            states: BTreeMap::new(),
            cell_bytes: BTreeMap::new(),
            record_files: HashMap::new(),
            new_files: Vec::new(),
            obsolete_files: Vec::new(),
            buffer: Vec::new(),
            files: store.writing(),
        }
    }

    pub fn add(&mut self, operation: Operation) -> Result<()> {
        match operation {
            Operation::SaveMap(map) => self.put(Family::Meta, &[meta::MAP], &*map)?,
            Operation::SaveSeal(below) => self.put(Family::Meta, &[meta::SEAL], &below)?,
            Operation::SaveState(state) => {
                self.states.insert(state.range.start, Some(state));
            }
            Operation::ForgetState(start) => {
                self.states.insert(start, None);
            }
            Operation::Log(write) => self.log(write)?,
            Operation::Unlog(token, version) => self.unlog(token, version)?,
            Operation::Store(write) => self.store_if_newer(write)?,
            Operation::StoreLost(lost) => self.store_lost(lost)?,
            Operation::Mend(write) => self.mend(write)?,
        }
        Ok(())
    }

    /// The head of the key's record, with this transaction's changes.
    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        match self.heads.get(key) {
            Some(changed) => Ok(changed.clone()),
            None => self.store.head(key),
        }
    }

    /// Removes every trace of the key's record.
    pub fn remove(&mut self, key: &Key) -> Result<()> {
        let old = self.head(key)?;
        self.release_record_file(key, old.as_ref())?;
        self.unmark(key, LossChange::Gone)?;
        self.delete(Family::Records, &record_key(key))?;
        self.delete(Family::Heads, &record_key(key))?;

        let has_heat = self.store.heat(key)?.last_read_ms > 0;
        if has_heat {
            self.delete(Family::Heat, key.path())?;
        }
        let was_live = old.as_ref().is_some_and(Head::is_live);
        if was_live {
            self.delete(Family::Index, key.path())?;
        } else {
            self.delete(Family::Tombstones, &record_key(key))?;
        }

        self.replace_head(key.clone(), old.as_ref(), None);
        Ok(())
    }

    /// Marks the key's record, which has this version, as lost. Its bytes stay until the record is replaced.
    pub fn mark_lost(&mut self, key: &Key, version: Version) -> Result<()> {
        if self.lost_version(key) == Some(version) {
            return Ok(());
        }
        self.marks.insert(key.clone(), Some(version));
        self.loss_changes.push(LossChange::Lost(key.detached(), version));
        self.put(Family::Meta, &meta::lost_key(key), &version)
    }

    /// Writes it all. With `sync`, it and every earlier write are durable when this returns.
    pub fn commit(mut self, sync: bool) -> Result<()> {
        for (start, state) in std::mem::take(&mut self.states) {
            let key = meta::key(meta::STATE, start.0);
            match state {
                Some(state) => self.put(Family::Meta, &key, &state)?,
                None => self.delete(Family::Meta, &key)?,
            }
        }

        let cell_bytes = std::mem::take(&mut self.cell_bytes);
        for (&cell, &bytes) in &cell_bytes {
            let key = meta::key(meta::CELL_BYTES, Token::first_of_cell(cell).0);
            match bytes {
                0 => self.delete(Family::Meta, &key)?,
                _ => self.put(Family::Meta, &key, &bytes)?,
            }
        }

        let obsolete_files = std::mem::take(&mut self.obsolete_files);
        for &file in &obsolete_files {
            self.put(Family::Meta, &meta::key(meta::OBSOLETE_FILE, file), &())?;
        }

        // A file is durable before any entry names it.
        if let Some(&(last, _)) = self.new_files.last() {
            self.store.values.write(&self.new_files)?;
            self.put(Family::Meta, &[meta::NEXT_FILE], &(last + 1))?;
        }

        self.store.db.write(self.batch, sync)?;

        // What the store keeps in memory changes only once the write has succeeded.
        self.store.obsolete_files().extend(obsolete_files);
        if !self.loss_changes.is_empty() {
            self.store.losses.apply(self.loss_changes);
            if self.store.losses.are_too_many() {
                self.store.condemn("too many of its values are lost");
            }
        }
        let mut byte_counts = self.store.byte_counts();
        for (cell, bytes) in cell_bytes {
            byte_counts.set(cell, bytes);
        }
        Ok(())
    }

    fn log(&mut self, write: Write) -> Result<()> {
        let token = write.key.token();
        let file = self.new_file(&write);
        // The write replaces any other at its place in the log.
        self.release_logged_file(token, write.version)?;
        if let Some(file) = file {
            self.files.add_logged(&write.key, write.version, file);
        }
        let key = log_key(token, write.version);
        self.put(Family::Log, key.as_flattened(), &Entry::new(write, file))
    }

    fn unlog(&mut self, token: Token, version: Version) -> Result<()> {
        self.release_logged_file(token, version)?;
        self.delete(Family::Log, log_key(token, version).as_flattened())
    }

    fn store_if_newer(&mut self, write: Write) -> Result<()> {
        let old = self.head(&write.key)?;
        if old.as_ref().is_some_and(|old| old.version >= write.version) {
            return self.mend(write);
        }
        self.unmark(&write.key, LossChange::Gone)?;
        self.store_write(write, old)
    }

    fn mend(&mut self, write: Write) -> Result<()> {
        if self.lost_version(&write.key) != Some(write.version) {
            return Ok(());
        }
        // A log entry of the same write shares the bad file, so it gets the new one too.
        if self.files.logged_file(&write.key, write.version).is_some() {
            self.log(write.clone())?;
        }
        self.unmark(&write.key, LossChange::Healed)?;
        let old = self.head(&write.key)?;
        self.store_write(write, old)
    }

    fn store_lost(&mut self, lost: LostValue) -> Result<()> {
        let LostValue { key, version, size, label } = lost;
        let old = self.head(&key)?;
        if old.as_ref().is_some_and(|old| old.version >= version) {
            return Ok(());
        }
        self.unmark(&key, LossChange::Gone)?;
        self.mark_lost(&key, version)?;
        self.replace_record(Entry::placeholder(key, version), old, Head { version, size: Some(size), label })
    }

    /// Makes the write the record of its key, in place of the one with the head `old`.
    fn store_write(&mut self, write: Write, old: Option<Head>) -> Result<()> {
        // A write that came by catch-up was never logged, so it has no file yet.
        let file = self.files.logged_file(&write.key, write.version).or_else(|| self.new_file(&write));
        let new = Head::of(&write);
        self.replace_record(Entry::new(write, file), old, new)
    }

    fn replace_record(&mut self, entry: Entry, old: Option<Head>, new: Head) -> Result<()> {
        let key = entry.key.clone();
        self.store.tell_watcher(&key, old.as_ref(), &new);
        self.release_record_file(&key, old.as_ref())?;
        if new.is_large() {
            self.record_files.insert(key.clone(), entry.file);
        }

        let record_key = record_key(&key);
        self.put(Family::Records, &record_key, &entry)?;
        self.put(Family::Heads, &record_key, &HeadAndFile::new(&new, entry.file))?;
        // A key is either in the index or among the tombstones, so that a listing does not meet the deleted ones.
        if new.is_tombstone() {
            self.put(Family::Tombstones, &record_key, &new.version)?;
            if old.as_ref().is_some_and(Head::is_live) {
                self.delete(Family::Index, key.path())?;
            }
        } else {
            self.put(Family::Index, key.path(), &new)?;
            if old.as_ref().is_some_and(Head::is_tombstone) {
                self.delete(Family::Tombstones, &record_key)?;
            }
        }

        self.replace_head(key, old.as_ref(), Some(new));
        Ok(())
    }

    /// The version of the key's record if its value is lost, with this transaction's changes.
    fn lost_version(&self, key: &Key) -> Option<Version> {
        match self.marks.get(key) {
            Some(&changed) => changed,
            None => self.store.losses.version_of(key),
        }
    }

    /// Removes the key's mark, if it has one. `change` says why, for the journal.
    fn unmark(&mut self, key: &Key, change: fn(Key, Version) -> LossChange) -> Result<()> {
        let Some(version) = self.lost_version(key) else { return Ok(()) };
        self.marks.insert(key.clone(), None);
        self.loss_changes.push(change(key.detached(), version));
        self.delete(Family::Meta, &meta::lost_key(key))
    }

    /// Notes the key's new head, and the change in the bytes of its cell.
    fn replace_head(&mut self, key: Key, old: Option<&Head>, new: Option<Head>) {
        self.store.garbage().note_change(&key, old, new.as_ref());
        let old_bytes = old.map_or(0, |head| head.live_bytes(&key));
        let new_bytes = new.as_ref().map_or(0, |head| head.live_bytes(&key));
        if new_bytes != old_bytes {
            let cell = key.token().cell();
            let bytes = self.cell_bytes.entry(cell).or_insert_with(|| self.store.byte_counts().of_cell(cell));
            *bytes = (*bytes + new_bytes).saturating_sub(old_bytes);
        }
        self.heads.insert(key, new);
    }

    /// Gives the write's value a file, and returns its number. Returns `None` if the value is too small to have one.
    fn new_file(&mut self, write: &Write) -> Option<u64> {
        let value = write.value.as_ref()?;
        if value.bytes.len() < FILE_BYTES {
            return None;
        }
        let file = self.files.next;
        self.files.next += 1;
        self.new_files.push((file, value.bytes.clone()));
        Some(file)
    }

    /// The file of the key's record, if it has one. `head` is the record's head, with this transaction's changes.
    fn record_file(&self, key: &Key, head: Option<&Head>) -> Result<Option<u64>> {
        if !head.is_some_and(Head::is_large) {
            return Ok(None);
        }
        if let Some(&file) = self.record_files.get(key) {
            return Ok(file);
        }
        self.store.snapshot()?.file_of(key)
    }

    /// Called when a log entry goes. Its file becomes obsolete unless the key's record shares it.
    fn release_logged_file(&mut self, token: Token, version: Version) -> Result<()> {
        let Some(LoggedFile { key, file }) = self.files.logged.remove(&(token, version)) else { return Ok(()) };
        let head = self.head(&key)?;
        if self.record_file(&key, head.as_ref())? != Some(file) {
            self.obsolete_files.push(file);
        }
        Ok(())
    }

    /// Called when the record with the head `old` goes. Its file becomes obsolete unless a log entry shares it.
    fn release_record_file(&mut self, key: &Key, old: Option<&Head>) -> Result<()> {
        let Some(old) = old else { return Ok(()) };
        let Some(file) = self.record_file(key, Some(old))? else { return Ok(()) };
        if self.files.logged_file(key, old.version) != Some(file) {
            self.obsolete_files.push(file);
        }
        Ok(())
    }

    /// Puts an entry in the family's live edition, and in the fresh one if it is being rewritten.
    pub fn put(&mut self, family: Family, key: &[u8], value: &impl Message) -> Result<()> {
        self.buffer.clear();
        value.encode_raw(&mut self.buffer);
        self.batch.put_cf(&self.store.family(family)?, key, &self.buffer);
        self.put_fresh(family, key, value)
    }

    /// Puts an entry only in the family's fresh edition, if it has one.
    pub fn put_fresh(&mut self, family: Family, key: &[u8], value: &impl Message) -> Result<()> {
        if let Some(fresh) = self.store.families.fresh(&self.store.db, family)? {
            self.batch.put_cf(&fresh, key, value.encode_to_vec());
        }
        Ok(())
    }

    pub fn delete(&mut self, family: Family, key: &[u8]) -> Result<()> {
        self.store.markers.count_deletion(family, key);
        self.batch.delete_cf(&self.store.family(family)?, key);
        if let Some(fresh) = self.store.families.fresh(&self.store.db, family)? {
            self.batch.delete_cf(&fresh, key);
        }
        Ok(())
    }
}
