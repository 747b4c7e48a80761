//! The races between writers and collectors.

use std::time::Duration;

use ebb_objects::names::{CHUNKS, INTENTS, OPEN, PARTS};
use ebb_objects::{Attributes, Clock, Error, Multipart};
use ebb_replication::Request;
use ebb_simulation::{OBJECT_BUCKET, Path, World};
use futures::TryStreamExt;

use crate::{CONTENT, KEY, LONG, read, run, world, write};

/// Holds up by [`LONG`] the first put in `bucket`.
fn delay_first_put(world: &mut World, bucket: &'static str) {
    let mut has_delayed = false;
    world.delay_object_requests(Some(Box::new(move |request| match request {
        Request::Write(change) if !has_delayed && change.key.bucket() == bucket && change.value.is_some() => {
            has_delayed = true;
            LONG
        }
        _ => Duration::ZERO,
    })));
}

#[test]
fn a_slow_writer_keeps_its_chunks_for_as_long_as_it_lives() {
    let mut world = world().unwrap();
    let committed = run(&mut world, |client| async move {
        let upload = client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?;
        client.cluster().sleep(LONG).await;
        upload.commit(None).await
    });
    assert!(committed.unwrap().is_ok());

    world.run_for(LONG).unwrap();
    assert_eq!(run(&mut world, read).unwrap(), Ok(Some(CONTENT.to_vec())));
}

#[test]
fn a_writer_that_wakes_after_its_collection_cannot_commit() {
    let mut world = world().unwrap();
    let committed = run(&mut world, |client| async move {
        let upload = client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?;
        client.cluster().freeze(LONG).await;
        upload.commit(None).await
    });
    assert_eq!(committed.unwrap(), Err(Error::Aborted));
    assert_eq!(world.count_records(CHUNKS), 0);
    assert_eq!(run(&mut world, read).unwrap(), Ok(None));
}

#[test]
fn a_commit_that_arrives_after_the_collection_has_no_effect() {
    let mut world = world().unwrap();
    delay_first_put(&mut world, OBJECT_BUCKET);
    assert!(matches!(run(&mut world, write).unwrap(), Err(Error::OutcomeUnknown(_))));

    world.run_for(2 * LONG).unwrap();
    assert_eq!(run(&mut world, read).unwrap(), Ok(None));
    assert_eq!(world.count_records(INTENTS), 0);
}

#[test]
fn a_chunk_that_arrives_after_the_collection_is_deleted_too() {
    let mut world = world().unwrap();
    delay_first_put(&mut world, CHUNKS);
    let aborted = run(&mut world, |client| async move {
        client.bucket(OBJECT_BUCKET)?.upload(KEY, CONTENT).await?.abort().await;
        Ok::<(), Error>(())
    });
    assert_eq!(aborted.unwrap(), Ok(()));

    let has_arrived = |world: &mut World| world.oracle.paths.contains_key(&Path::ChunkAfterCollection);
    world.run_until("the late chunk arrives", has_arrived).unwrap();
    assert_eq!(world.count_records(CHUNKS), 1);
    world.wait_until_collected().unwrap();
}

#[test]
fn a_deleted_object_can_be_read_until_it_is_collected() {
    let mut world = world().unwrap();
    run(&mut world, write).unwrap().unwrap();

    let reads = run(&mut world, |client| async move {
        let bucket = client.bucket(OBJECT_BUCKET)?;
        let object = bucket.open(KEY).await?.ok_or(Error::Aborted)?;
        bucket.delete(KEY).await?;
        client.cluster().sleep(Duration::from_millis(800)).await;
        let in_time: Vec<_> = object.read(..).try_collect().await?;
        client.cluster().sleep(LONG).await;
        let too_late: Result<Vec<_>, _> = object.read(..).try_collect().await;
        Ok::<_, Error>((in_time.concat(), too_late))
    });
    let (in_time, too_late) = reads.unwrap().unwrap();
    assert_eq!(in_time, CONTENT);
    assert!(matches!(too_late, Err(Error::Incomplete(_))));
}

#[test]
fn a_multipart_upload_keeps_only_the_parts_that_its_object_names() {
    let mut world = world().unwrap();
    let completed = run(&mut world, |client| async move {
        let bucket = client.bucket(OBJECT_BUCKET)?;
        let id = Multipart::create(&bucket, KEY, Attributes::new()).await?;
        let upload = Multipart::find(&bucket, KEY, id).await?;
        for (number, text) in [(1, "replaced"), (1, "kept"), (2, "left out")] {
            let part = upload.send_part(text.as_bytes()).await?;
            upload.add_part(number, part, Attributes::new()).await?;
        }
        let parts = upload.parts(vec![1]).await?.into_iter().flatten().collect();
        upload.complete(parts, "etag".to_owned(), Attributes::new(), None).await
    });
    assert!(completed.unwrap().is_ok());

    world.wait_until_collected().unwrap();
    assert_eq!([CHUNKS, INTENTS, PARTS, OPEN].map(|bucket| world.count_records(bucket)), [1, 1, 0, 0]);
    assert_eq!(run(&mut world, read).unwrap(), Ok(Some(b"kept".to_vec())));
}

#[test]
fn an_expired_multipart_upload_takes_no_more_parts() {
    let mut world = world().unwrap();
    let added = run(&mut world, |client| async move {
        let bucket = client.bucket(OBJECT_BUCKET)?;
        let id = Multipart::create(&bucket, KEY, Attributes::new()).await?;
        let upload = Multipart::find(&bucket, KEY, id).await?;
        client.cluster().sleep(LONG).await;
        let part = upload.send_part(CONTENT).await?;
        upload.add_part(1, part, Attributes::new()).await
    });
    assert_eq!(added.unwrap(), Err(Error::Aborted));
    world.wait_until_collected().unwrap();
}
