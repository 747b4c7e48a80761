//! Decides which fast nodes and borrowers follow each partition as extra readers. See `docs/extra-nodes.md`.

use std::collections::HashMap;

use super::Rejection;
use crate::placement::FastRing;
use crate::{ClusterMap, Lending, Loan, LoanStage, NodeClass, NodeId, NodeState, Partition, TokenRange};

/// Past this many parked loans on one partition, the oldest is given up.
const MAX_PARKED_LOANS: usize = 4;

/// The state of each fast node and each extension node.
type ExtraStates = HashMap<NodeId, NodeState>;

impl LoanStage {
    /// The stage as users see it.
    pub fn word(self) -> &'static str {
        match self {
            LoanStage::Filling => "filling",
            LoanStage::Serving => "serving",
            LoanStage::Parked => "parked",
        }
    }
}

impl Loan {
    /// Whether the loan is over, and its borrower only keeps the copy for a later one.
    pub fn is_parked(&self) -> bool {
        self.stage == LoanStage::Parked
    }
}

impl ClusterMap {
    /// Gives up, ends and begins loans, in that order.
    pub(super) fn lend(&mut self, lending: &Lending) -> Result<(), Rejection> {
        for &range in &lending.forget {
            self.lent_partition(range)?.loans.retain(|loan| !loan.is_parked());
        }

        for ended in &lending.end {
            for loan in &mut self.lent_partition(ended.range)?.loans {
                if loan.borrower == ended.borrower {
                    loan.stage = LoanStage::Parked;
                }
            }
        }

        for new in &lending.begin {
            let partition = self.lent_partition(new.range)?;
            if partition.loan_to(new.borrower).is_some_and(|loan| !loan.is_parked()) {
                return Err(Rejection::Unfit("the node has the partition on loan already"));
            }
            // The new loan takes the place of a parked one on the same node.
            partition.loans.retain(|loan| loan.borrower != new.borrower);
            partition.loans.push(Loan { borrower: new.borrower, lender: new.lender, stage: LoanStage::Filling });
        }
        Ok(())
    }

    fn lent_partition(&mut self, range: TokenRange) -> Result<&mut Partition, Rejection> {
        self.partition_mut(range).ok_or(Rejection::Unfit("the loan is not of a partition"))
    }

    /// Ends the loans that have lost their lender or their borrower, and starts a generation in this
    /// epoch for every partition whose extra readers must change.
    pub(super) fn reassign_extra_readers(&mut self) {
        let fast_nodes_on = self.extra_nodes.iter().filter(|node| node.class == NodeClass::Fast && node.is_on());
        let fast_ring = FastRing::new(fast_nodes_on);
        let states: ExtraStates = self.extra_nodes.iter().map(|node| (node.id, node.state)).collect();

        for partition in &mut self.partitions {
            partition.end_broken_loans(&states);
            partition.limit_parked_loans();
            partition.fast = if partition.recovering_from_loss { None } else { fast_ring.owner(partition.range.start) };

            let readers = partition.wanted_extra_readers(&states);
            if readers != partition.extra_readers {
                // The new generation remembers the former readers, so they are replaced only after it.
                partition.renew_generation(self.epoch);
                partition.extra_readers = readers;
            }
        }
    }
}

impl Partition {
    /// Forgets the loans whose borrowers have left the cluster, and parks the others that cannot go on.
    fn end_broken_loans(&mut self, states: &ExtraStates) {
        self.loans.retain(|loan| states.contains_key(&loan.borrower));

        for loan in &mut self.loans {
            let borrower_goes_on = match states.get(&loan.borrower) {
                Some(NodeState::On) => true,
                // A new loan waits for its borrower to wake.
                Some(state) if state.is_asleep() => loan.stage == LoanStage::Filling,
                _ => false,
            };
            let lender_is_current = self.read.contains(&loan.lender);
            if !borrower_goes_on || !lender_is_current {
                loan.stage = LoanStage::Parked;
            }
        }
    }

    fn limit_parked_loans(&mut self) {
        while self.loans.iter().filter(|loan| loan.is_parked()).count() > MAX_PARKED_LOANS
            && let Some(oldest) = self.loans.iter().position(Loan::is_parked)
        {
            self.loans.remove(oldest);
        }
    }

    /// The fast node, and the borrowers that are on and whose loans are not over, sorted.
    fn wanted_extra_readers(&self, states: &ExtraStates) -> Vec<NodeId> {
        let mut readers = Vec::new();
        for loan in &self.loans {
            if !loan.is_parked() && states.get(&loan.borrower) == Some(&NodeState::On) {
                readers.push(loan.borrower);
            }
        }
        if let Some(fast) = self.fast {
            readers.push(fast);
        }
        readers.sort_unstable();
        readers
    }

    /// Notes that a node is current. If it was filling a loan, it begins to serve, and takes over from any other
    /// borrower of the same lender.
    pub(super) fn start_serving(&mut self, borrower: NodeId) {
        let Some(&Loan { lender, stage: LoanStage::Filling, .. }) = self.loan_to(borrower) else {
            return;
        };
        for loan in self.loans.iter_mut().filter(|loan| loan.lender == lender) {
            loan.stage = if loan.borrower == borrower { LoanStage::Serving } else { LoanStage::Parked };
        }
    }

    /// Takes over the loans and the earlier readers of the partition that is merged into this one.
    ///
    /// A borrower may lack half of the merged range, so every loan ends. It is parked and not forgotten, since what
    /// the borrower has stays of use.
    pub(super) fn merge_extras(&mut self, upper: &Partition) {
        let is_new_borrower = |loan: &&Loan| self.loan_to(loan.borrower).is_none();
        let only_in_upper: Vec<Loan> = upper.loans.iter().filter(is_new_borrower).copied().collect();
        self.loans.extend(only_in_upper);
        for loan in &mut self.loans {
            loan.stage = LoanStage::Parked;
        }
        self.remember_readers(&upper.earlier_readers);
    }

    /// Adds to the extra readers whose leases a promise must wait for.
    pub(super) fn remember_readers(&mut self, readers: &[NodeId]) {
        self.earlier_readers.extend(readers);
        self.earlier_readers.sort_unstable();
        self.earlier_readers.dedup();
    }
}

#[cfg(test)]
mod tests {
    use crate::change::Action;
    use crate::{ClusterMap, Layout, Node, NodeClass, NodeId};

    #[test]
    fn a_fast_node_that_leaves_moves_only_its_share() {
        let node = |id| {
            let class = if id > 3 { NodeClass::Fast } else { NodeClass::Ranked };
            Node { id: NodeId(id), name: format!("n{id}"), class, capacity: 1 << 40, ..Node::default() }
        };
        let leaver = NodeId(7);
        let before = ClusterMap::form((1..=7).map(node).collect(), 3, Layout::EqualWork, &[]).unwrap();
        let after = before.apply(&before.change("", Action::Decommission(leaver))).unwrap();

        let changed: Vec<_> = before.partitions.iter().zip(&after.partitions).filter(|(old, new)| old != new).collect();
        for (old, new) in &changed {
            assert_eq!(old.fast, Some(leaver));
            assert_eq!(new.earlier_readers, [leaver]);
            assert_eq!(new.homes, old.homes);
        }
        assert!((48..=80).contains(&changed.len()), "{} of 256", changed.len());
    }
}
