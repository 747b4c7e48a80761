//! Reads for clients. All but the cached ones block, and the protocol says when what they find is current.

use ebb_common::{Key, Write};
use ebb_disk::DiskError;
use rocksdb::{DBPinnableSlice, ReadOptions, ReadTier};

use crate::layout::{Entry, Family, Head, record_key};
use crate::losses::Record;
use crate::{Result, Store, damaged, decode};

/// Reads that never wait for the disk. Each gives `None` where it would have to, as it would to deal with damage.
pub struct Cached<'a> {
    store: &'a Store,
    options: ReadOptions,
}

impl Cached<'_> {
    /// Like [`Store::record`]. A value that has a file of its own is never cached.
    pub fn record(&self, key: &Key) -> Option<Result<Option<Write>>> {
        if self.store.losses.version_of(key).is_some() {
            return Some(Err(DiskError::Lost));
        }
        let found = self.get(Family::Records, &record_key(key))?;
        match decode_entry(key, found).ok()? {
            Some(entry) if entry.file.is_some() => None,
            Some(entry) => Some(Ok(Some(entry.into_write(None)?))),
            None => Some(Ok(None)),
        }
    }

    /// Like [`Store::head`].
    pub fn head(&self, key: &Key) -> Option<Result<Option<Head>>> {
        let head = match self.get(Family::Index, key.path())? {
            Some(bytes) => decode(&*bytes).map(Some),
            None => decode_tombstone(self.get(Family::Tombstones, &record_key(key))?),
        };
        head.ok().map(Ok)
    }

    fn get(&self, family: Family, key: &[u8]) -> Option<Option<DBPinnableSlice<'_>>> {
        self.store.db.get_pinned_cf_opt(&self.store.family(family).ok()?, key, &self.options).ok()
    }
}

fn decode_entry(key: &Key, found: Option<DBPinnableSlice<'_>>) -> Result<Option<Entry>> {
    found.map(|bytes| Entry::decode_for(key, &bytes)).transpose()
}

/// Decodes what RocksDB has found among the tombstones.
fn decode_tombstone(found: Option<DBPinnableSlice<'_>>) -> Result<Option<Head>> {
    let Some(bytes) = found else { return Ok(None) };
    Ok(Some(Head::tombstone(decode(&*bytes)?)))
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

    /// The key's record without its value, from the index unless that is damaged. It may be a tombstone.
    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        match self.indexed_head(key) {
            Err(error) if error.damage().is_some() => self.snapshot()?.head(key),
            outcome => outcome,
        }
    }

    /// A deleted key that is put again between the two lookups is found in neither. To a client that is the same as
    /// deleted, and a writer has the lock that keeps it from happening.
    fn indexed_head(&self, key: &Key) -> Result<Option<Head>> {
        match self.get(Family::Index, key.path())? {
            Some(bytes) => decode(&*bytes).map(Some),
            None => decode_tombstone(self.get(Family::Tombstones, &record_key(key))?),
        }
    }

    /// The key's record as it is stored, without the bytes of its file if it has one.
    pub(crate) fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        decode_entry(key, self.get(Family::Records, &record_key(key))?)
    }

    /// Looks up one key of a family, and has the family mended if that meets damage.
    pub(crate) fn get(&self, family: Family, key: &[u8]) -> Result<Option<DBPinnableSlice<'_>>> {
        let switches = self.families.switches();
        self.db.get_pinned_cf(&self.family(family)?, key).map_err(|error| self.failed_in(family, switches, error))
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
