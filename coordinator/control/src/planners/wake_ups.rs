//! Counts how often each node has been woken in the last 24 hours, for the setting `max_daily_cycles`.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ebb_common::{Settings, Time};

pub(super) const DAY: Duration = Duration::from_hours(24);

/// The recent wake-ups of some nodes. `K` names a node, by its rank or by its id.
pub(crate) struct WakeUps<K> {
    /// When each node was woken, oldest first. Times that are a day old go at its next wake-up.
    times: BTreeMap<K, VecDeque<Time>>,
}

impl<K> Default for WakeUps<K> {
    fn default() -> Self {
        WakeUps { times: BTreeMap::new() }
    }
}

impl<K: Ord> WakeUps<K> {
    pub fn record(&mut self, node: K, now: Time) {
        let times = self.times.entry(node).or_default();
        times.retain(|&woken_at| now < woken_at + DAY);
        times.push_back(now);
    }

    /// Whether the node has been woken `max_daily_cycles` times in the last 24 hours. Such a node stays
    /// on, since it could not be woken again.
    pub fn are_used_up(&self, node: &K, settings: &Settings, now: Time) -> bool {
        let Some(times) = self.times.get(node) else { return false };
        let allowed = settings.max_daily_cycles as usize;
        let Some(&oldest_that_counts) = times.iter().nth_back(allowed - 1) else { return false };
        now < oldest_that_counts + DAY
    }
}
