//! Puts a page together from the nodes' answers, and decides what to ask them next. It does no I/O.
//!
//! A page is a list of *names*. A key's name is its folder if it is in one, and otherwise the key itself. The page is
//! done when every node has given all that it has up to the page's last name, and it is known whether more follows.
//! That usually takes one round of requests. It takes more if a node has far more than its part of the page, if it
//! stops early, or if it is of the first release and so does not fold.

use std::collections::BTreeMap;

use ebb_common::NodeId;
use ebb_common::limits::MAX_KEY_BYTES;
use ebb_objects::cluster::{Listed, ListedPage};
use ebb_objects::folder_of;
use ebb_proto::v1::ListResponse;

/// A node is asked for this many standard deviations more keys than it is expected to have on the page.
const MARGIN: f64 = 5.0;
/// How many keys to ask for after a folder, of a node that does not fold. It is few, since they may all be of the next.
const KEYS_AFTER_A_FOLDER: usize = 100;

/// The page that is wanted.
pub(super) struct Wanted<'a> {
    pub prefix: &'a str,
    /// There are no folders if this is empty.
    pub delimiter: &'a str,
    /// Every name on the page comes after this.
    pub after: &'a str,
    /// The most names that the page may have. It is at least one.
    pub limit: usize,
    /// Whether every node may have every name, as it may a folder or a bucket. A key is on just one of them.
    pub names_repeat: bool,
}

impl Wanted<'_> {
    fn folder_of<'k>(&self, key: &'k str) -> Option<&'k str> {
        folder_of(key, self.prefix, self.delimiter)
    }

    /// What to list after, to leave out `key` and the rest of its folder. A few odd keys of the folder may still follow.
    fn past_name_of(&self, key: &str) -> String {
        if let Some(folder) = self.folder_of(key) {
            let past_folder = format!("{folder}{}", char::MAX);
            if past_folder.as_str() > key && past_folder.len() <= MAX_KEY_BYTES {
                return past_folder;
            }
        }
        key.to_owned()
    }

    /// How many entries to ask for at first, of a node that has this part of the keys.
    fn first_limit(&self, part: f64) -> usize {
        if self.names_repeat {
            return self.limit;
        }
        // Keys are spread by their hashes, so the variance of the node's count is less than its mean.
        let expected = self.limit as f64 * part;
        let enough = expected + MARGIN * (expected.sqrt() + 1.0);
        self.limit.min(enough as usize)
    }
}

/// What to ask of one node.
pub(super) struct Question {
    pub node: NodeId,
    pub after: String,
    pub limit: usize,
}

/// A node that may have more to give.
struct Source {
    /// It has given all the names that it has up to here.
    reached: String,
    /// Whether it has said that it has a name beyond that.
    has_another_name: bool,
    /// How many entries to ask it for next.
    limit: usize,
}

/// A page while it is being put together.
pub(super) struct Gathering<'a> {
    wanted: &'a Wanted<'a>,
    /// The lowest names so far, each with a record that has it. There is at most one more than the page holds.
    names: BTreeMap<String, Listed>,
    sources: BTreeMap<NodeId, Source>,
}

impl<'a> Gathering<'a> {
    /// `parts` has the nodes to ask, each with the part of the keys that it lists.
    pub fn new(wanted: &'a Wanted<'a>, parts: impl Iterator<Item = (NodeId, f64)>) -> Gathering<'a> {
        let mut sources = BTreeMap::new();
        for (node, part) in parts {
            let reached = wanted.past_name_of(wanted.after);
            sources.insert(node, Source { reached, has_another_name: false, limit: wanted.first_limit(part) });
        }
        Gathering { wanted, names: BTreeMap::new(), sources }
    }

    /// The next round of requests. The page is done when there are none.
    pub fn questions(&self) -> Vec<Question> {
        let last_name = self.names.keys().nth(self.wanted.limit - 1);
        let more_follows = self.more_follows();
        let mut questions = Vec::new();
        for (&node, source) in &self.sources {
            let has_covered_the_page = last_name.is_some_and(|last| source.reached >= *last);
            if !has_covered_the_page || !more_follows {
                questions.push(Question { node, after: source.reached.clone(), limit: source.limit });
            }
        }
        questions
    }

    /// Whether there is sure to be a name beyond the page, once every source has covered it.
    fn more_follows(&self) -> bool {
        self.names.len() > self.wanted.limit || self.sources.values().any(|source| source.has_another_name)
    }

    /// Takes in a node's answer to its question.
    pub fn take(&mut self, node: NodeId, response: ListResponse) {
        match self.source_after(&response) {
            Some(source) => self.sources.insert(node, source),
            None => self.sources.remove(&node),
        };

        for entry in response.entries {
            let name = self.wanted.folder_of(&entry.key).unwrap_or(&entry.key);
            if name <= self.wanted.after {
                continue;
            }
            self.names.entry(name.to_owned()).or_insert(Listed {
                name: entry.key,
                version: entry.version.unwrap_or_default(),
                size: entry.size,
                label: entry.label,
            });
        }
        while self.names.len() > self.wanted.limit + 1 {
            self.names.pop_last();
        }
    }

    /// Where a node stands after this answer. Returns `None` if it has nothing more.
    fn source_after(&self, response: &ListResponse) -> Option<Source> {
        let limit = self.wanted.limit;
        let last_key = response.entries.last().map(|entry| entry.key.as_str());
        let past_last_name = last_key.map(|key| self.wanted.past_name_of(key));
        if let Some(stopped_at) = &response.stopped_at {
            let reached = past_last_name.unwrap_or_default().max(stopped_at.clone());
            return Some(Source { reached, has_another_name: false, limit });
        }

        if !response.more {
            return None;
        }

        let reached = past_last_name?;
        let may_be_within_a_folder = !response.folded && self.wanted.folder_of(last_key?).is_some();
        if may_be_within_a_folder {
            return Some(Source { reached, has_another_name: false, limit: KEYS_AFTER_A_FOLDER });
        }
        Some(Source { reached, has_another_name: true, limit })
    }

    /// The page, once there are no more questions.
    pub fn into_page(mut self) -> ListedPage {
        let more_follows = self.more_follows();
        if self.names.len() > self.wanted.limit {
            self.names.pop_last();
        }
        let next = if more_follows { self.names.keys().next_back().cloned() } else { None };
        ListedPage { records: self.names.into_values().collect(), next }
    }
}

#[cfg(test)]
mod tests;
