use ebb_common::change::Action;
use ebb_common::{Layout, Loan, NodeState};

use super::*;
use crate::planners::{NodeLoad, PartitionLoad};

const HOME: NodeId = NodeId(1);
const AWAKE: NodeId = NodeId(3);
const ASLEEP: NodeId = NodeId(2);

/// One home of four partitions of 10 bytes, with a capacity of 102 requests and so a limit of 100.
fn cluster() -> ClusterMap {
    let node = |(id, class): (u64, NodeClass)| Node {
        id: NodeId(id),
        name: format!("n{id}"),
        class,
        capacity: 100,
        ..Node::default()
    };
    let nodes = (1..).zip([NodeClass::Ranked, NodeClass::Extension, NodeClass::Extension]).map(node).collect();
    let settings = ["initial_partitions=4", "node_capacity=102"].map(String::from);
    let mut map = ClusterMap::form(nodes, 1, Layout::Uniform, &settings).unwrap();
    map.extra_nodes[0].state = NodeState::Off;
    map
}

fn lend(map: &mut ClusterMap, index: usize, borrower: NodeId, stage: LoanStage) {
    map.partitions[index].loans.push(Loan { borrower, lender: HOME, stage });
}

/// By the partition's index: the loans that begin and those that end. Then whether a node is asked for.
fn planned(map: &ClusterMap, reads: [f64; 4], packs: bool) -> (Vec<(usize, NodeId)>, Vec<usize>, bool) {
    let mut loads = Loads::default();
    for (partition, reads) in map.partitions.iter().zip(reads) {
        loads.partitions.insert(partition.range, PartitionLoad { bytes: 10, ..PartitionLoad::default() });
        loads.reads.insert((partition.range, partition.reader_for(HOME)), reads);
        loads.nodes.entry(partition.reader_for(HOME)).or_insert(NodeLoad::default()).hits += reads;
    }
    let Plan { lending, short } = plan(map, &loads, packs.then(|| [AWAKE, ASLEEP].into()).as_ref());
    map.apply(&map.change("", Action::Lend(lending.clone()))).unwrap();
    let index = |loan: &PartitionLoan| map.partitions.iter().position(|it| it.range == loan.range).unwrap();
    (
        lending.begin.iter().map(|it| (index(it), it.borrower)).collect(),
        lending.end.iter().map(index).collect(),
        !short.is_empty(),
    )
}

#[test]
fn a_parked_copy_comes_first_then_an_awake_node_then_a_sleeping_one() {
    let mut map = cluster();
    assert_eq!(planned(&map, [25.0; 4], false), (vec![], vec![], false));
    assert_eq!(planned(&map, [25.0, 40.0, 25.0, 25.0], false).0, [(1, AWAKE)]);
    // C1 sends the second to another node.
    assert_eq!(planned(&map, [40.0; 4], false).0, [(0, AWAKE), (1, ASLEEP)]);
    assert_eq!(planned(&map, [53.0, 52.0, 51.0, 50.0], false), (vec![(0, AWAKE), (1, ASLEEP)], vec![], false));
    assert_eq!(planned(&map, [70.0; 4], false), (vec![(0, AWAKE), (1, ASLEEP)], vec![], true));
    lend(&mut map, 2, ASLEEP, LoanStage::Parked);
    assert_eq!(planned(&map, [25.0, 40.0, 25.0, 25.0], false).0, [(2, ASLEEP)]);
}

#[test]
fn a_node_without_the_space_is_passed_over_and_a_lone_one_takes_several() {
    let mut map = cluster();
    map.extra_nodes[1].capacity = 9;
    assert_eq!(planned(&map, [40.0; 4], false), (vec![(0, ASLEEP), (1, ASLEEP)], vec![], false));
}

#[test]
fn as_load_falls_loans_are_packed_and_then_ended() {
    let mut map = cluster();
    map.extra_nodes[0].state = NodeState::On;
    lend(&mut map, 0, AWAKE, LoanStage::Serving);
    lend(&mut map, 1, ASLEEP, LoanStage::Serving);
    assert_eq!(planned(&map, [60.0, 50.0, 40.0, 40.0], true), (vec![], vec![], false));
    assert_eq!(planned(&map, [50.0, 40.0, 40.0, 40.0], true), (vec![(1, AWAKE)], vec![], false));
    assert_eq!(planned(&map, [40.0, 30.0, 30.0, 30.0], true), (vec![], vec![1], false));
    assert_eq!(planned(&map, [10.0; 4], false), (vec![], vec![], false));
}

#[test]
fn a_full_borrower_gives_up_its_loans_and_gets_no_more() {
    let mut map = cluster();
    lend(&mut map, 0, AWAKE, LoanStage::Serving);
    lend(&mut map, 1, AWAKE, LoanStage::Parked);
    let mut loads = Loads::default();
    loads.nodes.extend([
        (AWAKE, NodeLoad { is_full: true, ..NodeLoad::default() }),
        (HOME, NodeLoad { hits: 150.0, ..NodeLoad::default() }),
    ]);
    loads.reads.insert((map.partitions[1].range, HOME), 90.0);
    let Lending { begin, end, forget } = plan(&map, &loads, None).lending;
    assert_eq!(
        (begin[0].borrower, end[0].range, forget),
        (ASLEEP, map.partitions[0].range, vec![map.partitions[1].range])
    );
}
