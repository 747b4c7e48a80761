//! The cluster map: how it is looked up, formed, changed and checked.

mod apply;
mod check;
mod form;
mod holders;
mod partition;

pub use apply::Rejection;
pub use check::Violation;
use prost::Message;

use crate::settings::Shape;
use crate::{ClusterMap, Epoch, Node, NodeId, NodeState, Partition, Token, TokenRange};

impl NodeState {
    pub fn is_asleep(self) -> bool {
        matches!(self, NodeState::Stopping | NodeState::Off | NodeState::Starting)
    }

    pub fn is_down(self) -> bool {
        matches!(self, NodeState::Down | NodeState::Unwoken)
    }

    /// The state as users see it.
    pub fn word(self) -> &'static str {
        match self {
            NodeState::On => "on",
            NodeState::Down | NodeState::Unwoken => "down",
            NodeState::Stopping | NodeState::Off | NodeState::Starting => "asleep",
        }
    }
}

impl Node {
    pub fn is_on(&self) -> bool {
        self.state() == NodeState::On
    }
}

impl ClusterMap {
    pub fn is_formed(&self) -> bool {
        self.epoch != Epoch::ZERO
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.nodes.iter().find(|node| node.id == id)
    }

    pub fn nodes_on(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_on())
    }

    pub fn is_on(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(Node::is_on)
    }

    pub fn is_primary(&self, id: NodeId) -> bool {
        self.nodes.iter().take(self.settings.primaries as usize).any(|node| node.id == id)
    }

    pub fn name(&self, id: NodeId) -> String {
        self.node(id).map_or_else(|| id.to_string(), |node| node.name.clone())
    }

    /// The names of some nodes, in rank order, for a sentence.
    pub fn names(&self, ids: &[NodeId]) -> String {
        const MOST: usize = 10;
        let nodes = self.nodes.iter().filter(|node| ids.contains(&node.id));
        let names: Vec<&str> = nodes.map(|node| node.name.as_str()).collect();
        match names.split_at_checked(MOST) {
            Some((shown, rest)) if !rest.is_empty() => format!("{} and {} more", shown.join(", "), rest.len()),
            _ => names.join(", "),
        }
    }

    /// `None` only before the cluster is formed.
    pub fn partition_of(&self, token: Token) -> Option<&Partition> {
        self.partitions.get(self.partitions.partition_point(|partition| partition.range.end < token))
    }

    /// The partition with exactly these bounds.
    pub fn partition(&self, range: TokenRange) -> Option<&Partition> {
        self.partition_of(range.start).filter(|partition| partition.range == range)
    }

    pub fn shape(&self) -> Shape {
        Shape { nodes: self.nodes.len() as u32, replicas: self.replicas }
    }

    /// The fewest nodes that hold a copy of everything and can take every copy of a write.
    pub fn power_floor(&self) -> u32 {
        self.settings.primaries.max(self.replicas)
    }

    /// The nodes that a power level keeps on: the lowest ranks that have not failed.
    pub fn nodes_for_level(&self, level: u32) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !node.state().is_down()).take(level as usize)
    }

    /// Lets a follower of changes confirm that it has arrived at the coordinator's map.
    pub fn digest(&self) -> u32 {
        crc32fast::hash(&self.encode_to_vec())
    }
}

#[cfg(test)]
pub(crate) mod tests;
