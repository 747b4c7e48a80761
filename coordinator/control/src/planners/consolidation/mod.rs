//! The planner of loans: relieves overloaded nodes, and packs the loans onto few nodes as load falls.

#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::{BTreeMap, BTreeSet};

use ebb_common::{ClusterMap, Lending, LoanStage, Node, NodeClass, NodeId, Partition, PartitionLoan, TokenRange};

use super::Loads;

/// The extension nodes that have loans are packed in groups of this many, which bounds the work.
const GROUP: usize = 10;
/// Less than this part of a node's capacity is not worth a copy.
const LEAST_SHARE: f64 = 0.0005;

#[derive(Debug, Default)]
pub struct Plan {
    pub lending: Lending,
    /// The overloaded nodes whose reads no extension node has room for.
    pub short: Vec<NodeId>,
}

/// The reads of one partition that go to one of its homes, or to a borrower in its place.
struct Share<'a> {
    partition: &'a Partition,
    lender: NodeId,
    reads: f64,
    bytes: u64,
    /// The node that has them, or will once it is filled.
    carrier: NodeId,
    /// A loan of it is being filled, or is planned.
    is_moving: bool,
}

#[derive(Default)]
struct Burden {
    load: f64,
    bytes: u64,
    shares: BTreeSet<usize>,
}

struct Books<'a> {
    /// Those that work, in the map's order.
    extensions: Vec<&'a Node>,
    shares: Vec<Share<'a>>,
    nodes: BTreeMap<NodeId, Burden>,
    /// The borrowers that have a partition of a lender.
    pairs: BTreeSet<(NodeId, NodeId)>,
    /// The borrowers that have a partition of which a loan is planned.
    planned: BTreeSet<(TokenRange, NodeId)>,
    /// The load that a node is filled or relieved to.
    limit: f64,
    plan: Plan,
}

/// With `settled`, it also ends loans that are needless, and empties nodes of that set onto others.
pub fn plan(map: &ClusterMap, loads: &Loads, settled: Option<&BTreeSet<NodeId>>) -> Plan {
    let capacity = f64::from(map.settings.node_capacity);
    if loads.nodes.values().all(|it| it.hits <= capacity) && map.partitions.iter().all(|it| it.loans.is_empty()) {
        return Plan::default();
    }
    let mut books = Books::new(map, loads, capacity);
    let overloaded: Vec<NodeId> = books.nodes.iter().filter(|(_, it)| it.load > capacity).map(|(&id, _)| id).collect();
    for id in overloaded {
        if books.relieve(id) && books.load(id) > capacity {
            books.plan.short.push(id);
        }
    }
    if let Some(settled) = settled {
        books.give_back();
        let busy: Vec<&Node> = books.extensions.iter().copied().filter(|node| books.is_in_use(node.id)).collect();
        busy.chunks(GROUP).for_each(|group| books.pack(group.to_vec(), settled));
    }
    books.plan
}

impl<'a> Books<'a> {
    fn new(map: &'a ClusterMap, loads: &Loads, capacity: f64) -> Books<'a> {
        let is_able = |node: &&Node| {
            node.class == NodeClass::Extension && !node.state.is_down() && !loads.of_node(node.id).is_full
        };
        let mut books = Books {
            extensions: map.extra_nodes.iter().filter(is_able).collect(),
            shares: Vec::new(),
            nodes: map
                .nodes_on()
                .map(|it| (it.id, Burden { load: loads.of_node(it.id).hits, ..Burden::default() }))
                .collect(),
            pairs: BTreeSet::new(),
            planned: BTreeSet::new(),
            limit: capacity / map.settings.headroom(),
            plan: Plan::default(),
        };
        for partition in &map.partitions {
            let bytes = loads.of(partition.range).bytes;
            let reads_on = |id| loads.reads.get(&(partition.range, id)).copied().unwrap_or(0.0);
            for loan in &partition.loans {
                books.nodes.entry(loan.borrower).or_default().bytes += bytes;
                books.pairs.insert((loan.lender, loan.borrower));
                let (range, borrower, lender) = (partition.range, loan.borrower, loan.lender);
                match (loads.of_node(borrower).is_full, loan.is_parked()) {
                    (true, true) => books.plan.lending.forget.push(range),
                    (true, false) => books.plan.lending.end.push(PartitionLoan { range, borrower, lender }),
                    (false, _) => {}
                }
            }
            for &lender in &partition.read {
                let Some(home) = books.nodes.get_mut(&lender) else { continue };
                home.load -= reads_on(lender);
                // The moving averages of the two ends take a while to follow a loan, but their sum is right.
                let loans = || partition.loans.iter().filter(|loan| loan.lender == lender);
                let reads = reads_on(lender) + loans().map(|loan| reads_on(loan.borrower)).sum::<f64>();
                let carrier = loans().rfind(|loan| !loan.is_parked()).map_or(lender, |loan| loan.borrower);
                let is_moving = loans().any(|loan| loan.stage == LoanStage::Filling);
                let burden = books.nodes.entry(carrier).or_default();
                burden.load += reads;
                burden.shares.insert(books.shares.len());
                books.shares.push(Share { partition, lender, reads, bytes, carrier, is_moving });
            }
        }
        books
    }

    fn load(&self, id: NodeId) -> f64 {
        self.nodes.get(&id).map_or(0.0, |burden| burden.load)
    }

    fn shares_on(&self, id: NodeId) -> Vec<usize> {
        self.nodes.get(&id).into_iter().flat_map(|burden| &burden.shares).copied().collect()
    }

    fn is_in_use(&self, id: NodeId) -> bool {
        self.nodes.get(&id).is_some_and(|burden| !burden.shares.is_empty())
    }

    /// The paper's condition C2: the node has room for the load, and for the bytes unless it has them already.
    fn fits(&self, index: usize, node: &Node) -> bool {
        let (share, stored) = (&self.shares[index], self.nodes.get(&node.id).map_or(0, |burden| burden.bytes));
        let can_hold =
            share.partition.loan_to(node.id).map_or(stored + share.bytes <= node.capacity, |it| it.is_parked());
        let is_taken = self.planned.contains(&(share.partition.range, node.id));
        can_hold && !is_taken && self.load(node.id) + share.reads <= self.limit
    }

    /// A node with a parked copy comes first. Then one that meets the paper's condition C1, that it has no other
    /// partition of this lender, and last any other. At each step one that is awake goes before one that sleeps.
    fn best_borrower(&self, index: usize, among: &[&'a Node]) -> Option<NodeId> {
        let share = &self.shares[index];
        let merit = |node: &&&Node| {
            let is_new = share.partition.loan_to(node.id).is_none();
            let is_asleep = !node.is_on() && !self.is_in_use(node.id);
            (is_new, is_new && self.pairs.contains(&(share.lender, node.id)), is_asleep)
        };
        among.iter().filter(|node| self.fits(index, node)).min_by_key(merit).map(|node| node.id)
    }

    /// Puts first what has a parked copy that fits, before other shares take that room, and then the most read.
    fn sort(&self, shares: &mut [usize], among: &[&'a Node]) {
        shares.sort_by_cached_key(|&index| {
            let Share { partition, reads, .. } = self.shares[index];
            let has_copy = among.iter().any(|node| partition.loan_to(node.id).is_some() && self.fits(index, node));
            Reverse((has_copy, reads.to_bits()))
        });
    }

    fn carry(&mut self, index: usize, to: NodeId) {
        let Share { partition, lender, carrier, reads, bytes, .. } = self.shares[index];
        (self.shares[index].carrier, self.shares[index].is_moving) = (to, true);
        let from = self.nodes.entry(carrier).or_default();
        from.load -= reads;
        from.shares.remove(&index);
        let burden = self.nodes.entry(to).or_default();
        burden.load += reads;
        burden.shares.insert(index);
        if to == lender {
            return self.plan.lending.end.push(PartitionLoan { range: partition.range, borrower: carrier, lender });
        }
        burden.bytes += if partition.loan_to(to).is_none() { bytes } else { 0 };
        self.pairs.insert((lender, to));
        self.planned.insert((partition.range, to));
        self.plan.lending.begin.push(PartitionLoan { range: partition.range, borrower: to, lender });
    }

    fn lender_has_room(&self, index: usize) -> bool {
        let share = &self.shares[index];
        share.carrier != share.lender && self.load(share.lender) + share.reads <= self.limit
    }

    /// Returns whether some share found no place.
    fn relieve(&mut self, id: NodeId) -> bool {
        let mut shares = self.shares_on(id);
        shares.retain(|&index| !self.shares[index].is_moving && self.shares[index].reads >= LEAST_SHARE * self.limit);
        self.sort(&mut shares, &self.extensions);
        let mut is_stuck = false;
        for index in shares {
            if self.load(id) <= self.limit {
                break;
            }
            let home = self.lender_has_room(index).then_some(self.shares[index].lender);
            match home.or_else(|| self.best_borrower(index, &self.extensions)) {
                Some(to) => self.carry(index, to),
                None => is_stuck = true,
            }
        }
        is_stuck
    }

    /// Ends the loans that their lenders have room for again, from the emptiest borrowers first.
    fn give_back(&mut self) {
        let mut borrowers: Vec<NodeId> = self.extensions.iter().map(|node| node.id).collect();
        borrowers.sort_by(|&one, &other| self.load(one).total_cmp(&self.load(other)));
        for index in borrowers.into_iter().flat_map(|id| self.shares_on(id)).collect::<Vec<_>>() {
            if !self.shares[index].is_moving && self.lender_has_room(index) {
                self.carry(index, self.shares[index].lender);
            }
        }
    }

    /// Empties the least loaded nodes of a group onto the others, for as long as all of one's loans fit.
    fn pack(&mut self, mut busy: Vec<&'a Node>, settled: &BTreeSet<NodeId>) {
        busy.sort_by(|one, other| self.load(other.id).total_cmp(&self.load(one.id)));
        while let Some(node) = busy.pop() {
            let mut shares = self.shares_on(node.id);
            if !settled.contains(&node.id) || shares.iter().any(|&index| self.shares[index].is_moving) {
                continue;
            }
            self.sort(&mut shares, &busy);
            let begun = self.plan.lending.begin.len();
            for index in shares {
                let Some(to) = self.best_borrower(index, &busy) else {
                    // No later step looks at this group, so only the plan needs undoing.
                    return self.plan.lending.begin.truncate(begun);
                };
                self.carry(index, to);
            }
        }
    }
}
