//! Splits, merges and moves.

use std::time::Duration;

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Failed, Saw, Unknown, Written};
use ebb_common::change::Action;
use ebb_common::peer_message::Body;
use ebb_common::{Key, Move, Moves, NodeId, NodeState, Reshard, Settings, Token};
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_messages::v1::{Names, Rerank};
use ebb_simulation::{Party, Path, World, identity, key};

use crate::{Outcome, SECOND, SPARE, fail, revive, step, story};

const MIDDLE: Token = Token(1 << 63);

fn keys() -> impl Iterator<Item = Key> {
    (0..12).map(|index| key(&format!("k{index}")))
}

/// Gives every key a new content, and deletes every third.
fn write_all(world: &mut World, round: u64) -> Outcome {
    (0..).zip(keys()).try_for_each(|(index, key)| world.insist(&key, Write(content(index, round))).map(drop))
}

fn content(index: u64, round: u64) -> Option<u64> {
    (!(index + round).is_multiple_of(3)).then_some(100 * round + index)
}

fn assert_round(world: &mut World, round: u64) -> Outcome {
    (0..)
        .zip(keys())
        .try_for_each(|(index, key)| world.insist(&key, Read).map(|saw| assert_eq!(saw, Saw(content(index, round)))))
}

fn set(world: &mut World, change: impl FnOnce(&mut Settings)) -> Outcome {
    let mut settings = world.map().settings;
    change(&mut settings);
    world.change(Action::SetSettings(settings))
}

/// With no minimum size for a partition, the planner leaves the halves alone.
fn split(world: &mut World) -> Outcome {
    set(world, |settings| settings.partition_min_size = 0)?;
    world.change(Action::Reshard(Reshard { splits: vec![MIDDLE], merges: Vec::new() }))?;
    world.settle()
}

fn merge(world: &mut World) -> Outcome {
    world.change(Action::Reshard(Reshard { splits: Vec::new(), merges: vec![MIDDLE] }))
}

fn decommission(world: &mut World, id: NodeId) -> Outcome {
    world.order(&Order::Decommission(identity(id).name))
}

fn hold_pages(world: &mut World) {
    world.network.drops = Some(Box::new(|_, _, message| matches!(message.body, Some(Body::FetchReply(_)))));
}

#[test]
fn a_home_that_sleeps_through_splits_merges_and_deletes_catches_up_on_both_halves() -> Outcome {
    story(|world, [a, b, c]| {
        write_all(world, 1)?;
        split(world)?;
        write_all(world, 2)?;
        fail(world, &[b])?;
        write_all(world, 3)?;
        merge(world)?;
        write_all(world, 4)?;
        world.settle()?;
        split(world)?;
        revive(world, &[b])?;
        world.check_replicas()?;
        fail(world, &[a, c])?;
        assert_round(world, 4)
    })
}

#[test]
fn a_merged_partition_is_rebuilt_from_a_parked_home_and_its_stand_in() -> Outcome {
    story(|world, [a, b, c]| {
        split(world)?;
        write_all(world, 1)?;
        fail(world, &[b])?;
        write_all(world, 2)?;
        merge(world)?;
        world.settle()?;
        [a, c].into_iter().for_each(|id| world.crash(id));
        world.boot(b);
        assert_round(world, 2)
    })
}

#[test]
fn a_holder_frozen_at_any_step_of_a_merge_serves_nothing_old() -> Outcome {
    for (frozen, micros) in (1..=3).flat_map(|rank| [0, 1000, 2000, 3500, 6000].map(|micros| (NodeId(rank), micros))) {
        story(|world, _| {
            split(world)?;
            write_all(world, 1)?;
            // Writes are in flight on both parents, so the merged log has two histories.
            for (new, key) in (1000..).zip(keys()) {
                world.submit(NodeId(1), &key, Write(Some(new)));
            }
            merge(world)?;
            world.run_for(Duration::from_micros(micros))?;
            world.freeze(frozen, 3 * SECOND);
            world.run_until("it is down", |world| !world.map().is_on(frozen))?;
            write_all(world, 2)?;
            for key in keys() {
                world.submit(frozen, &key, Read);
            }
            revive(world, &[frozen])?;
            assert_round(world, 2)?;
            world.check_replicas()
        })?;
    }
    Ok(())
}

#[test]
fn a_write_held_across_the_bulk_copy_and_a_late_map_reaches_every_final_home() -> Outcome {
    story(|world, [a, b, c]| {
        write_all(world, 1)?;
        world.network.drops = Some(Box::new(move |_, to, message| {
            to == b && (step(message).is_some() || matches!(message.body, Some(Body::Map(_))))
        }));
        world.network.cut_one_way(Party::Coordinators, Party::Node(b));
        let held = world.submit(a, &key("held"), Write(Some(7)));
        decommission(world, c)?;
        world.run_until("the target has the bulk", |world| {
            world.map().moves().any(|it| world.disk(it.to).records.len() >= 8)
        })?;
        assert_eq!(world.outcome(held), Unknown);

        world.network.heal();
        world.settle()?;
        assert_eq!(world.outcome(held), Written);
        assert!(world.partition().homes.iter().all(|&id| id != c && world.disk(id).records.contains_key(&key("held"))));
        // A client that still has the old map asks the old home.
        assert_eq!(world.ask(c, &key("k0"), Read)?, Failed);
        world.check_replicas()
    })
}

#[test]
fn an_interrupted_move_goes_on_where_it_was() -> Outcome {
    story(|world, [.., c]| {
        (0..60).try_for_each(|index| world.insist(&key(&format!("k{index}")), Write(Some(index))).map(drop))?;
        world.network.page_delay = SECOND / 20;
        decommission(world, c)?;
        world
            .run_until("half is copied", |world| world.map().moves().any(|it| world.disk(it.to).records.len() >= 30))?;
        let target = world.partition().moving.map_or(c, |moving| moving.to);
        fail_without_settling(world, target)?;
        revive(world, &[target])?;
        assert!(world.partition().read.contains(&target));
        // 60 keys take 31 pages. Starting over would take 46.
        assert!(world.oracle.paths[&Path::CatchUpByScan] <= 35, "{:?}", world.oracle.paths);
        Ok(())
    })
}

fn fail_without_settling(world: &mut World, id: NodeId) -> Outcome {
    world.crash(id);
    world.run_until("it is down", |world| !world.map().is_on(id))
}

#[test]
fn a_write_on_two_stand_ins_survives_one_leaving_and_the_other_failing() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[b, c])?;
        write_all(world, 1)?;
        let [leaving, failing] = [1, 2].map(|index| world.partition().write[index]);
        hold_pages(world);
        decommission(world, leaving)?;
        fail_without_settling(world, failing)?;
        world.run_for(5 * SECOND)?;
        assert!(world.disk(leaving).records.len() == 12, "no copy goes before its replacement is current");

        world.network.heal();
        world.run_until("it has left", |world| world.map().node(leaving).is_none())?;
        let copies = world.map().nodes_on().filter(|node| world.disk(node.id).records.contains_key(&key("k0")));
        assert_eq!(copies.count(), 3);
        fail(world, &[a])?;
        assert_round(world, 1)
    })
}

#[test]
fn a_former_home_that_missed_a_purge_is_sent_whole_when_it_is_a_home_again() -> Outcome {
    story(|world, [_, _, c]| {
        write_all(world, 1)?;
        set(world, |settings| settings.repair_after_ms = 0)?;
        fail(world, &[c])?;
        world.run_until("it is replaced", |world| !world.partition().has_copy_on(c))?;
        write_all(world, 2)?;
        world.run_for(3 * SECOND)?;
        world.settle()?;

        // It hears of nothing until it is the target of a move, so it never drops its old copy.
        set(world, |settings| settings.repair_after_ms = 600_000)?;
        world.set_states(&[c], NodeState::On)?;
        world.order(&Order::Rerank(Rerank { node: identity(c).name, rank: 1 }))?;
        let operation = world.map().operations[0].id;
        let range = world.partition().range;
        let from = world.partition().homes[2];
        world.change(Action::BeginMoves(Moves { moves: vec![Move { range, from, to: c, operation }] }))?;
        world.run_for(Duration::from_millis(5))?;
        revive(world, &[c])?;
        assert!(world.oracle.paths.contains_key(&Path::CopyBelowPurgeFloor) && world.partition().read.contains(&c));
        world.check_replicas()
    })
}

#[test]
fn a_drain_finishes_though_the_raft_leader_is_lost_after_every_change() -> Outcome {
    story(|world, [a, ..]| {
        split(world)?;
        write_all(world, 1)?;
        decommission(world, a)?;
        let mut epoch = world.map().epoch;
        world.run_until("it has left", |world| {
            if std::mem::replace(&mut epoch, world.map().epoch) != world.map().epoch {
                world.depose_coordinator(SECOND / 2);
            }
            world.map().node(a).is_none()
        })?;
        assert_round(world, 1)
    })
}

#[test]
fn a_cancelled_operation_blocks_no_other() -> Outcome {
    let start = |world: &mut World, kind: usize, turn: usize| match (kind, world.partition().homes[2]) {
        (0, _) => world.order(&Order::Bootstrap(identity(NodeId(SPARE.0 + turn as u64)))),
        (1, home) => decommission(world, home),
        (2, _) => world.order(&Order::Rerank(Rerank { node: identity(NodeId(6 + turn as u64)).name, rank: 1 })),
        (_, home) => fail_without_settling(world, home).and_then(|()| world.change(Action::Repair(home))),
    };
    for (first, second) in (0..4).flat_map(|first| (0..4).map(move |second| (first, second))) {
        story(|world, _| {
            write_all(world, 1)?;
            hold_pages(world);
            start(world, first, 0)?;
            world.run_for(SECOND / 2)?;
            assert!(first == 0 || world.partition().moving.is_some());
            world.map().operations.clone().into_iter().try_for_each(|it| world.change(Action::Cancel(it.id)))?;
            assert_eq!(world.partition().moving, None);

            world.network.heal();
            revive(world, &[1, 2, 3].map(NodeId))?;
            start(world, second, 1)?;
            world.settle()?;
            assert!(world.map().operations.is_empty() && world.partition().all_homes_are_current());
            assert_round(world, 1)
        })?;
    }
    Ok(())
}

#[test]
fn after_an_accepted_loss_a_partition_goes_on_from_what_is_left() -> Outcome {
    story(|world, [a, b, c]| {
        write_all(world, 1)?;
        world.run_for(SECOND)?;
        fail(world, &[c])?;
        write_all(world, 2)?;
        let stand_in = world.partition().write[2];
        [a, b, stand_in].into_iter().for_each(|id| world.crash(id));
        world.boot(c);
        world.run_for(10 * SECOND)?;
        assert_eq!(world.ask(c, &key("k0"), Read)?, Failed);

        world.order(&Order::AcceptLoss(Names { names: [a, b, stand_in].map(|id| identity(id).name).to_vec() }))?;
        world.forget_writes_after(world.disk(c).states[&Token(0)].coverage.watermark());
        assert_round(world, 1)?;
        write_all(world, 3)?;
        world.settle()?;
        assert!(world.map().nodes.len() == 4 && world.partition().all_homes_are_current());
        // The old disks come back too late, when their nodes are no longer members.
        [a, b].into_iter().for_each(|id| world.boot(id));
        world.run_for(2 * SECOND)?;
        assert_eq!(world.ask(a, &key("k0"), Read)?, Failed);
        world.check_replicas()
    })
}

#[test]
fn recovery_from_loss_waits_for_a_copy_that_is_only_down_and_outlives_a_second_loss() -> Outcome {
    let give_up = |world: &mut World, nodes: &[NodeId]| {
        world.order(&Order::AcceptLoss(Names { names: nodes.iter().map(|&id| identity(id).name).collect() }))
    };
    story(|world, [a, b, c]| {
        write_all(world, 1)?;
        world.run_for(SECOND)?;
        fail(world, &[b, c])?;
        let holders = world.partition().write.clone();
        holders.iter().for_each(|&id| world.crash(id));
        world.boot(b);
        world.run_for(5 * SECOND)?;
        give_up(world, &holders)?;
        assert!(holders.contains(&a) && !world.partition().recovering_from_loss, "C may have more");

        hold_pages(world);
        world.boot(c);
        world.run_until("the recovery begins", |world| {
            world.partition().recovering_from_loss && world.partition().started
        })?;
        fail_without_settling(world, c)?;
        give_up(world, &[c])?;
        world.network.heal();
        assert_round(world, 1)
    })
}

#[test]
fn a_new_home_of_a_merged_partition_keeps_each_parents_purge_floor_apart() -> Outcome {
    story(|world, [a, b, c]| {
        split(world)?;
        let (lower, upper): (Vec<Key>, Vec<Key>) = keys().partition(|key| key.token() < MIDDLE);
        world.insist(&upper[0], Write(Some(1)))?;
        (0..5).try_for_each(|_| world.insist(&lower[0], Write(None)).map(drop))?;
        world.run_for(3 * SECOND)?;
        fail(world, &[b])?;
        world.insist(&upper[1], Write(Some(2)))?;
        merge(world)?;
        world.settle()?;
        decommission(world, c)?;
        world.run_until("C is replaced", |world| !world.partition().homes.contains(&c))?;

        // B's watermark in the upper half is below the floor of the lower, and it must fetch from the new home.
        world.crash(a);
        revive(world, &[b])?;
        assert!(!world.oracle.paths.contains_key(&Path::CopyBelowPurgeFloor));
        Ok(())
    })
}

#[test]
fn moving_a_leader_away_leaves_no_write_unanswered() -> Outcome {
    story(|world, [a, ..]| {
        decommission(world, a)?;
        let mut tickets = Vec::new();
        while world.partition().homes.contains(&a) {
            tickets.push(world.submit(a, &key("k"), Write(Some(tickets.len() as u64))));
            world.run_for(Duration::from_micros(500))?;
        }
        world.settle()?;
        assert!(tickets.into_iter().all(|ticket| world.outcome(ticket) != Unknown));
        Ok(())
    })
}
