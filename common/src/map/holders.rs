//! Hands out each partition's tokens, given which nodes are on.
//!
//! Coordinators replay this from their logs, so for the same map it must always give the same result.

use rustc_hash::FxHashMap;

use crate::placement::Ring;
use crate::{ClusterMap, Epoch, Generation, Move, Node, NodeId, Partition};

pub(super) struct Assigner<'a> {
    epoch: Epoch,
    nodes: &'a [Node],
    /// The index of each node that is on.
    on: FxHashMap<NodeId, usize>,
    /// Stand-ins come from the secondaries, then from the primaries, and last from nodes that are leaving.
    rings: [Ring<'a>; 3],
    min_copies: usize,
}

impl ClusterMap {
    pub(super) fn assigner(&mut self) -> (Assigner<'_>, &mut [Partition]) {
        let (nodes, primaries) = (&self.nodes[..], self.settings.primaries as usize);
        let on =
            nodes.iter().enumerate().filter(|(_, node)| node.is_on()).map(|(index, node)| (node.id, index)).collect();
        let choice = |index: usize| {
            if self.operations.iter().any(|it| it.is_decommission_of(nodes[index].id)) {
                2
            } else {
                usize::from(index < primaries)
            }
        };
        let rings =
            [0, 1, 2].map(|turn| Ring::new(nodes, primaries, |index| nodes[index].is_on() && choice(index) == turn));
        let min_copies = self.settings.min_copies as usize;
        (Assigner { epoch: self.epoch, nodes, on, rings, min_copies }, &mut self.partitions)
    }

    /// Ends every move whose target is current, and starts a generation in this epoch for every
    /// partition whose holders or leader must change.
    pub(super) fn reassign_holders(&mut self) {
        let (assigner, partitions) = self.assigner();
        let mut finished: Vec<Move> = Vec::new();
        for partition in partitions {
            // A source that leads first hands that over and stays a holder, so that it learns the
            // fate of the writes that it has in hand.
            let has_handed_over = |moving: &Move| partition.started && partition.leader != moving.from;
            let is_due = |moving: &Move| {
                partition.read.contains(&moving.to) && assigner.on.contains_key(&moving.to) && has_handed_over(moving)
            };
            finished.extend(partition.moving.filter(is_due).filter(|moving| assigner.end_move(partition, moving.from)));
            assigner.assign(partition);
            if partition.started && partition.is_whole() {
                partition.parked.clear();
            }
        }
        finished.into_iter().for_each(|moved| self.note_moved(moved));
    }
}

impl Assigner<'_> {
    /// Ends a move by taking away one of its two homes, unless that would leave nobody to lead.
    pub fn end_move(&self, partition: &mut Partition, dropped: NodeId) -> bool {
        let mut next = Partition { moving: None, ..partition.clone() };
        next.homes.retain(|&id| id != dropped);
        next.read.retain(|&id| id != dropped);
        if !next.write.contains(&dropped) {
            next.parked.push(dropped);
        }
        self.assign(&mut next);
        let is_led = next.homes.contains(&next.leader) && next.write.len() <= next.homes.len();
        if is_led {
            *partition = next;
        }
        is_led
    }

    fn assign(&self, partition: &mut Partition) {
        let homes_on = || partition.homes.iter().filter(|id| self.on.contains_key(id));
        // With no home on, or too few nodes, the generation stays as it is and takes no writes.
        // A smaller one would put the only record of its start on too few disks.
        let is_replaced =
            |id: &&NodeId| partition.moving.is_some_and(|it| it.from == **id && partition.read.contains(&it.to));
        let leader = homes_on().filter(|id| partition.read.contains(id)).min_by_key(is_replaced).or(homes_on().next());
        let Some(&leader) = leader.filter(|_| self.on.len() >= self.min_copies) else { return };

        // A move's target takes writes on top of the r holders, and needs no stand-in itself.
        let wanted = partition.homes.len() - partition.moving.iter().filter(|it| !self.on.contains_key(&it.to)).count();
        let stand_ins = partition.write.iter().filter(|id| !partition.homes.contains(id));
        let kept = homes_on().chain(stand_ins).filter_map(|id| self.on.get(id).copied());
        let mut holders: Vec<usize> = kept.take(wanted).collect();
        while holders.len() < wanted
            && let Some(next) = self.rings.iter().find_map(|ring| ring.next_beside(partition.range.start, &holders))
        {
            holders.push(next);
        }

        let write: Vec<NodeId> = holders.into_iter().map(|index| self.nodes[index].id).collect();
        if leader != partition.leader || !same_nodes(&write, &partition.write) {
            partition.begin_generation(self.epoch, leader, write);
        } else {
            partition.write = write;
        }
    }
}

pub(super) fn same_nodes(some: &[NodeId], others: &[NodeId]) -> bool {
    some.len() == others.len() && some.iter().all(|id| others.contains(id))
}

impl Partition {
    pub(super) fn begin_generation(&mut self, number: Epoch, leader: NodeId, write: Vec<NodeId>) {
        let holders = std::mem::replace(&mut self.write, write);
        self.read.retain(|id| self.write.contains(id));
        self.park(&holders);
        // One that was replaced within its own epoch was never in any map.
        if self.generation < number {
            self.remember(Generation { number: self.generation, holders });
            self.remember_readers(&self.extra_readers.clone());
        }
        (self.generation, self.leader, self.started) = (number, leader, false);
    }

    /// Records copies on these nodes, unless they have a better role.
    pub(super) fn park(&mut self, nodes: &[NodeId]) {
        self.parked.extend(nodes);
        self.parked.retain(|id| !self.homes.contains(id) && !self.write.contains(id));
        self.parked.sort_unstable();
        self.parked.dedup();
    }

    /// One promise fences every generation with the same holders, so one entry stands for them all.
    pub(super) fn remember(&mut self, mut earlier: Generation) {
        earlier.holders.sort_unstable();
        self.history.retain(|known| known.holders != earlier.holders);
        self.history.push(earlier);
    }
}
