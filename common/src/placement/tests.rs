//! Tests of where homes and stand-ins go, and of how reads are spread.

use std::collections::{BTreeMap, BTreeSet};

use super::ReadWeights;
use crate::map::tests::{cluster, form, nodes, set_states};
use crate::{ClusterMap, NodeId, NodeState};

fn homes_per_rank(map: &ClusterMap) -> Vec<usize> {
    map.nodes.iter().map(|node| map.partitions.iter().filter(|it| it.homes.contains(&node.id)).count()).collect()
}

/// The reads of the busiest node, divided by the mean of the nodes that are on.
fn read_imbalance(map: &ClusterMap) -> f64 {
    let weights = ReadWeights::new(map);
    let mut loads = BTreeMap::<NodeId, f64>::new();
    for partition in &map.partitions {
        for (id, share) in weights.shares(partition) {
            *loads.entry(id).or_default() += share * partition.share_of_keys();
        }
    }
    loads.into_values().fold(0.0, f64::max) * map.nodes_on().count() as f64
}

#[test]
fn quotas_are_exact_whatever_the_ring() {
    for seed in 0..20 {
        let map = form(nodes(10, seed, 0), 3, &[]);
        assert_eq!(homes_per_rank(&map), [128, 128, 119, 89, 72, 60, 51, 45, 40, 36]);
    }
}

#[test]
fn every_shape_gets_distinct_homes_with_one_on_a_primary() {
    for count in 1..=12 {
        for replicas in 1..=count.min(5) {
            for partitions in ["initial_partitions=1", "initial_partitions=7", "initial_partitions=64"] {
                let map = form(nodes(count, 7, 0), replicas as u32, &[partitions]);
                for partition in &map.partitions {
                    assert_eq!(partition.homes.iter().collect::<BTreeSet<_>>().len(), replicas);
                    let primaries: Vec<_> = partition.homes.iter().filter(|&&id| map.is_primary(id)).collect();
                    assert_eq!(primaries, [&partition.homes[0]]);
                }
            }
        }
    }
}

#[test]
fn homes_and_stand_ins_keep_to_different_zones() {
    for seed in 0..10 {
        let mut map = form(nodes(12, seed, 3), 3, &[]);
        let sleepers: Vec<_> = map.nodes[8..].iter().map(|node| node.id).collect();
        set_states(&mut map, &sleepers, NodeState::Stopping).unwrap();
        for partition in &map.partitions {
            for holders in [&partition.homes, &partition.write] {
                let zones: BTreeSet<_> = holders.iter().map(|&id| &map.node(id).unwrap().zone).collect();
                assert_eq!(zones.len(), 3);
            }
        }
    }
}

#[test]
fn one_zone_for_all_leaves_the_quotas_exact() {
    assert_eq!(homes_per_rank(&form(nodes(10, 1, 1), 3, &[])), homes_per_rank(&cluster(10)));
}

#[test]
fn reads_are_even_at_every_power_level() {
    for (count, partitions, seeds, limit) in [(10, 256, 20, 1.02), (30, 256, 1, 1.10), (100, 2048, 1, 1.10)] {
        for seed in 0..seeds {
            let mut map = form(nodes(count, seed, 0), 3, &[&format!("initial_partitions={partitions}")]);
            let floor = map.power_floor() as usize;
            for level in (floor..=count).rev().step_by(count / 10) {
                let sleepers: Vec<_> = map.nodes_on().skip(level).map(|node| node.id).collect();
                set_states(&mut map, &sleepers, NodeState::Stopping).unwrap();
                let imbalance = read_imbalance(&map);
                assert!(imbalance <= limit, "{imbalance} with {level} of {count} on, seed {seed}");
            }
        }
    }
}

#[test]
fn picks_follow_the_shares() {
    let map = cluster(10);
    let weights = ReadWeights::new(&map);
    let partition = &map.partitions[0];
    for (id, share) in weights.shares(partition) {
        let picks = (0..1000).filter(|&dice| weights.pick(partition, f64::from(dice) / 1000.0) == Some(id));
        assert!((picks.count() as f64 / 1000.0 - share).abs() < 0.002);
    }
}

#[test]
fn the_uniform_layout_spreads_homes_and_leaders_by_capacity() {
    let mut nodes = nodes(5, 1, 0);
    for (node, terabytes) in nodes.iter_mut().zip([2, 2, 2, 1, 1]) {
        node.capacity = terabytes << 40;
    }
    let map = ClusterMap::form(nodes, 3, crate::Layout::Uniform, &[]).unwrap();
    assert_eq!(homes_per_rank(&map), [192, 192, 192, 96, 96]);
    let led = map.nodes.iter().map(|node| map.partitions.iter().filter(|it| it.leader == node.id).count());
    assert_eq!(Vec::from_iter(led), [64, 64, 64, 32, 32]);
}
