//! Tests of where copies go when machines have several disks.

use std::collections::BTreeMap;

use proptest::prelude::*;
use proptest::test_runner::RngSeed;

use super::quotas;
use crate::change::Action;
use crate::map::Rejection;
use crate::map::tests::{all_catch_up, apply, cluster, form, nodes, set_states};
use crate::settings::PowerBy;
use crate::{AddNode, ClusterMap, FeatureLevel, Layout, Move, Moves, Node, NodeId, NodeState, Rebalance, Settings};

/// The nodes of machines with so many disks each.
fn disks(counts: &[usize]) -> Vec<Node> {
    let machines = (1..).zip(counts).flat_map(|(number, &count)| std::iter::repeat_n(format!("m{number}"), count));
    let on_machine = |(node, machine)| Node { machine: Some(machine), capacity: 1 << 40, ..node };
    nodes(counts.iter().sum(), 5, 0).into_iter().zip(machines).map(on_machine).collect()
}

/// How many of these nodes each machine has that has any, from most to fewest.
fn per_machine(map: &ClusterMap, ids: &[NodeId]) -> Vec<usize> {
    let mut counts = BTreeMap::<&str, usize>::new();
    for &id in ids {
        *counts.entry(map.node(id).unwrap().machine_name()).or_default() += 1;
    }
    let mut counts: Vec<usize> = counts.into_values().collect();
    counts.sort_unstable_by(|one, other| other.cmp(one));
    counts
}

/// The most even way to put `copies` on machines with these disks, in the form of [`per_machine`].
fn most_even(counts: &[usize], copies: usize) -> Vec<usize> {
    let mut placed = vec![0; counts.len()];
    for _ in 0..copies {
        let with_room = (0..counts.len()).filter(|&machine| placed[machine] < counts[machine]);
        let emptiest = with_room.min_by_key(|&machine| placed[machine]).unwrap();
        placed[emptiest] += 1;
    }
    placed.retain(|&count| count > 0);
    placed.sort_unstable_by(|one, other| other.cmp(one));
    placed
}

fn homes_per_node(map: &ClusterMap) -> Vec<usize> {
    map.nodes.iter().map(|node| map.partitions.iter().filter(|it| it.homes.contains(&node.id)).count()).collect()
}

fn sleep_down_to(map: &mut ClusterMap, level: u32) {
    let kept: Vec<NodeId> = map.nodes_for_level(level).map(|node| node.id).collect();
    let sleepers: Vec<NodeId> = map.nodes_on().map(|node| node.id).filter(|id| !kept.contains(id)).collect();
    set_states(map, &sleepers, NodeState::Stopping).unwrap();
}

#[test]
fn a_machine_gets_the_share_of_its_rank_and_divides_it_by_capacity() {
    let mut nodes = disks(&[2, 4, 1, 2]);
    nodes[0].capacity *= 3;
    let map = form(nodes, 3, &[]);
    assert_eq!(homes_per_node(&form(self::nodes(4, 5, 0), 3, &[])), [256, 236, 158, 118]);
    assert_eq!(homes_per_node(&map), [192, 64, 59, 59, 59, 59, 158, 59, 59]);
    assert_eq!((map.primaries().count(), map.power_floor(), map.power_level), (2, 3, 4));
}

#[test]
fn a_single_machine_goes_by_disk_and_is_laid_out_like_as_many_machines() {
    let map = form(disks(&[10]), 3, &[]);
    assert_eq!(map.settings.power_by(), PowerBy::Disk);
    assert_eq!(homes_per_node(&map), homes_per_node(&cluster(10)));

    let by_machine = ClusterMap::form(disks(&[10]), 3, Layout::EqualWork, &["power_by=machine".to_owned()]);
    assert_eq!(by_machine, Err(Rejection::TooFewMachines { machines: 1, replicas: 3 }));
}

#[test]
fn by_disk_the_homes_follow_quotas_that_give_no_machine_more_than_it_may_have() {
    for (counts, most_per_machine) in [(&[4, 4][..], 2.0), (&[4, 4, 4], 1.0), (&[3, 3, 3, 3], 1.0)] {
        let map = form(disks(counts), 3, &["power_by=disk"]);
        let quotas = quotas(&Vec::from_iter(&map.nodes), PowerBy::Disk, map.settings.primaries as usize, 3);

        let mut of_machine = BTreeMap::<&str, f64>::new();
        for (quota, homes) in quotas.iter().zip(homes_per_node(&map)) {
            *of_machine.entry(quota.node.machine_name()).or_default() += quota.share;
            assert!((homes as f64 / 256.0 - quota.share).abs() < 0.05, "{counts:?}: {homes} for {}", quota.share);
        }
        assert!(of_machine.values().all(|&share| share < most_per_machine + 1e-6), "{of_machine:?}");
        assert!((of_machine.values().sum::<f64>() - 3.0).abs() < 1e-6, "{of_machine:?}");
    }
}

#[test]
fn a_failed_disk_leaves_its_machine_in_the_level_and_a_failed_machine_does_not() {
    let mut map = form(disks(&[2, 2, 2, 2]), 3, &[]);
    let ids: Vec<NodeId> = map.nodes.iter().map(|node| node.id).collect();
    let in_level = |map: &ClusterMap| Vec::from_iter(map.nodes_for_level(3).map(|node| node.id));

    set_states(&mut map, &ids[2..3], NodeState::Down).unwrap();
    assert_eq!(in_level(&map), [&ids[..2], &ids[3..6]].concat());
    set_states(&mut map, &ids[3..4], NodeState::Down).unwrap();
    assert_eq!(in_level(&map), [&ids[..2], &ids[4..]].concat());
}

#[test]
fn a_move_onto_a_machine_with_a_copy_is_refused_and_one_within_a_machine_adds_no_copy() {
    let mut map = form(disks(&[2, 2, 2]), 3, &["initial_partitions=1"]);
    all_catch_up(&mut map);
    apply(&mut map, Action::Rebalance(Rebalance::default())).unwrap();
    let homes = map.partitions[0].homes.clone();
    let neighbour_of = |home| map.nodes.iter().map(|node| node.id).find(|&id| map.spread().are_neighbours(id, home));
    let begin = |to| {
        let moves = vec![Move { range: map.partitions[0].range, from: homes[0], to, operation: map.epoch }];
        Action::BeginMoves(Moves { moves })
    };
    let crowding = begin(neighbour_of(homes[1]).unwrap());
    let within = begin(neighbour_of(homes[0]).unwrap());
    assert!(matches!(apply(&mut map, crowding), Err(Rejection::Unfit(_))));

    apply(&mut map, within).unwrap();
    let holders = map.partitions[0].write.clone();
    let others: Vec<NodeId> = map.nodes[2..].iter().map(|node| node.id).collect();
    set_states(&mut map, &others, NodeState::Down).unwrap();
    assert_eq!(map.partitions[0].write, holders, "two disks of one machine cannot go on alone");
}

#[test]
fn the_end_of_a_move_within_a_machine_does_not_make_its_two_disks_two_copies() {
    let mut map = form(disks(&[2, 2, 2]), 3, &["initial_partitions=1"]);
    all_catch_up(&mut map);
    apply(&mut map, Action::Rebalance(Rebalance::default())).unwrap();
    let operation = map.epoch;
    let ids: Vec<NodeId> = map.nodes.iter().map(|node| node.id).collect();
    let from = map.partitions[0].homes[0];
    let to = ids.iter().copied().find(|&id| map.spread().are_neighbours(id, from)).unwrap();
    let moves = vec![Move { range: map.partitions[0].range, from, to, operation }];
    apply(&mut map, Action::BeginMoves(Moves { moves })).unwrap();
    set_states(&mut map, &ids[4..], NodeState::Down).unwrap();

    let stricter = Settings { min_copies: 3, ..map.settings };
    apply(&mut map, Action::SetSettings(stricter)).unwrap();
    apply(&mut map, Action::Cancel(operation)).unwrap();
    assert_eq!(per_machine(&map, &map.partitions[0].write), [2, 1]);
    assert!(!map.has_enough_holders(&map.partitions[0]));

    set_states(&mut map, &ids[4..], NodeState::On).unwrap();
    assert!(map.has_enough_holders(&map.partitions[0]));
}

#[test]
fn machines_wait_for_their_feature_level_unless_the_cluster_begins_with_them() {
    let mut map = cluster(4);
    let disk = Node { id: NodeId(9), name: "b".to_owned(), machine: Some("node-1".to_owned()), ..Node::default() };
    let add = Action::AddNode(AddNode { node: disk, urgent: Vec::new() });
    let by_disk = Action::SetSettings(Settings { power_by_disk: Some(true), ..map.settings });
    for action in [add, by_disk] {
        assert!(matches!(apply(&mut map, action), Err(Rejection::NeedsUpgrade { .. })));
    }
    assert_eq!(form(disks(&[2, 2, 2]), 3, &[]).feature_level(), FeatureLevel::MACHINES);
}

#[test]
fn a_change_of_power_by_counts_the_level_and_the_primaries_anew() {
    let mut map = form(disks(&[3, 3, 3, 3]), 3, &[]);
    for (power_by_disk, primaries, level) in [(Some(true), 2, 12), (None, 1, 4)] {
        let settings = Settings { power_by_disk, ..map.settings };
        apply(&mut map, Action::SetSettings(settings)).unwrap();
        assert_eq!((map.settings.primaries, map.power_level, map.operations.len()), (primaries, level, 1));
    }
}

prop_compose! {
    /// The disks of each machine, and a cluster of them.
    fn any_cluster()(
        counts in prop::collection::vec(1..=4_usize, 1..=6),
        replicas in 1..=4_usize,
        is_uniform: bool,
        by_disk: bool,
        primaries in prop::option::of(1..=4_u32),
    ) -> (Vec<usize>, ClusterMap) {
        let replicas = replicas.min(counts.iter().sum()) as u32;
        let layout = if is_uniform { Layout::Uniform } else { Layout::EqualWork };
        let mut settings = vec!["initial_partitions=16".to_owned()];
        settings.extend(by_disk.then(|| "power_by=disk".to_owned()));
        let usual = ClusterMap::form(disks(&counts), replicas, layout, &settings).unwrap();

        settings.extend(primaries.map(|primaries| format!("primaries={primaries}")));
        let map = ClusterMap::form(disks(&counts), replicas, layout, &settings).unwrap_or(usual);
        (counts, map)
    }
}

proptest! {
    #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(3), ..ProptestConfig::default() })]

    #[test]
    fn homes_are_as_far_apart_as_can_be((counts, map) in any_cluster()) {
        let most_even = most_even(&counts, map.replicas as usize);
        for partition in &map.partitions {
            prop_assert_eq!(&per_machine(&map, &partition.homes), &most_even);
            prop_assert!(map.layout == Layout::Uniform || map.is_primary(partition.homes[0]));
        }
    }

    #[test]
    fn at_every_power_level_a_write_has_all_its_copies_apart((counts, mut map) in any_cluster()) {
        prop_assume!(map.layout == Layout::EqualWork);
        let most_per_machine = most_even(&counts, map.replicas as usize)[0];
        for level in (map.power_floor()..=map.power_level).rev() {
            sleep_down_to(&mut map, level);
            for partition in &map.partitions {
                prop_assert_eq!(partition.write.len(), map.replicas as usize);
                prop_assert!(partition.write.iter().all(|&id| map.is_on(id)));
                prop_assert!(per_machine(&map, &partition.write)[0] <= most_per_machine);
            }
        }
    }

    #[test]
    fn no_failures_bring_holders_together_or_below_min_copies(
        (counts, mut map) in any_cluster(),
        steps in prop::collection::vec((any::<prop::sample::Index>(), any::<bool>(), any::<bool>()), 1..20),
    ) {
        let most_per_machine = most_even(&counts, map.replicas as usize)[0];
        for (index, is_whole_machine, fails) in steps {
            let node = index.get(&map.nodes).clone();
            let machine = Vec::from_iter(map.nodes_of_machine(node.machine_name()).map(|node| node.id));
            let struck = if is_whole_machine { machine } else { vec![node.id] };
            set_states(&mut map, &struck, if fails { NodeState::Down } else { NodeState::On }).unwrap();

            for partition in &map.partitions {
                prop_assert!(partition.write.len() >= map.settings.min_copies as usize);
                prop_assert!(per_machine(&map, &partition.write)[0] <= most_per_machine);
            }
            let before = map.partitions.clone();
            set_states(&mut map, &[], NodeState::On).unwrap();
            prop_assert_eq!(&map.partitions, &before, "the holders stay as they are until a node changes");
        }
    }
}
