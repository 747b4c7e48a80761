use ebb_common::change::Action;
use ebb_common::map::Rejection;
use ebb_common::{
    AddNode, ClusterMap, Layout, Move, Moves, Node, NodeId, NodeState, PartitionProgress, Rebalance, RecordProgress,
    SetStates, Settings, Token,
};

use super::{Loads, NodeLoad, PartitionLoad, balance, sharding};
use crate::operations::next_moves;

const MIB: u64 = 1 << 20;

fn node(rank: u64) -> Node {
    Node { id: NodeId(rank), name: format!("node-{rank}"), capacity: 1 << 40, ..Node::default() }
}

fn cluster(nodes: u64, layout: Layout) -> ClusterMap {
    let mut map = ClusterMap::form((1..=nodes).map(node).collect(), 3, layout, &[]).unwrap();
    catch_up(&mut map);
    map
}

/// From 1 to 2 MiB, and more hits the higher the token.
fn loads(map: &ClusterMap) -> Loads {
    let load =
        |index: u64| PartitionLoad { bytes: MIB + index * 7919 % 100 * MIB / 100, median: None, hits: index as f64 };
    Loads { partitions: map.partitions.iter().map(|it| it.range).zip((0..).map(load)).collect(), ..Loads::default() }
}

fn apply(map: &mut ClusterMap, action: Action) {
    *map = map.apply(&map.change("test", action)).unwrap();
}

fn set_state(map: &mut ClusterMap, rank: u64, state: NodeState) {
    apply(map, Action::SetStates(SetStates { nodes: vec![NodeId(rank)], state }));
}

fn catch_up(map: &mut ClusterMap) {
    while map.partitions.iter().any(|partition| !partition.started) {
        let progress = map.partitions.iter().map(|it| PartitionProgress {
            range: it.range,
            generation: it.generation,
            current: it.write.clone(),
        });
        let partitions = progress.collect();
        apply(map, Action::RecordProgress(RecordProgress { partitions }));
    }
}

/// Carries out every operation, and returns the moves.
fn run(map: &mut ClusterMap, loads: &Loads) -> Vec<Move> {
    let mut done = Vec::new();
    while let Some(operation) = map.operations.first().map(|operation| operation.id) {
        let moves = balance::plan(map, loads).moves;
        done.extend(&moves);
        apply(map, if moves.is_empty() { Action::Finish(operation) } else { Action::BeginMoves(Moves { moves }) });
        catch_up(map);
    }
    done
}

fn join(map: &mut ClusterMap, loads: &Loads, node: Node) -> Vec<Move> {
    let add = |urgent| Action::AddNode(AddNode { node: node.clone(), urgent });
    let urgent = balance::urgent(&map.apply(&map.change("", add(Vec::new()))).unwrap(), loads, node.id);
    apply(map, add(urgent.clone()));
    set_state(map, node.id.0, NodeState::On);
    urgent
}

/// The largest gap between a node's bytes and its quota, over the mean.
fn worst_deviation(map: &ClusterMap, loads: &Loads) -> f64 {
    let seats = super::seats::Seats::new(map, loads);
    let mean = seats.seats.values().map(|seat| seat.quota).sum::<f64>() / seats.seats.len() as f64;
    seats.seats.keys().map(|&id| seats.surplus(id).abs() / mean).fold(0.0, f64::max)
}

fn has_one_primary_each(map: &ClusterMap) -> bool {
    map.partitions.iter().all(|it| map.is_primary(it.homes[0]) && !it.homes[1..].iter().any(|&id| map.is_primary(id)))
}

#[test]
fn a_rebalance_of_a_few_huge_partitions_among_tiny_ones_ends_soon_though_its_moves_take_turns() {
    for seed in 1..=30_u64 {
        let mut map = cluster(6, if seed % 2 == 0 { Layout::Uniform } else { Layout::EqualWork });
        let mut loads = loads(&map);
        for (index, load) in (0..).zip(loads.partitions.values_mut()) {
            load.bytes = if (index * 7919 + seed * seed) % (30 + seed) == 0 { 2 * MIB } else { 4096 };
        }
        apply(&mut map, Action::Rebalance(Rebalance::default()));
        assert!(
            next_moves(&map, &balance::plan(&map, &loads), &loads).is_none(),
            "a target not heard from may be full"
        );
        loads.nodes.extend(map.nodes.iter().map(|node| (node.id, NodeLoad::default())));
        while let Some(change) = next_moves(&map, &balance::plan(&map, &loads), &loads) {
            map = map.apply(&change).unwrap();
            catch_up(&mut map);
            assert!(map.operations[0].moves_done < 3 * 256, "seed {seed} moves every replica");
        }
        assert!(balance::plan(&map, &loads).moves.is_empty(), "seed {seed} stops early");
    }
}

#[test]
fn a_new_node_gets_its_quota_and_nothing_else_moves() {
    for (layout, nodes) in [(Layout::Uniform, 4), (Layout::Uniform, 9), (Layout::EqualWork, 9)] {
        let mut map = cluster(nodes, layout);
        let loads = loads(&map);
        join(&mut map, &loads, node(nodes + 1));
        assert!(run(&mut map, &loads).iter().all(|moved| moved.to == NodeId(nodes + 1)));
        assert!(worst_deviation(&map, &loads) < 0.09, "{layout:?} {nodes}: {}", worst_deviation(&map, &loads));
        assert!(layout == Layout::Uniform || has_one_primary_each(&map));
    }
}

#[test]
fn two_nodes_join_at_once_and_quotas_follow_capacity() {
    let mut map = cluster(6, Layout::Uniform);
    let loads = loads(&map);
    join(&mut map, &loads, Node { capacity: 1 << 39, ..node(7) });
    join(&mut map, &loads, node(8));
    run(&mut map, &loads);
    let homes = |rank| map.partitions.iter().filter(|it| it.homes.contains(&NodeId(rank))).count() as f64;
    assert!((homes(8) / homes(7) - 2.0).abs() < 0.2 && worst_deviation(&map, &loads) < 0.06);
}

#[test]
fn what_is_urgent_is_a_small_partition_then_missing_copies_then_a_tenth_of_a_busy_node() {
    let mut map = cluster(6, Layout::Uniform);
    let mut loads = loads(&map);
    let calm = join(&mut map.clone(), &loads, node(7));
    assert_eq!(Vec::from_iter(calm.iter().map(|planned| loads.of(planned.range).bytes)), [MIB]);

    loads.nodes = (1..=6)
        .map(|rank| {
            (NodeId(rank), NodeLoad { hits: 0.0, cpu_percent: if rank == 2 { 80 } else { 55 }, is_full: false })
        })
        .collect();
    let relief = join(&mut map.clone(), &loads, node(7));
    assert!(relief.len() == 14 && relief[1..].iter().all(|planned| planned.from == NodeId(2)), "{}", relief.len());
    assert!(relief[1..].iter().all(|planned| (64.0..192.0).contains(&loads.of(planned.range).hits)), "from the middle");

    set_state(&mut map, 5, NodeState::Down);
    let missing = join(&mut map, &loads, node(7));
    assert!(missing.len() > 100 && missing[1..].iter().all(|planned| planned.from == NodeId(5)));
}

#[test]
fn any_node_can_leave_and_the_layout_holds() {
    for rank in [1, 2, 3, 10] {
        let mut map = cluster(10, Layout::EqualWork);
        let loads = loads(&map);
        apply(&mut map, Action::Decommission(NodeId(rank)));
        run(&mut map, &loads);
        assert!(map.node(NodeId(rank)).is_none() && has_one_primary_each(&map));
        assert!(worst_deviation(&map, &loads) < 0.2, "rank {rank}: {}", worst_deviation(&map, &loads));
    }
}

#[test]
fn a_node_cannot_leave_too_few_or_too_small_nodes() {
    let map = cluster(3, Layout::Uniform);
    assert!(matches!(map.apply(&map.change("", Action::Decommission(NodeId(1)))), Err(Rejection::TooFewLeft { .. })));
    let mut map = ClusterMap::form(
        (1..=4).map(|rank| Node { capacity: 350 * MIB, ..node(rank) }).collect(),
        3,
        Layout::Uniform,
        &[],
    )
    .unwrap();
    let loads = loads(&map);
    assert_eq!(balance::check_room(&map, &loads), Ok(()));
    apply(&mut map, Action::Decommission(NodeId(4)));
    assert!(matches!(balance::check_room(&map, &loads), Err(Rejection::NoRoom { .. })));
}

#[test]
fn repair_starts_where_the_fewest_copies_are_left() {
    let mut map = cluster(8, Layout::Uniform);
    [1, 2].into_iter().for_each(|rank| set_state(&mut map, rank, NodeState::Down));
    apply(&mut map, Action::Repair(NodeId(1)));
    let moves = balance::plan(&map, &loads(&map)).moves;
    let lacks_two = Vec::from_iter(moves.iter().map(|it| map.partition(it.range).unwrap().homes.contains(&NodeId(2))));
    assert!(lacks_two[0] && lacks_two.is_sorted_by(|one, next| one >= next));
}

#[test]
fn ranks_and_primaries_can_change() {
    let mut map = cluster(10, Layout::EqualWork);
    let loads = loads(&map);
    apply(&mut map, Action::Rebalance(Rebalance { ranks: (1..=10).rev().map(NodeId).collect() }));
    run(&mut map, &loads);
    assert!(has_one_primary_each(&map) && worst_deviation(&map, &loads) < 0.1, "{}", worst_deviation(&map, &loads));
    let settings = Settings { primaries: 4, ..map.settings };
    apply(&mut map, Action::SetSettings(settings));
    run(&mut map, &loads);
    assert!(has_one_primary_each(&map) && worst_deviation(&map, &loads) < 0.1, "{}", worst_deviation(&map, &loads));
}

#[test]
fn a_partition_splits_at_its_median_and_merges_back_but_never_below_the_initial_count() {
    let mut map = cluster(3, Layout::EqualWork);
    let mut loads = loads(&map);
    assert_eq!(sharding::plan(&map, &loads), Default::default());
    let (range, median) = (map.partitions[0].range, Token::first_of_cell(5));
    loads.partitions.insert(map.partitions[1].range, PartitionLoad { bytes: 3 << 30, median: None, hits: 0.0 });
    loads.partitions.insert(range, PartitionLoad { bytes: 3 << 30, median: Some(median), hits: 0.0 });
    let plan = sharding::plan(&map, &loads);
    assert_eq!(plan.splits, [median]);
    apply(&mut map, Action::Reshard(plan));
    catch_up(&mut map);
    assert_eq!(sharding::plan(&map, &self::loads(&map)).merges, [median]);
}
