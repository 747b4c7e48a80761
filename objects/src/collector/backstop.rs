//! The slow pass over one internal bucket of the node's store, which finds what no notice has told of.
//!
//! Notices live in memory, and count only in the partitions that the node looks after. So a pass is owed for a
//! partition that the node has begun to look after, which at a start is all of them. One is owed for everything when
//! notices were dropped, after an accepted loss, and once a day on a disk that is awake anyway.

use std::convert::Infallible;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, Key, Time, Token, TokenRange};

use super::notices::Queue;
use super::retry::Retry;
use super::{DataNode, Failure, TICK, locked, looks_after, looks_after_token};

/// How many keys are read from the store at a time.
const PAGE: usize = 250;
/// A page is followed by a rest of this many times what it took.
const REST: u32 = 20;
/// No rest is longer. A page that took very long has most likely waited for the disk to spin up.
const LONGEST_REST: Duration = Duration::from_secs(10);
/// The least time between two passes that have no other cause than time.
const ROUTINE_GAP: Duration = Duration::from_secs(24 * 3600);

/// Feeds the collector with the notices of one bucket, and with what its passes find there.
pub(super) struct Backstop<'a, N, T> {
    node: &'a N,
    bucket: &'static str,
    queue: &'a Queue<T>,
    state: Mutex<State>,
}

#[derive(Default)]
struct State {
    /// The epoch of the map that the next two fields are from.
    epoch: Epoch,
    /// The tokens that the node looks after.
    looked_after: Ranges,
    /// The epoch of the latest recovery from a loss, anywhere in the cluster.
    last_loss: Epoch,
    /// The tokens that the next pass must cover.
    owed: Ranges,
    /// Whether the collector has so much in hand that a pass must wait.
    is_paused: bool,
}

impl<'a, N: DataNode, T> Backstop<'a, N, T> {
    pub fn new(node: &'a N, bucket: &'static str, queue: &'a Queue<T>) -> Self {
        Backstop { node, bucket, queue, state: Mutex::default() }
    }

    /// Takes the queued notices of the tokens that the node looks after in `map`, and drops the others.
    pub fn take_notices(&self, map: &ClusterMap, token_of: fn(&T) -> Token) -> Vec<T> {
        self.follow(map);
        let mut taken = self.queue.take();
        if taken.has_overflowed {
            self.owe_everything();
        }
        taken.notices.retain(|notice| looks_after_token(self.node.id(), map, token_of(notice)));
        taken.notices
    }

    pub fn owe_everything(&self) {
        locked(&self.state).owed = Ranges(vec![TokenRange::ALL]);
    }

    pub fn set_paused(&self, is_paused: bool) {
        locked(&self.state).is_paused = is_paused;
    }

    /// Makes the passes that are owed. `examine` gives the notice for a key, if that key calls for one.
    pub async fn run<F: Future<Output = Option<T>>>(&self, examine: impl Fn(Key) -> F) -> Infallible {
        let node = self.node;
        let mut last_routine = node.now();
        loop {
            let changes = node.store_changes();
            node.sleep(TICK).await;

            let is_disk_awake = node.store_changes() != changes;
            if is_disk_awake && node.now().since(last_routine) >= ROUTINE_GAP {
                last_routine = node.now();
                self.owe_everything();
            }

            let owed = std::mem::take(&mut locked(&self.state).owed);
            if !owed.0.is_empty() {
                self.pass(Arc::new(owed), &examine).await;
            }
        }
    }

    /// Works out what a new map adds to the passes that are owed.
    fn follow(&self, map: &ClusterMap) {
        let mut state = locked(&self.state);
        if state.epoch == map.epoch {
            return;
        }

        let partitions = map.partitions.iter().filter(|partition| looks_after(self.node.id(), partition));
        let ranges: Vec<TokenRange> = partitions.map(|partition| partition.range).collect();
        let last_loss = map.partitions.iter().map(|partition| partition.loss_epoch).max().unwrap_or_default();

        let is_owed = |range: &&TokenRange| last_loss != state.last_loss || !state.looked_after.covers(**range);
        let owed = ranges.iter().filter(is_owed).chain(&state.owed.0).copied().collect();
        state.owed = Ranges::of(owed);
        state.looked_after = Ranges::of(ranges);
        state.last_loss = last_loss;
        state.epoch = map.epoch;
    }

    async fn pass<F: Future<Output = Option<T>>>(&self, owed: Arc<Ranges>, examine: &impl Fn(Key) -> F) {
        let node = self.node;
        let mut after = Vec::new();
        let mut retry = Retry::default();
        loop {
            let began = node.now();
            let keys = match self.list(&owed, after.clone()).await {
                Ok(keys) => keys,
                Err(failure) => {
                    tracing::debug!("the pass over {} is put off: {failure}", self.bucket);
                    retry.put_off(node.now());
                    self.wait_until(|now| retry.is_due(now)).await;
                    continue;
                }
            };
            retry = Retry::default();

            let is_last_page = keys.len() < PAGE;
            for key in keys {
                after = key.path().to_vec();
                if let Some(notice) = examine(key).await {
                    self.queue.push(notice);
                }
            }
            if is_last_page {
                return;
            }

            let rested_at = node.now() + LONGEST_REST.min(node.now().since(began) * REST);
            self.wait_until(|now| now >= rested_at || node.is_short_of_space()).await;
        }
    }

    async fn list(&self, owed: &Arc<Ranges>, after: Vec<u8>) -> Result<Vec<Key>, Failure> {
        let owed = owed.clone();
        let map = self.node.map();
        let me = self.node.id();
        let is_wanted =
            move |token| owed.covers(TokenRange { start: token, end: token }) && looks_after_token(me, &map, token);
        self.node.list_keys(Key::path_of(self.bucket, "")?, after, PAGE, is_wanted).await
    }

    /// Waits for at least a tick, and then until `is_time` holds and the collector has room for another page.
    async fn wait_until(&self, is_time: impl Fn(Time) -> bool) {
        loop {
            self.node.sleep(TICK).await;
            let has_room = !locked(&self.state).is_paused && !self.queue.is_half_full();
            if has_room && is_time(self.node.now()) {
                return;
            }
        }
    }
}

/// A set of tokens, as sorted ranges of which no two touch.
#[derive(Default)]
struct Ranges(Vec<TokenRange>);

impl Ranges {
    fn of(mut ranges: Vec<TokenRange>) -> Ranges {
        ranges.sort_unstable_by_key(|range| range.start);
        let mut joined: Vec<TokenRange> = Vec::new();
        for range in ranges {
            match joined.last_mut() {
                Some(last) if range.start.0 <= last.end.0.saturating_add(1) => last.end = last.end.max(range.end),
                _ => joined.push(range),
            }
        }
        Ranges(joined)
    }

    fn covers(&self, range: TokenRange) -> bool {
        let index = self.0.partition_point(|mine| mine.end < range.start);
        self.0.get(index).is_some_and(|mine| mine.start <= range.start && range.end <= mine.end)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn ranges_cover_what_lies_across_neighbours_but_not_across_a_gap() {
        let range = |start, end| TokenRange { start: Token(start), end: Token(end) };
        let ranges = Ranges::of(vec![range(21, u64::MAX), range(10, 19), range(0, 9), range(2, 3), range(30, 31)]);
        assert!(ranges.covers(range(5, 15)) && ranges.covers(range(40, u64::MAX)));
        assert!(!ranges.covers(range(19, 21)) && !ranges.covers(range(20, 20)));
    }
}
