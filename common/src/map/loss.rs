//! Going on without nodes that are gone for good, and without what only they held.

use std::collections::{BTreeMap, BTreeSet};

use super::Rejection;
use crate::{ClusterMap, Epoch, Generation, Move, NodeId, NodeState};

impl ClusterMap {
    fn working_nodes(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|node| !node.state.is_down()).map(|node| node.id).collect()
    }

    pub(super) fn accept_loss(&mut self, id: NodeId) -> Result<(), Rejection> {
        let working = self.working_nodes();
        let (epoch, left, needed) = (self.epoch, working.len(), self.replicas as usize);
        if self.is_extra(id) {
            return Err(Rejection::Unranked(self.name(id)));
        } else if working.contains(&id) {
            return Err(Rejection::NotDown(self.name(id)));
        } else if left < needed {
            return Err(Rejection::TooFewLeft { name: self.name(id), left, needed, hint: "; add a node first" });
        }
        let node = self.node_mut(id)?;
        (node.state, node.since) = (NodeState::Lost, epoch);
        self.send_away(id)
    }

    /// Lets each partition that waits only for lost nodes go on with whatever is left. That can be
    /// long after the loss was accepted, when another node that it waited for is back.
    pub(super) fn resume_after_loss(&mut self) {
        let lost = self.nodes.iter().filter(|node| node.state == NodeState::Lost);
        let lost: BTreeMap<NodeId, Epoch> = lost.map(|node| (node.id, node.since)).collect();
        if lost.is_empty() {
            return;
        }
        let (working, epoch, is_lost) = (self.working_nodes(), self.epoch, |id: &NodeId| lost.contains_key(id));
        for (partition, &heir) in self.partitions.iter_mut().zip(working.iter().cycle()) {
            let has_new_loss =
                partition.copies().any(|id| lost.get(&id).is_some_and(|&since| since > partition.loss_epoch));
            let waits_for_others = partition.copies().any(|copy| !working.contains(&copy) && !is_lost(&copy));
            if !has_new_loss || !partition.read.iter().all(is_lost) || waits_for_others {
                continue;
            }
            if partition.homes.iter().all(is_lost) {
                partition.parked.push(std::mem::replace(&mut partition.homes[0], heir));
                partition.moving = partition.moving.map(|moving| Move { from: partition.homes[1], to: heir, ..moving });
            }
            let leader = partition.homes.iter().copied().find(|id| !is_lost(id)).unwrap_or(heir);
            partition.begin_generation(epoch, leader, vec![leader]);
            // No one copy is known to have the last log, so the leader must hear from each.
            let survivors: BTreeSet<NodeId> = partition.copies().filter(|id| !is_lost(id)).collect();
            let earlier = |id| Generation { number: Epoch(epoch.0 - 1), holders: vec![id] };
            partition.history = survivors.into_iter().map(earlier).collect();
            (partition.recovering_from_loss, partition.loss_epoch) = (true, epoch);
        }
    }
}
