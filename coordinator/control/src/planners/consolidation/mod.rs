//! The planner of loans. It relieves overloaded nodes, and packs the loans onto few nodes as the load falls.
//!
//! A loan has an extension node, the *borrower*, answer the reads of one partition in place of one of its
//! readers, the *lender*. See "Loans" in `docs/extra-nodes.md`. The conditions C1 and C2 are from the paper
//! by Hasebe, Takai and Kato that `docs/papers.md` cites.

mod assignment;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use assignment::Assignment;
use ebb_common::{ClusterMap, Lending, Node, NodeClass, NodeId, PartitionLoan};

use super::Loads;

/// The extension nodes that have loans are packed in groups of this many, which bounds the work.
const GROUP_SIZE: usize = 10;
/// Reads that make up less than this part of a node's load limit are not worth a copy.
const LEAST_SHARE: f64 = 0.0005;

/// What should change about the loans.
#[derive(Debug, Default)]
pub struct Plan {
    pub lending: Lending,
    /// The overloaded nodes whose reads no extension node has room for.
    pub short: Vec<NodeId>,
}

/// Plans the loans that relieve the overloaded nodes.
///
/// If `may_be_emptied` is given, the plan also ends the loans that are no longer needed, and empties nodes
/// of that set onto other borrowers.
pub fn plan(map: &ClusterMap, loads: &Loads, may_be_emptied: Option<&BTreeSet<NodeId>>) -> Plan {
    let capacity = f64::from(map.settings.node_capacity);
    let all_within_capacity = loads.nodes.values().all(|load| load.hits <= capacity);
    if all_within_capacity && map.partitions.iter().all(|partition| partition.loans.is_empty()) {
        return Plan::default();
    }

    let mut planner = Planner::new(map, loads);
    planner.end_loans_of_full_borrowers(map, loads);

    let mut short = Vec::new();
    for overloaded in planner.assignment.nodes_with_load_above(capacity) {
        let relief = planner.relieve(overloaded);
        if relief == Relief::NoRoomForSome && planner.assignment.load(overloaded) > capacity {
            short.push(overloaded);
        }
    }

    if let Some(may_be_emptied) = may_be_emptied {
        planner.end_needless_loans();
        planner.pack(may_be_emptied);
    }
    Plan { lending: planner.lending, short }
}

/// A plan in the making.
struct Planner<'a> {
    /// The extension nodes that are neither down nor full, in the map's order.
    borrowers: Vec<&'a Node>,
    /// Who will answer which reads once `lending` has taken effect.
    assignment: Assignment<'a>,
    lending: Lending,
}

/// Whether the shares that were to be taken off an overloaded node found a place.
#[derive(PartialEq, Eq)]
enum Relief {
    AllPlaced,
    NoRoomForSome,
}

/// What speaks against a node as a share's borrower. The fields are compared in order, and less is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct BorrowerCost {
    /// The node has no parked copy of the partition.
    needs_a_new_copy: bool,
    /// The new copy would join another partition of the same lender, against the paper's condition C1.
    has_same_lender: bool,
    /// The node is asleep, and no other loan wakes it.
    needs_waking: bool,
}

impl<'a> Planner<'a> {
    fn new(map: &'a ClusterMap, loads: &Loads) -> Planner<'a> {
        let can_borrow = |node: &&Node| {
            node.class == NodeClass::Extension && !node.state.is_down() && !loads.of_node(node.id).is_full
        };
        Planner {
            borrowers: map.extra_nodes.iter().filter(can_borrow).collect(),
            assignment: Assignment::new(map, loads),
            lending: Lending::default(),
        }
    }

    /// A borrower that is full ends its loans, and gives up the copies that it has parked.
    fn end_loans_of_full_borrowers(&mut self, map: &ClusterMap, loads: &Loads) {
        for partition in &map.partitions {
            let range = partition.range;
            for loan in partition.loans.iter().filter(|loan| loads.of_node(loan.borrower).is_full) {
                if loan.is_parked() {
                    self.lending.forget.push(range);
                } else {
                    self.lending.end.push(PartitionLoan { range, borrower: loan.borrower, lender: loan.lender });
                }
            }
        }
    }

    /// Takes shares off a lender or a borrower until its load is within the limit.
    fn relieve(&mut self, overloaded: NodeId) -> Relief {
        let least_reads = LEAST_SHARE * self.assignment.load_limit;
        let mut shares = self.assignment.shares_on(overloaded);
        shares.retain(|&index| {
            let share = self.assignment.share(index);
            !share.is_moving && share.reads_per_second >= least_reads
        });
        self.sort_for_placing(&mut shares, &self.borrowers);

        let mut relief = Relief::AllPlaced;
        for index in shares {
            if self.assignment.load(overloaded) <= self.assignment.load_limit {
                break;
            }
            if self.assignment.can_go_back(index) {
                self.end_loan(index);
            } else if let Some(borrower) = self.best_borrower(index, &self.borrowers) {
                self.begin_loan(index, borrower);
            } else {
                relief = Relief::NoRoomForSome;
            }
        }
        relief
    }

    /// Ends the loans that their lenders have room for again, starting with the least loaded borrowers.
    fn end_needless_loans(&mut self) {
        let mut borrowers: Vec<NodeId> = self.borrowers.iter().map(|node| node.id).collect();
        borrowers.sort_by(|&one, &other| self.assignment.load(one).total_cmp(&self.assignment.load(other)));

        for borrower in borrowers {
            for index in self.assignment.shares_on(borrower) {
                if !self.assignment.share(index).is_moving && self.assignment.can_go_back(index) {
                    self.end_loan(index);
                }
            }
        }
    }

    /// Moves loans onto fewer borrowers, so that the others can sleep.
    fn pack(&mut self, may_be_emptied: &BTreeSet<NodeId>) {
        let mut in_use = self.borrowers.clone();
        in_use.retain(|node| self.assignment.serves_any_share(node.id));
        for group in in_use.chunks(GROUP_SIZE) {
            self.pack_group(group.to_vec(), may_be_emptied);
        }
    }

    /// Empties the least loaded nodes of a group onto the busier ones, until it comes to one whose loans do not all fit.
    fn pack_group(&mut self, mut group: Vec<&'a Node>, may_be_emptied: &BTreeSet<NodeId>) {
        // The busiest come first, so each `pop` takes the least loaded and leaves those that it can be emptied onto.
        group.sort_by(|one, other| self.assignment.load(other.id).total_cmp(&self.assignment.load(one.id)));
        while let Some(node) = group.pop() {
            let mut shares = self.assignment.shares_on(node.id);
            let has_moving_share = shares.iter().any(|&index| self.assignment.share(index).is_moving);
            if !may_be_emptied.contains(&node.id) || has_moving_share {
                continue;
            }

            self.sort_for_placing(&mut shares, &group);
            let loans_before = self.lending.begin.len();
            for index in shares {
                let Some(borrower) = self.best_borrower(index, &group) else {
                    // The node cannot be emptied, so it keeps all its loans. No later step looks at this
                    // group, so the assignment need not be put back.
                    self.lending.begin.truncate(loans_before);
                    return;
                };
                self.begin_loan(index, borrower);
            }
        }
    }

    /// Puts first the shares that a candidate has a parked copy of and room for, before other shares take
    /// that room. Apart from that, the most read come first.
    fn sort_for_placing(&self, shares: &mut [usize], candidates: &[&Node]) {
        shares.sort_by_cached_key(|&index| {
            let share = self.assignment.share(index);
            let has_parked_copy = candidates
                .iter()
                .any(|node| share.partition.loan_to(node.id).is_some() && self.assignment.can_borrow(node, index));
            // The bits of floats that are not negative sort as their values do.
            let reads = share.reads_per_second.to_bits();
            (Reverse(has_parked_copy), Reverse(reads))
        });
    }

    /// Of the candidates that can borrow the share, the first with the lowest [`BorrowerCost`].
    fn best_borrower(&self, index: usize, candidates: &[&Node]) -> Option<NodeId> {
        let share = self.assignment.share(index);
        let cost = |node: &Node| {
            let needs_a_new_copy = share.partition.loan_to(node.id).is_none();
            BorrowerCost {
                needs_a_new_copy,
                has_same_lender: needs_a_new_copy && self.assignment.borrows_from(node.id, share.lender),
                needs_waking: !node.is_on() && !self.assignment.serves_any_share(node.id),
            }
        };
        let able = candidates.iter().filter(|node| self.assignment.can_borrow(node, index));
        Some(able.min_by_key(|node| cost(node))?.id)
    }

    /// Lends a share, or passes it on from its present borrower.
    fn begin_loan(&mut self, index: usize, borrower: NodeId) {
        let share = self.assignment.share(index);
        self.assignment.reassign(index, borrower);
        self.lending.begin.push(PartitionLoan { range: share.partition.range, borrower, lender: share.lender });
    }

    /// Gives a share back to its lender.
    fn end_loan(&mut self, index: usize) {
        let share = self.assignment.share(index);
        self.assignment.reassign(index, share.lender);
        let loan = PartitionLoan { range: share.partition.range, borrower: share.served_by, lender: share.lender };
        self.lending.end.push(loan);
    }
}
