//! Values that rot, and their healing.

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Failed, Saw};
use ebb_common::NodeId;
use ebb_common::peer_message::Body;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_simulation::{Failure, World, key};

use crate::{Outcome, SECOND, fail, revive, story};

/// Writes a key, and waits until the write has left the logs.
fn put(world: &mut World, name: &str, content: u64) -> Outcome {
    world.insist(&key(name), Write(Some(content)))?;
    world.run_for(SECOND)
}

fn rot_and_notice(world: &mut World, node: NodeId, name: &str) {
    assert!(world.rot(node, &key(name)));
    world.scrub(node);
}

fn lost_keys(world: &World) -> Vec<String> {
    world.status().lost_keys.into_iter().map(|lost| lost.key).collect()
}

/// Leaves the only good bytes of `k` with a stand-in that is down, while the home `a` has lost them and `b` and `c` have
/// never had them. Returns that stand-in.
fn leave_the_last_good_copy_on_a_stand_in(world: &mut World, [a, b, c]: [NodeId; 3]) -> Result<NodeId, Failure> {
    fail(world, &[b, c])?;
    put(world, "k", 1)?;
    put(world, "other", 2)?;
    let stand_ins: Vec<NodeId> = world.partition().write.iter().copied().filter(|&id| id != a).collect();
    assert!(world.rot(a, &key("k")) && world.rot(stand_ins[0], &key("k")));
    fail(world, &[stand_ins[1]])?;
    Ok(stand_ins[1])
}

#[test]
fn each_home_heals_its_own_bad_key_from_the_others_and_stays_a_reader() -> Outcome {
    story(|world, homes| {
        let names = ["x", "y", "z"];
        for (content, name) in (1..).zip(names) {
            put(world, name, content)?;
        }
        let epoch = world.map().epoch;
        for (home, name) in homes.into_iter().zip(names) {
            rot_and_notice(world, home, name);
        }
        world.settle()?;

        for home in homes {
            for (content, name) in (1..).zip(names) {
                assert_eq!(world.ask(home, &key(name), Read)?, Saw(Some(content)));
            }
        }
        assert_eq!(world.map().epoch, epoch);
        assert_eq!(world.status().healed_values, 3);
        Ok(())
    })
}

#[test]
fn a_stand_in_with_the_last_good_copy_is_kept_until_it_has_been_asked() -> Outcome {
    story(|world, [a, b, c]| {
        let stand_in = leave_the_last_good_copy_on_a_stand_in(world, [a, b, c])?;
        world.boot(b);
        world.boot(c);
        world.run_for(10 * SECOND)?;
        assert!(world.partition().parked.contains(&stand_in));
        assert_eq!(world.ask(a, &key("k"), Read)?, Failed);
        assert_eq!(world.ask(a, &key("other"), Read)?, Saw(Some(2)));
        let waiting = world.status().waiting.join("\n");
        assert!(waiting.contains(&format!("waits for node-{} to return", stand_in.0)), "{waiting}");

        revive(world, &[stand_in])?;
        for home in [a, b, c] {
            assert_eq!(world.ask(home, &key("k"), Read)?, Saw(Some(1)));
        }
        assert!(world.partition().parked.is_empty() && lost_keys(world).is_empty());
        Ok(())
    })
}

#[test]
fn accepting_the_loss_of_that_stand_in_lets_the_homes_become_current_without_the_value() -> Outcome {
    story(|world, homes @ [_, b, c]| {
        let stand_in = leave_the_last_good_copy_on_a_stand_in(world, homes)?;
        world.boot(b);
        world.boot(c);
        world.run_for(10 * SECOND)?;
        world.change(ebb_common::change::Action::AcceptLoss(stand_in))?;
        world.settle()?;
        assert_eq!(world.partition().read, homes);
        assert_eq!(lost_keys(world), ["k"]);
        Ok(())
    })
}

#[test]
fn a_key_that_every_copy_has_lost_is_named_and_holds_up_no_move() -> Outcome {
    story(|world, [a, b, c]| {
        put(world, "k", 1)?;
        put(world, "other", 2)?;
        for home in [a, b, c] {
            assert!(world.rot(home, &key("k")));
        }
        world.order(&Order::Decommission(world.map().name(c)))?;
        world.settle()?;

        assert!(world.map().node(c).is_none());
        assert_eq!(lost_keys(world), ["k"]);
        assert_eq!(world.status().health, "degraded");
        for home in world.partition().homes.clone() {
            assert_eq!(world.ask(home, &key("k"), Read)?, Failed, "a lost key must not pass for an absent one");
            assert_eq!(world.ask(home, &key("other"), Read)?, Saw(Some(2)));
        }

        put(world, "k", 3)?;
        assert_eq!(world.status().health, "healthy");
        Ok(())
    })
}

#[test]
fn a_value_that_arrives_after_its_key_was_deleted_does_not_bring_the_key_back() -> Outcome {
    story(|world, [a, ..]| {
        put(world, "k", 1)?;
        world.network.page_delay = 2 * SECOND;
        rot_and_notice(world, a, "k");
        world.run_for(SECOND / 5)?;

        // The page with the old value is on its way while the key is deleted, and its tombstone purged.
        world.network.drops = Some(Box::new(|_, _, message| matches!(message.body, Some(Body::Fetch(_)))));
        world.insist(&key("k"), Write(None))?;
        world.run_for(5 * SECOND)?;
        assert_eq!(world.ask(a, &key("k"), Read)?, Saw(None));
        assert_eq!(world.status().healed_values, 0);
        Ok(())
    })
}
