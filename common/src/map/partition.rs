//! Answers what a partition's entry in the map says about each node. The words are those of `docs/architecture.md`.

use crate::{Loan, LoanStage, NodeId, Partition};

impl Partition {
    /// Every node that keeps a copy: the homes, the holders and those with parked copies. A node may come up twice.
    pub fn copies(&self) -> impl Iterator<Item = NodeId> {
        self.homes.iter().chain(&self.write).chain(&self.parked).copied()
    }

    /// Whether the node is a home or a holder, or has a parked copy. What an extra reader has is not a copy.
    pub fn has_copy_on(&self, id: NodeId) -> bool {
        self.copies().any(|copy| copy == id)
    }

    /// The holders of the generations that may still need fencing. A node may come up twice.
    pub fn earlier_holders(&self) -> impl Iterator<Item = NodeId> {
        self.history.iter().flat_map(|generation| generation.holders.iter().copied())
    }

    /// The nodes whose leases a promise must wait for, since they may be reading in a generation that it would end.
    /// A node may come up twice.
    pub fn lease_holders(&self) -> impl Iterator<Item = NodeId> {
        let extra_readers = self.earlier_readers.iter().chain(&self.extra_readers).copied();
        self.earlier_holders().chain(extra_readers)
    }

    /// Every node that is sent the writes of this generation: the holders, and then the extra readers.
    pub fn followers(&self) -> impl Iterator<Item = NodeId> {
        self.write.iter().chain(&self.extra_readers).copied()
    }

    /// Whether the node is meant to keep records of the partition: in a copy, as its fast node, or under a loan.
    pub fn has_records_on(&self, id: NodeId) -> bool {
        self.has_copy_on(id) || self.fast == Some(id) || self.loan_to(id).is_some()
    }

    /// Whether the node follows this generation and is to have every record. A stand-in keeps only the new writes,
    /// and a fast node only some records.
    pub fn is_kept_current_on(&self, id: NodeId) -> bool {
        if self.write.contains(&id) && self.homes.contains(&id) {
            return true;
        }
        // An extra reader that is not the fast node is a borrower.
        self.extra_readers.contains(&id) && self.fast != Some(id)
    }

    /// The loan that has this node as its borrower, in any stage.
    pub fn loan_to(&self, id: NodeId) -> Option<&Loan> {
        self.loans.iter().find(|loan| loan.borrower == id)
    }

    /// The node that answers the reads that would go to this one: its borrower if it has one that serves, or itself.
    pub fn reader_for(&self, id: NodeId) -> NodeId {
        match self.loans.iter().find(|loan| loan.lender == id && loan.stage == LoanStage::Serving) {
            Some(loan) => loan.borrower,
            None => id,
        }
    }

    /// The node that a listing asks first. It is the first reader, so that few nodes cover all partitions between them.
    /// Clients and nodes must agree on this, so it is part of the protocol.
    pub fn lister(&self) -> NodeId {
        self.read.first().copied().unwrap_or(self.leader)
    }

    /// Whether the map says that the node has every write, as a reader or as a borrower that serves.
    pub fn is_current_on(&self, id: NodeId) -> bool {
        self.read.contains(&id) || self.loan_to(id).is_some_and(|loan| loan.stage == LoanStage::Serving)
    }

    /// Whether every home is current, so that no key is dirty.
    pub fn all_homes_are_current(&self) -> bool {
        self.homes.iter().all(|home| self.read.contains(home))
    }

    /// The homes that take writes but still lack earlier ones.
    pub fn catching_up(&self) -> impl Iterator<Item = NodeId> {
        self.homes.iter().filter(|home| self.write.contains(home) && !self.read.contains(home)).copied()
    }

    /// The homes, without the target of a move that is under way.
    pub fn established_homes(&self) -> impl Iterator<Item = NodeId> {
        let target = self.moving.map(|moving| moving.to);
        self.homes.iter().copied().filter(move |&home| Some(home) != target)
    }

    /// Whether new writes go to the dirty table, because a home is absent or is catching up on what it has missed.
    /// A move's target alone is no reason, since it scans.
    pub fn makes_writes_dirty(&self) -> bool {
        self.has_an_absent_home() || self.established_homes().any(|home| !self.read.contains(&home))
    }

    /// Whether some home is not a holder.
    pub fn has_an_absent_home(&self) -> bool {
        self.homes.iter().any(|home| !self.write.contains(home))
    }

    /// Whether the map would change on the leader's report that this generation runs, with these nodes current.
    pub fn learns_from(&self, current: &[NodeId]) -> bool {
        !self.started || current.iter().any(|&id| !self.is_current_on(id))
    }

    /// The part of the hash space that the partition covers, from 0 to 1.
    pub fn share_of_keys(&self) -> f64 {
        let tokens = (self.range.end.0 - self.range.start.0) as f64 + 1.0;
        tokens / 2_f64.powi(64)
    }
}
