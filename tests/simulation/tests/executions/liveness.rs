//! Faults that must not stop writes for long.

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Saw, Written};
use ebb_common::{NodeId, NodeState};
use ebb_simulation::{Party, Path, World, key};

use crate::{Outcome, SECOND, fail, revive, story};

#[test]
fn a_link_cut_one_way_or_both_costs_one_node_and_does_not_flap() -> Outcome {
    for cuts in [&[(1, 2)][..], &[(2, 1)], &[(1, 2), (2, 1)]] {
        story(|world, [a, b, _]| {
            cuts.iter()
                .for_each(|&(from, to)| world.network.cut_one_way(Party::Node(NodeId(from)), Party::Node(NodeId(to))));
            world.insist(&key("k"), Write(Some(1)))?;
            world.settle()?;
            assert!(world.map().is_on(a) && !world.map().is_on(b));
            let epoch = world.map().epoch;
            world.run_for(20 * SECOND)?;
            assert_eq!(world.map().epoch, epoch);

            world.network.heal();
            revive(world, &[b])?;
            world.check_replicas()
        })?;
    }
    Ok(())
}

#[test]
fn a_leader_cut_off_from_every_peer_is_the_one_given_up() -> Outcome {
    story(|world, [a, ..]| {
        world.isolate(&[a]);
        world.network.mend(Party::Node(a), Party::Coordinators);
        world.run_until("a node is down", |world| world.map().nodes_on().count() < 7)?;
        world.insist(&key("k"), Write(Some(1)))?;
        assert!(world.map().nodes.iter().all(|node| node.is_on() == (node.id != a)));
        Ok(())
    })
}

#[test]
fn a_change_that_one_node_hears_of_starts_without_the_coordinators() -> Outcome {
    story(|world, [a, b, c]| {
        world.node_ids().filter(|&id| id != b).for_each(|id| world.network.cut(Party::Node(id), Party::Coordinators));
        world.set_states(&[c], NodeState::Stopping)?;
        world.depose_coordinator(3600 * SECOND);
        world.run_for(2 * SECOND)?;
        world.crash(c);
        assert_eq!(world.ask(a, &key("k"), Write(Some(1)))?, Written);
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(1)));
        Ok(())
    })
}

#[test]
fn a_leader_that_loses_its_peers_one_at_a_time_does_not_outlast_them() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[4, 5, 6, 7].map(NodeId))?;
        for peer in [b, c] {
            world.network.cut(Party::Node(a), Party::Node(peer));
            world.run_for(5 * SECOND)?;
        }
        world.insist(&key("k"), Write(Some(1)))?;
        assert_eq!(world.partition().write, [b, c]);
        Ok(())
    })
}

#[test]
fn the_last_node_left_on_makes_way_for_two_that_reach_each_other() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[4, 5, 6, 7].map(NodeId))?;
        [(a, b), (a, c), (b, c)]
            .into_iter()
            .for_each(|(one, other)| world.network.cut(Party::Node(one), Party::Node(other)));
        world.run_for(10 * SECOND)?;
        let epoch = world.map().epoch;
        world.run_for(10 * SECOND)?;
        assert_eq!(world.map().epoch, epoch, "with no working link there is nothing to try");

        let out: Vec<_> = [a, b, c].into_iter().filter(|&id| !world.map().is_on(id)).map(Party::Node).collect();
        world.network.mend(out[0], out[1]);
        world.insist(&key("k"), Write(Some(1))).map(drop)
    })
}

#[test]
fn a_node_that_did_not_wake_is_tried_again() -> Outcome {
    story(|world, _| {
        let settings = ebb_common::Settings { wake_timeout_ms: 5000, ..world.map().settings };
        world.change(ebb_common::change::Action::SetSettings(settings))?;
        world.set_power(6)?;
        world.set_hook_failures(1.0);
        world.set_power(7)?;
        world.run_for(SECOND)?;
        assert!(world.status().nodes[6].state == "down" && world.status().nodes[6].note.contains("hook failed"));
        world.set_hook_failures(0.0);
        world.run_until("it is on", |world| world.map().is_on(NodeId(7)))
    })
}

#[test]
fn a_holder_whose_disk_hangs_is_given_up() -> Outcome {
    story(|world, [_, b, _]| {
        world.slow_down_disk(b, 1_000_000 * SECOND);
        let write = world.submit(world.partition().leader, &key("k"), Write(Some(1)));
        world.run_for(55 * SECOND)?;
        assert!(world.map().is_on(b));
        world.run_for(12 * SECOND)?;
        assert!(!world.map().is_on(b));
        assert_eq!(world.outcome(write), Written);
        Ok(())
    })
}

#[test]
fn catch_up_finishes_over_a_link_that_is_slower_than_its_timeout() -> Outcome {
    story(|world, [_, b, _]| {
        fail(world, &[b])?;
        world.insist(&key("k"), Write(Some(1)))?;
        world.network.page_delay = 30 * SECOND;
        revive(world, &[b])?;
        world.check_replicas()
    })
}

#[test]
fn catch_up_waits_for_the_receivers_disk() -> Outcome {
    story(|world, [_, b, _]| {
        fail(world, &[b])?;
        (0..100).try_for_each(|index| world.insist(&key(&format!("k{index}")), Write(Some(index))).map(drop))?;
        world.network.page_delay = SECOND / 20;
        world.boot(b);
        let fetches = |world: &World| world.oracle.paths.get(&Path::CatchUpByKeys).copied().unwrap_or(0);
        world.run_until("it fetches", |world| fetches(world) > 0)?;
        world.slow_down_disk(b, 1_000_000 * SECOND);
        world.run_for(2 * SECOND)?;
        assert!(fetches(world) < 8, "{} pages for a disk that takes none", fetches(world));
        Ok(())
    })
}
