//! Scripts what `docs/objects.md` promises of writers, readers and collectors.
//!
//! In each script, the world also checks at every write that no current object lacks a chunk, and that no replaced
//! object loses one early.

mod cost;
mod loss;
mod races;
mod waits;

use std::time::Duration;

use ebb_common::Layout;
use ebb_common::change::Action;
use ebb_objects::Error;
use ebb_simulation::{Failure, OBJECT_BUCKET, ObjectClient, Setup, World};

const KEY: &str = "film";
/// In the simulation, this makes three chunks.
const CONTENT: &[u8] = b"three chunks";
const SECOND: Duration = Duration::from_secs(1);
/// Several times the `collect_after` of [`world`], and longer than its `multipart_expiry`.
const LONG: Duration = Duration::from_secs(6);

fn world() -> Result<World, Failure> {
    world_with(1, &["collect_after=1s", "multipart_expiry=2s"])
}

/// Three nodes that run collectors, with two copies of four partitions.
fn world_with(seed: u64, settings: &[&str]) -> Result<World, Failure> {
    let settings = settings.iter().chain(&["initial_partitions=4"]).map(|&setting| setting.to_owned()).collect();
    let mut world = World::new(&Setup { seed, nodes: 3, spares: 0, replicas: 2, layout: Layout::Uniform, settings })?;
    world.settle()?;
    world.start_collectors();
    Ok(world)
}

fn set_collect_after(world: &mut World, wait: Duration) -> Result<(), Failure> {
    let mut settings = world.map().settings;
    settings.collect_after_ms = wait.as_millis() as u64;
    world.change(Action::SetSettings(settings))
}

/// Cuts the power of every node, so that the collectors forget all that they have noticed.
fn restart_all(world: &mut World) -> Result<(), Failure> {
    for id in world.node_ids() {
        world.crash(id);
        world.boot(id);
    }
    world.settle()
}

fn run<T: Send + 'static, F>(world: &mut World, work: impl FnOnce(ObjectClient) -> F) -> Result<T, Failure>
where
    F: Future<Output = T> + Send + 'static,
{
    let job = world.start_client(work);
    world.finish(&job)
}

async fn write(client: ObjectClient) -> Result<(), Error> {
    write_to(client, KEY.to_owned()).await
}

async fn write_to(client: ObjectClient, key: String) -> Result<(), Error> {
    client.bucket(OBJECT_BUCKET)?.upload(&key, CONTENT).await?.commit(None).await?;
    Ok(())
}

async fn delete(client: ObjectClient) -> Result<(), Error> {
    client.bucket(OBJECT_BUCKET)?.delete(KEY).await
}

async fn read(client: ObjectClient) -> Result<Option<Vec<u8>>, Error> {
    Ok(client.bucket(OBJECT_BUCKET)?.get(KEY).await?.map(|record| record.value.to_vec()))
}
