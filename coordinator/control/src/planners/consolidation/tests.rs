//! Tests of the planner of loans, with one home and two extension nodes.

use ebb_common::change::Action;
use ebb_common::{Layout, Loan, LoanStage, NodeState};

use super::*;
use crate::planners::{NodeLoad, PartitionLoad};

const HOME: NodeId = NodeId(1);
const ASLEEP: NodeId = NodeId(2);
const AWAKE: NodeId = NodeId(3);

/// What a plan does, with each partition named by its index.
#[derive(Debug, Default, PartialEq)]
struct Outcome {
    /// The loans that begin, each with its borrower.
    begin: Vec<(usize, NodeId)>,
    end: Vec<usize>,
    asks_for_a_node: bool,
}

impl Outcome {
    fn only_begins(loans: &[(usize, NodeId)]) -> Outcome {
        Outcome { begin: loans.to_vec(), ..Outcome::default() }
    }
}

/// One home of four partitions, with a capacity of 102 requests and so a limit of 100.
fn cluster() -> ClusterMap {
    let node = |id: NodeId, class| Node { id, name: format!("n{}", id.0), class, capacity: 100, ..Node::default() };
    let nodes =
        vec![node(HOME, NodeClass::Ranked), node(ASLEEP, NodeClass::Extension), node(AWAKE, NodeClass::Extension)];
    let settings = ["initial_partitions=4", "node_capacity=102"].map(String::from);
    let mut map = ClusterMap::form(nodes, 1, Layout::Uniform, &settings).unwrap();
    map.extra_nodes[0].state = NodeState::Off;
    map
}

fn lend(map: &mut ClusterMap, index: usize, borrower: NodeId, stage: LoanStage) {
    map.partitions[index].loans.push(Loan { borrower, lender: HOME, stage });
}

/// Plans for partitions of 10 bytes with these reads a second, and checks that the map accepts the plan.
fn outcome(map: &ClusterMap, reads: [f64; 4], may_be_emptied: Option<&BTreeSet<NodeId>>) -> Outcome {
    let mut loads = Loads::default();
    for (partition, reads) in map.partitions.iter().zip(reads) {
        let reader = partition.reader_for(HOME);
        loads.partitions.insert(partition.range, PartitionLoad { bytes: 10, ..PartitionLoad::default() });
        loads.reads.insert((partition.range, reader), reads);
        loads.nodes.entry(reader).or_default().hits += reads;
    }
    let Plan { lending, short } = plan(map, &loads, may_be_emptied);
    map.apply(&map.change("", Action::Lend(lending.clone()))).unwrap();

    let index = |loan: &PartitionLoan| map.partitions.iter().position(|it| it.range == loan.range).unwrap();
    Outcome {
        begin: lending.begin.iter().map(|loan| (index(loan), loan.borrower)).collect(),
        end: lending.end.iter().map(index).collect(),
        asks_for_a_node: !short.is_empty(),
    }
}

fn without_packing(map: &ClusterMap, reads: [f64; 4]) -> Outcome {
    outcome(map, reads, None)
}

fn with_packing(map: &ClusterMap, reads: [f64; 4]) -> Outcome {
    outcome(map, reads, Some(&BTreeSet::from([AWAKE, ASLEEP])))
}

#[test]
fn a_parked_copy_comes_first_then_an_awake_node_then_a_sleeping_one() {
    let mut map = cluster();
    assert_eq!(without_packing(&map, [25.0; 4]), Outcome::default());
    assert_eq!(without_packing(&map, [25.0, 40.0, 25.0, 25.0]).begin, [(1, AWAKE)]);

    // Condition C1 sends the second loan to another node.
    let one_each = [(0, AWAKE), (1, ASLEEP)];
    assert_eq!(without_packing(&map, [40.0; 4]).begin, one_each);
    assert_eq!(without_packing(&map, [53.0, 52.0, 51.0, 50.0]), Outcome::only_begins(&one_each));
    assert_eq!(without_packing(&map, [70.0; 4]), Outcome { asks_for_a_node: true, ..Outcome::only_begins(&one_each) });

    lend(&mut map, 2, ASLEEP, LoanStage::Parked);
    assert_eq!(without_packing(&map, [25.0, 40.0, 25.0, 25.0]).begin, [(2, ASLEEP)]);
}

#[test]
fn a_node_without_the_space_is_passed_over_and_a_lone_one_takes_several() {
    let mut map = cluster();
    map.extra_nodes[1].capacity = 9;
    assert_eq!(without_packing(&map, [40.0; 4]), Outcome::only_begins(&[(0, ASLEEP), (1, ASLEEP)]));
}

#[test]
fn as_load_falls_loans_are_packed_and_then_ended() {
    let mut map = cluster();
    map.extra_nodes[0].state = NodeState::On;
    lend(&mut map, 0, AWAKE, LoanStage::Serving);
    lend(&mut map, 1, ASLEEP, LoanStage::Serving);
    assert_eq!(with_packing(&map, [60.0, 50.0, 40.0, 40.0]), Outcome::default());
    assert_eq!(with_packing(&map, [50.0, 40.0, 40.0, 40.0]), Outcome::only_begins(&[(1, AWAKE)]));
    assert_eq!(with_packing(&map, [40.0, 30.0, 30.0, 30.0]), Outcome { end: vec![1], ..Outcome::default() });
    assert_eq!(without_packing(&map, [10.0; 4]), Outcome::default());
}

#[test]
fn a_full_borrower_gives_up_its_loans_and_gets_no_more() {
    let mut map = cluster();
    lend(&mut map, 0, AWAKE, LoanStage::Serving);
    lend(&mut map, 1, AWAKE, LoanStage::Parked);
    let mut loads = Loads::default();
    loads.nodes.insert(AWAKE, NodeLoad { is_full: true, ..NodeLoad::default() });
    loads.nodes.insert(HOME, NodeLoad { hits: 150.0, ..NodeLoad::default() });
    loads.reads.insert((map.partitions[1].range, HOME), 90.0);

    let Lending { begin, end, forget } = plan(&map, &loads, None).lending;
    assert_eq!(begin[0].borrower, ASLEEP);
    assert_eq!(end[0].range, map.partitions[0].range);
    assert_eq!(forget, [map.partitions[1].range]);
}
