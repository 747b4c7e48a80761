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

/// How long the load and the faults go on, in simulated time.
const FAULT_TIME: Duration = Duration::from_secs(20);
const KEYS: usize = 12;
/// How many maps behind a client may be.
const MOST_STALE: usize = 8;

/// What happened in a run that found nothing wrong.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    /// How many of the clients' operations succeeded.
    pub succeeded: usize,
    /// How often the run took each rare path.
    pub paths: BTreeMap<Path, u64>,
    /// Differs between any two runs that did not go the same way.
    pub fingerprint: (u64, Time),
}

/// Draws the cluster's size, layout and settings.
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

/// The clients' random reads, writes and swaps.
struct Load {
    keys: Vec<Key>,
    /// The content of the latest write. It counts up, so that no two writes have the same.
    last_content: u64,
    /// What is known of each of `keys`, in the same order.
    last: Vec<LastUse>,
}

/// What the clients remember of one key.
#[derive(Clone, Copy)]
struct LastUse {
    /// The latest request for the key.
    request: Option<Ticket>,
    /// The content that a read was last found to have returned, which the next swap expects.
    seen: Content,
}

impl Load {
    fn new_content(&mut self) -> Content {
        self.last_content += 1;
        Some(self.last_content)
    }

    /// Sends one random request, routed by a map that may be out of date.
    fn submit_one(&mut self, world: &mut World, rng: &mut SmallRng) {
        // Writes favour a few keys, so that the others stay as an outage left them until they are read.
        let writes = rng.random_bool(0.45);
        let skew = if writes { 4 } else { 2 };
        let index = (rng.random::<f64>().powi(skew) * KEYS as f64) as usize;
        if let Some(Outcome::Saw(content)) = self.last[index].request.map(|ticket| world.outcome(ticket)) {
            self.last[index].seen = content;
        }
        let expected = self.last[index].seen;
        let new = if rng.random_bool(0.25) { None } else { self.new_content() };
        let is_unconditional: bool = rng.random();
        let action = match (writes, is_unconditional) {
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
        if let Some(fast) = partition.fast
            && rng.random_bool(0.3)
        {
            world.evict(fast, &self.keys[index]);
        }
        let node = match copies.choose(rng) {
            Some(&copy) if !writes => copy,
            _ => partition.leader,
        };
        self.last[index].request = Some(world.submit(node, &self.keys[index], action));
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
    let mut load = Load { keys, last_content: 0, last: vec![LastUse { request: None, seen: None }; KEYS] };

    while world.now.since(Time::default()) < FAULT_TIME {
        for _ in 0..rng.random_range(0..4) {
            load.submit_one(&mut world, &mut rng);
        }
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

/// Runs until the cluster has recovered from the faults. The operator's only help is to switch on again the machines
/// that should be running.
fn recover(world: &mut World) -> Result<(), Failure> {
    let mut calm_since = world.now;
    world.run_until("every node is back and the cluster has settled", |world| {
        let awake = world.map().members().filter(|node| matches!(node.state, NodeState::On | NodeState::Down));
        let stopped: Vec<NodeId> = awake.map(|node| node.id).filter(|&id| !world.is_running(id)).collect();
        for id in stopped {
            world.boot(id);
        }
        if !world.status().settled || world.map().members().any(|node| node.state.is_down()) {
            calm_since = world.now;
        }
        // The calm must outlast any message or hook that the faults left on its way.
        world.now.since(calm_since) >= Nemesis::AFTERMATH
    })
}
