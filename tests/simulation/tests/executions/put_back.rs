//! Data directories that are put back to an earlier state.

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Failed, Saw, Written};
use ebb_common::change::Action;
use ebb_common::{Move, Moves, NodeId, NodeState, Reshard, Token};
use ebb_messages::v1::Rerank;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_simulation::{Failure, Party, Path, World, key};

use crate::{Outcome, SECOND, fail, revive, story};

/// Writes the key, and waits until the write has left the logs.
fn write(world: &mut World, name: &str, content: Option<u64>) -> Outcome {
    world.insist(&key(name), Write(content))?;
    world.run_for(2 * SECOND)
}

/// Asks a node for a key from now until it answers, and demands that the answer is `content`.
fn first_answer_is(world: &mut World, id: NodeId, name: &str, content: Option<u64>) -> Outcome {
    for _ in 0..1000 {
        let outcome = world.ask(id, &key(name), Read)?;
        if outcome != Failed {
            assert_eq!(outcome, Saw(content));
            return Ok(());
        }
        world.run_for(SECOND / 100)?;
    }
    Err(Failure::Stuck(format!("waiting for node {id} to answer")))
}

fn has_warning(world: &World) -> bool {
    world.status().warnings.iter().any(|warning| warning.contains("put back to an earlier state"))
}

#[test]
fn a_holder_that_is_put_back_within_a_generation_serves_nothing_old_and_copies_what_it_lacks() -> Outcome {
    // The leader, and then a follower.
    for index in [0, 2] {
        story(|world, homes| {
            let victim = homes[index];
            write(world, "kept", Some(1))?;
            write(world, "k", Some(2))?;
            let copy = world.copy_disk(victim);
            write(world, "k", Some(3))?;

            world.put_disk_back(victim, copy);
            world.boot(victim);
            first_answer_is(world, victim, "k", Some(3))?;
            world.settle()?;

            let only_write = world.disk(victim).records[&key("k")].size() as u64;
            assert_eq!(world.status().copied_bytes, only_write);
            assert!(!has_warning(world));
            world.check_replicas()
        })?;
    }
    Ok(())
}

#[test]
fn a_reader_that_is_put_back_stops_being_one_even_if_the_coordinators_have_no_mark() -> Outcome {
    story(|world, [a, b, c]| {
        let copy = world.copy_disk(a);
        write(world, "k", Some(1))?;
        world.network.page_delay = 2 * SECOND;

        // After a power cut no log is beyond doubt, and the new Raft leader has heard no heartbeat.
        world.node_ids().for_each(|id| world.crash(id));
        world.put_disk_back(a, copy);
        world.run_for(SECOND)?;
        world.depose_coordinator(SECOND / 10);
        world.node_ids().for_each(|id| world.boot(id));

        world.run_until("it is no reader", |world| world.partition().read == [b, c])?;
        assert!(has_warning(world) && !world.oracle.paths.contains_key(&Path::PutBackNoticedByMark));
        first_answer_is(world, b, "k", Some(1))?;
        first_answer_is(world, a, "k", Some(1))
    })
}

#[test]
fn a_partition_waits_for_other_holders_when_its_only_log_was_put_back() -> Outcome {
    story(|world, [a, b, c]| {
        let copy = world.copy_disk(c);
        write(world, "k", Some(1))?;
        world.crash(a);
        world.crash(b);
        world.put_disk_back(c, copy);
        world.boot(c);
        world.run_for(5 * SECOND)?;

        // The next run finds nothing wrong with its marks.
        world.crash(c);
        world.boot(c);
        world.run_for(10 * SECOND)?;
        assert_eq!((world.partition().leader, world.partition().started), (c, false));
        assert_eq!(world.ask(c, &key("k"), Read)?, Failed);
        assert!(has_warning(world));

        revive(world, &[b])?;
        first_answer_is(world, c, "k", Some(1))
    })
}

#[test]
fn a_node_that_has_rejoined_is_not_taken_for_put_back_after_a_power_cut() -> Outcome {
    story(|world, [a, b, c]| {
        let copy = world.copy_disk(c);
        write(world, "k", Some(1))?;
        world.crash(a);
        world.crash(b);
        world.put_disk_back(c, copy);
        world.boot(c);
        world.run_until("the warning shows", |world| has_warning(world))?;
        world.save_tallies()?;

        revive(world, &[a, b])?;
        world.run_until("the warning goes", |world| !has_warning(world))?;
        world.save_tallies()?;

        // This comes before the next routine save, and only one holder returns.
        [a, b, c].into_iter().for_each(|id| world.crash(id));
        world.run_for(SECOND / 10)?;
        world.depose_coordinator(SECOND / 10);
        world.boot(c);
        world.run_for(SECOND)?;
        assert!(!has_warning(world));
        first_answer_is(world, c, "k", Some(1))
    })
}

#[test]
fn a_node_that_is_put_back_does_not_revive_a_generation_that_it_has_fenced() -> Outcome {
    story(|world, [a, b, c]| {
        write(world, "k", Some(1))?;
        let copy = world.copy_disk(c);
        world.isolate(&[a, b]);
        world.set_states(&[a, b], NodeState::Down)?;
        write(world, "k", Some(2))?;

        // The three are by themselves, and all have the old map.
        world.put_disk_back(c, copy);
        world.network.heal();
        world.isolate(&[a, b, c]);
        world.boot(c);
        world.run_for(5 * SECOND)?;
        for id in [a, b, c] {
            assert_eq!(world.ask(id, &key("k"), Read)?, Failed);
        }

        world.network.heal();
        first_answer_is(world, c, "k", Some(2))
    })
}

#[test]
fn a_sleeper_that_is_put_back_gets_what_the_dirty_table_never_listed() -> Outcome {
    story(|world, [_, _, c]| {
        let copy = world.copy_disk(c);
        write(world, "before", Some(1))?;
        fail(world, &[c])?;
        write(world, "during", Some(2))?;

        world.put_disk_back(c, copy);
        world.boot(c);
        first_answer_is(world, c, "before", Some(1))?;
        first_answer_is(world, c, "during", Some(2))
    })
}

#[test]
fn the_dirty_table_lists_the_writes_that_were_made_while_a_home_caught_up() -> Outcome {
    story(|world, [_, b, c]| {
        fail(world, &[b])?;
        write(world, "first", Some(1))?;
        let copy = world.copy_disk(c);

        // No home is absent for this write, and the list that the first write began goes on after it.
        world.network.page_delay = 20 * SECOND;
        world.boot(b);
        world.run_until("all homes are holders", |world| world.partition().write.contains(&b))?;
        write(world, "second", Some(2))?;
        world.crash(c);
        world.run_until("it is down", |world| !world.map().is_on(c))?;
        write(world, "third", Some(3))?;

        world.put_disk_back(c, copy);
        world.boot(c);
        world.network.page_delay = SECOND / 100;
        first_answer_is(world, c, "second", Some(2))
    })
}

#[test]
fn a_key_stays_deleted_when_a_copy_from_before_a_purge_and_a_split_is_put_back() -> Outcome {
    story(|world, [a, _, _]| {
        write(world, "k", Some(1))?;
        let copy = world.copy_disk(a);
        write(world, "k", None)?;
        assert!(world.disk(a).records.is_empty(), "the tombstone is purged");
        world.change(Action::Reshard(Reshard { splits: vec![Token(1 << 63)], merges: vec![] }))?;
        world.run_for(SECOND)?;

        world.put_disk_back(a, copy);
        world.boot(a);
        first_answer_is(world, a, "k", None)?;
        world.settle()?;
        world.check_replicas()
    })
}

#[test]
fn a_copy_that_has_moved_away_is_deleted_again_when_it_is_put_back() -> Outcome {
    story(|world, [_, _, c]| {
        write(world, "k", Some(1))?;
        let copy = world.copy_disk(c);
        world.order(&Order::Rerank(Rerank { node: world.map().name(c), rank: 7 }))?;
        let operation = world.map().operations[0].id;
        let moving = Move { range: world.partition().range, from: c, to: NodeId(4), operation };
        world.change(Action::BeginMoves(Moves { moves: vec![moving] }))?;
        world.settle()?;
        assert!(!world.partition().has_copy_on(c) && world.disk(c).records.is_empty());
        write(world, "k", Some(2))?;

        world.put_disk_back(c, copy);
        world.boot(c);
        assert_eq!(world.ask(c, &key("k"), Read)?, Failed);
        world.settle()?;
        world.check_replicas()
    })
}

#[test]
fn a_plain_restart_needs_the_coordinators_and_copies_nothing() -> Outcome {
    story(|world, [a, _, c]| {
        write(world, "k", Some(1))?;
        world.network.cut(Party::Node(c), Party::Coordinators);
        world.crash(c);
        world.boot(c);
        world.run_for(SECOND / 10)?;
        assert_eq!(world.ask(c, &key("k"), Read)?, Failed);

        world.network.heal();
        first_answer_is(world, c, "k", Some(1))?;
        world.settle()?;

        // With the coordinators at hand, nothing waits for a lease or a timeout.
        world.crash(c);
        world.boot(c);
        world.run_for(SECOND / 2)?;
        assert_eq!(world.ask(a, &key("k"), Write(Some(2)))?, Written);
        assert_eq!(world.status().copied_bytes, 0);
        Ok(())
    })
}
