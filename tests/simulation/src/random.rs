//! One seed's run: a random cluster under random load and faults, and then a demand to recover.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_checker::{Action, Content, Outcome};
use ebb_common::{Key, Layout, NodeClass, NodeId, NodeState, Partition, Time};
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
use rand::{RngExt, SeedableRng};

use crate::faults::Nemesis;
use crate::objects::load::ObjectLoad;
use crate::{Failure, Path, Setup, Ticket, World, key};

const FAULT_TIME: Duration = Duration::from_secs(20);
pub(crate) const KEYS: usize = 12;
/// How many maps behind a client may be.
const MOST_STALE: usize = 8;
/// The multiples of this seed have objects and collectors too. They take longer to run, so not every seed does.
const OBJECT_SEEDS: u64 = 4;
/// The multiples of this seed have machines of several disks.
const MACHINE_SEEDS: u64 = 3;

/// What a clean run has done.
#[derive(Debug, PartialEq, Eq)]
pub struct Summary {
    /// How many operations on plain keys have succeeded.
    pub succeeded: usize,
    pub paths: BTreeMap<Path, u64>,
    /// The number of events and the time of the end. These differ between any two runs that did not go the same way.
    pub fingerprint: (u64, Time),
}

/// Runs one seed. The same seed always gives the same result.
pub fn run(seed: u64) -> Result<Summary, Failure> {
    let mut rng = SmallRng::seed_from_u64(!seed);
    let setup = setup(seed, &mut rng);
    let has_machines = seed.is_multiple_of(MACHINE_SEEDS);
    let mut world = if has_machines { world_of_machines(setup, &mut rng)? } else { World::new(&setup)? };
    let mut nemesis = Nemesis::new(&mut rng);
    if has_machines {
        nemesis.add_machine_faults(&mut rng);
    }
    let last_spares = world.node_ids().rev();
    for (class, id) in [NodeClass::Fast, NodeClass::Extension].into_iter().zip(last_spares) {
        if rng.random_bool(0.3) {
            world.add_extra(id, class)?;
        }
    }
    let mut load = Load::new();
    let mut objects = if seed.is_multiple_of(OBJECT_SEEDS) { Some(ObjectLoad::start(&mut world)?) } else { None };

    while world.now.since(Time::default()) < FAULT_TIME {
        for _ in 0..rng.random_range(0..4) {
            load.submit_one(&mut world, &mut rng);
        }
        if let Some(objects) = &mut objects {
            objects.step(&mut world);
        }
        // A fault often lands while those requests are still in flight.
        world.run_for(Duration::from_micros(rng.random_range(0..4000)))?;
        nemesis.step(&mut world, &mut rng)?;
        world.run_for(Duration::from_micros(rng.random_range(0..50_000)))?;
    }

    if let Some(objects) = &objects {
        objects.stop(&mut world);
    }
    nemesis.stop(&mut world)?;
    recover(&mut world)?;

    if let Some(objects) = objects {
        objects.check(&mut world)?;
    }
    load.use_every_key(&mut world, &mut rng)?;
    world.settle()?;
    world.set_power(world.map().shape().nodes)?;
    world.check_healed()?;
    world.check_replicas()?;
    world.check_homes_are_apart()?;
    world.check_quiet()?;
    world.check_linearizable()?;

    let succeeded = world.clients.history.iter().filter(|(_, operation)| operation.succeeded()).count();
    Ok(Summary { succeeded, fingerprint: (world.scheduled, world.now), paths: world.oracle.paths })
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
    if rng.random() {
        settings.push("disk_timeout=1s".to_owned());
    }
    let layout = if rng.random_bool(0.3) { Layout::Uniform } else { Layout::EqualWork };
    let nodes = u64::from(replicas) + rng.random_range(0..=4);
    Setup { seed, nodes, spares: 4, replicas, layout, settings }
}

/// Deals the nodes out to machines at random, so that there may be more or fewer of those than copies. A spare is a
/// further disk of one of them, or the first of a new one.
fn world_of_machines(mut setup: Setup, rng: &mut SmallRng) -> Result<World, Failure> {
    setup.nodes += 1;
    let count = rng.random_range(1..=u64::from(setup.replicas) + 2);
    let mut machines = BTreeMap::new();
    for id in 1..=setup.nodes + setup.spares {
        let highest = if id <= setup.nodes { count } else { count + 2 };
        machines.insert(NodeId(id), if id <= count { id } else { rng.random_range(1..=highest) });
    }
    if rng.random_bool(0.25) {
        setup.settings.push("power_by=disk".to_owned());
    }
    World::on_machines(&setup, machines)
}

/// Waits until the cluster has recovered. The operator's only help is to switch on again the machines that should be
/// running.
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
        // The calm must outlast anything that the faults have left on its way.
        world.now.since(calm_since) >= Nemesis::AFTERMATH
    })
}

/// The clients of plain keys.
struct Load {
    keys: Vec<LoadedKey>,
    /// The content of the latest write. Each write has a new one, so that a read shows which write it saw.
    last_content: u64,
}

struct LoadedKey {
    key: Key,
    last_request: Option<Ticket>,
    /// The last content that any client saw, which is what the next swap expects.
    last_seen: Content,
}

pub(crate) fn plain_key(index: usize) -> Key {
    key(&format!("k{index}"))
}

impl Load {
    fn new() -> Load {
        let loaded = |index| LoadedKey { key: plain_key(index), last_request: None, last_seen: None };
        Load { keys: (0..KEYS).map(loaded).collect(), last_content: 0 }
    }

    fn new_content(&mut self) -> Content {
        self.last_content += 1;
        Some(self.last_content)
    }

    fn submit_one(&mut self, world: &mut World, rng: &mut SmallRng) {
        // Writes favour a few keys, so that the others stay as an outage left them until they are read.
        let is_write = rng.random_bool(0.45);
        let skew = if is_write { 4 } else { 2 };
        let index = (rng.random::<f64>().powi(skew) * KEYS as f64) as usize;
        let new = if rng.random_bool(0.25) { None } else { self.new_content() };
        let is_unconditional: bool = rng.random();

        let loaded = &mut self.keys[index];
        if let Some(Outcome::Saw(content)) = loaded.last_request.map(|ticket| world.outcome(ticket)) {
            loaded.last_seen = content;
        }
        let action = if !is_write {
            Action::Read
        } else if is_unconditional {
            Action::Write(new)
        } else {
            Action::Swap { expected: loaded.last_seen, new }
        };

        let Some(partition) = partition_as_a_client_sees_it(world, &loaded.key, rng) else { return };
        if let Some(fast) = partition.fast
            && rng.random_bool(0.3)
        {
            world.evict(fast, &loaded.key);
        }
        let any_copy = draw_copy(&partition, rng);
        let node = if is_write { partition.leader } else { any_copy };
        loaded.last_request = Some(world.submit(node, &loaded.key, action));
    }

    /// Reads every key and writes some, and demands that each of these requests succeeds.
    fn use_every_key(&mut self, world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
        for index in 0..KEYS {
            let key = self.keys[index].key.clone();
            world.insist(&key, Action::Read)?;
            if rng.random_bool(0.3) {
                world.insist(&key, Action::Write(self.new_content()))?;
            }
        }
        Ok(())
    }
}

/// The key's partition in the newest map, or now and then in one that is a little out of date.
fn partition_as_a_client_sees_it(world: &World, key: &Key, rng: &mut SmallRng) -> Option<Partition> {
    let maps = &world.coordinator.maps;
    let behind = if rng.random_bool(0.3) { rng.random_range(0..MOST_STALE.min(maps.len())) } else { 0 };
    maps[maps.len() - 1 - behind].partition_of(key.token()).cloned()
}

/// Any node with a copy of the partition, whether or not it may serve reads.
fn draw_copy(partition: &Partition, rng: &mut SmallRng) -> NodeId {
    let borrowers = partition.loans.iter().map(|loan| loan.borrower);
    let copies: Vec<NodeId> = partition.copies().chain(borrowers).chain(partition.fast).collect();
    copies.choose(rng).copied().unwrap_or(partition.leader)
}
