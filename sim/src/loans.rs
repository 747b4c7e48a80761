//! Runs the planner of loans through days of load, in steps of ten minutes, as the migration paper does.
//!
//! Every partition has one copy. A fifth of them are busier than the rest. The load rises in a straight
//! line from 60% of the homes' capacity to six times that at noon, and falls again. A loan serves within
//! its step, and an extension node is added whenever the planner asks for one.

use std::collections::BTreeSet;

use ebb_common::change::Action;
use ebb_common::map::Rejection;
use ebb_common::{
    ClusterMap, Layout, LoanStage, Node, NodeClass, NodeId, NodeState, Partition, PartitionProgress, RecordProgress,
    SetStates, TokenRange,
};
use ebb_control::planners::{Loads, consolidation};

const STEPS: usize = 144;
const CAPACITY: f64 = 10_000.0;
const TROUGH: f64 = 0.6;
const SWING: f64 = 6.0;

pub struct Fleet {
    map: ClusterMap,
    partitions_per_home: usize,
    /// How much busier the busy partitions are.
    skew: f64,
}

#[derive(Debug, Default)]
pub struct Day {
    /// Of the active nodes, as a share of their capacity: the mean over the day, the mean while any
    /// extension node is awake, and the most on one node.
    pub mean_load: f64,
    pub mean_load_with_loans: f64,
    pub most_load: f64,
    pub most_active: usize,
    pub loans: usize,
    /// The loans that found no parked copy.
    pub whole_copies: usize,
}

fn node(number: usize, class: NodeClass) -> Node {
    let (id, name) = (NodeId(number as u64), format!("n{number}"));
    Node { id, name, class, capacity: 1 << 40, ..Node::default() }
}

impl Fleet {
    /// With as many extension nodes as homes.
    pub fn new(homes: usize, partitions_per_home: usize, skew: f64) -> Result<Fleet, Rejection> {
        let settings = ["initial_partitions=1".to_owned(), format!("node_capacity={CAPACITY}")];
        let mut map = ClusterMap::form(vec![node(0, NodeClass::Ranked)], 1, Layout::Uniform, &settings)?;
        (map.nodes, map.partitions) = Default::default();
        let mut fleet = Fleet { map, partitions_per_home, skew };
        fleet.add_homes(homes);
        (0..homes).for_each(|_| fleet.add_extension());
        Ok(fleet)
    }

    /// Each comes with new partitions, and new load on them.
    pub fn add_homes(&mut self, count: usize) {
        for _ in 0..count {
            let home = node(self.map.members().count(), NodeClass::Ranked);
            let (leader, all) = (home.id, vec![home.id]);
            let partition =
                Partition { leader, homes: all.clone(), write: all.clone(), read: all, ..Partition::default() };
            self.map.partitions.extend(vec![partition; self.partitions_per_home]);
            self.map.nodes.push(home);
        }
        self.map.power_level = self.map.nodes.len() as u32;
        let ranges = TokenRange::equal_parts(self.map.partitions.len() as u32);
        self.map.partitions.iter_mut().zip(ranges).for_each(|(partition, range)| partition.range = range);
    }

    fn add_extension(&mut self) {
        let node = node(self.map.members().count(), NodeClass::Extension);
        self.map.extra_nodes.push(Node { state: NodeState::Off, ..node });
    }

    pub fn extension_nodes(&self) -> usize {
        self.map.extra_nodes.len()
    }

    /// `level` is the load as a share of the homes' capacity.
    fn loads(&self, level: f64) -> Loads {
        let mut loads = Loads::default();
        let usual = level * CAPACITY / self.partitions_per_home as f64 / (0.8 + 0.2 * self.skew);
        for (index, partition) in self.map.partitions.iter().enumerate() {
            let (reader, reads) =
                (partition.reader_for(partition.leader), usual * if index % 5 == 0 { self.skew } else { 1.0 });
            loads.reads.insert((partition.range, reader), reads);
            loads.nodes.entry(reader).or_default().hits += reads;
        }
        loads
    }

    fn change(&mut self, action: Action) -> Result<(), Rejection> {
        self.map = self.map.apply(&self.map.change("", action))?;
        Ok(())
    }

    /// Switches on, or off, the extension nodes that should be.
    fn switch(&mut self, state: NodeState) -> Result<(), Rejection> {
        let loans = self.map.partitions.iter().flat_map(|partition| &partition.loans);
        let busy: BTreeSet<NodeId> = loans.filter(|loan| !loan.is_parked()).map(|loan| loan.borrower).collect();
        let is_due = |node: &&Node| node.state != state && busy.contains(&node.id) == (state == NodeState::On);
        let nodes: Vec<NodeId> = self.map.extra_nodes.iter().filter(is_due).map(|node| node.id).collect();
        if nodes.is_empty() { Ok(()) } else { self.change(Action::SetStates(SetStates { nodes, state })) }
    }

    fn step(&mut self, level: f64, day: &mut Day) -> Result<(), Rejection> {
        let (loads, awake) = (self.loads(level), self.map.members_on().map(|node| node.id).collect());
        let lending = loop {
            let plan = consolidation::plan(&self.map, &loads, Some(&awake));
            if plan.short.is_empty() || self.map.members().count() >= ebb_common::limits::MAX_NODES {
                break plan.lending;
            }
            self.add_extension();
        };
        let is_new = |range, id| self.map.partition(range).is_some_and(|it| it.loan_to(id).is_none());
        day.whole_copies += lending.begin.iter().filter(|loan| is_new(loan.range, loan.borrower)).count();
        day.loans += lending.begin.len();
        self.change(Action::Lend(lending))?;
        self.switch(NodeState::On)?;
        let filled = |it: &Partition| {
            let current = it.loans.iter().filter(|loan| loan.stage == LoanStage::Filling).map(|loan| loan.borrower);
            PartitionProgress { range: it.range, generation: it.generation, current: current.collect() }
        };
        let partitions = self.map.partitions.iter().filter(|it| !it.started).map(filled).collect();
        self.change(Action::RecordProgress(RecordProgress { partitions }))?;
        self.switch(NodeState::Off)
    }

    pub fn live_a_day(&mut self) -> Result<Day, Rejection> {
        let (mut day, mut steps_with_loans) = (Day::default(), 0.0);
        for step in 0..STEPS {
            let level = TROUGH * (SWING - (SWING - 1.0) * (2.0 * step as f64 / STEPS as f64 - 1.0).abs());
            self.step(level, &mut day)?;
            let (homes, active) = (self.map.nodes.len(), self.map.members_on().count());
            let load = level * homes as f64 / active as f64;
            day.mean_load += load / STEPS as f64;
            if active > homes {
                steps_with_loans += 1.0;
                day.mean_load_with_loans += (load - day.mean_load_with_loans) / steps_with_loans;
            }
            day.most_load =
                self.loads(level).nodes.values().map(|node| node.hits / CAPACITY).fold(day.most_load, f64::max);
            day.most_active = day.most_active.max(active);
        }
        Ok(day)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn active_nodes_are_nearly_full_none_is_overloaded_and_later_days_reuse_their_copies() {
        // At noon one partition is a tenth of a node, so this is about as full as they can be.
        let mut fleet = Fleet::new(30, 30, 1.5).unwrap();
        let [first, _, third] = [(); 3].map(|()| fleet.live_a_day().unwrap());
        fleet.add_homes(5);
        for day in [&first, &third, &fleet.live_a_day().unwrap()] {
            assert!(day.mean_load_with_loans > 0.85 && day.most_load <= 1.0 + 1e-9, "{day:?}");
        }
        assert!(first.whole_copies * 10 > first.loans * 9, "{first:?}");
        assert!(third.whole_copies * 2 < third.loans, "{third:?}");
        // A planner that makes more loans must not gain room for more whole copies by it.
        assert!(third.whole_copies * 2 < first.whole_copies, "{first:?} {third:?}");
        assert_eq!(fleet.map.members_on().count(), 35, "every extension node sleeps at night");
    }
}
