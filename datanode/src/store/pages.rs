//! Reads a range a page at a time, for catch-up and for verification.

use bytes::Bytes;
use ebb_common::{Fetch, Key, Page, TokenRange, Write};
use ebb_proto::internal::{Inspected, Inspection};
use prost::Message;
use rocksdb::IteratorMode;

use super::layout::{Family, Head, key_of_record, within};
use super::{Result, Store, damaged};

/// A scan stops after looking at this much, even if it has found nothing.
const SCAN_RECORDS: usize = 2048;
const SCAN_BYTES: usize = 8 << 20;

impl Store {
    /// The records that `fetch` asks for, until they make `limit` bytes.
    pub(super) fn page(&self, fetch: &Fetch, limit: usize) -> Result<Page> {
        let (mut writes, mut bytes) = (Vec::new(), 0);
        let mut has_room_after = |write: Option<Write>| {
            if let Some(write) = write.filter(|write| fetch.span.contains(write.version)) {
                bytes += write.size();
                writes.push(write);
            }
            bytes < limit
        };
        let mut stopped_at = None;
        if fetch.keys.is_empty() {
            stopped_at = self.scan(fetch.range, fetch.resume_after.as_ref(), |_, write| {
                Ok(has_room_after(Some(write.ok_or_else(|| damaged("a record fails its CRC"))?)))
            })?;
        }
        for key in &fetch.keys {
            if !has_room_after(self.record(key)?) {
                stopped_at = Some(key.clone());
                break;
            }
        }
        Ok(Page { writes, through: fetch.span.through, stopped_at, ..Page::default() })
    }

    /// Checks each live record against its CRC and against the index.
    pub fn inspect(&self, range: TokenRange, after: Option<&Key>) -> Result<Inspection> {
        let mut records = Vec::new();
        let stopped_at = self.scan(range, after, |key, write| {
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

    /// Shows `visit` each record, or `None` for a damaged one, while it returns true.
    /// Returns the last key visited if the range may hold more.
    pub(super) fn scan(
        &self,
        range: TokenRange,
        after: Option<&Key>,
        mut visit: impl FnMut(&Key, Option<Write>) -> Result<bool>,
    ) -> Result<Option<Key>> {
        let mut bytes = 0;
        let records = self.db.iterator_cf_opt(self.family(Family::Records)?, within(range, after), IteratorMode::Start);
        for (count, entry) in (1..).zip(records) {
            let (key, value) = entry?;
            bytes += value.len();
            let key = key_of_record(&key);
            let write = Write::decode(Bytes::from(value)).ok().filter(|write| write.key == key && write.is_intact());
            if !visit(&key, write)? || count >= SCAN_RECORDS || bytes >= SCAN_BYTES {
                return Ok(Some(key));
            }
        }
        Ok(None)
    }
}
