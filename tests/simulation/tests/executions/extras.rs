//! Fast nodes and loans.

use ebb_checker::Action::{Read, Write};
use ebb_checker::Outcome::{Failed, Saw};
use ebb_common::change::Action;
use ebb_common::{Lending, NodeClass, NodeId, PartitionLoan, Settings};
use ebb_messages::v1::Names;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_simulation::{Party, World, key};

use crate::{Outcome, SECOND, SPARE, fail, revive, story};

fn add(world: &mut World, class: NodeClass) -> Outcome {
    // The planner then leaves the loans to the script.
    world.change(Action::SetSettings(Settings { sleep_delay_ms: 3_600_000, ..world.map().settings }))?;
    world.add_extra(SPARE, class)?;
    world.settle()
}

fn lend(world: &mut World, lender: NodeId, begins: bool) -> Outcome {
    let loan = vec![PartitionLoan { range: world.partition().range, borrower: SPARE, lender }];
    let (begin, end) = if begins { (loan, Vec::new()) } else { (Vec::new(), loan) };
    world.change(Action::Lend(Lending { begin, end, forget: Vec::new() }))?;
    world.settle()?;
    assert_eq!((world.is_running(SPARE), world.partition().reader_for(lender) == SPARE), (begins, begins));
    Ok(())
}

#[test]
fn a_slow_promotion_installs_no_old_value_even_after_an_eviction() -> Outcome {
    story(|world, _| {
        let k = key("k");
        world.insist(&k, Write(Some(1)))?;
        add(world, NodeClass::Fast)?;
        assert_eq!(world.ask(SPARE, &k, Read)?, Failed, "a miss is not a key that is absent");
        world.run_for(SECOND)?;
        assert_eq!(world.ask(SPARE, &k, Read)?, Saw(Some(1)));

        world.evict(SPARE, &k);
        world.network.page_delay = SECOND;
        assert_eq!(world.ask(SPARE, &k, Read)?, Failed);
        world.run_for(SECOND / 10)?;
        world.insist(&k, Write(Some(2)))?;
        world.run_for(SECOND / 4)?;
        assert_eq!(world.ask(SPARE, &k, Read)?, Saw(Some(2)), "a new write lands there");
        world.evict(SPARE, &k);
        world.run_for(SECOND)?;
        assert_eq!(world.ask(SPARE, &k, Read)?, Failed);
        Ok(())
    })
}

#[test]
fn a_fast_node_keeps_its_records_over_an_absence_only_if_it_missed_no_write() -> Outcome {
    story(|world, _| {
        add(world, NodeClass::Fast)?;
        world.insist(&key("k"), Write(Some(1)))?;
        for (new, seen) in [(None, Saw(Some(1))), (Some(2), Failed)] {
            world.run_for(SECOND)?;
            fail(world, &[SPARE])?;
            new.into_iter().try_for_each(|new| world.insist(&key("k"), Write(Some(new))).map(drop))?;
            world.run_for(SECOND)?;
            revive(world, &[SPARE])?;
            assert_eq!(world.ask(SPARE, &key("k"), Read)?, seen);
        }
        Ok(())
    })
}

#[test]
fn an_extra_reader_that_is_cut_off_serves_nothing_stale_and_costs_no_home_its_place() -> Outcome {
    for class in [NodeClass::Fast, NodeClass::Extension] {
        story(|world, homes @ [a, b, _]| {
            add(world, class)?;
            if class == NodeClass::Extension {
                lend(world, b, true)?;
            }
            world.insist(&key("k"), Write(Some(1)))?;
            world.network.cut(Party::Node(SPARE), Party::Node(a));
            for content in 2..6 {
                world.ask(SPARE, &key("k"), Read)?;
                world.insist(&key("k"), Write(Some(content)))?;
            }
            assert!(world.map().is_down(SPARE) && world.partition().read == homes);
            assert_eq!(world.ask(SPARE, &key("k"), Read)?, Failed);
            Ok(())
        })?;
    }
    Ok(())
}

#[test]
fn a_parked_loan_holds_back_tombstones_and_fetches_only_the_difference() -> Outcome {
    story(|world, [a, b, _]| {
        let keys = ["kept", "changed", "deleted"].map(key);
        (1..).zip(&keys).try_for_each(|(content, key)| world.insist(key, Write(Some(content))).map(drop))?;
        add(world, NodeClass::Extension)?;
        lend(world, b, true)?;
        lend(world, b, false)?;
        world.insist(&keys[1], Write(Some(4)))?;
        world.insist(&keys[2], Write(None))?;
        world.run_for(3 * SECOND)?;
        let changed: usize = keys[1..].iter().map(|key| world.disk(a).records[key].size()).sum();

        let before = world.status().copied_bytes;
        lend(world, b, true)?;
        assert_eq!(world.status().copied_bytes - before, changed as u64);
        for (key, content) in keys.iter().zip([Some(1), Some(4), None]) {
            assert_eq!(world.ask(SPARE, key, Read)?, Saw(content));
        }
        world.run_until("the tombstone is purged", |world| !world.disk(a).records.contains_key(&keys[2]))
    })
}

#[test]
fn a_write_that_is_given_up_as_lost_does_not_live_on_in_a_loan() -> Outcome {
    story(|world, [a, b, c]| {
        let k = key("k");
        world.insist(&k, Write(Some(1)))?;
        let kept = world.committed_versions(&k)[0];
        add(world, NodeClass::Extension)?;
        fail(world, &[c])?;
        lend(world, a, true)?;
        world.insist(&k, Write(Some(2)))?;
        world.run_for(SECOND)?;
        let holders = world.partition().write.clone();
        assert!(holders.contains(&b));
        holders.iter().for_each(|&id| world.crash(id));
        world.boot(c);
        world.run_until("they are down", |world| {
            world.map().is_on(c) && holders.iter().all(|&id| world.map().is_down(id))
        })?;
        world.order(&Order::AcceptLoss(Names { names: holders.iter().map(|&id| world.map().name(id)).collect() }))?;
        world.forget_writes_after(kept);
        world.run_until("it is served", |world| world.partition().read.contains(&c))?;
        world.settle()?;
        lend(world, c, true)?;
        assert_eq!(world.ask(SPARE, &k, Read)?, Saw(Some(1)));
        Ok(())
    })
}
