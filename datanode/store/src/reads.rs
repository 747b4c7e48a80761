//! Reads for clients. All but the cached ones block, and the protocol says when they are right.

use bytes::Bytes;
use ebb_common::{Key, Token, Write};
use rocksdb::{DBPinnableSlice, ErrorKind, IteratorMode, ReadOptions, ReadTier};

use crate::layout::{Entry, Family, Head, record_key};
use crate::{Result, Store, damaged, decode};

/// Reads that never wait for the disk. Each gives `None` where it would have to.
pub struct Cached<'a> {
    store: &'a Store,
    options: ReadOptions,
}

fn entry_of(key: &Key, bytes: &[u8]) -> Result<Entry> {
    let entry: Entry = decode(Bytes::copy_from_slice(bytes))?;
    if entry.key == *key { Ok(entry) } else { Err(damaged("a record is under another's key")) }
}

impl Cached<'_> {
    pub fn record(&self, key: &Key) -> Option<Result<Option<Write>>> {
        let bytes = self.get(Family::Records, &record_key(key))?;
        match bytes.and_then(|bytes| bytes.map(|bytes| entry_of(key, &bytes)).transpose()) {
            Ok(Some(entry)) => entry.file.is_none().then(|| self.store.load(entry)),
            other => Some(other.map(|_| None)),
        }
    }

    pub fn head(&self, key: &Key) -> Option<Result<Option<Head>>> {
        Some(self.get(Family::Index, key.path())?.and_then(|bytes| bytes.map(|bytes| decode(&*bytes)).transpose()))
    }

    fn get(&self, family: Family, key: &[u8]) -> Option<Result<Option<DBPinnableSlice<'_>>>> {
        match self.store.db.get_pinned_cf_opt(self.store.family(family).ok()?, key, &self.options) {
            Err(error) if error.kind() == ErrorKind::Incomplete => None,
            outcome => Some(outcome.map_err(Into::into)),
        }
    }
}

impl Store {
    pub fn cached(&self) -> Cached<'_> {
        let mut options = ReadOptions::default();
        options.set_read_tier(ReadTier::BlockCache);
        Cached { store: self, options }
    }

    /// The key's record, which may be a tombstone. Fails rather than return damaged bytes.
    pub fn record(&self, key: &Key) -> Result<Option<Write>> {
        self.entry(key)?.map_or(Ok(None), |entry| self.record_from(entry))
    }

    /// The record of an entry, or else a later one of its key, if the file has gone since the entry was read.
    pub(crate) fn record_from(&self, mut entry: Entry) -> Result<Option<Write>> {
        loop {
            let (key, file) = (entry.key.clone(), entry.file);
            if let Some(write) = self.load(entry)? {
                return Ok(Some(write));
            }
            entry = match self.entry(&key)? {
                Some(now) if now.file == file => return Err(damaged("a record has lost its file")),
                Some(now) => now,
                None => return Ok(None),
            };
        }
    }

    pub(crate) fn entry(&self, key: &Key) -> Result<Option<Entry>> {
        let bytes = self.db.get_pinned_cf(self.family(Family::Records)?, record_key(key))?;
        bytes.map(|bytes| entry_of(key, &bytes)).transpose()
    }

    /// `None` if the entry's file is gone.
    pub(crate) fn load(&self, entry: Entry) -> Result<Option<Write>> {
        let bytes = match entry.file.map(|file| self.values.read(file)).transpose()? {
            Some(None) => return Ok(None),
            bytes => bytes.flatten(),
        };
        entry.into_write(bytes).map(Some).ok_or_else(|| damaged("a value fails its CRC"))
    }

    pub fn head(&self, key: &Key) -> Result<Option<Head>> {
        let bytes = self.db.get_pinned_cf(self.family(Family::Index)?, key.path())?;
        bytes.map(|bytes| decode(&*bytes)).transpose()
    }

    /// Up to `limit` live keys whose paths start with `prefix` and lie above `after`, in order.
    pub fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        limit: usize,
        wanted: impl Fn(Token) -> bool,
    ) -> Result<Vec<(Key, Head)>> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound([after, &[0]].concat().max(prefix.to_vec()));
        let mut listed = Vec::new();
        for entry in self.db.iterator_cf_opt(self.family(Family::Index)?, options, IteratorMode::Start) {
            let (path, head) = entry?;
            if listed.len() == limit || !path.starts_with(prefix) {
                break;
            }
            let (key, head) = (Key::from_path(path.into()), decode::<Head>(&*head)?);
            if head.size.is_some() && wanted(key.token()) {
                listed.push((key, head));
            }
        }
        Ok(listed)
    }

    /// The first live key of each of up to `limit` users' buckets that come after the bucket `after`.
    pub fn first_keys(&self, after: &str, limit: usize, wanted: impl Fn(Token) -> bool) -> Result<Vec<(Key, Head)>> {
        let (mut firsts, mut after) = (Vec::new(), after.to_owned());
        // A bucket's paths go on with a zero byte, so they all come before this.
        while firsts.len() < limit
            && let Some((key, head)) = self.list(&[], &[after.as_bytes(), &[1]].concat(), 1, &wanted)?.pop()
        {
            after = key.bucket().into_owned();
            firsts.extend((!key.is_internal()).then_some((key, head)));
        }
        Ok(firsts)
    }
}
