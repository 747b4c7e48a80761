//! Reads for clients. All but the cached ones block, and the protocol says when what they find is current.

use bytes::Bytes;
use ebb_common::{Key, Write};
use ebb_disk::DiskError;
use rocksdb::{DBPinnableSlice, ErrorKind, ReadOptions, ReadTier};

use crate::layout::{Entry, Family, Head, record_key};
use crate::losses::Record;
use crate::{Result, Store, damaged, decode};

/// Reads that never wait for the disk. Each gives `None` where it would have to.
pub struct Cached<'a> {
    store: &'a Store,
    options: ReadOptions,
}

impl Cached<'_> {
    /// Like [`Store::record`]. A value that has a file of its own is never cached, and a bad one is left to that call,
    /// since marking it waits for the disk.
    pub fn record(&self, key: &Key) -> Option<Result<Option<Write>>> {
        if self.store.losses.version_of(key).is_some() {
            return Some(Err(DiskError::Lost));
        }
        let found = self.get(Family::Records, &record_key(key))?.ok()?;
        match decode_entry(key, found).ok()? {
            Some(entry) if entry.file.is_some() => None,
            Some(entry) => Some(Ok(Some(entry.into_write(None)?))),
            None => Some(Ok(None)),
        }
    }

    /// Like [`Store::head`].
    pub fn head(&self, key: &Key) -> Option<Result<Option<Head>>> {
        Some(self.get(Family::Index, key.path())?.and_then(decode_head))
    }

    fn get(&self, family: Family, key: &[u8]) -> Option<Result<Option<DBPinnableSlice<'_>>>> {
        let family = &self.store.family(family).ok()?;
        match self.store.db.get_pinned_cf_opt(family, key, &self.options) {
            Ok(found) => Some(Ok(found)),
            Err(error) if error.kind() == ErrorKind::Incomplete => None,
            Err(error) => Some(Err(error.into())),
        }
    }
}

/// Decodes what RocksDB has found for `key` among the records.
fn decode_entry(key: &Key, found: Option<DBPinnableSlice<'_>>) -> Result<Option<Entry>> {
    let Some(bytes) = found else { return Ok(None) };
    let entry: Entry = decode(Bytes::copy_from_slice(&bytes))?;
    if entry.key != *key {
        return Err(damaged("a record is under another's key"));
    }
    Ok(Some(entry))
}

/// Decodes what RocksDB has found in the index.
fn decode_head(found: Option<DBPinnableSlice<'_>>) -> Result<Option<Head>> {
    let Some(bytes) = found else { return Ok(None) };
    decode(&*bytes).map(Some)
}

impl Store {
    /// Returns a reader that an async task may use, since it never waits for the disk.
    pub fn cached(&self) -> Cached<'_> {
        let mut options = ReadOptions::default();
        options.set_read_tier(ReadTier::BlockCache);
        Cached { store: self, options }
    }

    /// The key's record, which may be a tombstone. If its value is bad, this fails with [`DiskError::Lost`].
    pub fn record(&self, key: &Key) -> Result<Option<Write>> {
        if self.losses.version_of(key).is_some() {
            return Err(DiskError::Lost);
        }
        match self.entry(key).and_then(|entry| entry.map(|entry| self.load(entry)).transpose()) {
            Err(error) if error.damage().is_some() => {}
            outcome => return outcome,
        }
        match self.examine(key)? {
            Some(Record::Whole(write)) => Ok(Some(write)),
            Some(Record::Lost(_)) => Err(DiskError::Lost),
            None => Ok(None),
        }
    }

    /// The key's record without its value, from the index. It may be a tombstone.
    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        decode_head(self.db.get_pinned_cf(&self.family(Family::Index)?, key.path())?)
    }

    /// The key's record as it is stored, without the bytes of its file if it has one.
    pub(crate) fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        decode_entry(key, self.db.get_pinned_cf(&self.family(Family::Records)?, record_key(key))?)
    }

    /// Reads the entry's file, if it has one, and checks the CRC. A file that is gone counts as damage.
    pub(crate) fn load(&self, entry: Entry) -> Result<Write> {
        let mut contents = None;
        if let Some(file) = entry.file {
            contents = Some(self.values.read(file)?.ok_or_else(|| damaged("a value's file is missing"))?);
        }
        entry.into_write(contents).ok_or_else(|| damaged("a value fails its CRC"))
    }
}
