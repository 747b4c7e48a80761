//! Goes on without nodes that are gone for good, and without what only they held. See "Accept a loss" in
//! `docs/resizing.md`.

use std::collections::{BTreeMap, BTreeSet};

use super::Rejection;
use crate::{ClusterMap, Epoch, Generation, NodeId, NodeState, Partition};

impl ClusterMap {
    /// The ranked nodes that are on or asleep, in rank order.
    fn working_nodes(&self) -> Vec<NodeId> {
        self.nodes.iter().filter(|node| !node.state.is_down()).map(|node| node.id).collect()
    }

    /// Gives up a node that is down for good, and begins to decommission it.
    pub(super) fn accept_loss(&mut self, id: NodeId) -> Result<(), Rejection> {
        if self.is_extra(id) {
            return Err(Rejection::Unranked(self.name(id)));
        }

        let working = self.working_nodes();
        if working.contains(&id) {
            return Err(Rejection::NotDown(self.name(id)));
        }

        let left = self.ranks_of(self.nodes.iter().filter(|node| !node.state.is_down())).len();
        let needed = self.replicas as usize;
        if left < needed {
            return Err(Rejection::TooFewLeft { name: self.name(id), left, needed, hint: "; add a node first" });
        }

        let epoch = self.epoch;
        let node = self.node_mut(id)?;
        node.state = NodeState::Lost;
        node.since = epoch;
        self.begin_decommission(id)
    }

    /// Lets each partition that waits only for lost nodes go on with whatever is left. That can be
    /// long after the loss was accepted, when another node that it waited for is back.
    pub(super) fn resume_after_loss(&mut self) {
        let lost_nodes = self.nodes.iter().filter(|node| node.state == NodeState::Lost);
        let accepted_in: BTreeMap<NodeId, Epoch> = lost_nodes.map(|node| (node.id, node.since)).collect();
        if accepted_in.is_empty() {
            return;
        }
        let losses = Losses { accepted_in, working: self.working_nodes() };
        if losses.working.is_empty() {
            return;
        }

        for (index, partition) in self.partitions.iter_mut().enumerate() {
            if losses.are_all_that_holds_up(partition) {
                // The working nodes take turns, so that partitions that have lost every home spread over them.
                let spare_home = losses.working[index % losses.working.len()];
                losses.begin_recovery(partition, spare_home, self.epoch);
            }
        }
    }
}

/// Which ranked nodes have been given up, and which can carry on. A node that is only down is neither.
struct Losses {
    /// For each lost node, the epoch in which its loss was accepted.
    accepted_in: BTreeMap<NodeId, Epoch>,
    /// The nodes that are on or asleep, in rank order.
    working: Vec<NodeId>,
}

impl Losses {
    fn is_lost(&self, id: NodeId) -> bool {
        self.accepted_in.contains_key(&id)
    }

    /// Whether the partition can go on only by a recovery, and has no other node to wait for.
    fn are_all_that_holds_up(&self, partition: &Partition) -> bool {
        let is_newly_lost = |id| self.accepted_in.get(&id).is_some_and(|&accepted| accepted > partition.loss_epoch);
        if !partition.copies().any(is_newly_lost) {
            return false;
        }

        // A reader has every write, so nothing is lost while one is left.
        if partition.read.iter().any(|&reader| !self.is_lost(reader)) {
            return false;
        }

        // A node that is only down may come back with writes that the other copies lack.
        let is_only_down = |id| !self.working.contains(&id) && !self.is_lost(id);
        !partition.copies().any(is_only_down)
    }

    /// Names a generation in which one home rebuilds the partition from the copies that are left. `spare_home`
    /// becomes a home for that if every home is lost.
    fn begin_recovery(&self, partition: &mut Partition, spare_home: NodeId, epoch: Epoch) {
        let surviving_home = partition.homes.iter().copied().find(|&home| !self.is_lost(home));
        let leader = match surviving_home {
            Some(home) => home,
            None => {
                replace_first_home(partition, spare_home);
                spare_home
            }
        };
        partition.begin_generation(epoch, leader, vec![leader]);

        // No one copy is known to have the last log, so the leader must hear from each. It needs a promise from
        // every generation in the history, so each copy is listed there as a generation of its own.
        let survivors: BTreeSet<NodeId> = partition.copies().filter(|&id| !self.is_lost(id)).collect();
        partition.history.clear();
        for survivor in survivors {
            partition.history.push(Generation { number: Epoch(epoch.0 - 1), holders: vec![survivor] });
        }

        partition.recovering_from_loss = true;
        partition.loss_epoch = epoch;
    }
}

/// Makes `new_home` a home of a partition whose homes are all lost.
fn replace_first_home(partition: &mut Partition, new_home: NodeId) {
    partition.parked.push(partition.homes[0]);
    partition.homes[0] = new_home;

    // A move must be between two homes, and the home that was replaced may have been one of its ends.
    if let Some(moving) = &mut partition.moving {
        moving.from = partition.homes[1];
        moving.to = new_home;
    }
}
