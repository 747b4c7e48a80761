//! Builds a page of a listing from keys in order, folding those that share a prefix up to the delimiter.
//!
//! With the delimiter `/`, for instance, the keys `a/1` and `a/2` are listed once, as the common prefix `a/`.

use ebb_common::limits::{MAX_KEY_BYTES, MAX_LIST_PAGE};
use s3s::{S3Result, s3_error};

/// How many keys to ask for after a jump past a common prefix. It is few, since they may all be passed over too.
const KEYS_AFTER_A_JUMP: usize = 100;

/// How many entries a page gets, given the most that the request asks for.
pub fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let Some(asked) = asked else { return Ok(MAX_LIST_PAGE) };
    match usize::try_from(asked) {
        Ok(size) => Ok(size.min(MAX_LIST_PAGE)),
        Err(_) => Err(s3_error!(InvalidArgument, "the size of a page cannot be negative")),
    }
}

/// A page of a listing, while it is being filled. `T` is what is listed for a key that is not folded.
pub struct Page<'a, T> {
    /// Every key that is offered starts with this.
    prefix: &'a str,
    /// Nothing is folded if this is empty.
    delimiter: &'a str,
    /// How many more items and common prefixes fit.
    room: usize,
    /// The last key or common prefix on the page. Until there is one, it is the marker that the page starts after.
    pub last: String,
    pub items: Vec<T>,
    pub common_prefixes: Vec<String>,
    /// Becomes true when something is offered that the page has no room for.
    pub is_truncated: bool,
}

/// Which keys to fetch next for a page.
pub struct Fetch {
    pub after: String,
    pub limit: usize,
}

impl<'a, T> Page<'a, T> {
    /// An empty page, for up to `size` entries that come after `marker`.
    pub fn new(prefix: &'a str, delimiter: &'a str, marker: &str, size: usize) -> Self {
        Page {
            prefix,
            delimiter,
            room: size,
            last: marker.to_owned(),
            items: Vec::new(),
            common_prefixes: Vec::new(),
            is_truncated: false,
        }
    }

    /// The key up to and including the first delimiter after the prefix, if it has one.
    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        if self.delimiter.is_empty() {
            return None;
        }
        let after_prefix = key.get(self.prefix.len()..)?;
        let position = after_prefix.find(self.delimiter)?;
        key.get(..self.prefix.len() + position + self.delimiter.len())
    }

    /// Takes the next key in order, and lists either its item or its common prefix.
    pub fn offer(&mut self, key: &str, item: T) {
        let common_prefix = self.common_prefix(key);
        let is_listed_already = common_prefix.is_some_and(|common_prefix| common_prefix <= self.last.as_str());
        if is_listed_already {
            return;
        }

        if self.room == 0 {
            self.is_truncated = true;
            return;
        }

        self.room -= 1;
        self.last = common_prefix.unwrap_or(key).to_owned();
        match common_prefix {
            Some(common_prefix) => self.common_prefixes.push(common_prefix.to_owned()),
            None => self.items.push(item),
        }
    }

    /// How to go on after `key`. If the key has a common prefix, this jumps past the other keys that share it.
    pub fn fetch_after(&self, key: &str) -> Fetch {
        if let Some(common_prefix) = self.common_prefix(key) {
            let past_the_prefix = format!("{common_prefix}{}", char::MAX);
            if past_the_prefix.as_str() > key && past_the_prefix.len() <= MAX_KEY_BYTES {
                return Fetch { after: past_the_prefix, limit: KEYS_AFTER_A_JUMP };
            }
        }

        // With nothing to fold, one key more than there is room for tells whether the page is truncated.
        let limit = if self.delimiter.is_empty() { MAX_LIST_PAGE.min(self.room + 1) } else { MAX_LIST_PAGE };
        Fetch { after: key.to_owned(), limit }
    }
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn pages_of_any_size_show_each_name_once(
            keys in prop::collection::btree_set("[ab/é\u{10FFFF}]{1,4}", 0..30),
            prefix in "[a/]{0,2}",
            delimiter in "|/|b/|é",
            size in 1..5_usize,
        ) {
            let keys = Vec::from_iter(keys.iter().filter(|key| key.starts_with(&prefix)));
            let name = |key: &&String| match key[prefix.len()..].split_once(&delimiter) {
                Some((before, _)) if !delimiter.is_empty() => format!("{prefix}{before}{delimiter}"),
                _ => key.to_string(),
            };
            let mut shown = Vec::new();
            let mut marker = Some(String::new());
            while let Some(start) = marker {
                let mut page = Page::new(&prefix, &delimiter, &start, size);
                let mut after = page.fetch_after(&start).after;
                while !page.is_truncated && let Some(&key) = keys.iter().find(|key| ***key > after) {
                    page.offer(key, key.clone());
                    after = page.fetch_after(key).after;
                }
                shown.extend(BTreeSet::from_iter([page.items, page.common_prefixes].concat()));
                marker = page.is_truncated.then_some(page.last);
            }
            prop_assert_eq!(shown, Vec::from_iter(keys.iter().map(name).collect::<BTreeSet<_>>()));
        }
    }
}
