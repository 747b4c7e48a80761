//! Tests of changes to the map, and the small clusters that the tests of placement use too.

use proptest::prelude::*;
use proptest::test_runner::RngSeed;
use prost::Message;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::Rejection;
use crate::change::Action;
use crate::{ClusterMap, Layout, Node, NodeId, NodeState, Partition, PartitionProgress, RecordProgress, SetStates};

/// Makes nodes with ids drawn from `seed`, and deals them in turn into `zones` zones, or into none if that is zero.
pub fn nodes(count: usize, seed: u64, zones: usize) -> Vec<Node> {
    let node = |index: usize| Node {
        id: NodeId(xxh3_64_with_seed(&index.to_le_bytes(), seed)),
        name: format!("node-{}", index + 1),
        zone: index.checked_rem(zones).map(|zone| format!("zone-{zone}")).unwrap_or_default(),
        ..Node::default()
    };
    (0..count).map(node).collect()
}

pub fn form(nodes: Vec<Node>, replicas: u32, settings: &[&str]) -> ClusterMap {
    let assignments: Vec<String> = settings.iter().map(|&assignment| assignment.to_owned()).collect();
    ClusterMap::form(nodes, replicas, Layout::EqualWork, &assignments).unwrap()
}

pub fn cluster(count: usize) -> ClusterMap {
    form(nodes(count, 0, 0), 3, &[])
}

pub fn apply(map: &mut ClusterMap, action: Action) -> Result<(), Rejection> {
    *map = map.apply(&map.change("test", action))?;
    Ok(())
}

pub fn set_states(map: &mut ClusterMap, nodes: &[NodeId], state: NodeState) -> Result<(), Rejection> {
    apply(map, Action::SetStates(SetStates { nodes: nodes.to_vec(), state }))
}

fn ranks(map: &ClusterMap, ranks: std::ops::RangeInclusive<usize>) -> Vec<NodeId> {
    ranks.map(|rank| map.nodes[rank - 1].id).collect()
}

fn set_ranks(map: &mut ClusterMap, range: std::ops::RangeInclusive<usize>, state: NodeState) -> Result<(), Rejection> {
    set_states(map, &ranks(map, range), state)
}

/// Records that every generation has started, and that all its holders are current.
pub fn all_catch_up(map: &mut ClusterMap) {
    let progress = |it: &Partition| PartitionProgress {
        range: it.range,
        generation: it.generation,
        current: it.write.clone(),
        behind: vec![],
    };
    let partitions = map.partitions.iter().map(progress).collect();
    apply(map, Action::RecordProgress(RecordProgress { partitions })).unwrap();
}

#[test]
fn sleeping_moves_no_leader_and_keeps_three_holders() {
    let mut map = cluster(10);
    set_ranks(&mut map, 4..=10, NodeState::Stopping).unwrap();
    for partition in &map.partitions {
        assert_eq!(partition.leader, partition.homes[0]);
        assert!(ranks(&map, 1..=3).iter().all(|id| partition.write.contains(id)));
    }
}

#[test]
fn the_size_of_a_power_change_follows_the_nodes() {
    let map = form(nodes(100, 0, 0), 3, &["initial_partitions=4096"]);
    let states = SetStates { nodes: ranks(&map, 51..=100), state: NodeState::Stopping };
    assert!(map.change("sleep", Action::SetStates(states)).encoded_len() < 50 * 12 + 20);
}

#[test]
fn a_woken_home_reads_and_frees_its_stand_in_only_once_current() {
    let mut map = cluster(10);
    set_ranks(&mut map, 4..=10, NodeState::Stopping).unwrap();
    set_ranks(&mut map, 4..=10, NodeState::On).unwrap();
    assert!(
        map.partitions.iter().all(|it| it.write == it.homes && !it.all_homes_are_current() && !it.parked.is_empty())
    );
    all_catch_up(&mut map);
    assert!(map.partitions.iter().all(|it| it.read == it.homes && it.parked.is_empty() && it.history.is_empty()));
}

#[test]
fn a_primary_leads_again_once_it_has_caught_up() {
    let mut map = cluster(10);
    set_ranks(&mut map, 1..=1, NodeState::Down).unwrap();
    set_ranks(&mut map, 1..=1, NodeState::On).unwrap();
    assert!(map.partitions.iter().all(|partition| partition.leader != map.nodes[0].id));
    all_catch_up(&mut map);
    assert!(map.partitions.iter().all(|partition| partition.leader == partition.homes[0]));
}

#[test]
fn progress_of_an_old_generation_grants_nothing() {
    let mut map = cluster(3);
    let old = map.partitions[0].clone();
    set_ranks(&mut map, 3..=3, NodeState::Down).unwrap();
    set_ranks(&mut map, 3..=3, NodeState::On).unwrap();
    let before = map.partitions.clone();
    let partitions =
        vec![PartitionProgress { range: old.range, generation: old.generation, current: old.homes, behind: vec![] }];
    apply(&mut map, Action::RecordProgress(RecordProgress { partitions })).unwrap();
    assert_eq!(map.partitions, before);
}

#[test]
fn a_stale_change_is_rejected() {
    let mut map = cluster(10);
    let change = map.change("late", Action::SetPowerLevel(5));
    apply(&mut map, Action::SetPowerLevel(7)).unwrap();
    assert!(matches!(map.apply(&change), Err(Rejection::Stale { .. })));
}

#[test]
fn unsafe_power_changes_are_rejected() {
    let mut map = cluster(10);
    assert!(matches!(apply(&mut map, Action::SetPowerLevel(2)), Err(Rejection::BelowFloor { floor: 3, .. })));
    assert!(matches!(apply(&mut map, Action::SetPowerLevel(11)), Err(Rejection::AboveSize { .. })));
    assert!(matches!(set_ranks(&mut map, 2..=2, NodeState::Stopping), Err(Rejection::PrimarySleeps(_))));
    set_ranks(&mut map, 1..=1, NodeState::Down).unwrap();
    assert!(matches!(apply(&mut map, Action::SetPowerLevel(10)), Err(Rejection::TooManyDown { .. })));
    assert!(matches!(apply(&mut map, Action::SetPowerLevel(3)), Err(Rejection::LastReader { .. })));
    assert!(matches!(set_ranks(&mut map, 4..=10, NodeState::Stopping), Err(Rejection::LastReader { .. })));
}

#[test]
fn no_generation_has_fewer_holders_than_min_copies() {
    let mut map = cluster(3);
    set_ranks(&mut map, 3..=3, NodeState::Down).unwrap();
    set_ranks(&mut map, 2..=2, NodeState::Down).unwrap();
    assert!(map.partitions.iter().all(|partition| partition.write.len() == 2));
}

#[test]
fn a_name_that_a_hook_could_misread_is_refused() {
    for name in ["", "-rf", "a b", "../x", "a;b"] {
        let mut nodes = nodes(3, 0, 0);
        nodes[1].name = name.to_owned();
        assert!(matches!(ClusterMap::form(nodes, 3, Layout::EqualWork, &[]), Err(Rejection::Invalid(_))), "{name:?}");
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(2), ..ProptestConfig::default() })]

    #[test]
    fn no_order_of_changes_forgets_a_holder(steps in prop::collection::vec((1..=7_usize, 0..4_u8), 1..40)) {
        let mut map = form(nodes(7, 3, 0), 3, &["initial_partitions=8"]);
        for (rank, kind) in steps {
            let before = map.clone();
            // Three kinds of step change the state of a node, and the fourth lets all nodes catch up.
            let Some(&state) = [NodeState::On, NodeState::Down, NodeState::Stopping].get(usize::from(kind)) else {
                all_catch_up(&mut map);
                continue;
            };
            let outcome = set_ranks(&mut map, rank..=rank, state);
            prop_assert!(!matches!(outcome, Err(Rejection::Invalid(_))), "{:?}", outcome);
            for (old, new) in before.partitions.iter().zip(&map.partitions) {
                prop_assert!(old.copies().all(|id| new.has_copy_on(id)));
                prop_assert!(new.read.iter().all(|id| old.read.contains(id)));
                if new.generation == old.generation {
                    prop_assert_eq!((&old.history, old.leader), (&new.history, new.leader));
                } else {
                    prop_assert!(old.write.iter().all(|id| new.earlier_holders().any(|it| it == *id)));
                    prop_assert!(new.write.len() >= 2 && new.write.iter().all(|&id| map.is_on(id)));
                }
            }
        }
    }
}
