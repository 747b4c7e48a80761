//! Says when the [planner of loans](consolidation) runs, and when parked loans are given up.
//!
//! See "Loans" in `docs/extra-nodes.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Epoch, Lending, Loan, Node, NodeClass, NodeId, Time, TokenRange};

use crate::planners::wake_ups::WakeUps;
use crate::planners::{Loads, consolidation};
use crate::power_phases::PowerPhases;

/// How often the planner of loans runs.
const PLAN_INTERVAL: Duration = Duration::from_secs(1);

/// Keeps the times that loans depend on, which the planner itself knows nothing of.
#[derive(Default)]
pub(crate) struct LoanScheduler {
    /// When the planner is next due to run.
    next_plan: Time,
    /// When loans were last packed onto fewer nodes. This leader's first plan counts as such a time.
    last_packed: Option<Time>,
    /// Since when each partition has had a parked loan, and so has kept its tombstones.
    parked_since: BTreeMap<TokenRange, Time>,
    /// The wake-ups of extension nodes that this leader has seen.
    wake_ups: WakeUps<NodeId>,
    /// The epoch in which each extension node last came on, as far as this leader has seen.
    came_on_in: BTreeMap<NodeId, Epoch>,
    /// The overloaded nodes that the last plan found no borrower for.
    unrelieved: Vec<NodeId>,
}

impl LoanScheduler {
    /// The change that begins, ends and forgets loans, if a plan is due and finds anything to do.
    pub fn plan(&mut self, map: &ClusterMap, loads: &Loads, phases: &PowerPhases, now: Time) -> Option<Change> {
        self.count_wake_ups(map, now);
        if now < self.next_plan {
            return None;
        }
        self.next_plan = now + PLAN_INTERVAL;

        let may_be_emptied = self.begin_packing_if_due(map, phases, now);
        let plan = consolidation::plan(map, loads, may_be_emptied.as_ref());
        self.unrelieved = plan.short;

        self.track_parked_loans(map, now);
        let mut forget = self.parked_too_long(map, now);
        forget.extend(plan.lending.forget);
        lending_change(map, Lending { forget, ..plan.lending })
    }

    /// The extension nodes that stay on even without a loan, since they could not be woken again today.
    pub fn out_of_wake_ups<'a>(&'a self, map: &'a ClusterMap, now: Time) -> impl Iterator<Item = NodeId> {
        extension_nodes_on(map).map(|node| node.id).filter(move |id| self.wake_ups.are_used_up(id, &map.settings, now))
    }

    /// The overloaded nodes whose reads no extension node has room for.
    pub fn unrelieved(&self) -> &[NodeId] {
        &self.unrelieved
    }

    fn count_wake_ups(&mut self, map: &ClusterMap, now: Time) {
        for node in extension_nodes_on(map) {
            let previous = self.came_on_in.insert(node.id, node.since);
            if previous.is_some_and(|epoch| epoch != node.since) {
                self.wake_ups.record(node.id, now);
            }
        }
    }

    /// Loans are packed once per `sleep_delay`. When that is due, this returns the extension nodes that
    /// may be emptied, which are those that have been on for that long.
    fn begin_packing_if_due(&mut self, map: &ClusterMap, phases: &PowerPhases, now: Time) -> Option<BTreeSet<NodeId>> {
        let delay = map.settings.sleep_delay();
        let last_packed = *self.last_packed.get_or_insert(now);
        if now < last_packed + delay {
            return None;
        }
        self.last_packed = Some(now);

        let on_for_long_enough = extension_nodes_on(map).filter(|node| phases.time_in_state(node, now) >= delay);
        Some(on_for_long_enough.map(|node| node.id).collect())
    }

    fn track_parked_loans(&mut self, map: &ClusterMap, now: Time) {
        let mut parked_since = BTreeMap::new();
        for partition in &map.partitions {
            if partition.loans.iter().any(Loan::is_parked) {
                let since = self.parked_since.get(&partition.range).copied().unwrap_or(now);
                parked_since.insert(partition.range, since);
            }
        }
        self.parked_since = parked_since;
    }

    /// The partitions that have had a parked loan for `loan_memory`.
    fn parked_too_long(&self, map: &ClusterMap, now: Time) -> Vec<TokenRange> {
        let memory = Duration::from_millis(map.settings.loan_memory_ms);
        let expired = self.parked_since.iter().filter(|(_, since)| now >= **since + memory);
        expired.map(|(&range, _)| range).collect()
    }
}

fn extension_nodes_on(map: &ClusterMap) -> impl Iterator<Item = &Node> {
    map.extra_nodes.iter().filter(|node| node.class == NodeClass::Extension && node.is_on())
}

fn lending_change(map: &ClusterMap, lending: Lending) -> Option<Change> {
    let begun = lending.begin.len();
    let ended = lending.end.len();
    let forgotten = lending.forget.len();
    if begun + ended + forgotten == 0 {
        return None;
    }
    let reason = format!("{begun} loans begin, {ended} end and {forgotten} parked ones are given up");
    Some(map.change(reason, Action::Lend(lending)))
}
