//! The cluster map: how it is looked up, formed, changed and checked. See "The map" in `docs/architecture.md`.
//!
//! This file has the look-ups. `form.rs` makes the first map, and [`ClusterMap::apply`] in `apply.rs` makes every later
//! one. It hands each kind of change to the module for that subject, lets `loss.rs`, `holders.rs` and `extras.rs` work
//! out what follows for each partition, and has `check.rs` check the result.

mod apply;
mod check;
mod extras;
mod features;
mod form;
mod holders;
mod loss;
mod machines;
mod membership;
mod moves;
mod node;
mod operations;
mod partition;
mod power;
mod progress;
mod rejection;
mod reshard;
mod restore;

use std::time::Duration;

pub use check::{Violation, is_name};
pub use features::list_of_servers;
pub use node::FENCED;
use prost::Message;
pub use rejection::Rejection;
pub use restore::Doubt;
use rustc_hash::FxHashSet;

use crate::limits::HEARTBEAT;
use crate::settings::Shape;
use crate::{ClusterMap, Epoch, Layout, Node, NodeId, NodeState, Partition, Token, TokenRange};

/// Each partition adds this much to the time between reports of usage.
const USAGE_TIME_PER_PARTITION: Duration = Duration::from_micros(20);

impl Layout {
    /// The layout as users see it.
    pub fn word(self) -> &'static str {
        match self {
            Layout::EqualWork => "equal-work",
            Layout::Uniform => "uniform",
        }
    }
}

/// Questions about the whole map.
impl ClusterMap {
    /// Until the cluster is formed, the map is empty.
    pub fn is_formed(&self) -> bool {
        self.epoch != Epoch::ZERO
    }

    pub fn shape(&self) -> Shape {
        Shape { nodes: self.ranks().len() as u32, replicas: self.replicas, layout: self.layout }
    }

    /// The shape once the nodes that are being decommissioned have left.
    fn shape_without_leavers(&self) -> Shape {
        let staying = self.nodes.iter().filter(|node| !self.is_leaving(node.id));
        Shape { nodes: self.ranks_of(staying).len() as u32, ..self.shape() }
    }

    /// How often the size and the load of every partition are reported and added up. Zero means at every heartbeat.
    /// That work grows with the number of partitions, so from ten thousand on it is done less often.
    pub fn usage_interval(&self) -> Duration {
        let interval = USAGE_TIME_PER_PARTITION * self.partitions.len() as u32;
        if interval > HEARTBEAT { interval } else { Duration::ZERO }
    }

    /// A checksum of the map, by which a follower of changes confirms that it has arrived at the coordinator's.
    pub fn digest(&self) -> u32 {
        crc32fast::hash(&self.encode_to_vec())
    }
}

/// Questions about nodes. A node that is not a member is neither on, down nor lost.
impl ClusterMap {
    /// Every member: the ranked nodes in rank order, and then the extra ones.
    pub fn members(&self) -> impl Iterator<Item = &Node> + Clone {
        self.nodes.iter().chain(&self.extra_nodes)
    }

    /// The members that are on, whether ranked or extra.
    pub fn members_on(&self) -> impl Iterator<Item = &Node> {
        self.members().filter(|node| node.is_on())
    }

    /// The ranked nodes that are on, in rank order.
    pub fn nodes_on(&self) -> impl Iterator<Item = &Node> {
        self.nodes.iter().filter(|node| node.is_on())
    }

    /// The member with this id, whether ranked or extra.
    pub fn node(&self, id: NodeId) -> Option<&Node> {
        self.members().find(|node| node.id == id)
    }

    fn node_mut(&mut self, id: NodeId) -> Result<&mut Node, Rejection> {
        let mut members = self.nodes.iter_mut().chain(&mut self.extra_nodes);
        members.find(|node| node.id == id).ok_or(Rejection::UnknownNode(id))
    }

    /// The member with this name, or the rejection for an operator who has named none.
    pub fn node_named(&self, name: &str) -> Result<&Node, Rejection> {
        self.members().find(|node| node.name == name).ok_or_else(|| Rejection::UnknownName(name.to_owned()))
    }

    /// Whether the node is a fast node or an extension node.
    pub fn is_extra(&self, id: NodeId) -> bool {
        self.extra_nodes.iter().any(|node| node.id == id)
    }

    pub fn is_primary(&self, id: NodeId) -> bool {
        self.primaries().any(|node| node.id == id)
    }

    pub fn is_on(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(Node::is_on)
    }

    /// Whether the node has failed, which includes being lost. A node that sleeps is not down.
    pub fn is_down(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.state.is_down())
    }

    /// Whether an operator has accepted the loss of the node.
    pub fn is_lost(&self, id: NodeId) -> bool {
        self.node(id).is_some_and(|node| node.state == NodeState::Lost)
    }

    /// The node's name for a message, or its id if it is not a member.
    pub fn name(&self, id: NodeId) -> String {
        match self.node(id) {
            Some(node) => node.name.clone(),
            None => id.to_string(),
        }
    }

    /// The names of some members, in rank order, for a sentence. A long list is cut short.
    pub fn names(&self, ids: &[NodeId]) -> String {
        let nodes = self.members().filter(|node| ids.contains(&node.id));
        let names: Vec<String> = nodes.map(|node| node.name.clone()).collect();
        list_of_servers(&names)
    }
}

/// Questions about what the nodes hold.
impl ClusterMap {
    /// Whether one of the partition's readers is on.
    pub fn is_readable(&self, partition: &Partition) -> bool {
        partition.read.iter().any(|&id| self.is_on(id))
    }

    /// Whether any partition has a copy on the node.
    pub fn has_copy_on(&self, id: NodeId) -> bool {
        self.partitions.iter().any(|partition| partition.has_copy_on(id))
    }

    /// Whether every partition with a copy on this node has a reader on another node that is on.
    pub fn others_have_all_of(&self, id: NodeId) -> bool {
        let has_other_reader =
            |partition: &Partition| partition.read.iter().any(|&reader| reader != id && self.is_on(reader));
        self.partitions.iter().filter(|partition| partition.has_copy_on(id)).all(has_other_reader)
    }

    /// Whether the other nodes that are on have all that this one has, and are enough to take writes.
    pub fn can_do_without(&self, id: NodeId) -> bool {
        if self.is_extra(id) {
            return true;
        }
        let others_on = self.nodes_on().filter(|node| node.id != id);
        self.are_enough_for_writes(others_on) && self.others_have_all_of(id)
    }

    /// Whether writes could go on without this node, if need be once sleepers have been woken.
    pub fn could_write_without(&self, id: NodeId) -> bool {
        self.are_enough_for_writes(self.nodes.iter().filter(|node| node.id != id && !self.is_down(node.id)))
    }

    /// The nodes that are in a generation that runs or is left to fence. Nobody waits for any other, or for its leases.
    pub fn awaited(&self) -> FxHashSet<NodeId> {
        let mut awaited = FxHashSet::default();
        for partition in &self.partitions {
            for id in partition.write.iter().copied().chain(partition.lease_holders()) {
                awaited.insert(id);
            }
        }
        awaited
    }
}

/// Finding partitions.
impl ClusterMap {
    /// The partition that a token lies in. There is none only before the cluster is formed.
    pub fn partition_of(&self, token: Token) -> Option<&Partition> {
        self.partitions.get(self.index_of_token(token))
    }

    /// The partition with exactly these bounds. There is none once it has split or merged.
    pub fn partition(&self, range: TokenRange) -> Option<&Partition> {
        self.partition_of(range.start).filter(|partition| partition.range == range)
    }

    fn partition_mut(&mut self, range: TokenRange) -> Option<&mut Partition> {
        let index = self.partitions.binary_search_by_key(&range, |partition| partition.range).ok()?;
        Some(&mut self.partitions[index])
    }

    /// The partitions that share a token with `range`, in order.
    pub fn partitions_in(&self, range: TokenRange) -> impl Iterator<Item = &Partition> {
        let from_first = &self.partitions[self.index_of_token(range.start)..];
        from_first.iter().take_while(move |partition| partition.range.start <= range.end)
    }

    /// The index of the partition that a token lies in.
    fn index_of_token(&self, token: Token) -> usize {
        self.partitions.partition_point(|partition| partition.range.end < token)
    }
}

#[cfg(test)]
pub(crate) mod tests;
