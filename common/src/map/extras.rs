//! Fast nodes and loans: who follows each partition as an extra reader.

use std::collections::HashMap;

use super::Rejection;
use crate::placement::FastRing;
use crate::{ClusterMap, Lending, Loan, LoanStage, NodeClass, NodeId, NodeState, Partition};

/// Past this many on one partition, the oldest parked loan is given up.
const MOST_PARKED: usize = 4;

impl LoanStage {
    pub fn word(self) -> &'static str {
        match self {
            LoanStage::Filling => "filling",
            LoanStage::Serving => "serving",
            LoanStage::Parked => "parked",
        }
    }
}

impl Loan {
    pub fn is_parked(&self) -> bool {
        self.stage == LoanStage::Parked
    }
}

impl Partition {
    /// The borrower has caught up, so it takes over from any earlier one of the same lender.
    pub(super) fn start_serving(&mut self, borrower: NodeId) {
        let Some(&Loan { lender, .. }) = self.loan_to(borrower).filter(|it| it.stage == LoanStage::Filling) else {
            return;
        };
        for loan in self.loans.iter_mut().filter(|loan| loan.lender == lender) {
            loan.stage = if loan.borrower == borrower { LoanStage::Serving } else { LoanStage::Parked };
        }
    }

    /// A borrower may lack half of the merged range, so every loan ends. What it has stays of use.
    pub(super) fn merge_extras(&mut self, upper: &Partition) {
        let others: Vec<Loan> = upper.loans.iter().filter(|it| self.loan_to(it.borrower).is_none()).copied().collect();
        self.loans.extend(others);
        self.loans.iter_mut().for_each(|loan| loan.stage = LoanStage::Parked);
        self.remember_readers(&upper.earlier_readers);
    }

    pub(super) fn remember_readers(&mut self, readers: &[NodeId]) {
        self.earlier_readers.extend(readers);
        self.earlier_readers.sort_unstable();
        self.earlier_readers.dedup();
    }
}

impl ClusterMap {
    pub(super) fn lend(&mut self, lending: &Lending) -> Result<(), Rejection> {
        let unfit = Rejection::Unfit("the loan is not of a partition");
        for &range in &lending.forget {
            let index = self.index_of(range).ok_or(unfit.clone())?;
            self.partitions[index].loans.retain(|loan| !loan.is_parked());
        }
        for ended in &lending.end {
            let index = self.index_of(ended.range).ok_or(unfit.clone())?;
            let loans = self.partitions[index].loans.iter_mut();
            loans.filter(|loan| loan.borrower == ended.borrower).for_each(|loan| loan.stage = LoanStage::Parked);
        }
        for new in &lending.begin {
            let index = self.index_of(new.range).ok_or(unfit.clone())?;
            let partition = &mut self.partitions[index];
            if partition.loan_to(new.borrower).is_some_and(|loan| !loan.is_parked()) {
                return Err(Rejection::Unfit("the node has the partition on loan already"));
            }
            partition.loans.retain(|loan| loan.borrower != new.borrower);
            partition.loans.push(Loan { borrower: new.borrower, lender: new.lender, stage: LoanStage::Filling });
        }
        Ok(())
    }

    /// Ends the loans that have lost their lender or their borrower, and starts a generation in this
    /// epoch for every partition whose extra readers must change.
    pub(super) fn reassign_extra_readers(&mut self) {
        let ring = FastRing::new(self.extra_nodes.iter().filter(|it| it.class == NodeClass::Fast && it.is_on()));
        let states: HashMap<NodeId, NodeState> = self.extra_nodes.iter().map(|node| (node.id, node.state)).collect();
        for partition in &mut self.partitions {
            partition.loans.retain(|loan| states.contains_key(&loan.borrower));
            let is_on = |loan: &Loan| states.get(&loan.borrower) == Some(&NodeState::On);
            for loan in &mut partition.loans {
                let is_waking = loan.stage == LoanStage::Filling
                    && states.get(&loan.borrower).is_some_and(|state| state.is_asleep());
                if !(is_on(loan) || is_waking) || !partition.read.contains(&loan.lender) {
                    loan.stage = LoanStage::Parked;
                }
            }
            let excess = partition.loans.iter().filter(|loan| loan.is_parked()).count().saturating_sub(MOST_PARKED);
            partition.loans.extract_if(.., |loan| loan.is_parked()).take(excess).for_each(drop);

            partition.fast = ring.owner(partition.range.start).filter(|_| !partition.recovering_from_loss);
            let borrowers = partition.loans.iter().filter(|loan| !loan.is_parked() && is_on(loan));
            let mut readers: Vec<NodeId> = borrowers.map(|loan| loan.borrower).chain(partition.fast).collect();
            readers.sort_unstable();
            if readers != partition.extra_readers {
                partition.begin_generation(self.epoch, partition.leader, partition.write.clone());
                partition.extra_readers = readers;
            }
        }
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
        let before = ClusterMap::form((1..=7).map(node).collect(), 3, Layout::EqualWork, &[]).unwrap();
        let after = before.apply(&before.change("", Action::Decommission(NodeId(7)))).unwrap();
        let moved = before.partitions.iter().zip(&after.partitions).filter(|(old, new)| old != new);
        let moved =
            Vec::from_iter(moved.map(|(old, new)| (old.fast, &new.earlier_readers[..], new.homes == old.homes)));
        assert!(moved.iter().all(|it| *it == (Some(NodeId(7)), &[NodeId(7)][..], true)));
        assert!((48..=80).contains(&moved.len()), "{} of 256", moved.len());
    }
}
