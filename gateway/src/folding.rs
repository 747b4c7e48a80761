//! Builds a page of a listing from keys in order, folding those that share a prefix up to the delimiter.

use ebb_common::limits::{MAX_KEY_BYTES, MAX_LIST_PAGE};
use s3s::{S3Result, s3_error};

pub fn page_size(asked: Option<i32>) -> S3Result<usize> {
    let size = asked.map_or(Ok(MAX_LIST_PAGE), usize::try_from);
    size.map(|size| size.min(MAX_LIST_PAGE))
        .map_err(|_| s3_error!(InvalidArgument, "the size of a page cannot be negative"))
}

pub struct Folding<'a, T> {
    prefix: &'a str,
    delimiter: &'a str,
    room: usize,
    /// The last key or common prefix so far, or else the marker.
    pub last: String,
    pub items: Vec<T>,
    pub common_prefixes: Vec<String>,
    pub is_truncated: bool,
}

impl<'a, T> Folding<'a, T> {
    pub fn new(prefix: &'a str, delimiter: &'a str, marker: &str, size: usize) -> Self {
        let (items, common_prefixes) = (Vec::new(), Vec::new());
        Folding { prefix, delimiter, room: size, last: marker.to_owned(), items, common_prefixes, is_truncated: false }
    }

    fn common_prefix<'k>(&self, key: &'k str) -> Option<&'k str> {
        let found = key.get(self.prefix.len()..)?.find(self.delimiter).filter(|_| !self.delimiter.is_empty())?;
        key.get(..self.prefix.len() + found + self.delimiter.len())
    }

    pub fn offer(&mut self, key: &str, item: T) {
        let common = self.common_prefix(key);
        if common.is_some_and(|common| *common <= *self.last) {
            return;
        } else if self.room == 0 {
            self.is_truncated = true;
            return;
        }
        (self.room, self.last) = (self.room - 1, common.unwrap_or(key).to_owned());
        match common {
            Some(common) => self.common_prefixes.push(common.to_owned()),
            None => self.items.push(item),
        }
    }

    /// Where to go on after `key`, past the rest of its common prefix if it has one, and how many keys to ask for.
    pub fn resume(&self, key: &str) -> (String, usize) {
        /// After a jump, the next keys may all be passed over too.
        const AFTER_A_JUMP: usize = 100;
        let past = self.common_prefix(key).map(|common| format!("{common}{}", char::MAX));
        match past.filter(|past| past.as_str() > key && past.len() <= MAX_KEY_BYTES) {
            Some(past) => (past, AFTER_A_JUMP),
            None if self.delimiter.is_empty() => (key.to_owned(), MAX_LIST_PAGE.min(self.room + 1)),
            None => (key.to_owned(), MAX_LIST_PAGE),
        }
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
            let (mut shown, mut marker) = (Vec::new(), Some(String::new()));
            while let Some(start) = marker {
                let mut page = Folding::new(&prefix, &delimiter, &start, size);
                let mut after = page.resume(&start).0;
                while !page.is_truncated && let Some(&key) = keys.iter().find(|key| ***key > after) {
                    page.offer(key, key.clone());
                    after = page.resume(key).0;
                }
                shown.extend(BTreeSet::from_iter([page.items, page.common_prefixes].concat()));
                marker = page.is_truncated.then_some(page.last);
            }
            prop_assert_eq!(shown, Vec::from_iter(keys.iter().map(name).collect::<BTreeSet<_>>()));
        }
    }
}
