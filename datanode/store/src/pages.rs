//! Reads a range a page at a time, for catch-up and for verification.

use bytes::Bytes;
use ebb_common::{Fetch, Key, Page, TokenRange, Write};
use ebb_disk::DiskError;
use ebb_proto::internal::{Inspected, Inspection};
use prost::Message;
use rocksdb::IteratorMode;

use crate::layout::{Entry, Family, Head, key_of_record, within};
use crate::values::FILE_BYTES;
use crate::{Result, Store, damaged};

/// A scan stops after looking at this much, even if it has found nothing.
const SCAN_RECORDS: usize = 2048;
const SCAN_BYTES: usize = 8 << 20;

impl Store {
    /// The records that `fetch` asks for, until they make `limit` bytes.
    pub(crate) fn page(&self, fetch: &Fetch, limit: usize) -> Result<Page> {
        let (mut writes, mut bytes) = (Vec::new(), 0);
        let mut has_room_after = |entry: Option<Entry>| -> Result<bool> {
            // Only this thread replaces a source's records, so none loses its file meanwhile.
            if let Some(entry) = entry.filter(|entry| entry.file.is_none() || fetch.span.contains(entry.version)) {
                let write = self.load(entry)?.ok_or_else(|| damaged("a record has lost its file"))?;
                if fetch.span.contains(write.version) {
                    bytes += write.size();
                    writes.push(write);
                }
            }
            Ok(bytes < limit)
        };
        let mut stopped_at = None;
        if fetch.keys.is_empty() {
            stopped_at = self.scan(fetch.range, fetch.resume_after.as_ref(), |_, entry| {
                has_room_after(Some(entry.ok_or_else(|| damaged("a record does not decode"))?))
            })?;
        }
        for key in &fetch.keys {
            if !has_room_after(self.entry(key)?)? {
                stopped_at = Some(key.clone());
                break;
            }
        }
        Ok(Page { writes, through: fetch.span.through, stopped_at, ..Page::default() })
    }

    /// Checks each live record against its CRC and against the index.
    pub fn inspect(&self, range: TokenRange, after: Option<&Key>) -> Result<Inspection> {
        let mut records = Vec::new();
        let stopped_at = self.scan(range, after, |key, entry| {
            let write = match entry.map(|entry| self.record_from(entry)) {
                Some(Ok(None)) => return Ok(true),
                Some(Err(DiskError::Damaged(_))) | None => None,
                Some(write) => write?,
            };
            let indexed = self.head(key)?;
            // The key may have been written or evicted since the scan began, which only new reads can tell.
            let has_changed = |write: &Write| {
                let (_writing, head) = (self.writing(), Some(Head::of(write)));
                self.record(key).is_ok_and(|now| now.as_ref().map(Head::of) != head)
                    || self.head(key).is_ok_and(|now| now == head)
            };
            let intact = write.as_ref().is_some_and(|write| indexed == Some(Head::of(write)) || has_changed(write));
            if !intact {
                self.note(&damaged("a record fails its CRC, or differs from the index"));
            }
            let value = write.as_ref().and_then(|write| write.value.as_ref());
            if value.is_some() || !intact {
                let (version, crc) = (write.as_ref().map(|write| write.version), value.map_or(0, |value| value.crc));
                records.push(Inspected { key: Some(key.clone()), version, crc, intact });
            }
            Ok(true)
        })?;
        Ok(Inspection { records, stopped_at })
    }

    /// Shows `visit` each record's entry, or `None` for one that does not decode, while it returns true.
    /// Returns the last key visited if the range may hold more.
    pub(crate) fn scan(
        &self,
        range: TokenRange,
        after: Option<&Key>,
        mut visit: impl FnMut(&Key, Option<Entry>) -> Result<bool>,
    ) -> Result<Option<Key>> {
        let mut bytes = 0;
        let records = self.db.iterator_cf_opt(self.family(Family::Records)?, within(range, after), IteratorMode::Start);
        for (count, entry) in (1..).zip(records) {
            let (key, value) = entry?;
            bytes += value.len();
            let key = key_of_record(&key);
            let entry = Entry::decode(Bytes::from(value)).ok().filter(|entry| entry.key == key);
            bytes += entry.as_ref().and_then(|entry| entry.file).map_or(0, |_| FILE_BYTES);
            if !visit(&key, entry)? || count >= SCAN_RECORDS || bytes >= SCAN_BYTES {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }
}
