//! Reads the index in the order of its paths, for listings.

use ebb_common::{Key, Token};
use rocksdb::{IteratorMode, ReadOptions};

use crate::layout::{Family, Head, just_after};
use crate::{Result, Store, decode};

impl Store {
    /// Up to `limit` live keys whose paths start with `prefix` and come after `after`, in order. Only keys whose tokens
    /// are `wanted` count.
    pub fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        limit: usize,
        wanted: impl Fn(Token) -> bool,
    ) -> Result<Vec<(Key, Head)>> {
        let mut options = ReadOptions::default();
        options.set_iterate_lower_bound(just_after(after).max(prefix.to_vec()));
        let mut listed = Vec::new();
        for item in self.db.iterator_cf_opt(&self.family(Family::Index)?, options, IteratorMode::Start) {
            let (path, head) = item?;
            if listed.len() == limit || !path.starts_with(prefix) {
                break;
            }

            let key = Key::from_path(path.into());
            let head: Head = decode(&*head)?;
            if head.is_live() && wanted(key.token()) {
                listed.push((key, head));
            }
        }
        Ok(listed)
    }

    /// The first live key of each of up to `limit` users' buckets that come after the bucket `after`.
    pub fn first_keys(&self, after: &str, limit: usize, wanted: impl Fn(Token) -> bool) -> Result<Vec<(Key, Head)>> {
        let mut firsts = Vec::new();
        let mut bucket = after.to_owned();
        while firsts.len() < limit {
            // A bucket's paths go on with a zero byte after its name, so they all come before this.
            let past_bucket = [bucket.as_bytes(), &[1]].concat();
            let Some((key, head)) = self.list(&[], &past_bucket, 1, &wanted)?.pop() else { break };
            bucket = key.bucket().into_owned();
            if !key.is_internal() {
                firsts.push((key, head));
            }
        }
        Ok(firsts)
    }
}
