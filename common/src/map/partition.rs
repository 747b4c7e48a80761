//! What a partition's entry in the map says about each node.

use crate::{Loan, LoanStage, NodeId, Partition};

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

    /// The nodes that may read, in a generation that a promise would end. A node may come up twice.
    pub fn lease_holders(&self) -> impl Iterator<Item = NodeId> {
        self.earlier_holders().chain(self.earlier_readers.iter().chain(&self.extra_readers).copied())
    }

    /// Every node that is sent the writes of this generation.
    pub fn followers(&self) -> impl Iterator<Item = NodeId> {
        self.write.iter().chain(&self.extra_readers).copied()
    }

    /// Whether the node has a copy, or records as the fast node or under a loan.
    pub fn has_records_on(&self, id: NodeId) -> bool {
        self.has_copy_on(id) || self.fast == Some(id) || self.loan_to(id).is_some()
    }

    /// Whether the node follows this generation and is to have every record.
    pub fn is_kept_current_on(&self, id: NodeId) -> bool {
        self.write.contains(&id) && self.homes.contains(&id)
            || self.extra_readers.contains(&id) && self.fast != Some(id)
    }

    pub fn loan_to(&self, id: NodeId) -> Option<&Loan> {
        self.loans.iter().find(|loan| loan.borrower == id)
    }

    /// The node that answers the reads that would go to this one.
    pub fn reader_for(&self, id: NodeId) -> NodeId {
        let loan = self.loans.iter().find(|loan| loan.lender == id && loan.stage == LoanStage::Serving);
        loan.map_or(id, |loan| loan.borrower)
    }

    /// Whether the map says that the node has every write.
    pub fn is_current_on(&self, id: NodeId) -> bool {
        self.read.contains(&id) || self.loan_to(id).is_some_and(|loan| loan.stage == LoanStage::Serving)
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

    /// Whether the leader's word that this generation runs, with these nodes current, changes anything.
    pub fn learns_from(&self, current: &[NodeId]) -> bool {
        !self.started || current.iter().any(|&id| !self.is_current_on(id))
    }

    pub fn share_of_keys(&self) -> f64 {
        ((self.range.end.0 - self.range.start.0) as f64 + 1.0) / 2_f64.powi(64)
    }
}
