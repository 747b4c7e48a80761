//! The rule that keeps a partition's copies on different machines. See "Where copies go" in `docs/machines.md`.
//!
//! Coordinators replay it from their logs, so for the same map it must always give the same answers.

use rustc_hash::FxHashMap;

use super::machines;
use crate::{Node, NodeId};

/// Knows which ranked nodes share a machine, and how many copies of a partition one machine may have.
///
/// Nodes on the same machine are *neighbours*. If no node has one, the rule allows everything.
pub struct Spread {
    /// The number of each node's machine. It is empty if no node has a neighbour.
    machine_of: FxHashMap<NodeId, usize>,
    /// The nodes that are not leaving. One that is down is among them, so a failure never weakens the rule.
    staying: Vec<NodeId>,
    /// This is one, unless there are fewer machines than copies.
    most_per_machine: usize,
}

impl Spread {
    pub(crate) fn new(nodes: &[Node], replicas: usize, is_leaving: impl Fn(NodeId) -> bool) -> Spread {
        let mut spread = Spread { machine_of: FxHashMap::default(), staying: Vec::new(), most_per_machine: 1 };
        if nodes.iter().all(|node| node.machine.is_none()) {
            return spread;
        }

        for (number, machine) in machines(nodes).iter().enumerate() {
            spread.machine_of.extend(machine.iter().map(|node| (node.id, number)));
        }
        spread.staying = nodes.iter().map(|node| node.id).filter(|&id| !is_leaving(id)).collect();
        while spread.most_per_machine < replicas && spread.copies_on(spread.staying.iter().copied()) < replicas {
            spread.most_per_machine += 1;
        }
        spread
    }

    /// The most copies of a partition that one machine may have.
    pub fn most_per_machine(&self) -> usize {
        self.most_per_machine
    }

    /// Whether two different nodes are on one machine.
    pub fn are_neighbours(&self, one: NodeId, other: NodeId) -> bool {
        let Some(machine) = self.machine_of.get(&one) else { return false };
        one != other && self.machine_of.get(&other) == Some(machine)
    }

    /// How many of `others` are neighbours of the node.
    pub fn neighbours(&self, id: NodeId, others: impl IntoIterator<Item = NodeId>) -> usize {
        others.into_iter().filter(|&other| self.are_neighbours(id, other)).count()
    }

    /// How many copies of a partition these nodes could hold between them, if it had that many.
    pub fn copies_on(&self, nodes: impl IntoIterator<Item = NodeId>) -> usize {
        self.places(nodes).count()
    }

    /// The nodes in their order, without those whose machine has had all the copies that it may.
    pub fn places(&self, nodes: impl IntoIterator<Item = NodeId>) -> impl Iterator<Item = NodeId> {
        let mut seen_on_machine: FxHashMap<usize, usize> = FxHashMap::default();
        nodes.into_iter().filter(move |id| {
            let Some(&machine) = self.machine_of.get(id) else { return true };
            let seen = seen_on_machine.entry(machine).or_default();
            *seen += 1;
            *seen <= self.most_per_machine
        })
    }

    /// The fewest neighbours among `taken` that any other of the `candidates` has. It is `None` if all are taken.
    pub(crate) fn fewest_neighbours(&self, candidates: &[NodeId], taken: &[NodeId]) -> Option<usize> {
        let mut fewest = None;
        for &id in candidates.iter().filter(|id| !taken.contains(id)) {
            let neighbours = self.neighbours(id, taken.iter().copied());
            if neighbours == 0 {
                return Some(0);
            }
            if fewest.is_none_or(|fewest| neighbours < fewest) {
                fewest = Some(neighbours);
            }
        }
        fewest
    }

    /// Whether the home `from` may move to `to`. A move never brings homes closer together, unless its source is
    /// leaving and no node that stays would keep them further apart.
    pub fn allows_move(&self, homes: &[NodeId], from: NodeId, to: NodeId) -> bool {
        let others = || homes.iter().copied().filter(|&id| id != from);
        let at_target = self.neighbours(to, others());
        if at_target <= self.neighbours(from, others()) {
            return true;
        }
        self.fewest_neighbours(&self.staying, &Vec::from_iter(others())) == Some(at_target)
    }

    /// Whether this home has more neighbours among the others than it would have on some other node.
    pub fn is_crowded(&self, homes: &[NodeId], home: NodeId) -> bool {
        let neighbours = self.neighbours(home, homes.iter().copied());
        if neighbours == 0 {
            return false;
        }
        let others: Vec<NodeId> = homes.iter().copied().filter(|&id| id != home).collect();
        self.fewest_neighbours(&self.staying, &others).is_some_and(|fewest| fewest < neighbours)
    }
}
