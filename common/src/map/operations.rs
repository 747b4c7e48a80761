//! Begins, finishes and cancels long operations, as the map records them. See `docs/resizing.md`.
//!
//! An operation is done by moves. The coordinators' planners pick those, and `moves.rs` records them. The operations
//! that add or remove a node begin in `membership.rs`.

use std::collections::HashMap;

use super::Rejection;
use crate::{ClusterMap, Epoch, Layout, Node, NodeId, NodeState, Operation, OperationKind, Partition};

impl OperationKind {
    /// The kind as users see it.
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
    /// The operation of this kind that is running on the node, if there is one.
    pub fn operation_on(&self, node: NodeId, kind: OperationKind) -> Option<&Operation> {
        self.operations.iter().find(|operation| operation.node == Some(node) && operation.kind == kind)
    }

    /// Whether the node is being decommissioned.
    pub fn is_leaving(&self, node: NodeId) -> bool {
        self.operations.iter().any(|operation| operation.is_decommission_of(node))
    }

    pub(super) fn operation_index(&self, id: Epoch) -> Result<usize, Rejection> {
        self.operations.iter().position(|operation| operation.id == id).ok_or(Rejection::UnknownOperation(id))
    }

    /// Records a new operation. It replaces any other on the same node, and a rebalance replaces any other rebalance.
    pub(super) fn begin_operation(&mut self, kind: OperationKind, node: Option<NodeId>) {
        self.operations.retain(|operation| operation.node != node);
        self.operations.push(Operation { id: self.epoch, kind, node, ..Operation::default() });
    }

    /// Begins to rebuild the replicas of a node that is down on other nodes.
    pub(super) fn repair(&mut self, id: NodeId) {
        self.begin_operation(OperationKind::Repair, Some(id));
        self.abort_moves(|moving| moving.to == id);
    }

    /// Begins to bring every node to its quota. `ranks` lists all ranked nodes in their new order, or is empty to keep
    /// the order.
    pub(super) fn rebalance(&mut self, ranks: &[NodeId]) -> Result<(), Rejection> {
        if !ranks.is_empty() {
            self.set_ranks(ranks)?;
        }
        // This rebalance gives a working node the homes that it is owed. One that is down stays owed them.
        for node in &mut self.nodes {
            if !node.state.is_down() {
                node.owed = false;
            }
        }
        self.begin_operation(OperationKind::Rebalance, None);
        self.order_homes();
        Ok(())
    }

    /// The check of the new map refuses a list that names a node twice, or that names an extra node.
    fn set_ranks(&mut self, ranks: &[NodeId]) -> Result<(), Rejection> {
        let reordered: Option<Vec<Node>> = ranks.iter().map(|&id| self.node(id).cloned()).collect();
        match reordered {
            Some(nodes) if nodes.len() == self.nodes.len() => {
                self.nodes = nodes;
                Ok(())
            }
            _ => Err(Rejection::Unfit("not every node has a rank")),
        }
    }

    /// Sorts each partition's homes by rank, so that the one that is the last to sleep leads. The uniform layout has
    /// no such home, and keeps its order.
    pub(super) fn order_homes(&mut self) {
        if self.layout != Layout::EqualWork {
            return;
        }
        let in_rank_order = self.ranks().into_iter().flatten();
        let ranks: HashMap<NodeId, usize> = in_rank_order.enumerate().map(|(rank, node)| (node.id, rank)).collect();
        for partition in &mut self.partitions {
            partition.homes.sort_by_key(|id| ranks.get(id));
        }
    }

    /// Ends the urgent phase of a bootstrap that is in it, and otherwise the whole operation.
    pub(super) fn finish(&mut self, id: Epoch) -> Result<(), Rejection> {
        let index = self.operation_index(id)?;
        let urgent = &mut self.operations[index].urgent;
        if !urgent.is_empty() {
            urgent.clear();
            return Ok(());
        }

        let operation = self.operations.remove(index);
        self.abort_moves(|moving| moving.operation == id);
        if operation.kind == OperationKind::Decommission {
            self.finish_decommission(&operation)?;
        }
        Ok(())
    }

    /// Removes the node, and fits the power level and the primaries to the smaller cluster.
    fn finish_decommission(&mut self, decommission: &Operation) -> Result<(), Rejection> {
        // The check of the new map refuses this while the node has a copy.
        self.nodes.retain(|node| Some(node.id) != decommission.node);

        let shape = self.shape();
        self.power_level = self.power_level.min(shape.nodes);
        self.settings.primaries = self.settings.primaries.min(shape.max_primaries());

        // The node's leaving may have made a primary of a node that holds a secondary's homes.
        if self.layout == Layout::EqualWork && !self.has_one_home_on_a_primary_each() {
            self.rebalance(&[])?;
        }
        Ok(())
    }

    fn has_one_home_on_a_primary_each(&self) -> bool {
        let primaries = self.primary_ids();
        let on_primaries = |partition: &Partition| partition.homes.iter().filter(|id| primaries.contains(id)).count();
        self.partitions.iter().all(|partition| on_primaries(partition) == 1)
    }

    /// Ends an operation early. What has moved stays moved, and the ranks stay as they are.
    pub(super) fn cancel(&mut self, id: Epoch) -> Result<(), Rejection> {
        let index = self.operation_index(id)?;
        let operation = self.operations.remove(index);
        if let Some(node) = operation.node {
            let node = self.node_mut(node)?;
            if node.state == NodeState::Lost {
                return Err(Rejection::Lost(node.name.clone()));
            }
            // A cancelled repair would otherwise begin again at once, since its node is still down.
            node.spared = operation.kind == OperationKind::Repair;
        }
        self.abort_moves(|moving| moving.operation == id);
        Ok(())
    }
}
