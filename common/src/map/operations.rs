//! Long operations and their moves, as the map records them. The coordinators' planners pick the moves.
//!
//! A move makes its target a home beside its source. The target then catches up like any home that
//! is behind, and once it has its read token the source is taken away.

use std::collections::HashMap;

use super::Rejection;
use crate::limits::MAX_NODES;
use crate::{AddNode, ClusterMap, Epoch, Layout, Move, Node, NodeClass, NodeId, NodeState, Operation, OperationKind};

impl OperationKind {
    pub fn word(self) -> &'static str {
        match self {
            OperationKind::Bootstrap => "bootstrap",
            OperationKind::Decommission => "decommission",
            OperationKind::Repair => "repair",
            OperationKind::Rebalance => "rebalance",
        }
    }
}

impl Operation {
    pub(super) fn is_decommission_of(&self, node: NodeId) -> bool {
        self.node == Some(node) && self.kind == OperationKind::Decommission
    }
}

impl ClusterMap {
    pub fn operation_on(&self, node: NodeId, kind: OperationKind) -> Option<&Operation> {
        self.operations.iter().find(|operation| operation.node == Some(node) && operation.kind == kind)
    }

    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.operations.iter().any(|operation| operation.is_decommission_of(node))
    }

    pub fn moves(&self) -> impl Iterator<Item = Move> {
        self.partitions.iter().filter_map(|partition| partition.moving)
    }

    /// Replaces any other operation on the node, or any other rebalance.
    fn begin(&mut self, kind: OperationKind, node: Option<NodeId>) {
        self.operations.retain(|operation| operation.node != node);
        self.operations.push(Operation { id: self.epoch, kind, node, ..Operation::default() });
    }

    fn operation_index(&self, id: Epoch) -> Result<usize, Rejection> {
        self.operations.iter().position(|operation| operation.id == id).ok_or(Rejection::UnknownOperation(id))
    }

    /// The node takes the last rank. It is down until it has shown that it reaches the others.
    pub(super) fn add_node(&mut self, added: &AddNode) -> Result<(), Rejection> {
        let AddNode { node, urgent } = added;
        let member = self.admit(node)?;
        if self.node_named(&node.name).is_ok() {
            return Err(Rejection::NameTaken(node.name.clone()));
        } else if member.class != NodeClass::Ranked {
            self.extra_nodes.push(member);
            return Ok(());
        }
        self.power_level += u32::from(self.power_level == self.shape().nodes);
        let place = self.nodes.iter().rposition(|node| !self.is_leaving(node.id)).map_or(0, |last| last + 1);
        self.nodes.insert(place, member);
        let urgent = urgent.iter().map(|&planned| Move { operation: self.epoch, ..planned }).collect();
        let kind = OperationKind::Bootstrap;
        self.operations.push(Operation { id: self.epoch, kind, node: Some(node.id), urgent, ..Operation::default() });
        Ok(())
    }

    fn admit(&self, node: &Node) -> Result<Node, Rejection> {
        if node.since != Epoch::ZERO || self.node(node.id).is_some() {
            return Err(Rejection::NotEmpty(node.name.clone()));
        } else if self.members().count() >= MAX_NODES {
            return Err(Rejection::NodeCount { nodes: MAX_NODES + 1, replicas: self.replicas });
        }
        Ok(Node { state: NodeState::Down, since: self.epoch, owed: false, spared: false, ..node.clone() })
    }

    /// The heir takes the name and the rank. The old member leaves as any dead node does, so the map
    /// goes on naming it for as long as it may hold what no other node has.
    pub(super) fn replace(&mut self, heir: &Node) -> Result<(), Rejection> {
        let &Node { id: old, class, .. } = self.node_named(&heir.name)?;
        let (member, epoch) = (Node { class, ..self.admit(heir)? }, self.epoch);
        if self.is_extra(old) {
            *self.node_mut(old)? = member;
            return Ok(());
        }
        let former = format!("former-{old}");
        if self.is_leaving(old) || heir.name == former {
            return Err(Rejection::Leaving(heir.name.clone()));
        }
        let place = self.nodes.iter().position(|node| node.id == old).unwrap_or_default();
        let node = self.node_mut(old)?;
        (node.name, node.state, node.since) = (former, NodeState::Down, epoch);
        self.nodes.insert(place, member);
        self.send_away(old)?;
        for operation in &mut self.operations {
            if operation.is_decommission_of(old) || operation.heir == Some(old) {
                operation.heir = Some(heir.id);
            }
        }
        Ok(())
    }

    pub(super) fn decommission(&mut self, id: NodeId) -> Result<(), Rejection> {
        // An extra node holds nothing that the homes lack.
        if self.is_extra(id) {
            self.extra_nodes.retain(|node| node.id != id);
            return Ok(());
        }
        let staying = || self.nodes.iter().filter(|node| node.id != id && !self.is_leaving(node.id));
        let working = staying().filter(|node| !node.state.is_down()).count();
        let (replicas, primaries) = (self.replicas as usize, self.settings.primaries as usize);
        for (left, needed, hint) in
            [(working, replicas, ""), (staying().count(), primaries + replicas - 1, "; lower primaries first")]
        {
            if left < needed {
                return Err(Rejection::TooFewLeft { name: self.name(id), left, needed, hint });
            }
        }
        self.send_away(id)
    }

    /// The node drops to the last rank at once, so that the others have their final quotas.
    pub(super) fn send_away(&mut self, id: NodeId) -> Result<(), Rejection> {
        let index = self.nodes.iter().position(|node| node.id == id).ok_or(Rejection::UnknownNode(id))?;
        self.nodes[index..].rotate_left(1);
        self.begin(OperationKind::Decommission, Some(id));
        self.abort_moves(|moving| moving.to == id);
        Ok(())
    }

    pub(super) fn repair(&mut self, id: NodeId) {
        self.begin(OperationKind::Repair, Some(id));
        self.abort_moves(|moving| moving.to == id);
    }

    pub(super) fn rebalance(&mut self, ranks: &[NodeId]) -> Result<(), Rejection> {
        if !ranks.is_empty() {
            let ranked: Option<Vec<Node>> = ranks.iter().map(|&id| self.node(id).cloned()).collect();
            self.nodes = ranked
                .filter(|it| it.len() == self.nodes.len())
                .ok_or(Rejection::Unfit("not every node has a rank"))?;
        }
        self.nodes.iter_mut().for_each(|node| node.owed &= node.state.is_down());
        self.begin(OperationKind::Rebalance, None);
        self.order_homes();
        Ok(())
    }

    /// With primaries the lowest rank leads, since it is the last to sleep.
    fn order_homes(&mut self) {
        if self.layout == Layout::EqualWork {
            let ranks: HashMap<NodeId, usize> = self.nodes.iter().map(|node| node.id).zip(0..).collect();
            self.partitions.iter_mut().for_each(|partition| partition.homes.sort_by_key(|id| ranks.get(id)));
        }
    }

    pub(super) fn begin_moves(&mut self, moves: &[Move]) -> Result<(), Rejection> {
        for &new in moves {
            self.operation_index(new.operation)?;
            let partition = self.index_of(new.range).map(|index| &mut self.partitions[index]);
            let partition =
                partition.filter(|it| it.moving.is_none() && !it.homes.contains(&new.to) && !it.read.is_empty());
            let place = partition.and_then(|it| Some((it.homes.iter().position(|&id| id == new.from)?, it)));
            let (place, partition) = place.ok_or(Rejection::Unfit("the partition cannot move so"))?;
            partition.homes.insert(place + 1, new.to);
            partition.moving = Some(new);
            partition.park(&[]);
            // Even if the target stood in already, since what it fetches must not be purged meanwhile.
            partition.begin_generation(self.epoch, partition.leader, partition.write.clone());
        }
        self.order_homes();
        Ok(())
    }

    /// A move whose target has its read token is past its last step, and ends as planned.
    pub(super) fn abort_moves(&mut self, chosen: impl Fn(&Move) -> bool) {
        let (assigner, partitions) = self.assigner();
        for partition in partitions {
            if let Some(moving) =
                partition.moving.filter(|moving| chosen(moving) && !partition.read.contains(&moving.to))
            {
                assigner.end_move(partition, moving.to);
            }
        }
    }

    pub(super) fn note_moved(&mut self, moved: Move) {
        if let Some(operation) = self.operations.iter_mut().find(|operation| operation.id == moved.operation) {
            operation.moves_done += 1;
            operation.urgent.retain(|urgent| urgent.range != moved.range);
        }
        if let Ok(source) = self.node_mut(moved.from) {
            source.owed |= source.state.is_down();
        }
    }

    pub(super) fn finish(&mut self, id: Epoch) -> Result<(), Rejection> {
        let index = self.operation_index(id)?;
        if !std::mem::take(&mut self.operations[index].urgent).is_empty() {
            return Ok(());
        }
        let operation = self.operations.remove(index);
        self.abort_moves(|moving| moving.operation == id);
        if operation.kind == OperationKind::Decommission {
            // The check of the new map refuses this while the node has a copy.
            self.nodes.retain(|node| Some(node.id) != operation.node);
            self.power_level = self.power_level.min(self.shape().nodes);
            self.settings.primaries = self.settings.primaries.min(self.shape().primaries_allowed().1);
            // Its leaving may have made a primary of a node that holds a secondary's homes.
            let primaries_among = |homes: &[NodeId]| homes.iter().filter(|&&id| self.is_primary(id)).count();
            if self.layout == Layout::EqualWork && self.partitions.iter().any(|it| primaries_among(&it.homes) != 1) {
                self.rebalance(&[])?;
            }
        }
        Ok(())
    }

    /// What has moved stays moved, and the ranks stay as they are.
    pub(super) fn cancel(&mut self, id: Epoch) -> Result<(), Rejection> {
        let operation = self.operations.remove(self.operation_index(id)?);
        if let Some(node) = operation.node {
            let node = self.node_mut(node)?;
            if node.state == NodeState::Lost {
                return Err(Rejection::Lost(node.name.clone()));
            }
            node.spared = operation.kind == OperationKind::Repair;
        }
        self.abort_moves(|moving| moving.operation == id);
        Ok(())
    }
}
