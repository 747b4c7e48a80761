//! Fences, leases and catch-up.

use std::time::Duration;

use ebb_checker::Action::{Read, Swap, Write};
use ebb_checker::Outcome::{ConditionFailed, Failed, Saw, Unknown, Written};
use ebb_common::peer_message::Body;
use ebb_common::{NodeId, NodeState};
use ebb_simulation::{Path, key};

use crate::{Outcome, SECOND, fail, revive, step, story};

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
        // Act sooner than the failure detector would, so that only the leases stand in the way.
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
        let others: Vec<NodeId> =
            world.map().nodes.iter().map(|node| node.id).filter(|id| ![a, stand_in].contains(id)).collect();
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
