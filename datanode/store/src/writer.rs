//! Carries out the protocol's disk batches, many to one sync.

use std::collections::{BTreeMap, HashMap};
use std::sync::MutexGuard;
use std::sync::atomic::Ordering;

use bytes::Bytes;
use ebb_common::{Key, ReplicaState, Token, TokenRange, Version, Write};
use prost::Message;
use rocksdb::{IteratorMode, WriteBatch};

use crate::layout::{self, Entry, Family, Head, key_of_record, log_key, meta_key, record_key, within};
use crate::values::FILE_BYTES;
use crate::{Files, Result, Store};
use ebb_replication::{DiskBatch, DiskDone, Operation, Query, QueryResult, Sweep};

/// One atomic RocksDB write in the making.
struct Transaction<'a> {
    store: &'a Store,
    batch: WriteBatch,
    /// Heads that this transaction has changed, which the database does not show yet.
    heads: HashMap<Key, Option<Head>>,
    /// The last state of each range, or `None` to forget it. A range's state may change with every batch.
    states: BTreeMap<Token, Option<ReplicaState>>,
    /// The new bytes of the cells that it has changed.
    usage: BTreeMap<usize, u64>,
    /// The files of the large records that it has made.
    record_files: HashMap<Key, u64>,
    new_files: Vec<(u64, Bytes)>,
    doomed: Vec<u64>,
    /// Reused for each encoding.
    buffer: Vec<u8>,
    files: MutexGuard<'a, Files>,
}

impl Store {
    /// Writes `first` and whatever `next` has ready, up to a batch with queries, and answers those.
    pub fn commit(&self, first: DiskBatch, mut next: impl FnMut() -> Option<DiskBatch>) -> Result<DiskDone> {
        let mut transaction = Transaction::new(self);
        let (mut batch, mut sync) = (first, false);
        loop {
            sync |= batch.sync;
            batch.operations.drain(..).try_for_each(|operation| transaction.add(operation))?;
            match batch.queries.is_empty().then(&mut next).flatten() {
                Some(more) => batch = more,
                None => break,
            }
        }
        transaction.commit(sync)?;
        self.batches.fetch_add(1, Ordering::Relaxed);
        let results = batch.queries.into_iter().map(|query| self.answer(query)).collect::<Result<_>>()?;
        Ok(DiskDone { ticket: batch.ticket, synced: sync, results })
    }

    /// Only a fast node may do this, and it may at any time.
    pub fn evict(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = Transaction::new(self);
        keys.iter().try_for_each(|key| transaction.remove(key))?;
        transaction.commit(false)
    }

    fn answer(&self, query: Query) -> Result<QueryResult> {
        Ok(match query {
            Query::Lookup { id, token, keys } => {
                let look_up = |key: Key| {
                    let version = self.head(&key)?.filter(|head| head.size.is_some()).map(|head| head.version);
                    Ok((key, version))
                };
                QueryResult::Lookup { id, token, versions: keys.into_iter().map(look_up).collect::<Result<_>>()? }
            }
            Query::Page { to, fetch, limit } => {
                let page = self.page(&fetch, limit).inspect_err(|error| self.note(error));
                QueryResult::Page { to, page: page.ok(), fetch }
            }
            Query::Sweep(sweep) => QueryResult::Sweep { stopped_at: self.sweep(&sweep)? },
        })
    }

    fn sweep(&self, sweep: &Sweep) -> Result<Option<Key>> {
        let mut transaction = Transaction::new(self);
        let stopped_at = self.scan(sweep.range, sweep.after.as_ref(), |key, _| {
            if transaction.head(key)?.is_none_or(|head| head.version <= sweep.through) {
                transaction.remove(key)?;
            }
            Ok(true)
        })?;
        transaction.commit(false).map(|()| stopped_at)
    }
}

impl<'a> Transaction<'a> {
    fn new(store: &'a Store) -> Self {
        Transaction {
            store,
            batch: WriteBatch::default(),
            heads: HashMap::new(),
            states: BTreeMap::new(),
            usage: BTreeMap::new(),
            record_files: HashMap::new(),
            new_files: Vec::new(),
            doomed: Vec::new(),
            buffer: Vec::new(),
            files: store.writing(),
        }
    }

    fn add(&mut self, operation: Operation) -> Result<()> {
        match operation {
            Operation::SaveMap(map) => self.put(Family::Meta, &[layout::MAP], &*map),
            Operation::SaveSeal(below) => self.put(Family::Meta, &[layout::SEAL], &below),
            Operation::SaveState(state) => self.set_state(state.range.start, Some(state)),
            Operation::Log(write) => self.log(write),
            Operation::Unlog(token, version) => self.unlog(token, version),
            Operation::ForgetState(start) => self.set_state(start, None),
            Operation::Store(write) => self.store_if_newer(write),
            Operation::Purge { range, floor } => self.purge(range, floor),
        }
    }

    fn set_state(&mut self, start: Token, state: Option<ReplicaState>) -> Result<()> {
        self.states.insert(start, state);
        Ok(())
    }

    fn log(&mut self, write: Write) -> Result<()> {
        let (token, version, file) = (write.key.token(), write.version, self.new_file(&write));
        self.release_logged_file(token, version)?;
        self.files.logged.extend(file.map(|file| ((token, version), (write.key.detached(), file))));
        self.put(Family::Log, log_key(token, version).as_flattened(), &Entry::new(write, file))
    }

    fn unlog(&mut self, token: Token, version: Version) -> Result<()> {
        self.release_logged_file(token, version)?;
        self.delete(Family::Log, log_key(token, version).as_flattened())
    }

    /// `None` for a value that is too small to have one.
    fn new_file(&mut self, write: &Write) -> Option<u64> {
        let value = write.value.as_ref().filter(|value| value.bytes.len() >= FILE_BYTES)?;
        let file = self.files.next;
        self.files.next += 1;
        self.new_files.push((file, value.bytes.clone()));
        Some(file)
    }

    fn logged_file(&self, key: &Key, version: Version) -> Option<u64> {
        self.files.logged.get(&(key.token(), version)).filter(|(logged, _)| logged == key).map(|&(_, file)| file)
    }

    /// Takes the key's head, as this transaction sees it.
    fn record_file(&self, key: &Key, head: Option<&Head>) -> Result<Option<u64>> {
        if head.and_then(|head| head.size).is_none_or(|size| size < FILE_BYTES as u64) {
            return Ok(None);
        }
        self.record_files.get(key).map_or_else(|| Ok(self.store.entry(key)?.and_then(|it| it.file)), |&it| Ok(Some(it)))
    }

    fn release_logged_file(&mut self, token: Token, version: Version) -> Result<()> {
        if let Some((key, file)) = self.files.logged.remove(&(token, version))
            && self.record_file(&key, self.head(&key)?.as_ref())? != Some(file)
        {
            self.doomed.push(file);
        }
        Ok(())
    }

    fn release_record_file(&mut self, key: &Key, old: Option<&Head>) -> Result<()> {
        let file = self.record_file(key, old)?;
        self.doomed.extend(file.filter(|&file| old.and_then(|old| self.logged_file(key, old.version)) != Some(file)));
        Ok(())
    }

    fn store_if_newer(&mut self, write: Write) -> Result<()> {
        let (old, new) = (self.head(&write.key)?, Head::of(&write));
        if old.as_ref().is_some_and(|old| old.version >= new.version) {
            return Ok(());
        }
        let (key, record_key) = (write.key.clone(), record_key(&write.key));
        self.release_record_file(&key, old.as_ref())?;
        let file = self.logged_file(&key, write.version).or_else(|| self.new_file(&write));
        self.record_files.extend(file.map(|file| (key.clone(), file)));
        self.put(Family::Records, &record_key, &Entry::new(write, file))?;
        self.put(Family::Index, key.path(), &new)?;
        if new.size.is_none() {
            self.put(Family::Tombstones, &record_key, &new.version)?;
        } else if old.as_ref().is_some_and(|old| old.size.is_none()) {
            self.delete(Family::Tombstones, &record_key)?;
        }
        self.replace_head(key, old, Some(new));
        Ok(())
    }

    fn purge(&mut self, range: TokenRange, floor: Version) -> Result<()> {
        let store = self.store;
        for entry in
            store.db.iterator_cf_opt(store.family(Family::Tombstones)?, within(range, None), IteratorMode::Start)
        {
            let key = key_of_record(&entry?.0);
            if self.head(&key)?.is_some_and(|head| head.size.is_none() && head.version <= floor) {
                self.remove(&key)?;
            }
        }
        Ok(())
    }

    fn remove(&mut self, key: &Key) -> Result<()> {
        let old = self.head(key)?;
        self.release_record_file(key, old.as_ref())?;
        self.delete(Family::Records, &record_key(key))?;
        self.delete(Family::Index, key.path())?;
        if self.store.heat(key)?.last_read_ms > 0 {
            self.delete(Family::Heat, key.path())?;
        }
        if old.as_ref().is_none_or(|old| old.size.is_none()) {
            self.delete(Family::Tombstones, &record_key(key))?;
        }
        self.replace_head(key.clone(), old, None);
        Ok(())
    }

    fn head(&self, key: &Key) -> Result<Option<Head>> {
        self.heads.get(key).map_or_else(|| self.store.head(key), |head| Ok(head.clone()))
    }

    fn replace_head(&mut self, key: Key, old: Option<Head>, new: Option<Head>) {
        let cell = key.token().cell();
        let usage = |head: &Option<Head>| head.as_ref().map_or(0, |head| head.usage(&key));
        if usage(&new) != usage(&old) {
            let bytes = self.usage.entry(cell).or_insert_with(|| self.store.byte_counts().of_cell(cell));
            *bytes = (*bytes + usage(&new)).saturating_sub(usage(&old));
        }
        self.heads.insert(key, new);
    }

    fn put(&mut self, family: Family, key: &[u8], value: &impl Message) -> Result<()> {
        self.buffer.clear();
        value.encode_raw(&mut self.buffer);
        self.batch.put_cf(self.store.family(family)?, key, &self.buffer);
        Ok(())
    }

    fn delete(&mut self, family: Family, key: &[u8]) -> Result<()> {
        self.batch.delete_cf(self.store.family(family)?, key);
        Ok(())
    }

    fn commit(mut self, sync: bool) -> Result<()> {
        for (start, state) in std::mem::take(&mut self.states) {
            let key = meta_key(layout::STATE, start.0);
            match state {
                Some(state) => self.put(Family::Meta, &key, &state),
                None => self.delete(Family::Meta, &key),
            }?;
        }
        let usage = std::mem::take(&mut self.usage);
        for (&cell, bytes) in &usage {
            let key = meta_key(layout::USAGE, Token::first_of_cell(cell).0);
            if *bytes == 0 { self.delete(Family::Meta, &key) } else { self.put(Family::Meta, &key, bytes) }?;
        }
        let doomed = std::mem::take(&mut self.doomed);
        doomed.iter().try_for_each(|&file| self.put(Family::Meta, &meta_key(layout::DOOMED, file), &()))?;
        if let Some(&(last, _)) = self.new_files.last() {
            self.store.values.write(&self.new_files)?;
            self.put(Family::Meta, &[layout::NEXT_FILE], &(last + 1))?;
        }
        self.store.db.write(self.batch, sync)?;
        self.store.doomed().extend(doomed);
        let mut byte_counts = self.store.byte_counts();
        usage.into_iter().for_each(|(cell, bytes)| byte_counts.set(cell, bytes));
        Ok(())
    }
}
