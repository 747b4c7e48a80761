//! Reads for clients. All but the cached ones block, and the protocol says when what they find is current.

use bytes::Bytes;
use ebb_common::{Key, Write};
use rocksdb::{DBPinnableSlice, ErrorKind, ReadOptions, ReadTier};

use crate::layout::{Entry, Family, Head, record_key};
use crate::{Result, Store, damaged, decode};

/// Reads that never wait for the disk. Each gives `None` where it would have to.
pub struct Cached<'a> {
    store: &'a Store,
    options: ReadOptions,
}

impl Cached<'_> {
    /// Like [`Store::record`]. A value that has a file of its own is never cached.
    pub fn record(&self, key: &Key) -> Option<Result<Option<Write>>> {
        let entry = self.get(Family::Records, &record_key(key))?.and_then(|found| decode_entry(key, found));
        match entry {
            Ok(Some(entry)) if entry.file.is_some() => None,
            Ok(Some(entry)) => Some(self.store.load(entry)),
            Ok(None) => Some(Ok(None)),
            Err(error) => Some(Err(error)),
        }
    }

    /// Like [`Store::head`].
    pub fn head(&self, key: &Key) -> Option<Result<Option<Head>>> {
        Some(self.get(Family::Index, key.path())?.and_then(decode_head))
    }

    fn get(&self, family: Family, key: &[u8]) -> Option<Result<Option<DBPinnableSlice<'_>>>> {
        let family = self.store.family(family).ok()?;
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

    /// The key's record, which may be a tombstone. Fails rather than return damaged bytes.
    pub fn record(&self, key: &Key) -> Result<Option<Write>> {
        match self.entry(key)? {
            Some(entry) => self.record_from(entry),
            None => Ok(None),
        }
    }

    /// The key's record without its value, from the index. It may be a tombstone.
    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        decode_head(self.db.get_pinned_cf(self.family(Family::Index)?, key.path())?)
    }

    /// The key's record as it is stored, without the bytes of its file if it has one.
    pub(crate) fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        decode_entry(key, self.db.get_pinned_cf(self.family(Family::Records)?, record_key(key))?)
    }

    /// The record of an entry. If its file has gone since the entry was read, this is the key's later record.
    pub(crate) fn record_from(&self, mut entry: Entry) -> Result<Option<Write>> {
        loop {
            let key = entry.key.clone();
            let file = entry.file;
            if let Some(write) = self.load(entry)? {
                return Ok(Some(write));
            }

            entry = match self.entry(&key)? {
                Some(current) if current.file == file => return Err(damaged("a record has lost its file")),
                Some(current) => current,
                None => return Ok(None),
            };
        }
    }

    /// Reads the entry's file, if it has one, and checks the CRC. Returns `None` if the file is gone.
    pub(crate) fn load(&self, entry: Entry) -> Result<Option<Write>> {
        let mut contents = None;
        if let Some(file) = entry.file {
            let Some(bytes) = self.values.read(file)? else { return Ok(None) };
            contents = Some(bytes);
        }
        let write = entry.into_write(contents).ok_or_else(|| damaged("a value fails its CRC"))?;
        Ok(Some(write))
    }
}
