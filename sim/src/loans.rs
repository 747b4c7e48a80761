//! Runs the planner of loans through days of load, in steps of ten minutes, for the migration experiment of
//! `docs/papers.md`.
//!
//! Every partition has one copy. A fifth of them are busier than the rest. The load rises in a straight
//! line from 60% of the homes' capacity to six times that at noon, and falls again. A loan serves within
//! its step, and an extension node is added whenever the planner asks for one.

use std::collections::BTreeSet;

use ebb_common::change::Action;
use ebb_common::limits::MAX_NODES;
use ebb_common::map::Rejection;
use ebb_common::{
    ClusterMap, Layout, Lending, LoanStage, Node, NodeClass, NodeId, NodeState, Partition, PartitionProgress,
    RecordProgress, SetStates, TokenRange,
};
use ebb_control::planners::{Loads, consolidation};

const STEPS_PER_DAY: usize = 144;
/// The requests a second that one node can serve.
const CAPACITY: f64 = 10_000.0;
/// The load at midnight, as a share of the homes' capacity.
const MIDNIGHT_LOAD: f64 = 0.6;
/// The load at noon is this many times that at midnight.
const SWING: f64 = 6.0;

/// A cluster of homes, which are always on, and of extension nodes, which are on while they have loans.
pub struct Fleet {
    map: ClusterMap,
    partitions_per_home: usize,
    /// How much busier the busy partitions are.
    skew: f64,
}

/// The figures of one day. Each load is a share of the capacity of the nodes that are on.
#[derive(Debug, Default)]
pub struct Day {
    /// The mean load over the whole day.
    pub mean_load: f64,
    /// The mean load over the steps in which an extension node is on.
    pub mean_load_with_loans: f64,
    /// The highest load that any one node had.
    pub most_load: f64,
    /// The most nodes that were on at once.
    pub most_active: usize,
    /// How many loans began.
    pub loans: usize,
    /// How many of those found no parked copy.
    pub whole_copies: usize,
}

fn node(number: usize, class: NodeClass) -> Node {
    Node { id: NodeId(number as u64), name: format!("n{number}"), class, capacity: 1 << 40, ..Node::default() }
}

/// The load at a step of the day, as a share of the homes' capacity.
fn load_level(step: usize) -> f64 {
    // This is 0 at noon and 1 at midnight.
    let from_noon = (2.0 * step as f64 / STEPS_PER_DAY as f64 - 1.0).abs();
    MIDNIGHT_LOAD * (SWING - (SWING - 1.0) * from_noon)
}

impl Fleet {
    /// Starts with as many extension nodes as homes.
    pub fn new(homes: usize, partitions_per_home: usize, skew: f64) -> Result<Fleet, Rejection> {
        // Only the settings of this map are kept, since the experiment places the partitions itself.
        let settings = ["initial_partitions=1".to_owned(), format!("node_capacity={CAPACITY}")];
        let mut map = ClusterMap::form(vec![node(0, NodeClass::Ranked)], 1, Layout::Uniform, &settings)?;
        map.nodes.clear();
        map.partitions.clear();

        let mut fleet = Fleet { map, partitions_per_home, skew };
        fleet.add_homes(homes);
        for _ in 0..homes {
            fleet.add_extension();
        }
        Ok(fleet)
    }

    /// Adds homes, each with new partitions and new load on them.
    pub fn add_homes(&mut self, count: usize) {
        for _ in 0..count {
            let home = node(self.map.members().count(), NodeClass::Ranked);
            let partition = Partition {
                leader: home.id,
                homes: vec![home.id],
                write: vec![home.id],
                read: vec![home.id],
                ..Partition::default()
            };
            self.map.partitions.extend(vec![partition; self.partitions_per_home]);
            self.map.nodes.push(home);
        }
        self.map.power_level = self.map.nodes.len() as u32;

        let ranges = TokenRange::equal_parts(self.map.partitions.len() as u32);
        for (partition, range) in self.map.partitions.iter_mut().zip(ranges) {
            partition.range = range;
        }
    }

    fn add_extension(&mut self) {
        let node = node(self.map.members().count(), NodeClass::Extension);
        self.map.extra_nodes.push(Node { state: NodeState::Off, ..node });
    }

    pub fn extension_nodes(&self) -> usize {
        self.map.extra_nodes.len()
    }

    /// Runs from midnight to midnight. The copies that a day leaves parked are there for the next.
    pub fn run_day(&mut self) -> Result<Day, Rejection> {
        let mut day = Day::default();
        let mut steps_with_loans = 0.0;
        for step in 0..STEPS_PER_DAY {
            let level = load_level(step);
            self.step(level, &mut day)?;

            let homes = self.map.nodes.len();
            let active = self.map.members_on().count();
            let load = level * homes as f64 / active as f64;
            day.mean_load += load / STEPS_PER_DAY as f64;
            if active > homes {
                steps_with_loans += 1.0;
                day.mean_load_with_loans += (load - day.mean_load_with_loans) / steps_with_loans;
            }
            for node in self.loads(level).nodes.values() {
                day.most_load = day.most_load.max(node.hits / CAPACITY);
            }
            day.most_active = day.most_active.max(active);
        }
        Ok(day)
    }

    /// Plans the loans for a load of `level`, carries them out, and counts them in `day`.
    fn step(&mut self, level: f64, day: &mut Day) -> Result<(), Rejection> {
        let lending = self.plan_lending(level);
        for loan in &lending.begin {
            day.loans += 1;
            if self.map.partition(loan.range).is_some_and(|partition| partition.loan_to(loan.borrower).is_none()) {
                day.whole_copies += 1;
            }
        }
        self.change(Action::Lend(lending))?;
        self.switch_extension_nodes(NodeState::On)?;
        self.finish_filling()?;
        self.switch_extension_nodes(NodeState::Off)
    }

    /// Asks the planner, and adds extension nodes for as long as it is short of them.
    fn plan_lending(&mut self, level: f64) -> Lending {
        let loads = self.loads(level);
        let awake = self.map.members_on().map(|node| node.id).collect();
        loop {
            let plan = consolidation::plan(&self.map, &loads, Some(&awake));
            if plan.short.is_empty() || self.map.members().count() >= MAX_NODES {
                return plan.lending;
            }
            self.add_extension();
        }
    }

    /// What the nodes would report if the load were `level` times the homes' capacity.
    fn loads(&self, level: f64) -> Loads {
        // Four partitions in five have the usual load, and the fifth has `skew` times that.
        let mean_weight = 0.8 + 0.2 * self.skew;
        let usual_reads = level * CAPACITY / self.partitions_per_home as f64 / mean_weight;

        let mut loads = Loads::default();
        for (index, partition) in self.map.partitions.iter().enumerate() {
            let reader = partition.reader_for(partition.leader);
            let reads = if index % 5 == 0 { usual_reads * self.skew } else { usual_reads };
            loads.reads.insert((partition.range, reader), reads);
            loads.nodes.entry(reader).or_default().hits += reads;
        }
        loads
    }

    /// Puts into `state` the extension nodes that belong in it: on if they have a loan in use, and otherwise off.
    fn switch_extension_nodes(&mut self, state: NodeState) -> Result<(), Rejection> {
        let loans = self.map.partitions.iter().flat_map(|partition| &partition.loans);
        let busy: BTreeSet<NodeId> = loans.filter(|loan| !loan.is_parked()).map(|loan| loan.borrower).collect();

        let mut nodes = Vec::new();
        for node in &self.map.extra_nodes {
            let wanted = if busy.contains(&node.id) { NodeState::On } else { NodeState::Off };
            if wanted == state && node.state != state {
                nodes.push(node.id);
            }
        }
        if nodes.is_empty() {
            return Ok(());
        }
        self.change(Action::SetStates(SetStates { nodes, state }))
    }

    /// Reports, as the leaders would, that each new generation has started and its borrowers have caught up.
    fn finish_filling(&mut self) -> Result<(), Rejection> {
        let mut partitions = Vec::new();
        for partition in self.map.partitions.iter().filter(|partition| !partition.started) {
            let filling = partition.loans.iter().filter(|loan| loan.stage == LoanStage::Filling);
            let current = filling.map(|loan| loan.borrower).collect();
            partitions.push(PartitionProgress {
                range: partition.range,
                generation: partition.generation,
                current,
                behind: Vec::new(),
            });
        }
        self.change(Action::RecordProgress(RecordProgress { partitions }))
    }

    fn change(&mut self, action: Action) -> Result<(), Rejection> {
        self.map = self.map.apply(&self.map.change("", action))?;
        Ok(())
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn active_nodes_are_nearly_full_none_is_overloaded_and_later_days_reuse_their_copies() {
        // At noon one partition is a tenth of a node, so this is about as full as they can be.
        let mut fleet = Fleet::new(30, 30, 1.5).unwrap();
        let [first, _, third] = [(); 3].map(|()| fleet.run_day().unwrap());
        fleet.add_homes(5);
        for day in [&first, &third, &fleet.run_day().unwrap()] {
            assert!(day.mean_load_with_loans > 0.85 && day.most_load <= 1.0 + 1e-9, "{day:?}");
        }
        assert!(first.whole_copies * 10 > first.loans * 9, "{first:?}");
        assert!(third.whole_copies * 2 < third.loans, "{third:?}");
        // A planner that makes more loans must not gain room for more whole copies by it.
        assert!(third.whole_copies * 2 < first.whole_copies, "{first:?} {third:?}");
        assert_eq!(fleet.map.members_on().count(), 35, "every extension node sleeps at night");
    }
}
