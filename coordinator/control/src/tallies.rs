//! Adds up each node's counters across its restarts, and says when to save the totals.
//!
//! A node's running totals are its *tally*. `status` shows them.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Counters, NodeId, Report, Tallies, Tally, Time};

use crate::state::State;

/// A running node reports its counts again to the next leader, so they need saving only this rarely.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

/// The tallies in the leader's memory, which run ahead of those in the replicated state.
#[derive(Default)]
pub(crate) struct LiveTallies {
    /// The tally of each node that has reported to this leader, as of its last report.
    live: BTreeMap<NodeId, Tally>,
    /// When every tally that has changed is next saved.
    next_routine_save: Time,
}

/// A node's counts over all its runs.
pub(crate) fn total(tally: &Tally) -> Counters {
    Counters {
        boot: 0,
        reads: tally.earlier.reads.saturating_add(tally.latest.reads),
        copied_bytes: tally.earlier.copied_bytes.saturating_add(tally.latest.copied_bytes),
    }
}

impl LiveTallies {
    /// The newest tally that is known for the node.
    pub fn get(&self, state: &State, node: NodeId) -> Tally {
        match self.live.get(&node).or(state.tallies.get(&node)) {
            Some(&tally) => tally,
            None => Tally { node, ..Tally::default() },
        }
    }

    /// The bytes that all nodes have copied. Nodes that have left count too, so that the total never falls.
    pub fn copied_bytes(&self, state: &State) -> u64 {
        let only_saved = state.tallies.values().filter(|tally| !self.live.contains_key(&tally.node));
        let all = only_saved.chain(self.live.values());
        all.map(|tally| total(tally).copied_bytes).fold(0, u64::saturating_add)
    }

    pub fn observe(&mut self, state: &State, report: &Report) {
        let mut tally = self.get(state, report.node);
        let has_restarted = tally.latest.boot != report.counters.boot;
        if has_restarted {
            tally.earlier = total(&tally);
        }
        tally.latest = report.counters;
        tally.stored_bytes = report.stored_bytes;
        self.live.insert(report.node, tally);
    }

    /// The tallies that should be saved now, if there are any.
    pub fn due_to_save(&mut self, state: &State, now: Time) -> Option<Tallies> {
        let is_routine_save = now >= self.next_routine_save;
        if is_routine_save {
            self.next_routine_save = now + SAVE_INTERVAL;
        }

        let mut tallies = Vec::new();
        for tally in self.live.values() {
            let saved = state.tallies.get(&tally.node);
            if saved == Some(tally) {
                continue;
            }
            let saved_copied_bytes = saved.map_or(0, |saved| total(saved).copied_bytes);
            let has_copied = total(tally).copied_bytes != saved_copied_bytes;
            // A node that is not on may never report these counts again.
            if is_routine_save || has_copied || !state.map.is_on(tally.node) {
                tallies.push(*tally);
            }
        }
        if tallies.is_empty() { None } else { Some(Tallies { tallies }) }
    }
}
