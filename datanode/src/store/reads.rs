//! Reads for clients. They block, and the protocol says when they are right.

use bytes::Bytes;
use ebb_common::{Key, Token, Write};
use rocksdb::{IteratorMode, ReadOptions};

use super::layout::{Family, Head, record_key};
use super::{Result, Store, damaged, decode};

impl Store {
    /// The key's record, which may be a tombstone. Fails rather than return damaged bytes.
    pub fn record(&self, key: &Key) -> Result<Option<Write>> {
        let Some(bytes) = self.db.get_cf(self.family(Family::Records)?, record_key(key))? else { return Ok(None) };
        let write: Write = decode(Bytes::from(bytes))?;
        if write.key != *key || !write.is_intact() {
            return Err(damaged("a record fails its CRC"));
        }
        Ok(Some(write))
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
