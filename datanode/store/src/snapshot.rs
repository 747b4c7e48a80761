//! Reads the store as it was at one moment, and gets around damage on the way.
//!
//! Each key's head is stored in `heads`, and in the index if the key is live or else among the tombstones. Its entry in
//! `records` has it a third time. Where one of them cannot be read, another answers. RocksDB fails a read that needs a
//! bad block, and never answers from an older table instead, so an answer from any of the three is the current one.

use bytes::Bytes;
use ebb_common::{Key, TokenRange};
use ebb_disk::{DiskError, Rocks};
use prost::Message;
use rocksdb::{DBRawIteratorWithThreadMode, IteratorMode, ReadOptions, SnapshotWithThreadMode};

use crate::layout::{Entry, Family, Head, HeadAndFile, just_after, key_of_record, record_key, within};
use crate::losses::Record;
use crate::{Handle, Result, Store, damaged, decode};

/// A run ends after this many keys at the latest.
const MOST_KEYS: usize = 2048;

/// The heads and the entries of all records at one moment. It does not keep the files of large values from going.
pub(crate) struct Snapshot<'a> {
    store: &'a Store,
    snapshot: SnapshotWithThreadMode<'a, Rocks>,
    /// The count of mended families at that moment. The handles are of the editions that were live then.
    switches: u64,
    heads: Handle<'a>,
    index: Handle<'a>,
    tombstones: Handle<'a>,
    records: Handle<'a>,
}

/// Some neighbouring keys with their heads.
#[derive(Default)]
pub(crate) struct Run {
    pub heads: Vec<(Key, Head)>,
    /// The last of those keys, if more may follow it.
    pub stopped_at: Option<Key>,
}

impl Run {
    /// Adds a key, and returns whether the run ends with it.
    fn add(&mut self, key: Key, head: Head, is_enough: &mut impl FnMut(&Key, &Head) -> bool) -> bool {
        if is_enough(&key, &head) || self.heads.len() + 1 >= MOST_KEYS {
            self.stopped_at = Some(key.clone());
        }
        self.heads.push((key, head));
        self.stopped_at.is_some()
    }
}

/// Ends a run once its keys and values add up to `limit` bytes.
pub(crate) fn up_to_bytes(limit: u64) -> impl FnMut(&Key, &Head) -> bool {
    let mut bytes = 0;
    move |key, head| {
        bytes += head.bytes(key);
        bytes >= limit
    }
}

impl Store {
    pub(crate) fn snapshot(&self) -> Result<Snapshot<'_>> {
        loop {
            let switches = self.families.switches();
            let snapshot = Snapshot {
                store: self,
                snapshot: self.db.snapshot(),
                switches,
                heads: self.family(Family::Heads)?,
                index: self.family(Family::Index)?,
                tombstones: self.family(Family::Tombstones)?,
                records: self.family(Family::Records)?,
            };
            // An edition that became live only after that moment may not have been complete at it.
            if self.families.switches() == switches {
                return Ok(snapshot);
            }
        }
    }
}

impl Snapshot<'_> {
    /// The key's head, from whichever family can tell.
    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        match self.indexed_head(key) {
            Err(error) if error.damage().is_some() => {}
            outcome => return outcome,
        }
        let cause = match self.get(Family::Heads, &self.heads, &record_key(key)) {
            Err(error) if error.damage().is_some() => error,
            outcome => return outcome,
        };
        let from_entry = self.entry(key).and_then(|entry| entry.map(|entry| self.head_of(entry)).transpose());
        from_entry.map_err(|_| cause)
    }

    /// The key's head as the index or the tombstones have it.
    pub fn indexed_head(&self, key: &Key) -> Result<Option<Head>> {
        match self.get(Family::Index, &self.index, key.path())? {
            Some(head) => Ok(Some(head)),
            None => Ok(self.get(Family::Tombstones, &self.tombstones, &record_key(key))?.map(Head::tombstone)),
        }
    }

    /// The file of the key's record. If damage hides the number, the file is never deleted.
    pub fn file_of(&self, key: &Key) -> Result<Option<u64>> {
        match self.get::<HeadAndFile>(Family::Heads, &self.heads, &record_key(key)) {
            Ok(Some(head)) => return Ok(head.file),
            Err(error) if error.damage().is_none() => return Err(error),
            // A store of format 1 has no such head yet.
            Ok(None) | Err(_) => {}
        }
        match self.entry(key) {
            Ok(entry) => Ok(entry.and_then(|entry| entry.file)),
            Err(error) if error.damage().is_some() => Ok(None),
            Err(error) => Err(error),
        }
    }

    /// The next keys of `range` after the key `after`, in token order, up to the one of which `is_enough` says so.
    pub fn run_by_token(
        &self,
        range: TokenRange,
        after: Option<&Key>,
        mut is_enough: impl FnMut(&Key, &Head) -> bool,
    ) -> Result<Run> {
        let mut run = Run::default();
        for item in self.snapshot.iterator_cf_opt(&self.heads, within(range, after), IteratorMode::Start) {
            let found =
                item.map_err(DiskError::from).and_then(|(key, head)| Ok((key_of_record(&key), decode(&*head)?)));
            let (key, head) = match found.map_err(|error| self.failed_in(Family::Heads, error)) {
                Ok(found) => found,
                Err(error) if error.damage().is_some() => {
                    let after = run.heads.last().map(|(key, _)| key).or(after).cloned();
                    let head_of = |key: &Key, _: Bytes| self.head(key);
                    return self.go_on_by_records(run, within(range, after.as_ref()), head_of, is_enough);
                }
                Err(error) => return Err(error),
            };
            if run.add(key, head, &mut is_enough) {
                break;
            }
        }
        Ok(run)
    }

    /// The next keys of the whole store in token order, from nothing but `records`. It reads every value.
    pub fn run_by_records(&self, after: Option<&Key>, is_enough: impl FnMut(&Key, &Head) -> bool) -> Result<Run> {
        let head_of = |_: &Key, entry: Bytes| self.head_of(decode(entry)?).map(Some);
        self.go_on_by_records(Run::default(), within(TokenRange::ALL, after), head_of, is_enough)
    }

    /// The next live keys of the whole store in path order, from nothing but the index.
    pub fn run_by_path(&self, after: Option<&Key>, mut is_enough: impl FnMut(&Key, &Head) -> bool) -> Result<Run> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        if let Some(after) = after {
            options.set_iterate_lower_bound(just_after(after.path()));
        }

        let mut run = Run::default();
        for item in self.snapshot.iterator_cf_opt(&self.index, options, IteratorMode::Start) {
            let (path, head) = item.map_err(|error| self.failed_in(Family::Index, error))?;
            if run.add(Key::from_path(path.into()), decode(&*head)?, &mut is_enough) {
                break;
            }
        }
        Ok(run)
    }

    /// The next deleted keys of the whole store in token order, from nothing but `tombstones`.
    pub fn run_of_tombstones(
        &self,
        after: Option<&Key>,
        mut is_enough: impl FnMut(&Key, &Head) -> bool,
    ) -> Result<Run> {
        let mut run = Run::default();
        for item in self.snapshot.iterator_cf_opt(&self.tombstones, within(TokenRange::ALL, after), IteratorMode::Start)
        {
            let (key, version) = item.map_err(|error| self.failed_in(Family::Tombstones, error))?;
            if run.add(key_of_record(&key), Head::tombstone(decode(&*version)?), &mut is_enough) {
                break;
            }
        }
        Ok(run)
    }

    /// Reads entries one by one, in any order. That reads nothing of a key that is not asked for but its block.
    pub fn single_entries(&self) -> Entries<'_> {
        Entries { snapshot: self, iterator: None }
    }

    /// Reads the entries of a run in token order in one sweep, which is quicker if most of them are asked for.
    pub fn entries_of(&self, run: &Run) -> Entries<'_> {
        let (Some((first, _)), Some((last, _))) = (run.heads.first(), run.heads.last()) else {
            return self.single_entries();
        };
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_upper_bound(just_after(&record_key(last)));
        let mut iterator = self.snapshot.raw_iterator_cf_opt(&self.records, options);
        iterator.seek(record_key(first));
        Entries { snapshot: self, iterator: Some(iterator) }
    }

    fn go_on_by_records(
        &self,
        mut run: Run,
        bounds: ReadOptions,
        head_of: impl Fn(&Key, Bytes) -> Result<Option<Head>>,
        mut is_enough: impl FnMut(&Key, &Head) -> bool,
    ) -> Result<Run> {
        for item in self.snapshot.iterator_cf_opt(&self.records, bounds, IteratorMode::Start) {
            let (key, entry) = item.map_err(|error| self.failed_in(Family::Records, error))?;
            let key = key_of_record(&key);
            let head = head_of(&key, entry.into())?.ok_or_else(|| damaged("a record has no head"))?;
            if run.add(key, head, &mut is_enough) {
                break;
            }
        }
        Ok(run)
    }

    fn head_of(&self, entry: Entry) -> Result<Head> {
        Ok(Head::of(&self.store.load(entry)?))
    }

    fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        let found = self.snapshot.get_pinned_cf(&self.records, record_key(key));
        let found = found.map_err(|error| self.failed_in(Family::Records, error))?;
        found.map(|bytes| Entry::decode_for(key, &bytes)).transpose()
    }

    fn get<T: Message + Default>(&self, family: Family, handle: &Handle<'_>, key: &[u8]) -> Result<Option<T>> {
        let found = self.snapshot.get_pinned_cf(handle, key).map_err(DiskError::from);
        let decoded = found.and_then(|found| found.map(|bytes| decode(&*bytes)).transpose());
        decoded.map_err(|error| self.failed_in(family, error))
    }

    fn failed_in(&self, family: Family, error: impl Into<DiskError>) -> DiskError {
        self.store.failed_in(family, self.switches, error)
    }
}

/// Reads entries of a snapshot.
pub(crate) struct Entries<'a> {
    snapshot: &'a Snapshot<'a>,
    /// It is at or before the next key that is asked for. Without it, or once it has failed, each key is looked up.
    iterator: Option<DBRawIteratorWithThreadMode<'a, Rocks>>,
}

impl Entries<'_> {
    pub fn entry(&mut self, key: &Key) -> Result<Option<Entry>> {
        let Some(iterator) = &mut self.iterator else { return self.snapshot.entry(key) };
        let wanted = record_key(key);
        while iterator.key().is_some_and(|at| at < &wanted[..]) {
            iterator.next();
        }

        if let Err(error) = iterator.status() {
            // The damage may be another key's.
            self.snapshot.failed_in(Family::Records, error);
            self.iterator = None;
            return self.snapshot.entry(key);
        }
        match iterator.item() {
            Some((at, bytes)) if at == wanted => Entry::decode_for(key, bytes).map(Some),
            _ => Ok(None),
        }
    }

    /// The record that `head` stands for. A bad value is marked as lost.
    ///
    /// If the value cannot be read because the record has been replaced or removed since the snapshot, this gives what
    /// the key has now.
    pub fn record(&mut self, key: &Key, head: &Head) -> Result<Option<Record>> {
        let store = self.snapshot.store;
        if let Some(record) = store.record_by_head(key, head) {
            return Ok(Some(record));
        }
        match self.entry(key).and_then(|entry| store.load_as(head, entry)) {
            Ok(write) => Ok(Some(Record::Whole(write))),
            Err(error) if error.damage().is_some() => store.examine(key),
            Err(error) => Err(error),
        }
    }
}
