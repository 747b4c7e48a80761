//! The cluster map: how it is looked up, formed, changed and checked.

mod apply;
mod check;
mod extras;
mod features;
mod form;
mod holders;
mod loss;
mod operations;
mod partition;
mod rejection;
mod reshard;
mod restore;

use std::time::Duration;

pub use check::{Violation, is_name};
pub use features::list_of_servers;
use prost::Message;
pub use rejection::Rejection;
pub use restore::Doubt;
use rustc_hash::FxHashSet;

use crate::limits::HEARTBEAT;
use crate::settings::Shape;
use crate::{
    ClusterMap, Epoch, Layout, Node, NodeClass, NodeId, NodeState, Partition, PowerMode, Schedule, Token, TokenRange,
};

const USAGE_TIME_PER_PARTITION: Duration = Duration::from_micros(20);

/// What a data node says of itself, and is told, once the cluster has gone on without its identity.
pub const FENCED: &str = "this data directory is fenced: its node has been removed from the cluster, or replaced; \
                          empty the directory to add the machine as a new node";

impl NodeState {
    pub fn is_asleep(self) -> bool {
        matches!(self, NodeState::Stopping | NodeState::Off | NodeState::Starting)
    }

    pub fn is_down(self) -> bool {
        matches!(self, NodeState::Down | NodeState::Unwoken | NodeState::Lost)
    }

    /// The state as users see it.
    pub fn word(self) -> &'static str {
        match self {
            NodeState::On => "on",
            NodeState::Down | NodeState::Unwoken | NodeState::Lost => "down",
            NodeState::Stopping | NodeState::Off | NodeState::Starting => "asleep",
        }
    }
}

impl Layout {
    pub fn word(self) -> &'static str {
        match self {
            Layout::EqualWork => "equal-work",
            Layout::Uniform => "uniform",
        }
    }
}

impl NodeClass {
    pub fn word(self) -> &'static str {
        match self {
            NodeClass::Ranked => "ranked",
            NodeClass::Fast => "fast",
            NodeClass::Extension => "extension",
        }
    }
}

impl PowerMode {
    pub fn word(self) -> &'static str {
        match self {
            PowerMode::Manual => "manual",
            PowerMode::Auto => "auto",
            PowerMode::Schedule => "schedule",
        }
    }
}

impl Node {
    pub fn is_on(&self) -> bool {
        self.state == NodeState::On
    }
}

impl ClusterMap {
    pub fn is_formed(&self) -> bool {
        self.epoch != Epoch::ZERO
    }

    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.members().find(|node| node.id == id)
    }

    /// The ranked nodes, and then the extra ones.
    pub fn members(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().chain(&self.extra_nodes)
    }

    pub fn members_on(&self) -> impl Iterator<Item = &Node> {
        self.members().filter(|node| node.is_on())
    }

    pub fn is_extra(&self, id: NodeId) -> bool {
        self.extra_nodes.iter().any(|node| node.id == id)
    }

    pub fn node_named(&self, name: &str) -> Result<&Node, Rejection> {
        self.members().find(|node| node.name == name).ok_or_else(|| Rejection::UnknownName(name.to_owned()))
    }

    /// Of the ranked nodes.
    pub fn nodes_on(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_on())
    }

    pub fn is_on(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(Node::is_on)
    }

    pub fn is_down(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.state.is_down())
    }

    pub fn is_readable(&self, partition: &Partition) -> bool {
        partition.read.iter().any(|&id| self.is_on(id))
    }

    pub fn names_a_copy_on(&self, id: NodeId) -> bool {
        self.partitions.iter().any(|partition| partition.has_copy_on(id))
    }

    /// Whether the other nodes that are on have all that this one has.
    pub fn others_have_all_of(&self, id: NodeId) -> bool {
        let is_other = |&other: &NodeId| other != id && self.is_on(other);
        self.partitions.iter().filter(|it| it.has_copy_on(id)).all(|it| it.read.iter().any(is_other))
    }

    /// Whether they are also enough to take writes.
    pub fn can_do_without(&self, id: NodeId) -> bool {
        let are_enough = self.nodes_on().filter(|node| node.id != id).count() >= self.settings.min_copies as usize;
        self.is_extra(id) || are_enough && self.others_have_all_of(id)
    }

    /// The nodes that are in a generation that runs or is left to fence. Nobody waits for any other, or for its leases.
    pub fn awaited(&self) -> FxHashSet<NodeId> {
        self.partitions.iter().flat_map(|it| it.write.iter().copied().chain(it.lease_holders())).collect()
    }

    pub fn is_lost(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.state == NodeState::Lost)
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
        let nodes = self.members().filter(|node| ids.contains(&node.id));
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

    /// The partitions that share a token with `range`.
    pub fn partitions_in(&self, range: TokenRange) -> impl Iterator<Item = &Partition> {
        let first = self.partitions.partition_point(|partition| partition.range.end < range.start);
        self.partitions[first..].iter().take_while(move |partition| partition.range.start <= range.end)
    }

    fn index_of(&self, range: TokenRange) -> Option<usize> {
        self.partitions.binary_search_by_key(&range, |partition| partition.range).ok()
    }

    pub fn shape(&self) -> Shape {
        Shape { nodes: self.nodes.len() as u32, replicas: self.replicas, layout: self.layout }
    }

    /// The fewest nodes that hold a copy of everything and can take every copy of a write.
    pub fn power_floor(&self) -> u32 {
        self.settings.primaries.max(self.replicas)
    }

    pub fn power_mode(&self) -> PowerMode {
        self.power_policy.as_ref().map_or(PowerMode::Manual, |policy| policy.mode)
    }

    pub fn schedule(&self) -> Option<&Schedule> {
        self.power_policy.as_ref()?.schedule.as_ref()
    }

    /// The nodes that a power level keeps on: the lowest ranks that have not failed.
    pub fn nodes_for_level(&self, level: u32) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| !node.state.is_down()).take(level as usize)
    }

    /// How often the size and the load of every partition are reported and added up. That work grows with their
    /// number, so from ten thousand on it is done less often than at every heartbeat.
    pub fn usage_interval(&self) -> Duration {
        Some(USAGE_TIME_PER_PARTITION * self.partitions.len() as u32).filter(|&it| it > HEARTBEAT).unwrap_or_default()
    }

    /// Lets a follower of changes confirm that it has arrived at the coordinator's map.
    pub fn digest(&self) -> u32 {
        crc32fast::hash(&self.encode_to_vec())
    }
}

#[cfg(test)]
pub(crate) mod tests;
