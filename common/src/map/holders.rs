//! Hands out each partition's tokens, given which nodes are on.
//!
//! Coordinators replay this from their logs, so for the same map it must always give the same result.

use std::collections::HashMap;

use crate::placement::Ring;
use crate::{ClusterMap, Epoch, Generation, NodeId, Partition};

impl ClusterMap {
    /// Starts a generation in this epoch for every partition whose holders or leader must change.
    pub(super) fn reassign_tokens(&mut self) {
        let ClusterMap { nodes, partitions, settings, .. } = self;
        let primaries = settings.primaries as usize;
        let on: HashMap<NodeId, usize> =
            nodes.iter().enumerate().filter(|(_, node)| node.is_on()).map(|(index, node)| (node.id, index)).collect();
        let secondary_ring = Ring::new(nodes, primaries, |index| index >= primaries && nodes[index].is_on());
        let primary_ring = Ring::new(nodes, primaries, |index| index < primaries && nodes[index].is_on());

        for partition in partitions {
            let homes_on = || partition.homes.iter().filter(|id| on.contains_key(id));
            // With no home on, or too few nodes, the generation stays as it is and takes no writes.
            // A smaller one would put the only record of its start on too few disks.
            let leader = homes_on().find(|id| partition.read.contains(id)).or(homes_on().next());
            let Some(&leader) = leader.filter(|_| on.len() >= settings.min_copies as usize) else { continue };

            let stand_ins = partition.write.iter().filter(|id| !partition.homes.contains(id));
            let kept = homes_on().chain(stand_ins).filter_map(|id| on.get(id).copied());
            let mut holders: Vec<usize> = kept.take(partition.homes.len()).collect();
            let start = partition.range.start;
            while holders.len() < partition.homes.len()
                && let Some(next) =
                    secondary_ring.next_beside(start, &holders).or_else(|| primary_ring.next_beside(start, &holders))
            {
                holders.push(next);
            }

            let write: Vec<NodeId> = holders.into_iter().map(|index| nodes[index].id).collect();
            if write != partition.write || leader != partition.leader {
                partition.begin_generation(self.epoch, leader, write);
            }
        }
    }
}

impl Partition {
    pub(super) fn begin_generation(&mut self, number: Epoch, leader: NodeId, write: Vec<NodeId>) {
        let mut holders = std::mem::replace(&mut self.write, write);
        self.parked.extend(holders.iter().filter(|id| !self.homes.contains(id)));
        self.parked.retain(|id| !self.write.contains(id));
        self.read.retain(|id| self.write.contains(id));

        // One promise fences every generation with the same holders, so one entry stands for them all.
        holders.sort_unstable();
        self.history.retain(|earlier| earlier.holders != holders);
        self.history.push(Generation { number: self.generation, holders });
        self.generation = number;
        self.leader = leader;
        self.started = false;
    }
}
