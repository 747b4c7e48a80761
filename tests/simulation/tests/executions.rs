//! The executions that `docs/protocol.md` lists, each scripted message by message.

use std::time::Duration;

use ebb_checker::Action::{Read, Swap, Write};
use ebb_checker::Outcome::{ConditionFailed, Failed, Saw, Unknown, Written};
use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{NodeId, NodeState, PeerMessage, Replication};
use ebb_simulation::{Failure, Party, Path, Setup, World, key};

type Outcome = Result<(), Failure>;

const SECOND: Duration = Duration::from_secs(1);

/// Seven nodes and one partition, whose homes are ranks 1 to 3. Runs under many seeds, since they
/// decide the timing of messages, the drift of clocks and what a crash keeps.
fn story(script: impl Fn(&mut World, [NodeId; 3]) -> Outcome) -> Outcome {
    for seed in 0..25 {
        println!("seed {seed}");
        let mut world =
            World::new(&Setup { seed, nodes: 7, replicas: 3, settings: vec!["initial_partitions=1".into()] })?;
        world.settle()?;
        world.run_for(2 * SECOND)?;
        let homes = [1, 2, 3].map(NodeId);
        assert_eq!(world.partition().homes, homes);
        script(&mut world, homes)?;
        world.check_linearizable()?;
    }
    Ok(())
}

fn step(message: &PeerMessage) -> Option<&Step> {
    let Some(Body::Replication(Replication { step, .. })) = &message.body else { return None };
    step.as_ref()
}

fn fail(world: &mut World, nodes: &[NodeId]) -> Outcome {
    nodes.iter().for_each(|&id| world.crash(id));
    world.run_until("they are down", |world| nodes.iter().all(|&id| !world.map().is_on(id)))?;
    world.settle()
}

fn revive(world: &mut World, nodes: &[NodeId]) -> Outcome {
    nodes.iter().for_each(|&id| world.boot(id));
    world.run_until("they are on", |world| nodes.iter().all(|&id| world.map().is_on(id)))?;
    world.settle()
}

#[test]
fn a_generation_that_never_started_does_not_hide_the_one_before_it() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[c])?;
        let stand_in = world.partition().write[2];
        world.isolate(&[a, b, stand_in]);
        world.boot(c);
        world.set_states(&[c], NodeState::On)?;
        world.set_states(&[a, b, stand_in], NodeState::Down)?;
        assert_eq!((world.partition().leader, world.partition().history.len()), (c, 2));

        // C can vouch that the second generation never ran. The first still does.
        for content in 1..=5 {
            world.run_for(SECOND)?;
            assert_eq!(world.ask(a, &key("k"), Write(Some(content)))?, Written);
            assert_eq!(world.ask(c, &key("k"), Read)?, Failed);
        }
        assert!(world.status().waiting[0].contains("the last writes may be only on node-1, node-2"));

        world.network.heal();
        world.isolate(&[a]);
        assert_eq!(world.insist(&key("k"), Read)?, Saw(Some(5)));
        assert_ne!(world.ask(a, &key("k"), Write(Some(6)))?, Written);
        Ok(())
    })
}

#[test]
fn two_holders_that_renew_each_other_cannot_serve_after_the_third_takes_over() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.isolate(&[a, b]);
        // Sooner than the failure detector would, so that only the leases stand in the way.
        world.set_states(&[a, b], NodeState::Down)?;
        assert_eq!(world.partition().leader, c);
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(1)));

        world.insist(&key("k"), Write(None))?;
        assert_eq!(world.ask(b, &key("k"), Read)?, Failed);
        assert_eq!(world.ask(a, &key("k"), Read)?, Failed);
        assert_eq!(world.ask(a, &key("k"), Swap { expected: None, new: Some(2) })?, Failed);
        Ok(())
    })
}

#[test]
fn a_restarted_holder_honours_the_leases_that_it_has_forgotten() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.isolate(&[a, b]);
        world.crash(c);
        world.boot(c);
        world.set_states(&[a, b], NodeState::Down)?;
        world.insist(&key("k"), Write(Some(2)))?;
        assert_eq!(world.ask(b, &key("k"), Read)?, Failed);
        Ok(())
    })
}

#[test]
fn a_planned_change_waits_for_no_lease() -> Outcome {
    story(|world, [a, _, c]| {
        let in_flight = world.submit(a, &key("k"), Write(Some(1)));
        world.set_states(&[c], NodeState::Stopping)?;
        world.run_for(Duration::from_millis(5))?;
        let next = world.submit(a, &key("k"), Swap { expected: None, new: Some(2) });
        world.run_for(Duration::from_millis(40))?;
        assert_eq!([world.outcome(in_flight), world.outcome(next)], [Written, ConditionFailed]);
        Ok(())
    })
}

#[test]
fn a_write_that_the_successor_settled_without_is_discarded_on_return() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.run_for(SECOND)?;
        world.network.drops = Some(Box::new(move |_, to, message| to == c && step(message).is_some()));
        assert_eq!(world.ask(a, &key("k"), Write(Some(2)))?, Unknown);
        assert_eq!([a, b, c].map(|id| world.disk(id).log.len()), [1, 1, 0]);
        world.network.heal();
        fail(world, &[a, b])?;
        assert_eq!(world.insist(&key("k"), Read)?, Saw(Some(1)));

        revive(world, &[b])?;
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(1)));
        assert!(world.oracle.paths.contains_key(&Path::UnsettledWriteDiscarded));
        revive(world, &[a])?;
        world.check_replicas()
    })
}

#[test]
fn a_write_rolled_forward_goes_to_every_new_holder_and_is_dirty() -> Outcome {
    story(|world, [a, b, c]| {
        world.network.drops = Some(Box::new(move |_, to, message| to == b && step(message).is_some()));
        assert_eq!(world.ask(a, &key("k"), Write(Some(1)))?, Unknown);
        world.network.heal();
        fail(world, &[a, b])?;
        assert!(world.partition().write.iter().all(|&id| world.disk(id).records.contains_key(&key("k"))));
        assert_eq!((world.partition().leader, world.status().dirty_entries), (c, 1));

        revive(world, &[a, b])?;
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(1)));
        world.check_replicas()
    })
}

#[test]
fn new_writes_do_not_hide_the_old_ones_that_a_woken_home_still_lacks() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[b])?;
        world.insist(&key("old"), Write(Some(1)))?;
        world.network.drops = Some(Box::new(|_, _, message| matches!(message.body, Some(Body::FetchReply(_)))));
        world.boot(b);
        world.run_until("B takes writes", |world| world.partition().write.contains(&b))?;
        world.insist(&key("new"), Write(Some(2)))?;
        world.run_for(SECOND)?;
        assert!(world.disk(b).records.keys().eq([&key("new")]));

        world.crash(b);
        world.boot(b);
        world.run_for(5 * SECOND)?;
        assert_eq!(world.ask(b, &key("old"), Read)?, Failed);
        assert!(!world.partition().read.contains(&b));

        // Only the stand-in's parked copy has the old write now.
        [a, c].into_iter().for_each(|id| world.crash(id));
        world.network.heal();
        assert_eq!(world.insist(&key("old"), Read)?, Saw(Some(1)));
        assert_eq!(world.ask(b, &key("new"), Read)?, Saw(Some(2)));
        Ok(())
    })
}

#[test]
fn a_parked_copy_does_not_bring_back_a_key_whose_tombstone_is_purged() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[c])?;
        let stand_in = world.partition().write[2];
        world.insist(&key("k"), Write(Some(1)))?;
        world.run_for(SECOND)?;
        fail(world, &[stand_in])?;
        revive(world, &[c])?;
        world.insist(&key("k"), Write(None))?;
        world.run_until("it is purged", |world| [a, b, c].iter().all(|&id| world.disk(id).records.is_empty()))?;

        // The stand-in comes back to the same job without ever having been told to drop its copy.
        let others: Vec<NodeId> = world.node_ids().filter(|id| ![a, stand_in].contains(id)).collect();
        others.iter().for_each(|&id| world.crash(id));
        world.set_states(&[stand_in], NodeState::On)?;
        world.set_states(&others, NodeState::Down)?;
        world.run_for(Duration::from_millis(5))?;
        world.boot(stand_in);
        world.insist(&key("other"), Write(Some(2)))?;
        assert!(world.disk(stand_in).records[&key("k")].value.is_some());

        world.crash(a);
        world.boot(b);
        assert_eq!(world.insist(&key("other"), Read)?, Saw(Some(2)));
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(None));
        Ok(())
    })
}

#[test]
fn a_tombstone_stays_while_a_home_is_away() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.run_for(SECOND)?;
        fail(world, &[c])?;
        world.insist(&key("k"), Write(None))?;
        world.run_for(30 * SECOND)?;
        assert!(world.disk(a).records[&key("k")].value.is_none());
        revive(world, &[c])?;
        fail(world, &[a, b])?;
        assert_eq!(world.ask(c, &key("k"), Read)?, Saw(None));
        Ok(())
    })
}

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
        assert!(world.node_ids().all(|id| world.map().is_on(id) == (id != a)));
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
        world.insist(&key("k"), Write(Some(1)))?;
        assert!(!world.map().is_on(b));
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
