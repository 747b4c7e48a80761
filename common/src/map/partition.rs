//! What a partition's entry in the map says about each node.

use crate::{NodeId, Partition};

impl Partition {
    /// Every node that keeps a copy. A node may come up twice.
    pub fn copies(&self) -> impl Iterator<Item = NodeId> {
        self.homes.iter().chain(&self.write).chain(&self.parked).copied()
    }

    pub fn has_copy_on(&self, id: NodeId) -> bool {
        self.copies().any(|copy| copy == id)
    }

    /// The holders of the generations that may still need fencing. A node may come up twice.
    pub fn earlier_holders(&self) -> impl Iterator<Item = NodeId> {
        self.history.iter().flat_map(|generation| generation.holders.iter().copied())
    }

    /// Every home is current, so nothing is dirty.
    pub fn is_whole(&self) -> bool {
        self.homes.iter().all(|home| self.read.contains(home))
    }

    /// The homes that take writes but still lack earlier ones.
    pub fn catching_up(&self) -> impl Iterator<Item = NodeId> {
        self.homes.iter().filter(|home| self.write.contains(home) && !self.read.contains(home)).copied()
    }

    /// The homes that are there to stay, or to be replaced: all but a move's target.
    pub fn established_homes(&self) -> impl Iterator<Item = NodeId> {
        self.homes.iter().copied().filter(|&id| self.moving.is_none_or(|moving| moving.to != id))
    }

    /// Some home takes no writes in this generation, so they are dirty.
    pub fn lacks_a_home(&self) -> bool {
        self.homes.iter().any(|home| !self.write.contains(home))
    }

    /// Whether the leader's word that this generation runs, with these homes current, changes anything.
    pub fn learns_from(&self, current: &[NodeId]) -> bool {
        !self.started || current.iter().any(|id| !self.read.contains(id))
    }

    pub fn share_of_keys(&self) -> f64 {
        ((self.range.end.0 - self.range.start.0) as f64 + 1.0) / 2_f64.powi(64)
    }
}
