//! What collecting costs, and that nothing holds it up for long.

use ebb_common::Key;
use ebb_objects::names::{CHUNKS, INTENTS};
use ebb_simulation::OBJECT_BUCKET;

use crate::{LONG, SECOND, delete, restart_all, run, world, world_with, write, write_to};

/// A wait within which a delete leaves the logs. A restart would otherwise settle it again, and so give a new notice.
const UNHURRIED: &[&str] = &["collect_after=5s"];

#[test]
fn the_work_to_collect_an_object_does_not_grow_with_the_objects_that_stay() {
    let [beside_none, beside_many] = [0, 60].map(|live| {
        let mut world = world().unwrap();
        for number in 0..live {
            run(&mut world, |client| write_to(client, number.to_string())).unwrap().unwrap();
        }
        run(&mut world, write).unwrap().unwrap();
        world.run_for(LONG).unwrap();

        let before = world.collector_work();
        run(&mut world, delete).unwrap().unwrap();
        world.wait_until_collected().unwrap();
        world.run_for(LONG).unwrap();
        world.collector_work() - before
    });
    assert!(beside_none > 0 && beside_many <= beside_none + 5, "{beside_none} alone, {beside_many} among others");
}

#[test]
fn with_no_garbage_a_collector_reads_nothing_though_other_keys_are_written() {
    let mut world = world().unwrap();
    run(&mut world, write).unwrap().unwrap();
    world.run_for(LONG).unwrap();

    let before = world.collector_work();
    for _ in 0..5 {
        let put = run(&mut world, |client| async move { client.bucket(OBJECT_BUCKET)?.put("small", "value").await });
        put.unwrap().unwrap();
        world.run_for(SECOND).unwrap();
    }
    assert_eq!(world.collector_work(), before);
}

#[test]
fn garbage_that_a_restart_has_hidden_is_collected_soon_after_a_disk_has_spun_up() {
    let mut world = world_with(1, UNHURRIED).unwrap();
    run(&mut world, write).unwrap().unwrap();
    run(&mut world, delete).unwrap().unwrap();
    world.run_for(3 * SECOND).unwrap();
    world.stall_collector_listings(30 * SECOND);
    restart_all(&mut world).unwrap();

    world.run_for(20 * SECOND).unwrap();
    assert_eq!(world.count_records(CHUNKS), 3, "the collectors wait for their disks");
    world.wait_until_collected().unwrap();
}

#[test]
fn an_unreadable_record_is_not_taken_for_absent_and_holds_up_no_other_upload() {
    for is_intent_damaged in [true, false] {
        let mut world = world_with(1, UNHURRIED).unwrap();
        // With this many, each node leads an upload whose record is damaged.
        let names = Vec::from_iter((0..20).map(|number| number.to_string()));
        for name in &names {
            run(&mut world, |client| write_to(client, name.clone())).unwrap().unwrap();
        }
        let manifests = names.iter().map(|name| Key::new(OBJECT_BUCKET, name).unwrap()).collect();
        world.set_unreadable(if is_intent_damaged { world.keys_in(INTENTS) } else { manifests });

        run(&mut world, write).unwrap().unwrap();
        run(&mut world, delete).unwrap().unwrap();
        world.run_for(3 * SECOND).unwrap();
        restart_all(&mut world).unwrap();
        world.wait_until_collected().unwrap();
        world.run_for(5 * LONG).unwrap();
        assert_eq!(world.count_records(CHUNKS), 3 * names.len());
    }
}
