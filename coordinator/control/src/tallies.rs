//! Adds up each node's counters across its restarts, and says when to save the totals.
//!
//! A node's running totals are its *tally*. `status` shows them. The tally also has what must be known of the node
//! while it is off: how far its store was synced, and when it was last scrubbed.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Counters, FeatureLevel, NodeId, Report, Run, Tallies, Tally, Time};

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
        healed_values: sum(tally.earlier.healed_values, tally.latest.healed_values),
        rewritten_families: sum(tally.earlier.rewritten_families, tally.latest.rewritten_families),
    }
}

/// Adds two counts that may be absent. The sum is absent if both are, as it must be below feature level 2.
fn sum(earlier: Option<u64>, latest: Option<u64>) -> Option<u64> {
    [earlier, latest].into_iter().flatten().reduce(u64::saturating_add)
}

/// The counts that change seldom, and so are saved as soon as they do.
fn rare_counts(tally: &Tally) -> [u64; 3] {
    let total = total(tally);
    [total.copied_bytes, total.healed_values.unwrap_or(0), total.rewritten_families.unwrap_or(0)]
}

impl LiveTallies {
    /// The newest tally that is known for the node.
    pub fn get(&self, state: &State, node: NodeId) -> Tally {
        match self.live.get(&node).or(state.tallies.get(&node)) {
            Some(&tally) => tally,
            None => Tally { node, ..Tally::default() },
        }
    }

    /// One of the counts, summed over all nodes. Nodes that have left count too, so that the sum never falls.
    pub fn sum_of(&self, state: &State, count: fn(Counters) -> u64) -> u64 {
        let only_saved = state.tallies.values().filter(|tally| !self.live.contains_key(&tally.node));
        let all = only_saved.chain(self.live.values());
        all.map(|tally| count(total(tally))).fold(0, u64::saturating_add)
    }

    pub fn observe(&mut self, state: &State, report: &Report) {
        let mut tally = self.get(state, report.node);
        let has_restarted = tally.latest.boot != report.counters.boot;
        if has_restarted {
            tally.earlier = total(&tally);
        }
        tally.latest = report.counters;
        if state.map.feature_level() == FeatureLevel::FIRST {
            // A coordinator of the first release would stop at a tally that has these.
            tally.latest.healed_values = None;
            tally.latest.rewritten_families = None;
        }
        tally.stored_bytes = report.stored_bytes;

        if state.map.feature_level() >= FeatureLevel::RECORDED_RELEASES {
            if let Some(run) = report.run {
                note_run(&mut tally, run, has_restarted);
            }
            if let Some(scrub) = report.scrub {
                tally.scrubbed_unix_seconds = Some(scrub.finished_unix_seconds);
            }
        }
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
            let has_rare_news = rare_counts(tally) != saved.map(rare_counts).unwrap_or_default();
            // The next leader must neither miss a directory that was put back, nor doubt a node that has rejoined since.
            let has_put_back_news = tally.is_put_back() != saved.is_some_and(Tally::is_put_back);
            // A node that is not on may never report these counts again.
            if is_routine_save || has_rare_news || has_put_back_news || !state.map.is_on(tally.node) {
                tallies.push(*tally);
            }
        }
        if tallies.is_empty() { None } else { Some(Tallies { tallies }) }
    }
}

/// Follows a node's marks, and notices a store that has less than it had synced. See "A restart" in `docs/protocol.md`.
fn note_run(tally: &mut Tally, run: Run, is_another_run: bool) {
    // A late report of an earlier run has a low mark too, but that run has had its welcome.
    let has_gone_back = is_another_run && run.wants_welcome && run.found_mark < tally.synced_mark();

    // This outlasts further restarts, whose marks follow on from those of the store that was put back.
    let is_put_back = !run.has_rejoined && (has_gone_back || run.was_put_back || tally.is_put_back());
    tally.is_put_back = is_put_back.then_some(true);
    tally.synced_mark = Some(run.synced_mark);
}
