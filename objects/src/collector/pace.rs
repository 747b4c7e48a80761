//! Decides when the collector makes a pass.

use std::time::Duration;

use ebb_common::Time;

use super::{DataNode, Failure, TICK};

/// A pass is followed by a rest of this many times what its scan took.
const REST: u32 = 20;

/// The timing of one kind of pass. A pass is made only after the store has changed, or when an earlier pass has asked
/// for one, so that an idle disk stays idle.
pub(super) struct Pace {
    /// What [`DataNode::store_changes`] was when the last pass began. It is `None` before the first.
    changes_seen: Option<u64>,
    /// When the rest after the last pass ends. The least gap between two passes counts from then.
    rested_at: Time,
    /// When the last pass has asked for another, whether or not the store changes.
    again_at: Option<Time>,
}

impl Pace {
    pub fn new(now: Time) -> Pace {
        Pace { changes_seen: None, rested_at: now, again_at: None }
    }

    /// Waits until a pass is due, and counts that pass as begun. `least_gap` follows the settings, which may change.
    pub async fn wait_for_turn<N: DataNode>(&mut self, node: &N, least_gap: fn(&N) -> Duration) {
        loop {
            node.sleep(TICK).await;
            let now = node.now();
            let changes = node.store_changes();
            let is_wanted = self.changes_seen != Some(changes) || self.again_at.is_some_and(|again| now >= again);
            if is_wanted && now >= self.rested_at + least_gap(node) {
                *self = Pace { changes_seen: Some(changes), rested_at: now, again_at: None };
                return;
            }
        }
    }

    /// Asks for another pass at `time`, unless one is asked for sooner.
    pub fn again_at(&mut self, time: Time) {
        if self.again_at.is_none_or(|asked| time < asked) {
            self.again_at = Some(time);
        }
    }

    /// Starts the rest that a scan has earned by taking `work`.
    pub fn rest(&mut self, now: Time, work: Duration) {
        self.rested_at = now + work * REST;
    }

    /// Has a pass that failed made again.
    pub fn retry(&mut self, now: Time, failure: &Failure) {
        tracing::debug!("collecting chunks is put off: {failure}");
        self.again_at(now);
    }
}
