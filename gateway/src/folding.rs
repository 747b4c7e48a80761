//! Builds a page of a listing from keys in order, folding those that share a prefix up to the delimiter.
//!
//! With the delimiter `/`, for instance, the keys `a/1` and `a/2` are listed once, as the common prefix `a/`.

use ebb_common::limits::MAX_LIST_PAGE;
use ebb_objects::folder_of;
use s3s::{S3Result, s3_error};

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

    /// Takes the next key in order, and lists either its item or its common prefix.
    pub fn offer(&mut self, key: &str, item: T) {
        let common_prefix = folder_of(key, self.prefix, self.delimiter);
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
                for &key in keys.iter().filter(|key| ***key > start) {
                    page.offer(key, key.clone());
                }
                shown.extend(BTreeSet::from_iter([page.items, page.common_prefixes].concat()));
                marker = page.is_truncated.then_some(page.last);
            }
            prop_assert_eq!(shown, Vec::from_iter(keys.iter().map(name).collect::<BTreeSet<_>>()));
        }
    }
}
