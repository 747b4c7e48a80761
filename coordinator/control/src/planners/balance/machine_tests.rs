//! Tests that carry out whole operations on machines of several disks.

use std::collections::BTreeMap;

use ebb_common::change::Action;
use ebb_common::{Layout, Node, NodeState, Rebalance, Settings};

use super::tests::{assert_balanced, has_one_primary_each, join, run, set_state};
use super::*;
use crate::planners::fixtures::{apply, disk, machines, sample_loads};

/// The most homes that any partition has on one machine.
fn most_on_one_machine(map: &ClusterMap) -> usize {
    let mut counts = BTreeMap::<_, usize>::new();
    for partition in &map.partitions {
        for &home in &partition.homes {
            *counts.entry((partition.range, map.node(home).unwrap().machine_name())).or_default() += 1;
        }
    }
    counts.into_values().max().unwrap()
}

#[test]
fn a_single_machine_that_is_joined_by_others_moves_its_copies_apart_and_can_go_by_machine() {
    for layout in [Layout::EqualWork, Layout::Uniform] {
        let mut map = machines(1, 4, layout);
        let loads = sample_loads(&map);
        for (machine, most) in [(2, 2), (3, 1)] {
            for id in [10 * machine, 10 * machine + 1] {
                join(&mut map, &loads, disk(id, machine));
            }
            run(&mut map, &loads);
            if can_move_copies_apart(&map, &loads) {
                apply(&mut map, Action::Rebalance(Rebalance::default()));
                run(&mut map, &loads);
            }
            assert_eq!(most_on_one_machine(&map), most, "{layout:?} with {machine} machines");
            assert!(!can_move_copies_apart(&map, &loads));
        }

        let settings = Settings { power_by_disk: None, ..map.settings };
        apply(&mut map, Action::SetSettings(settings));
        run(&mut map, &loads);
        assert_eq!((most_on_one_machine(&map), map.power_level), (1, 3));
        assert!(layout == Layout::Uniform || has_one_primary_each(&map));
        assert_balanced(&map, &loads, 0.05, "by machine");
    }
}

#[test]
fn with_a_machine_for_each_copy_a_failed_disk_is_repaired_on_its_neighbours_and_a_failed_machine_nowhere() {
    let mut map = machines(3, 2, Layout::EqualWork);
    let loads = sample_loads(&map);
    set_state(&mut map, 3, NodeState::Down);
    apply(&mut map, Action::Repair(NodeId(3)));
    let moves = run(&mut map, &loads);
    assert!(moves.len() == 128 && moves.iter().all(|moved| moved.to == NodeId(4)));

    set_state(&mut map, 4, NodeState::Down);
    apply(&mut map, Action::Repair(NodeId(4)));
    assert_eq!(run(&mut map, &loads), []);
}

#[test]
fn a_new_disk_takes_its_part_of_its_machines_share_and_a_replacement_only_the_old_disks_homes() {
    let mut map = machines(4, 2, Layout::EqualWork);
    let loads = sample_loads(&map);
    join(&mut map, &loads, disk(9, 1));
    assert!(run(&mut map, &loads).iter().all(|moved| moved.from.0 <= 2 && moved.to == NodeId(9)));
    assert_balanced(&map, &loads, 0.1, "a third disk");

    set_state(&mut map, 5, NodeState::Down);
    let elsewhere = map.change("", Action::Replace(Node { name: "node-5".to_owned(), ..disk(10, 2) }));
    assert!(matches!(map.apply(&elsewhere), Err(Rejection::OtherMachine { .. })));
    apply(&mut map, Action::Replace(Node { name: "node-5".to_owned(), ..disk(10, 3) }));
    set_state(&mut map, 10, NodeState::On);
    assert!(run(&mut map, &loads).iter().all(|moved| moved.from == NodeId(5) && moved.to == NodeId(10)));
    assert_eq!((map.ranks().len(), most_on_one_machine(&map)), (4, 1));
}

#[test]
fn any_machine_can_leave_while_one_is_left_for_each_copy() {
    for machine in 0..4 {
        let mut map = machines(4, 2, Layout::EqualWork);
        let loads = sample_loads(&map);
        for id in [2 * machine + 1, 2 * machine + 2] {
            apply(&mut map, Action::Decommission(NodeId(id)));
        }
        run(&mut map, &loads);
        assert_eq!((map.nodes.len(), map.power_level, most_on_one_machine(&map)), (6, 3, 1));
        assert!(has_one_primary_each(&map));

        let [one, other] = [0, 1].map(|index| map.nodes[index].id);
        apply(&mut map, Action::Decommission(one));
        let refusal = map.apply(&map.change("", Action::Decommission(other)));
        assert!(matches!(refusal, Err(Rejection::TooFewLeft { .. })));
    }
}
