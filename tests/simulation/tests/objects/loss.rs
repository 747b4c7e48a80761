//! Objects whose records an accepted loss has taken away or put back.

use std::time::Duration;

use ebb_common::{Layout, NodeId};
use ebb_messages::v1::Names;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_objects::names::{CHUNKS, INTENTS};
use ebb_objects::{Clock, Error};
use ebb_replication::Request;
use ebb_simulation::{Failure, Setup, World, identity};

use crate::{CONTENT, LONG, SECOND, delete, read, run, set_collect_after, write};

const HOMES: [NodeId; 3] = [NodeId(1), NodeId(2), NodeId(3)];

/// Seven nodes and one partition. `collect_after` is long, so a writer writes its intent only once.
fn world() -> Result<World, Failure> {
    let settings = vec!["initial_partitions=1".to_owned()];
    let mut world =
        World::new(&Setup { seed: 1, nodes: 7, spares: 0, replicas: 3, layout: Layout::EqualWork, settings })?;
    world.settle()?;
    world.start_collectors();
    assert_eq!(world.partition().homes, HOMES);
    Ok(world)
}

/// Crashes a home, and returns the node that stands in for it.
fn fail(world: &mut World, home: NodeId) -> Result<NodeId, Failure> {
    world.crash(home);
    world.run_until("the home is down", |world| !world.map().is_on(home))?;
    world.settle()?;
    Ok(world.partition().write[2])
}

/// Gives up `lost`, so that the partition has only what `survivor` has. Then the collectors are given every chance.
fn lose(world: &mut World, lost: [NodeId; 3], survivor: NodeId) -> Result<(), Failure> {
    for id in lost {
        world.crash(id);
    }
    world.boot(survivor);
    world.run_for(2 * LONG)?;
    world.keep_only_the_writes_on(survivor);
    world.order(&Order::AcceptLoss(Names { names: lost.map(|id| identity(id).name).to_vec() }))?;
    set_collect_after(world, SECOND)?;
    world.settle()?;
    world.run_for(3 * LONG)
}

/// Writes an object of which a stand-in has the chunks and the manifest, but not the intent. Returns that node.
fn write_across_a_failure(world: &mut World) -> Result<NodeId, Failure> {
    let is_chunk = |request: &Request| matches!(request, Request::Write(change) if change.key.bucket() == CHUNKS);
    world.delay_object_requests(Some(Box::new(move |request| if is_chunk(request) { LONG } else { Duration::ZERO })));
    let writer = world.start_client(|client| async move {
        let process = client.cluster().clone();
        let freeze = async {
            process.sleep(SECOND / 10).await;
            process.freeze(2 * LONG).await;
        };
        futures::join!(write(client), freeze).0
    });
    world.run_for(SECOND / 2)?;
    world.delay_object_requests(None);

    let stand_in = fail(world, HOMES[2])?;
    assert_eq!(world.finish(&writer)?, Ok::<(), Error>(()));
    world.run_for(SECOND)?;
    assert!(world.disk(stand_in).records.keys().all(|key| key.bucket() != INTENTS));
    Ok(stand_in)
}

#[test]
fn an_object_outlives_the_loss_of_its_intent_and_is_collected_when_it_is_deleted() {
    let mut world = world().unwrap();
    let stand_in = write_across_a_failure(&mut world).unwrap();
    lose(&mut world, HOMES, stand_in).unwrap();
    assert_eq!(run(&mut world, read).unwrap(), Ok(Some(CONTENT.to_vec())));

    run(&mut world, delete).unwrap().unwrap();
    world.wait_until_collected().unwrap();
}

#[test]
fn chunks_whose_intent_and_object_are_both_gone_after_a_loss_are_collected() {
    let mut world = world().unwrap();
    let stand_in = write_across_a_failure(&mut world).unwrap();
    // The collectors hear nothing more, so the intent is not written again.
    world.delay_object_requests(Some(Box::new(|request| match request {
        Request::Write(change) if change.key.bucket() == INTENTS => 100 * LONG,
        _ => Duration::ZERO,
    })));
    run(&mut world, delete).unwrap().unwrap();
    world.run_for(SECOND).unwrap();
    for id in HOMES {
        world.crash(id);
    }
    world.delay_object_requests(None);
    assert_eq!(world.count_records(CHUNKS), 3);

    lose(&mut world, HOMES, stand_in).unwrap();
    world.wait_until_collected().unwrap();
}

#[test]
fn an_object_whose_deletion_is_lost_keeps_its_chunks() {
    let mut world = world().unwrap();
    run(&mut world, write).unwrap().unwrap();
    world.run_for(SECOND).unwrap();
    let [first, second, third] = HOMES;
    let stand_in = fail(&mut world, third).unwrap();
    run(&mut world, delete).unwrap().unwrap();
    world.run_for(LONG).unwrap();

    lose(&mut world, [first, second, stand_in], third).unwrap();
    assert_eq!(run(&mut world, read).unwrap(), Ok(Some(CONTENT.to_vec())));
}
