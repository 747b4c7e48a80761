//! Disks that sync slowly, or that take long to spin up.

use std::time::Duration;

use ebb_checker::Action::{Read, Swap, Write};
use ebb_checker::Outcome::{ConditionFailed, Saw, Unknown, Written};
use ebb_common::NodeId;
use ebb_simulation::{Failure, Path, World, key};

use crate::{Outcome, SECOND, fail, story};

const SLOW_SYNC: Duration = Duration::from_millis(300);
const SPIN_UP: Duration = Duration::from_secs(30);

fn slow_down_all(world: &mut World) {
    for id in world.node_ids() {
        world.slow_down_syncs(id, SLOW_SYNC);
    }
}

/// Writes other keys twenty times a second, until `done` holds.
fn under_load(world: &mut World, what: &str, mut done: impl FnMut(&mut World) -> bool) -> Outcome {
    let mut looks = 0;
    world.run_until(what, |world| {
        looks += 1;
        if looks % 5 == 0 {
            world.submit(world.partition().leader, &key(&format!("other{}", looks % 7)), Write(None));
        }
        done(world)
    })
}

/// Makes one try on one node under load, and waits for its answer.
fn try_once(
    world: &mut World,
    node: NodeId,
    name: &str,
    action: ebb_checker::Action,
) -> Result<ebb_checker::Outcome, Failure> {
    let ticket = world.submit(node, &key(name), action);
    under_load(world, "it is answered", |world| world.outcome(ticket) != Unknown)?;
    Ok(world.outcome(ticket))
}

fn fetches(world: &World) -> u64 {
    world.oracle.paths.get(&Path::CatchUpByKeys).copied().unwrap_or(0)
}

#[test]
fn conditional_writes_get_through_at_the_first_try_among_other_writes() -> Outcome {
    story(|world, [a, ..]| {
        slow_down_all(world);
        for (name, content) in [("one", 1), ("two", 2), ("three", 3)] {
            assert_eq!(try_once(world, a, name, Swap { expected: None, new: Some(content) })?, Written);
            assert_eq!(try_once(world, a, name, Swap { expected: None, new: None })?, ConditionFailed);
            assert_eq!(try_once(world, a, name, Read)?, Saw(Some(content)));
        }
        Ok(())
    })
}

#[test]
fn a_lookup_does_not_hide_a_write_that_overtakes_it() -> Outcome {
    story(|world, [a, ..]| {
        slow_down_all(world);
        world.submit(a, &key("other"), Write(None));
        let swap = world.submit(a, &key("k"), Swap { expected: None, new: Some(1) });
        world.run_for(SECOND / 100)?;
        world.insist(&key("k"), Write(Some(2)))?;
        world.run_for(SECOND)?;
        assert_eq!(world.outcome(swap), ConditionFailed);
        Ok(())
    })
}

#[test]
fn disks_spin_up_side_by_side_and_no_node_is_given_up() -> Outcome {
    story(|world, homes| {
        world.run_for(10 * SECOND)?;
        let epoch = world.map().epoch;
        for id in homes {
            world.spin_down_disk(id, SPIN_UP);
        }
        let swap = world.submit(homes[0], &key("k"), Swap { expected: None, new: Some(1) });
        world.run_for(SPIN_UP - SECOND)?;
        assert_eq!(world.outcome(swap), Unknown);
        assert_eq!(world.status().warnings.iter().filter(|warning| warning.contains("for its disk")).count(), 3);
        world.run_for(2 * SECOND)?;
        assert_eq!((world.outcome(swap), world.map().epoch), (Written, epoch));
        Ok(())
    })
}

#[test]
fn the_leader_answers_for_a_key_whose_write_waits_for_a_followers_disk() -> Outcome {
    story(|world, [a, b, c]| {
        world.insist(&key("k"), Write(Some(1)))?;
        world.run_for(SECOND)?;
        world.spin_down_disk(b, SPIN_UP);
        let write = world.submit(a, &key("k"), Write(Some(2)));
        for _ in 0..20 {
            world.run_for(SECOND)?;
            assert_eq!(world.ask(a, &key("k"), Read)?, Saw(Some(1)));
        }
        world.run_until("the write commits", |world| world.outcome(write) == Written)?;
        assert_eq!(world.ask(c, &key("k"), Read)?, Saw(Some(2)));
        Ok(())
    })
}

#[test]
fn a_home_catches_up_on_a_disk_that_is_always_behind() -> Outcome {
    story(|world, [_, b, _]| {
        fail(world, &[b])?;
        for index in 0..20 {
            world.insist(&key(&format!("k{index}")), Write(Some(index)))?;
        }
        slow_down_all(world);
        world.boot(b);
        under_load(world, "it is a reader", |world| world.partition().read.contains(&b))
    })
}

#[test]
fn a_page_is_asked_for_once_however_long_its_source_takes() -> Outcome {
    story(|world, [a, b, c]| {
        fail(world, &[b])?;
        world.insist(&key("k"), Write(Some(1)))?;
        world.run_for(SECOND)?;

        // The first fetch is lost, which leaves a quiet moment for the sources' disks to spin down in.
        world.network.drops =
            Some(Box::new(|_, _, message| matches!(message.body, Some(ebb_common::peer_message::Body::Fetch(_)))));
        world.boot(b);
        world.run_until("it fetches", |world| fetches(world) == 1)?;
        world.run_for(SECOND)?;
        world.network.drops = None;
        for source in [a, c] {
            world.spin_down_disk(source, SPIN_UP);
        }

        world.run_for(SPIN_UP - 5 * SECOND)?;
        assert!(!world.partition().read.contains(&b));
        assert_eq!(fetches(world), 2);
        world.run_until("it is a reader", |world| world.partition().read.contains(&b))
    })
}

#[test]
fn a_sleeping_node_that_keeps_running_leaves_its_disk_alone_until_it_is_woken() -> Outcome {
    story(|world, _| {
        let sleeper = NodeId(7);
        world.set_power(6)?;
        world.settle()?;
        world.boot(sleeper);
        world.run_for(2 * SECOND)?;

        let mark = world.disk(sleeper).mark;
        world.set_power(3)?;
        world.settle()?;
        assert_eq!(world.disk(sleeper).mark, mark);

        world.set_power(7)?;
        world.run_until("it is on", |world| world.map().is_on(sleeper))
    })
}
