//! Which node answers which reads, as it will be once the loans planned so far serve.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::{ClusterMap, LoanStage, Node, NodeId, Partition, TokenRange};

use crate::planners::Loads;

/// A working copy of the nodes' load, on which the planner tries its loans.
pub(super) struct Assignment<'a> {
    /// There is a share for each reader of each partition, if that reader is on. A share is named by its index here.
    shares: Vec<ReadShare<'a>>,
    /// The ranked nodes that are on, and the borrowers.
    nodes: BTreeMap<NodeId, NodeUse>,
    /// Each lender, paired with every borrower that has a partition of it or is planned to.
    lenders_and_borrowers: BTreeSet<(NodeId, NodeId)>,
    /// The partition and the borrower of each loan that is planned.
    planned_loans: BTreeSet<(TokenRange, NodeId)>,
    /// The requests a second that a node is filled up to, or relieved down to.
    pub load_limit: f64,
}

/// The reads of one partition that clients send to one of its readers, or to a borrower in its place.
#[derive(Clone, Copy)]
pub(super) struct ReadShare<'a> {
    pub partition: &'a Partition,
    /// The reader whose reads these are, whether or not it has lent them.
    pub lender: NodeId,
    pub reads_per_second: f64,
    /// The partition's size, which a borrower must find room for.
    pub bytes: u64,
    /// The node that answers the reads, or will once its copy is filled. Without a loan it is the lender.
    pub served_by: NodeId,
    /// A loan of it is being filled, or this plan has reassigned it. It is then left alone.
    pub is_moving: bool,
}

/// What is assigned to one node.
#[derive(Default)]
struct NodeUse {
    /// Its requests a second, with the writes and with every share that it serves.
    load: f64,
    /// The size of the copies that it has borrowed, parked ones included.
    borrowed_bytes: u64,
    /// The shares that it serves.
    shares: BTreeSet<usize>,
}

impl<'a> Assignment<'a> {
    /// The assignment under the loans that the map has.
    pub fn new(map: &'a ClusterMap, loads: &Loads) -> Assignment<'a> {
        let mut assignment = Assignment {
            shares: Vec::new(),
            nodes: BTreeMap::new(),
            lenders_and_borrowers: BTreeSet::new(),
            planned_loans: BTreeSet::new(),
            load_limit: f64::from(map.settings.node_capacity) / map.settings.headroom(),
        };
        for node in map.nodes_on() {
            assignment.nodes.insert(node.id, NodeUse { load: loads.of_node(node.id).hits, ..NodeUse::default() });
        }
        for partition in &map.partitions {
            let bytes = loads.of(partition.range).bytes;
            for loan in &partition.loans {
                assignment.nodes.entry(loan.borrower).or_default().borrowed_bytes += bytes;
                assignment.lenders_and_borrowers.insert((loan.lender, loan.borrower));
            }
            for &reader in &partition.read {
                assignment.add_share(partition, reader, bytes, loads);
            }
        }
        assignment
    }

    /// Takes a partition's reads out of the load that a reader has reported, and assigns them as a share.
    fn add_share(&mut self, partition: &'a Partition, lender: NodeId, bytes: u64, loads: &Loads) {
        let reads_on = |id| loads.reads.get(&(partition.range, id)).copied().unwrap_or(0.0);
        let loans = || partition.loans.iter().filter(|loan| loan.lender == lender);

        let Some(lender_use) = self.nodes.get_mut(&lender) else { return };
        lender_use.load -= reads_on(lender);

        // The moving averages of the two ends take a while to follow a loan, but their sum is right.
        let reads_on_borrowers: f64 = loans().map(|loan| reads_on(loan.borrower)).sum();
        let reads_per_second = reads_on(lender) + reads_on_borrowers;
        let served_by = match loans().rfind(|loan| !loan.is_parked()) {
            Some(latest_loan) => latest_loan.borrower,
            None => lender,
        };
        let is_moving = loans().any(|loan| loan.stage == LoanStage::Filling);

        let server_use = self.nodes.entry(served_by).or_default();
        server_use.load += reads_per_second;
        server_use.shares.insert(self.shares.len());
        self.shares.push(ReadShare { partition, lender, reads_per_second, bytes, served_by, is_moving });
    }

    pub fn share(&self, index: usize) -> ReadShare<'a> {
        self.shares[index]
    }

    /// The node's requests a second.
    pub fn load(&self, id: NodeId) -> f64 {
        self.nodes.get(&id).map_or(0.0, |node| node.load)
    }

    pub fn nodes_with_load_above(&self, threshold: f64) -> Vec<NodeId> {
        self.nodes.iter().filter(|(_, node)| node.load > threshold).map(|(&id, _)| id).collect()
    }

    pub fn shares_on(&self, id: NodeId) -> Vec<usize> {
        match self.nodes.get(&id) {
            Some(node) => node.shares.iter().copied().collect(),
            None => Vec::new(),
        }
    }

    pub fn serves_any_share(&self, id: NodeId) -> bool {
        self.nodes.get(&id).is_some_and(|node| !node.shares.is_empty())
    }

    /// Whether the borrower has some partition of this lender, or is planned to.
    pub fn borrows_from(&self, borrower: NodeId, lender: NodeId) -> bool {
        self.lenders_and_borrowers.contains(&(lender, borrower))
    }

    /// Whether the node could borrow the share. It needs room for the load, and for the bytes unless it has
    /// them already. This is the paper's condition C2.
    pub fn can_borrow(&self, node: &Node, index: usize) -> bool {
        let share = &self.shares[index];
        let can_hold_a_copy = match share.partition.loan_to(node.id) {
            // A node serves a partition for one lender at a time.
            Some(loan) => loan.is_parked(),
            None => self.borrowed_bytes(node.id) + share.bytes <= node.capacity,
        };
        let is_planned_to_borrow_it = self.planned_loans.contains(&(share.partition.range, node.id));
        can_hold_a_copy && !is_planned_to_borrow_it && self.has_room_for_reads(node.id, share)
    }

    /// Whether the share is on loan, and its lender has room for it again.
    pub fn can_go_back(&self, index: usize) -> bool {
        let share = &self.shares[index];
        share.served_by != share.lender && self.has_room_for_reads(share.lender, share)
    }

    /// Gives a share to another node, which is either a borrower or the share's own lender.
    pub fn reassign(&mut self, index: usize, target: NodeId) {
        let share = self.shares[index];
        assert!(share.served_by != target, "a share is reassigned only to a node that does not serve it");
        self.shares[index].served_by = target;
        self.shares[index].is_moving = true;

        let source_use = self.nodes.entry(share.served_by).or_default();
        source_use.load -= share.reads_per_second;
        source_use.shares.remove(&index);

        let target_use = self.nodes.entry(target).or_default();
        target_use.load += share.reads_per_second;
        target_use.shares.insert(index);

        if target == share.lender {
            return;
        }
        if share.partition.loan_to(target).is_none() {
            target_use.borrowed_bytes += share.bytes;
        }
        self.lenders_and_borrowers.insert((share.lender, target));
        self.planned_loans.insert((share.partition.range, target));
    }

    fn borrowed_bytes(&self, id: NodeId) -> u64 {
        self.nodes.get(&id).map_or(0, |node| node.borrowed_bytes)
    }

    fn has_room_for_reads(&self, id: NodeId, share: &ReadShare) -> bool {
        self.load(id) + share.reads_per_second <= self.load_limit
    }
}
