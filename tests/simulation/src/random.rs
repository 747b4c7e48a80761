//! One seed's run: a random cluster under random load and faults, and then a demand to recover.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_checker::{Action, Content, Outcome};
use ebb_common::{Key, Layout, NodeClass, NodeId, NodeState, Time};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::faults::Nemesis;
use crate::{Failure, Path, Setup, Ticket, World, key};

const FAULT_TIME: Duration = Duration::from_secs(20);
const KEYS: usize = 12;
/// How many maps behind a client may be.
const MOST_STALE: usize = 8;

#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    pub succeeded: usize,
    pub paths: BTreeMap<Path, u64>,
    /// Differs between any two runs that did not go the same way.
    pub fingerprint: (u64, Time),
}

fn setup(seed: u64, rng: &mut SmallRng) -> Setup {
    let replicas = *[1, 2, 2, 3, 3, 3, 3, 3, 4].choose(rng).unwrap_or(&3);
    let mut settings = vec![
        format!("initial_partitions={}", rng.random_range(1..=4)),
        format!("dirty_limit={}", [0, 1, 4, 1000, 1000].choose(rng).unwrap_or(&0)),
        format!("copy_rate={}", if rng.random() { "1KiB" } else { "100MiB" }),
        "wake_timeout=5s".to_owned(),
        "wake_time=1s".to_owned(),
        format!("sleep_delay={}s", rng.random_range(0..3)),
        format!("node_capacity={}", rng.random_range(2..20)),
        format!("loan_memory={}s", [1, 100].choose(rng).unwrap_or(&0)),
    ];
    if rng.random_bool(0.25) {
        settings.push(format!("min_copies={}", rng.random_range(1..=replicas)));
    }
    if rng.random() {
        settings.push(format!("repair_after={}s", rng.random_range(0..4)));
    }
    let layout = if rng.random_bool(0.3) { Layout::Uniform } else { Layout::EqualWork };
    Setup { seed, nodes: u64::from(replicas) + rng.random_range(0..=4), spares: 4, replicas, layout, settings }
}

struct Load {
    keys: Vec<Key>,
    last_content: u64,
    /// By key: the last request, and the last content that any client saw.
    last: Vec<(Option<Ticket>, Content)>,
}

impl Load {
    fn new_content(&mut self) -> Content {
        self.last_content += 1;
        Some(self.last_content)
    }

    fn submit_one(&mut self, world: &mut World, rng: &mut SmallRng) {
        // Writes favour a few keys, so that the others stay as an outage left them until they are read.
        let writes = rng.random_bool(0.45);
        let index = (rng.random::<f64>().powi(if writes { 4 } else { 2 }) * KEYS as f64) as usize;
        if let Some(Outcome::Saw(content)) = self.last[index].0.map(|ticket| world.outcome(ticket)) {
            self.last[index].1 = content;
        }
        let (expected, new) = (self.last[index].1, if rng.random_bool(0.25) { None } else { self.new_content() });
        let action = match (writes, rng.random()) {
            (false, _) => Action::Read,
            (true, true) => Action::Write(new),
            (true, false) => Action::Swap { expected, new },
        };

        let maps = &world.coordinator.maps;
        let behind = if rng.random_bool(0.3) { rng.random_range(0..MOST_STALE.min(maps.len())) } else { 0 };
        let Some(partition) = maps[maps.len() - 1 - behind].partition_of(self.keys[index].token()).cloned() else {
            return;
        };
        let extras = partition.loans.iter().map(|loan| loan.borrower).chain(partition.fast);
        let copies: Vec<NodeId> = partition.copies().chain(extras).collect();
        if let Some(fast) = partition.fast.filter(|_| rng.random_bool(0.3)) {
            world.evict(fast, &self.keys[index]);
        }
        let node = *copies.choose(rng).filter(|_| !writes).unwrap_or(&partition.leader);
        self.last[index].0 = Some(world.submit(node, &self.keys[index], action));
    }
}

/// Runs one seed. The same seed always gives the same result.
pub fn run(seed: u64) -> Result<Summary, Failure> {
    let mut rng = SmallRng::seed_from_u64(!seed);
    let mut world = World::new(&setup(seed, &mut rng))?;
    let mut nemesis = Nemesis::new(&mut rng);
    for (class, id) in [NodeClass::Fast, NodeClass::Extension].into_iter().zip(world.node_ids().rev()) {
        if rng.random_bool(0.3) {
            world.add_extra(id, class)?;
        }
    }
    let keys = (0..KEYS).map(|index| key(&format!("k{index}"))).collect();
    let mut load = Load { keys, last_content: 0, last: vec![(None, None); KEYS] };

    while world.now.since(Time::default()) < FAULT_TIME {
        (0..rng.random_range(0..4)).for_each(|_| load.submit_one(&mut world, &mut rng));
        // A fault often lands while those requests are still in flight.
        world.run_for(Duration::from_micros(rng.random_range(0..4000)))?;
        nemesis.step(&mut world, &mut rng)?;
        world.run_for(Duration::from_micros(rng.random_range(0..50_000)))?;
    }

    nemesis.stop(&mut world)?;
    recover(&mut world)?;
    for key in load.keys.clone() {
        world.insist(&key, Action::Read)?;
        if rng.random_bool(0.3) {
            world.insist(&key, Action::Write(load.new_content()))?;
        }
    }
    world.settle()?;
    world.set_power(world.map().shape().nodes)?;
    world.check_replicas()?;
    world.check_quiet()?;
    world.check_linearizable()?;

    let succeeded = world.clients.history.iter().filter(|(_, operation)| operation.succeeded()).count();
    Ok(Summary { succeeded, fingerprint: (world.scheduled, world.now), paths: world.oracle.paths })
}

/// The operator's only help is to switch on again the machines that should be running.
fn recover(world: &mut World) -> Result<(), Failure> {
    let mut calm_since = world.now;
    world.run_until("every node is back and the cluster has settled", |world| {
        let awake = world.map().members().filter(|node| matches!(node.state, NodeState::On | NodeState::Down));
        let stopped: Vec<NodeId> = awake.map(|node| node.id).filter(|&id| !world.is_running(id)).collect();
        stopped.into_iter().for_each(|id| world.boot(id));
        if !world.status().settled || world.map().members().any(|node| node.state.is_down()) {
            calm_since = world.now;
        }
        // Longer than anything that the faults left on its way.
        world.now.since(calm_since) >= Nemesis::AFTERMATH
    })
}
