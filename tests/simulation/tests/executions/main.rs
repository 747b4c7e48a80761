//! Hard executions, each scripted message by message.

mod extras;
mod guards;
mod healing;
mod liveness;
mod purges;
mod put_back;
mod replication;
mod reshaping;
mod slow_disks;
mod upkeep;

use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{Layout, NodeId, PeerMessage, Replication};
use ebb_simulation::{Failure, Setup, World};

type Outcome = Result<(), Failure>;

/// The first of two nodes that run but are not members.
const SPARE: NodeId = NodeId(8);
const SECOND: Duration = Duration::from_secs(1);

/// Seven nodes and one partition, whose homes are ranks 1 to 3. Runs under many seeds, since they
/// decide the timing of messages, the drift of clocks and what a crash keeps.
fn story(script: impl Fn(&mut World, [NodeId; 3]) -> Outcome) -> Outcome {
    for seed in 0..10 {
        println!("seed {seed}");
        let mut world = World::new(&Setup {
            seed,
            nodes: 7,
            spares: 2,
            replicas: 3,
            layout: Layout::EqualWork,
            settings: vec!["initial_partitions=1".into()],
        })?;
        world.settle()?;
        world.run_for(2 * SECOND)?;
        let homes = [1, 2, 3].map(NodeId);
        assert_eq!(world.partition().homes, homes);
        script(&mut world, homes)?;
        world.check_linearizable()?;
    }
    Ok(())
}

fn step(message: &PeerMessage) -> Option<&Step> {
    let Some(Body::Replication(Replication { step, .. })) = &message.body else { return None };
    step.as_ref()
}

fn fail(world: &mut World, nodes: &[NodeId]) -> Outcome {
    nodes.iter().for_each(|&id| world.crash(id));
    world.run_until("they are down", |world| nodes.iter().all(|&id| !world.map().is_on(id)))?;
    world.settle()
}

fn revive(world: &mut World, nodes: &[NodeId]) -> Outcome {
    nodes.iter().for_each(|&id| world.boot(id));
    world.run_until("they are on", |world| nodes.iter().all(|&id| world.map().is_on(id)))?;
    world.settle()
}
