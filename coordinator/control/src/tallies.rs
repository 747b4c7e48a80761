//! Adds up nodes' counters across their restarts, and saves the totals now and then.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Counters, NodeId, Report, Tallies, Tally, Time};

use crate::state::State;

/// A running node reports its counts again to the next leader, so they need saving only rarely.
const SAVE_INTERVAL: Duration = Duration::from_secs(60);

#[derive(Default)]
pub(crate) struct LiveTallies {
    live: BTreeMap<NodeId, Tally>,
    next_save: Time,
}

pub(crate) fn total(tally: &Tally) -> Counters {
    Counters {
        boot: 0,
        reads: tally.earlier.reads.saturating_add(tally.latest.reads),
        copied_bytes: tally.earlier.copied_bytes.saturating_add(tally.latest.copied_bytes),
    }
}

impl LiveTallies {
    pub fn get(&self, state: &State, node: NodeId) -> Tally {
        self.live.get(&node).or(state.tallies.get(&node)).copied().unwrap_or(Tally { node, ..Tally::default() })
    }

    /// Nodes that have left count too, so that the total never falls.
    pub fn copied_bytes(&self, state: &State) -> u64 {
        let saved = state.tallies.values().filter(|tally| !self.live.contains_key(&tally.node));
        saved.chain(self.live.values()).fold(0, |sum, tally| total(tally).copied_bytes.saturating_add(sum))
    }

    pub fn observe(&mut self, state: &State, report: &Report) {
        let mut tally = self.get(state, report.node);
        if tally.latest.boot != report.counters.boot {
            tally.earlier = total(&tally);
        }
        tally.latest = report.counters;
        tally.stored_bytes = report.stored_bytes;
        self.live.insert(report.node, tally);
    }

    pub fn due(&mut self, state: &State, now: Time) -> Option<Tallies> {
        let routine = now >= self.next_save;
        if routine {
            self.next_save = now + SAVE_INTERVAL;
        }
        let due = |tally: &&Tally| {
            let saved = state.tallies.get(&tally.node);
            let has_copied = saved.map_or(0, |saved| total(saved).copied_bytes) != total(tally).copied_bytes;
            saved != Some(tally) && (routine || has_copied || !state.map.is_on(tally.node))
        };
        let tallies: Vec<Tally> = self.live.values().filter(due).copied().collect();
        (!tallies.is_empty()).then_some(Tallies { tallies })
    }
}
