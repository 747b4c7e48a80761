//! The time that readers and writers are given before their chunks go.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use ebb_common::Key;
use ebb_objects::names::{CHUNKS, INTENTS};
use ebb_objects::{Attributes, Clock, Error, Intent, Multipart, Stage, Stat};
use ebb_replication::{Condition, Request};
use ebb_simulation::{Job, OBJECT_BUCKET, ObjectClient, World};
use futures::TryStreamExt;

use crate::{CONTENT, KEY, LONG, SECOND, delete, restart_all, run, set_collect_after, world_with, write};

/// Opens the object, deletes it, and reads it after `pause`.
async fn read_after_deleting(client: ObjectClient, pause: Duration) -> Result<Vec<u8>, Error> {
    let bucket = client.bucket(OBJECT_BUCKET)?;
    let object = bucket.open(KEY).await?.ok_or(Error::Aborted)?;
    bucket.delete(KEY).await?;
    client.cluster().sleep(pause).await;
    Ok(object.read(..).try_collect::<Vec<_>>().await?.concat())
}

/// Starts a writer that sends its object at once, and commits it after `pause`.
fn start_slow_writer(world: &mut World, pause: Duration) -> Job<Result<Stat, Error>> {
    world.start_client(|client| async move {
        let upload = client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?;
        client.cluster().sleep(pause).await;
        upload.commit(None).await
    })
}

/// The stage that a request moves an existing intent to, if it does that.
fn new_stage(request: &Request) -> Option<Stage> {
    let Request::Write(change) = request else { return None };
    if change.key.bucket() != INTENTS || matches!(change.condition, Condition::Always) {
        return None;
    }
    Some(Intent::decode(change.value.as_ref()?.bytes.clone()).ok()?.stage)
}

#[test]
fn the_reader_of_an_object_that_lived_for_a_moment_has_the_whole_wait() {
    let mut world = world_with(1, &["collect_after=160s"]).unwrap();
    let job = world.start_client(|client| async move {
        let upload = client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?;
        // The commit comes just before the writer's next sign of life.
        client.cluster().sleep(39 * SECOND).await;
        upload.commit(None).await?;
        read_after_deleting(client, 150 * SECOND).await
    });
    world.run_for(180 * SECOND).unwrap();
    assert_eq!(world.finish(&job).unwrap().unwrap(), CONTENT);
    world.wait_until_collected().unwrap();
}

#[test]
fn so_has_the_reader_of_an_object_that_came_and_went_while_its_upload_was_being_closed() {
    let mut world = world_with(1, &["collect_after=4s"]).unwrap();
    let is_closing = Arc::new(AtomicBool::new(false));
    let has_seen_close = is_closing.clone();
    world.delay_object_requests(Some(Box::new(move |request| match new_stage(request) {
        Some(Stage::Streaming) => 10 * LONG,
        Some(Stage::Closed) => {
            has_seen_close.store(true, Ordering::Relaxed);
            SECOND / 2
        }
        _ => Duration::ZERO,
    })));

    let read = run(&mut world, |client| async move {
        let upload = client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?;
        while !is_closing.load(Ordering::Relaxed) {
            client.cluster().sleep(SECOND / 100).await;
        }
        upload.commit(None).await?;
        read_after_deleting(client, 3 * SECOND).await
    });
    assert_eq!(read.unwrap().unwrap(), CONTENT);
    world.wait_until_collected().unwrap();
}

#[test]
fn neither_a_new_leader_nor_a_restart_nor_a_wall_clock_shortens_a_readers_wait() {
    let mut world = world_with(1, &["collect_after=20s"]).unwrap();
    run(&mut world, write).unwrap().unwrap();
    let job = world.start_client(|client| read_after_deleting(client, 18 * SECOND));
    world.run_for(SECOND).unwrap();

    let token = Key::new(OBJECT_BUCKET, KEY).unwrap().token();
    let leader = |world: &World| world.map().partition_of(token).unwrap().leader;
    let first = leader(&world);
    world.crash(first);
    world.run_until("another node leads", |world| leader(world) != first).unwrap();
    restart_all(&mut world).unwrap();
    world.step_collectors_wall_clocks(3600 * SECOND);

    assert_eq!(world.finish(&job).unwrap().unwrap(), CONTENT);
    world.wait_until_collected().unwrap();
}

#[test]
fn a_wall_clock_that_steps_forward_does_not_end_a_multipart_upload() {
    let mut world = world_with(1, &["collect_after=1s", "multipart_expiry=1h"]).unwrap();
    let job = world.start_client(|client| async move {
        let bucket = client.bucket(OBJECT_BUCKET)?;
        let id = Multipart::create(&bucket, KEY, Attributes::new()).await?;
        client.cluster().sleep(2 * LONG).await;
        Multipart::find(&bucket, KEY, id).await.map(drop)
    });
    world.run_for(SECOND).unwrap();
    world.step_collectors_wall_clocks(7200 * SECOND);
    // Other writes go on.
    run(&mut world, delete).unwrap().unwrap();
    assert_eq!(world.finish(&job).unwrap(), Ok(()));
}

#[test]
fn a_multipart_upload_whose_completer_died_goes_with_its_object() {
    let mut world = world_with(1, &["collect_after=1s", "multipart_expiry=1h"]).unwrap();
    let completer = world.start_client(|client| async move {
        let bucket = client.bucket(OBJECT_BUCKET)?;
        let upload = Multipart::find(&bucket, KEY, Multipart::create(&bucket, KEY, Attributes::new()).await?).await?;
        upload.add_part(1, upload.send_part(CONTENT).await?, Attributes::new()).await?;
        let parts = upload.parts(vec![1]).await?.into_iter().flatten().collect();
        upload.complete(parts, "etag".to_owned(), Attributes::new(), None).await
    });
    // The completer's close is the first, and never arrives.
    let mut is_first = true;
    world.delay_object_requests(Some(Box::new(move |request| {
        let is_lost = new_stage(request) == Some(Stage::Closed) && std::mem::take(&mut is_first);
        if is_lost { 100 * LONG } else { Duration::ZERO }
    })));
    world.run_until("the object is there", |world| world.count_records(OBJECT_BUCKET) == 1).unwrap();
    run(&mut world, delete).unwrap().unwrap();

    world.finish(&completer).unwrap().unwrap();
    world.wait_until_collected().unwrap();
}

#[test]
fn a_writer_is_not_taken_for_dead_when_the_wait_is_shortened() {
    let mut world = world_with(1, &["collect_after=5m"]).unwrap();
    let writer = start_slow_writer(&mut world, 2 * LONG);
    world.run_for(SECOND).unwrap();
    set_collect_after(&mut world, 2 * SECOND).unwrap();
    world.finish(&writer).unwrap().unwrap();
}

#[test]
fn a_writer_is_not_taken_for_dead_because_its_partition_was_unavailable() {
    for seed in 0..8 {
        let mut world = world_with(seed, &["collect_after=4s"]).unwrap();
        let writer = start_slow_writer(&mut world, 30 * SECOND);
        world.run_for(2 * SECOND + SECOND / 3 * seed as u32).unwrap();

        let leader = world.map().partition_of(Key::new(OBJECT_BUCKET, KEY).unwrap().token()).unwrap().leader;
        for id in world.node_ids().filter(|&id| id != leader) {
            world.crash(id);
        }
        world.run_for(2 * LONG).unwrap();
        for id in world.node_ids() {
            world.boot(id);
        }
        assert_eq!(world.finish(&writer).unwrap().map(drop), Ok(()), "seed {seed}");
        assert_eq!(world.count_records(CHUNKS), 3);
    }
}

#[test]
fn a_shortage_of_space_cuts_the_wait_of_readers_short_and_not_that_of_writers() {
    let mut world = world_with(1, &["collect_after=5m"]).unwrap();
    run(&mut world, write).unwrap().unwrap();
    let reader = world.start_client(|client| read_after_deleting(client, 2 * LONG));
    let writer = start_slow_writer(&mut world, 3 * LONG);
    world.run_for(LONG).unwrap();
    assert_eq!((world.count_records(CHUNKS), world.uncollected_bytes()), (6, CONTENT.len() as u64));

    world.set_short_of_space(true);
    world.run_for(SECOND).unwrap();
    assert_eq!((world.count_records(CHUNKS), world.uncollected_bytes()), (3, 0));
    assert!(matches!(world.finish(&reader).unwrap(), Err(Error::Incomplete(_))));
    world.finish(&writer).unwrap().unwrap();
}

#[test]
fn the_bytes_that_wait_are_counted_again_after_a_restart() {
    let mut world = world_with(1, &["collect_after=5m"]).unwrap();
    run(&mut world, write).unwrap().unwrap();
    run(&mut world, delete).unwrap().unwrap();
    world.run_for(LONG).unwrap();
    restart_all(&mut world).unwrap();
    world.run_for(LONG).unwrap();
    assert_eq!(world.uncollected_bytes(), CONTENT.len() as u64);
}
