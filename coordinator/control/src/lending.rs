//! Says when the planner of loans runs, and when parked loans are given up.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Epoch, Lending, Loan, Node, NodeClass, NodeId, Time, TokenRange};

use crate::planners::autopilot::Cycles;
use crate::planners::{Loads, consolidation};
use crate::switches::Switches;

const INTERVAL: Duration = Duration::from_secs(1);

#[derive(Default)]
pub(crate) struct Lender {
    next_plan: Time,
    /// Starts with this leader's first plan.
    last_packed: Option<Time>,
    /// Since when each partition has had a parked loan, and so has kept its tombstones.
    parked_since: BTreeMap<TokenRange, Time>,
    cycles: Cycles<NodeId>,
    /// When each extension node was last seen to come on.
    woken: BTreeMap<NodeId, Epoch>,
    pub short: Vec<NodeId>,
}

fn extensions(map: &ClusterMap) -> impl Iterator<Item = &Node> {
    map.extra_nodes.iter().filter(|node| node.class == NodeClass::Extension)
}

impl Lender {
    pub fn plan(&mut self, map: &ClusterMap, loads: &Loads, switches: &Switches, now: Time) -> Option<Change> {
        for node in extensions(map).filter(|node| node.is_on()) {
            if self.woken.insert(node.id, node.since).is_some_and(|before| before != node.since) {
                self.cycles.note_woken(node.id, now);
            }
        }
        if now < self.next_plan {
            return None;
        }
        self.next_plan = now + INTERVAL;
        let delay = map.settings.sleep_delay();
        let is_settled = |node: &&Node| node.is_on() && switches.time_in_state(node, now) >= delay;
        let packs = now >= *self.last_packed.get_or_insert(now) + delay;
        let settled: Option<BTreeSet<NodeId>> =
            packs.then(|| extensions(map).filter(is_settled).map(|it| it.id).collect());
        self.last_packed = self.last_packed.max(packs.then_some(now));

        let plan = consolidation::plan(map, loads, settled.as_ref());
        let lending = Lending { forget: [self.expired(map, now), plan.lending.forget].concat(), ..plan.lending };
        self.short = plan.short;
        let [begun, ended, forgotten] = [lending.begin.len(), lending.end.len(), lending.forget.len()];
        let reason = format!("{begun} loans begin, {ended} end and {forgotten} parked ones are given up");
        (begun + ended + forgotten > 0).then(|| map.change(reason, Action::Lend(lending)))
    }

    fn expired(&mut self, map: &ClusterMap, now: Time) -> Vec<TokenRange> {
        let parked = map.partitions.iter().filter(|it| it.loans.iter().any(Loan::is_parked)).map(|it| it.range);
        self.parked_since =
            parked.map(|range| (range, self.parked_since.get(&range).copied().unwrap_or(now))).collect();
        let memory = Duration::from_millis(map.settings.loan_memory_ms);
        self.parked_since.iter().filter(|(_, since)| now >= **since + memory).map(|(&range, _)| range).collect()
    }

    /// The extension nodes that stay on without a loan, since they could not be woken again today.
    pub fn spent<'a>(&'a self, map: &'a ClusterMap, now: Time) -> impl Iterator<Item = NodeId> {
        let on = extensions(map).filter(|node| node.is_on()).map(|node| node.id);
        on.filter(move |id| self.cycles.are_spent(id, &map.settings, now))
    }

    pub fn advice(&self, map: &ClusterMap) -> Option<String> {
        let remedy = match map.nodes.iter().any(|node| node.state.is_asleep()) {
            true if extensions(map).next().is_none() => "raise the power level, or add an extension node",
            _ => "add an extension node",
        };
        (!self.short.is_empty())
            .then(|| format!("the load on {} is above node_capacity: {remedy}", map.names(&self.short)))
    }
}
