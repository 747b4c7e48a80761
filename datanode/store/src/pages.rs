//! Reads a range a page at a time, for another node's catch-up and for `ecadmin verify`.

use bytes::Bytes;
use ebb_common::{Fetch, Key, LostValue, Page, Span, TokenRange, Write};
use ebb_proto::internal::{Inspected, Inspection};
use prost::Message;
use rocksdb::IteratorMode;

use crate::layout::{Entry, Family, Head, key_of_record, within};
use crate::losses::Record;
use crate::values::FILE_BYTES;
use crate::{Result, Store};

/// A scan stops after looking at this many records, or at this many bytes, even if it has found nothing.
const SCAN_RECORDS: usize = 2048;
const SCAN_BYTES: usize = 8 << 20;

/// Whether a scan goes on after a record.
#[derive(PartialEq, Eq)]
pub(crate) enum Next {
    Continue,
    Stop,
}

/// Gathers the writes of one page of a fetch.
struct PageBuilder<'a> {
    store: &'a Store,
    /// The versions that are wanted.
    span: Span,
    writes: Vec<Write>,
    lost: Vec<LostValue>,
    /// The size of `writes` and `lost`. The page is full once this reaches `limit`.
    bytes: usize,
    limit: usize,
}

impl PageBuilder<'_> {
    /// Adds the key's record if its version is wanted. `entry` is its entry, if that has been read.
    fn offer(&mut self, key: &Key, entry: Option<Entry>) -> Result<()> {
        let version = match &entry {
            Some(entry) => Some(entry.version),
            None => self.store.head(key)?.map(|head| head.version),
        };
        if !version.is_some_and(|version| self.span.contains(version)) {
            return Ok(());
        }

        match self.store.record_from(key, entry)? {
            Some(Record::Whole(write)) => {
                self.bytes += write.size();
                self.writes.push(write);
            }
            Some(Record::Lost(lost)) => {
                self.bytes += lost.encoded_len();
                self.lost.push(lost);
            }
            None => {}
        }
        Ok(())
    }

    fn is_full(&self) -> bool {
        self.bytes >= self.limit
    }

    /// Returns the last key that it looked at, if the range may hold more.
    fn fill_from_range(&mut self, range: TokenRange, after: Option<&Key>) -> Result<Option<Key>> {
        let store = self.store;
        store.scan(range, after, |key, entry| {
            self.offer(key, entry)?;
            Ok(if self.is_full() { Next::Stop } else { Next::Continue })
        })
    }

    /// Returns the key at which the page became full, if it did.
    fn fill_from_keys(&mut self, keys: &[Key]) -> Result<Option<Key>> {
        for key in keys {
            self.offer(key, None)?;
            if self.is_full() {
                return Ok(Some(key.clone()));
            }
        }
        Ok(None)
    }
}

impl Store {
    /// The records that `fetch` asks for, until they make `limit` bytes.
    pub(crate) fn page(&self, fetch: &Fetch, limit: usize) -> Result<Page> {
        let mut page =
            PageBuilder { store: self, span: fetch.span, writes: Vec::new(), lost: Vec::new(), bytes: 0, limit };
        let stopped_at = if fetch.keys.is_empty() {
            page.fill_from_range(fetch.range, fetch.resume_after.as_ref())?
        } else {
            page.fill_from_keys(&fetch.keys)?
        };
        Ok(Page { writes: page.writes, lost: page.lost, through: fetch.span.through, stopped_at, ..Page::default() })
    }

    /// Checks the next records of `range` against their CRCs and against the index. Sound tombstones are left out.
    pub fn inspect(&self, range: TokenRange, after: Option<&Key>) -> Result<Inspection> {
        let mut records = Vec::new();
        let stopped_at = self.scan(range, after, |key, entry| {
            if let Some(inspected) = self.inspect_record(key, entry)? {
                records.push(inspected);
            }
            Ok(Next::Continue)
        })?;
        Ok(Inspection { records, stopped_at })
    }

    /// Returns `None` for a sound tombstone, and for a record that has gone since the scan began.
    fn inspect_record(&self, key: &Key, entry: Option<Entry>) -> Result<Option<Inspected>> {
        let write = match self.record_from(key, entry)? {
            Some(Record::Whole(write)) => write,
            Some(Record::Lost(lost)) => {
                return Ok(Some(Inspected { key: Some(lost.key), version: Some(lost.version), crc: 0, intact: false }));
            }
            None => return Ok(None),
        };

        let head = Head::of(&write);
        let intact = self.head(key)?.as_ref() == Some(&head) || self.has_changed_during_scan(key, head);
        if !intact {
            self.condemn("a record differs from the index");
        }

        if intact && write.value.is_none() {
            return Ok(None);
        }
        let crc = write.value.map_or(0, |value| value.crc);
        Ok(Some(Inspected { key: Some(write.key), version: Some(write.version), crc, intact }))
    }

    /// The key's record, from its entry if that is sound. A bad value is marked as lost.
    pub(crate) fn record_from(&self, key: &Key, entry: Option<Entry>) -> Result<Option<Record>> {
        if self.losses.version_of(key).is_none()
            && let Some(Ok(write)) = entry.map(|entry| self.load(entry))
        {
            return Ok(Some(Record::Whole(write)));
        }
        self.examine(key)
    }

    /// Whether a write or an eviction explains why the index differed from the record that a scan saw. Only new reads
    /// can tell, with the writers held off: either the record is no longer the one that was seen, or the index agrees.
    fn has_changed_during_scan(&self, key: &Key, seen: Head) -> bool {
        let _writing = self.writing();
        let record_has_changed = self.entry(key).is_ok_and(|entry| entry.is_none_or(|it| it.version != seen.version));
        record_has_changed || self.head(key).is_ok_and(|indexed| indexed == Some(seen))
    }

    /// Calls `visit` for the next records of `range` after the key `after`, each with its entry, or with `None` if that
    /// does not decode. Returns the last key visited if the range may hold more.
    pub(crate) fn scan(
        &self,
        range: TokenRange,
        after: Option<&Key>,
        mut visit: impl FnMut(&Key, Option<Entry>) -> Result<Next>,
    ) -> Result<Option<Key>> {
        let mut bytes = 0;
        let records =
            self.db.iterator_cf_opt(&self.family(Family::Records)?, within(range, after), IteratorMode::Start);
        for (count, item) in (1..).zip(records) {
            let (record_key, value) = item?;
            let key = key_of_record(&record_key);
            bytes += value.len();
            let entry = Entry::decode(Bytes::from(value)).ok().filter(|entry| entry.key == key);
            // The entry does not say how large its file is, so the file counts as the least that it can be.
            if entry.as_ref().is_some_and(|entry| entry.file.is_some()) {
                bytes += FILE_BYTES;
            }

            if visit(&key, entry)? == Next::Stop || count >= SCAN_RECORDS || bytes >= SCAN_BYTES {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }
}
