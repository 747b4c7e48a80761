//! Reads the index in the order of its paths, for listings. See "A listing" in `docs/protocol.md`.

use ebb_common::{Key, Token};

use crate::layout::{Head, just_after};
use crate::markers::{Cursor, Walked};
use crate::{Result, Store, decode};

/// Which live keys to find.
#[derive(Clone, Copy)]
pub struct Walk<'a> {
    /// Their paths start with this.
    pub prefix: &'a [u8],
    /// Their paths come after this.
    pub after: &'a [u8],
    /// A *folder* is a path up to and including the first delimiter after the prefix. Only the first key of each
    /// folder is found, and the walk seeks past the others. There are no folders if this is empty.
    pub delimiter: &'a [u8],
    /// The most keys to find.
    pub limit: usize,
    /// The walk stops early once its [work](Found::work) has reached this.
    pub budget: usize,
}

/// What a walk has found.
#[derive(Default)]
pub struct Found {
    /// The keys, in the order of their paths.
    pub keys: Vec<(Key, Head)>,
    /// The last key that the walk looked at, if it stopped because its budget was spent.
    pub stopped_at: Option<Key>,
    /// How many entries of the index it looked at, RocksDB's deletion markers included.
    pub work: usize,
}

impl Walk<'_> {
    /// The folder that `path` is in, if it is in one.
    fn folder_of<'p>(&self, path: &'p [u8]) -> Option<&'p [u8]> {
        if self.delimiter.is_empty() {
            return None;
        }
        let rest = path.get(self.prefix.len()..)?;
        let position = rest.windows(self.delimiter.len()).position(|window| window == self.delimiter)?;
        path.get(..self.prefix.len() + position + self.delimiter.len())
    }
}

/// A byte string above every path that starts with `prefix`, and below every later path. Paths are UTF-8, which has
/// no byte 255.
fn past(prefix: &[u8]) -> Vec<u8> {
    [prefix, &[u8::MAX]].concat()
}

impl Store {
    /// Finds the keys that `walk` describes. Only keys whose tokens are `wanted` count, also for a folder.
    pub fn walk(&self, walk: Walk<'_>, wanted: impl Fn(Token) -> bool) -> Result<Found> {
        let mut found = Found::default();
        let start = just_after(walk.after).max(walk.prefix.to_vec());
        let end = past(walk.prefix);
        if walk.limit == 0 || start >= end {
            return Ok(found);
        }

        let mut cursor = Cursor::new(self, Walked::Index, Some(end))?;
        let mut next = cursor.seek(&start)?;
        while let Some(item) = next {
            let key = Key::from_path(item.key);
            let head: Head = decode(item.value)?;
            let mut past_folder = None;
            if head.is_live() && wanted(key.token()) {
                past_folder = walk.folder_of(key.path()).map(past);
                found.keys.push((key.clone(), head));
            }

            if found.keys.len() == walk.limit {
                break;
            }
            if cursor.work >= walk.budget {
                found.stopped_at = Some(key);
                break;
            }

            next = match past_folder {
                Some(place) => cursor.seek(&place)?,
                None => cursor.advance()?,
            };
        }
        found.work = cursor.work;
        Ok(found)
    }

    /// Up to `limit` live keys whose paths start with `prefix` and come after `after`, in order. Only keys whose tokens
    /// are `wanted` count.
    pub fn list(
        &self,
        prefix: &[u8],
        after: &[u8],
        limit: usize,
        wanted: impl Fn(Token) -> bool,
    ) -> Result<Vec<(Key, Head)>> {
        Ok(self.walk(Walk { prefix, after, delimiter: &[], limit, budget: usize::MAX }, wanted)?.keys)
    }

    /// The first live key of each of up to `limit` users' buckets that come after the bucket `after`.
    pub fn first_keys(&self, after: &str, limit: usize, wanted: impl Fn(Token) -> bool) -> Result<Found> {
        let mut firsts = Found::default();
        let mut bucket = after.to_owned();
        while firsts.keys.len() < limit {
            // A bucket's paths go on with a zero byte after its name, so they all come before this.
            let past_bucket = [bucket.as_bytes(), &[1]].concat();
            let walk = Walk { prefix: &[], after: &past_bucket, delimiter: &[], limit: 1, budget: usize::MAX };
            let mut found = self.walk(walk, &wanted)?;
            firsts.work += found.work;

            let Some((key, head)) = found.keys.pop() else { break };
            bucket = key.bucket().into_owned();
            if !key.is_internal() {
                firsts.keys.push((key, head));
            }
        }
        Ok(firsts)
    }
}

#[cfg(test)]
mod tests;
