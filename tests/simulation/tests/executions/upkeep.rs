//! Orderly stops, full disks, and coordinators that are restored.

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Failed, Saw, Unknown, Written};
use ebb_common::NodeState;
use ebb_replication::{HandOverStatus, Input};
use ebb_simulation::{Party, key};

use crate::{Outcome, SECOND, fail, revive, story};

#[test]
fn a_leader_that_hands_over_leaves_no_write_in_doubt() -> Outcome {
    story(|world, [a, b, _]| {
        let mut tickets = Vec::new();
        world.tell(a, Input::HandOver)?;
        world.run_until("it has handed over", |world| {
            tickets.push(world.submit(a, &key("k"), Write(Some(tickets.len() as u64))));
            world.hand_over_status(a) == Some(HandOverStatus::Done)
        })?;
        world.run_for(SECOND / 10)?;
        world.crash(a);
        assert!(tickets.iter().all(|&ticket| world.outcome(ticket) != Unknown));
        assert_eq!(world.ask(b, &key("k"), Write(None))?, Written, "no lease is waited out");
        Ok(())
    })
}

#[test]
fn the_last_reader_hands_over_only_once_a_woken_home_has_caught_up() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[b, c])?;
        world.insist(&key("k"), Write(Some(1)))?;
        world.tell(a, Input::HandOver)?;
        world.run_for(5 * SECOND)?;
        assert_eq!(world.ask(a, &key("k"), Write(Some(2)))?, Written);
        world.boot(b);
        world.run_until("it has handed over", |world| world.hand_over_status(a) == Some(HandOverStatus::Done))?;
        world.crash(a);
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(2)));
        Ok(())
    })
}

#[test]
fn a_full_follower_stops_puts_but_not_reads_or_deletes() -> Outcome {
    story(|world, [a, b, _]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.tell(b, Input::LowOnSpace(true))?;
        world.run_for(SECOND)?;
        assert_eq!(world.ask(a, &key("k"), Write(Some(2)))?, Failed);
        assert_eq!(world.ask(b, &key("k"), Read)?, Saw(Some(1)));
        assert_eq!(world.ask(a, &key("k"), Write(None))?, Written);
        world.tell(b, Input::LowOnSpace(false))?;
        world.insist(&key("k"), Write(Some(3))).map(drop)
    })
}

#[test]
fn a_full_node_fetches_the_deletes_that_it_missed() -> Outcome {
    story(|world, [_, b, _]| {
        world.insist(&key("k"), Write(Some(1)))?;
        fail(world, &[b])?;
        world.insist(&key("k"), Write(None))?;
        world.boot(b);
        world.tell(b, Input::LowOnSpace(true))?;
        world.run_until("it has caught up", |world| world.partition().read.contains(&b))?;
        world.run_for(5 * SECOND)?;
        world.check_replicas()
    })
}

#[test]
fn a_restore_does_not_go_back_to_holders_that_were_replaced_behind_their_backs() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        fail(world, &[a, b])?;
        world.insist(&key("k"), Write(Some(2)))?;
        world.isolate(&[a, b]);
        [a, b].into_iter().for_each(|id| world.boot(id));
        world.lose_and_restore_coordinators(&[a, b])?;
        assert_eq!(world.partition().read, [c]);
        world.network.heal();
        revive(world, &[a, b])?;
        assert_eq!(world.ask(a, &key("k"), Read)?, Saw(Some(2)));
        Ok(())
    })
}

#[test]
fn a_map_that_only_a_sleeper_has_does_no_harm_after_a_restore() -> Outcome {
    story(|world, [a, b, c]| {
        let sleeper = ebb_common::NodeId(4);
        world.isolate(&[sleeper]);
        world.network.mend(Party::Node(sleeper), Party::Coordinators);
        world
            .node_ids()
            .filter(|&id| id != sleeper)
            .for_each(|id| world.network.cut(Party::Node(id), Party::Coordinators));
        world.set_states(&[a], NodeState::Down)?;
        world.run_for(SECOND / 10)?;
        world.crash(sleeper);
        world.lose_and_restore_coordinators(&[a, b, c])?;
        world.network.heal();
        world.insist(&key("k"), Write(Some(1)))?;
        revive(world, &[sleeper])?;
        assert_eq!((world.partition().leader, world.insist(&key("k"), Read)?), (a, Saw(Some(1))));
        world.check_replicas()
    })
}
