//! Tests that carry out whole operations on a map, and look at where the data ends up.

use ebb_common::change::Action;
use ebb_common::{AddNode, Layout, Moves, Node, NodeState, Rebalance, SetStates, Settings};

use super::*;
use crate::operations::next_moves;
use crate::planners::NodeLoad;
use crate::planners::fixtures::{MIB, apply, catch_up, cluster, node, sample_loads};

pub(super) fn set_state(map: &mut ClusterMap, rank: u64, state: NodeState) {
    apply(map, Action::SetStates(SetStates { nodes: vec![NodeId(rank)], state }));
}

/// Carries out every operation, and returns the moves.
pub(super) fn run(map: &mut ClusterMap, loads: &Loads) -> Vec<Move> {
    let mut done = Vec::new();
    while let Some(operation) = map.operations.first().map(|operation| operation.id) {
        let moves = plan(map, loads).moves;
        done.extend(&moves);
        apply(map, if moves.is_empty() { Action::Finish(operation) } else { Action::BeginMoves(Moves { moves }) });
        catch_up(map);
    }
    done
}

/// Begins the bootstrap of a node, and returns its urgent moves.
pub(super) fn join(map: &mut ClusterMap, loads: &Loads, node: Node) -> Vec<Move> {
    let add = |urgent| Action::AddNode(AddNode { node: node.clone(), urgent });
    let mut with_node = map.clone();
    apply(&mut with_node, add(Vec::new()));
    let moves = urgent(&with_node, loads, node.id);

    apply(map, add(moves.clone()));
    set_state(map, node.id.0, NodeState::On);
    moves
}

/// Asserts that every node is closer to its quota than `tolerance` times the mean quota.
#[track_caller]
pub(super) fn assert_balanced(map: &ClusterMap, loads: &Loads, tolerance: f64, case: &str) {
    let distribution = Distribution::new(map, loads);
    let total: f64 = distribution.nodes.values().map(|share| share.quota).sum();
    let mean = total / distribution.nodes.len() as f64;
    for &id in distribution.nodes.keys() {
        let deviation = distribution.surplus(id).abs() / mean;
        assert!(deviation < tolerance, "{case}: {} is off its quota by {deviation}", map.name(id));
    }
}

pub(super) fn has_one_primary_each(map: &ClusterMap) -> bool {
    map.partitions.iter().all(|partition| {
        let (&first, others) = partition.homes.split_first().unwrap();
        map.is_primary(first) && !others.iter().any(|&id| map.is_primary(id))
    })
}

#[test]
fn a_rebalance_of_a_few_huge_partitions_among_tiny_ones_ends_soon_though_its_moves_take_turns() {
    for seed in 1..=30_u64 {
        let mut map = cluster(6, if seed % 2 == 0 { Layout::Uniform } else { Layout::EqualWork });
        let mut loads = sample_loads(&map);
        for (index, load) in (0..).zip(loads.partitions.values_mut()) {
            let is_huge = (index * 7919 + seed * seed) % (30 + seed) == 0;
            load.bytes = if is_huge { 2 * MIB } else { 4096 };
        }
        apply(&mut map, Action::Rebalance(Rebalance::default()));
        assert!(next_moves(&map, &plan(&map, &loads), &loads).is_none(), "a target not heard from may be full");

        loads.nodes.extend(map.nodes.iter().map(|node| (node.id, NodeLoad::default())));
        while let Some(change) = next_moves(&map, &plan(&map, &loads), &loads) {
            map = map.apply(&change).unwrap();
            catch_up(&mut map);
            assert!(map.operations[0].moves_done < 3 * 256, "seed {seed} moves every replica");
        }
        assert!(plan(&map, &loads).moves.is_empty(), "seed {seed} stops early");
    }
}

#[test]
fn a_new_node_gets_its_quota_and_nothing_else_moves() {
    for (layout, nodes) in [(Layout::Uniform, 4), (Layout::Uniform, 9), (Layout::EqualWork, 9)] {
        let mut map = cluster(nodes, layout);
        let loads = sample_loads(&map);
        join(&mut map, &loads, node(nodes + 1));
        assert!(run(&mut map, &loads).iter().all(|moved| moved.to == NodeId(nodes + 1)));
        assert_balanced(&map, &loads, 0.09, &format!("{layout:?} with {nodes} nodes"));
        assert!(layout == Layout::Uniform || has_one_primary_each(&map));
    }
}

#[test]
fn two_nodes_join_at_once_and_quotas_follow_capacity() {
    let mut map = cluster(6, Layout::Uniform);
    let loads = sample_loads(&map);
    join(&mut map, &loads, Node { capacity: 1 << 39, ..node(7) });
    join(&mut map, &loads, node(8));
    run(&mut map, &loads);

    let homes = |rank| map.partitions.iter().filter(|it| it.homes.contains(&NodeId(rank))).count() as f64;
    assert!((homes(8) / homes(7) - 2.0).abs() < 0.2);
    assert_balanced(&map, &loads, 0.06, "two new nodes");
}

#[test]
fn what_is_urgent_is_a_small_partition_then_missing_copies_then_a_tenth_of_a_busy_node() {
    let mut map = cluster(6, Layout::Uniform);
    let mut loads = sample_loads(&map);
    let calm = join(&mut map.clone(), &loads, node(7));
    assert_eq!(calm.len(), 1);
    assert_eq!(loads.of(calm[0].range).bytes, MIB);

    for rank in 1..=6 {
        let cpu_percent = if rank == 2 { 80 } else { 55 };
        loads.nodes.insert(NodeId(rank), NodeLoad { hits: 0.0, cpu_percent, is_full: false });
    }
    let relief = join(&mut map.clone(), &loads, node(7));
    assert_eq!(relief.len(), 14);
    for planned in &relief[1..] {
        assert_eq!(planned.from, NodeId(2));
        assert!((64.0..192.0).contains(&loads.of(planned.range).hits), "from the middle");
    }

    set_state(&mut map, 5, NodeState::Down);
    let missing = join(&mut map, &loads, node(7));
    assert!(missing.len() > 100);
    assert!(missing[1..].iter().all(|planned| planned.from == NodeId(5)));
}

#[test]
fn any_node_can_leave_and_the_layout_holds() {
    for rank in [1, 2, 3, 10] {
        let mut map = cluster(10, Layout::EqualWork);
        let loads = sample_loads(&map);
        apply(&mut map, Action::Decommission(NodeId(rank)));
        run(&mut map, &loads);
        assert!(map.node(NodeId(rank)).is_none());
        assert!(has_one_primary_each(&map));
        assert_balanced(&map, &loads, 0.2, &format!("without rank {rank}"));
    }
}

#[test]
fn a_node_cannot_leave_too_few_or_too_small_nodes() {
    let map = cluster(3, Layout::Uniform);
    let leave = map.change("", Action::Decommission(NodeId(1)));
    assert!(matches!(map.apply(&leave), Err(Rejection::TooFewLeft { .. })));

    let small_nodes = (1..=4).map(|rank| Node { capacity: 350 * MIB, ..node(rank) }).collect();
    let mut map = ClusterMap::form(small_nodes, 3, Layout::Uniform, &[]).unwrap();
    let loads = sample_loads(&map);
    assert_eq!(check_room(&map, &loads), Ok(()));
    apply(&mut map, Action::Decommission(NodeId(4)));
    assert!(matches!(check_room(&map, &loads), Err(Rejection::NoRoom { .. })));
}

#[test]
fn repair_starts_where_the_fewest_copies_are_left() {
    let mut map = cluster(8, Layout::Uniform);
    set_state(&mut map, 1, NodeState::Down);
    set_state(&mut map, 2, NodeState::Down);
    apply(&mut map, Action::Repair(NodeId(1)));

    let moves = plan(&map, &sample_loads(&map)).moves;
    let lacks_two_copies = |planned: &Move| map.partition(planned.range).unwrap().homes.contains(&NodeId(2));
    assert!(lacks_two_copies(&moves[0]));
    assert!(moves.is_sorted_by_key(|planned| Reverse(lacks_two_copies(planned))));
}

#[test]
fn ranks_and_primaries_can_change() {
    let mut map = cluster(10, Layout::EqualWork);
    let loads = sample_loads(&map);
    apply(&mut map, Action::Rebalance(Rebalance { ranks: (1..=10).rev().map(NodeId).collect() }));
    run(&mut map, &loads);
    assert!(has_one_primary_each(&map));
    assert_balanced(&map, &loads, 0.1, "reversed ranks");

    let settings = Settings { primaries: 4, ..map.settings };
    apply(&mut map, Action::SetSettings(settings));
    run(&mut map, &loads);
    assert!(has_one_primary_each(&map));
    assert_balanced(&map, &loads, 0.1, "four primaries");
}
