//! Deals out the simulation's faults at random; `docs/testing.md` lists them. Each seed has its own mix, since too
//! many at once hide each other.

use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::map::Rejection;
use ebb_common::{Epoch, Node, NodeClass, NodeId, NodeState, PowerMode, PowerPolicy, Settings, Time};
use ebb_messages::v1::Rerank;
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_replication::Input;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;

use crate::put_back::PutBack;
use crate::random::{KEYS, plain_key};
use crate::{Failure, Party, World, identity};

#[derive(Clone, Copy, PartialEq)]
enum Fault {
    Crash,
    CrashAll,
    Freeze,
    /// Some nodes reach only each other.
    Isolate,
    /// One node's messages to two nodes are lost, but not those coming back.
    CutLink,
    /// The node's map goes stale, unless its peers pass it on.
    CutFromCoordinators,
    /// Messages are lost, repeated and late.
    BadNetwork,
    SlowDisk,
    /// Every sync takes 12 ms or 300 ms, on some disks or on all.
    SlowSyncs,
    /// Some disks take seconds to answer their next batch, which may be longer than `disk_timeout`.
    StalledDisk,
    /// The power level changes.
    Power,
    FailingHooks,
    /// Another coordinator becomes the Raft leader.
    DeposeCoordinator,
    /// The failure detector is wrong about a node that is well.
    FalseAlarm,
    /// The size limits change, so that partitions split or merge.
    Reshard,
    Bootstrap,
    Decommission,
    /// A node's rank changes, or the number of primaries does.
    Rerank,
    /// A long operation is cancelled.
    Cancel,
    /// A node is told to stop, and is restarted whether or not it has handed over.
    Stop,
    FullDisk,
    /// An empty node takes a member's place, though that one may be running.
    Replace,
    /// The coordinators lose their state, and are restored.
    LoseCoordinators,
    AddFastNode,
    AddExtensionNode,
    /// The nodes' capacity changes, so that loans begin or end.
    Overload,
    /// The autopilot takes over the power level.
    Autopilot,
    /// Some values go bad on some disks, and may be noticed at once.
    Rot,
    /// All the disks of a machine lose their power at once.
    CrashMachine,
    /// The nodes of a machine reach only each other and the coordinators.
    IsolateMachine,
    /// Power goes by disk in place of by machine, or the other way round.
    ChangePowerBy,
    /// A node's disk is copied, or put back to the copy.
    PutBack,
}

impl Fault {
    /// Whether the fault can keep a node from answering the others.
    fn takes_nodes_out_of_reach(self) -> bool {
        matches!(
            self,
            Fault::Crash
                | Fault::CrashAll
                | Fault::CrashMachine
                | Fault::IsolateMachine
                | Fault::Freeze
                | Fault::StalledDisk
                | Fault::Isolate
                | Fault::CutLink
                | Fault::CutFromCoordinators
                | Fault::BadNetwork
                | Fault::Stop
        )
    }
}

/// These come up only in the seeds that have machines.
const MACHINE_FAULTS: [Fault; 3] = [Fault::CrashMachine, Fault::IsolateMachine, Fault::ChangePowerBy];

/// The order is part of what a seed means.
const FAULTS: [Fault; 29] = [
    Fault::Crash,
    Fault::CrashAll,
    Fault::Freeze,
    Fault::Isolate,
    Fault::CutLink,
    Fault::CutFromCoordinators,
    Fault::BadNetwork,
    Fault::SlowDisk,
    Fault::SlowSyncs,
    Fault::StalledDisk,
    Fault::Power,
    Fault::FailingHooks,
    Fault::DeposeCoordinator,
    Fault::FalseAlarm,
    Fault::Reshard,
    Fault::Bootstrap,
    Fault::Decommission,
    Fault::Rerank,
    Fault::Cancel,
    Fault::Stop,
    Fault::FullDisk,
    Fault::Replace,
    Fault::LoseCoordinators,
    Fault::AddFastNode,
    Fault::AddExtensionNode,
    Fault::Overload,
    Fault::Autopilot,
    Fault::Rot,
    Fault::PutBack,
];

/// What ends a fault.
enum Remedy {
    Boot(NodeId),
    Restart(NodeId),
    MakeRoom(NodeId),
    SpeedUpSyncs(NodeId),
    HealNetwork,
}

impl Remedy {
    fn apply(self, world: &mut World) -> Result<(), Failure> {
        match self {
            Remedy::Boot(id) => world.boot(id),
            Remedy::Restart(id) => {
                world.crash(id);
                world.boot(id);
            }
            Remedy::MakeRoom(id) => world.tell(id, Input::LowOnSpace(false))?,
            Remedy::SpeedUpSyncs(id) => world.slow_down_syncs(id, Duration::ZERO),
            Remedy::HealNetwork => world.network.heal(),
        }
        Ok(())
    }
}

/// Causes faults, and ends them when their time is up.
pub(crate) struct Nemesis {
    /// The faults of this seed. One that is listed several times comes up more often.
    mix: Vec<Fault>,
    /// The chance of a fault at each step.
    chance: f64,
    /// The remedies that are still to be applied, each with the time at which it is due.
    remedies: Vec<(Time, Remedy)>,
    /// The epoch of the map at the last step.
    epoch: Epoch,
    put_back: PutBack,
}

impl Nemesis {
    /// The longest that a freeze, an outage or a late message lasts.
    pub const AFTERMATH: Duration = Duration::from_secs(3);

    pub fn new(rng: &mut SmallRng) -> Nemesis {
        let mut mix = Vec::new();
        for fault in FAULTS {
            let weight = *[0, 0, 1, 1, 3].choose(rng).unwrap_or(&0);
            mix.extend(std::iter::repeat_n(fault, weight));
        }

        // Together these two could take the last good copy of a value, which no protocol survives.
        if mix.contains(&Fault::Rot) && mix.contains(&Fault::PutBack) {
            let dropped = if rng.random() { Fault::Rot } else { Fault::PutBack };
            mix.retain(|&fault| fault != dropped);
        }
        Nemesis {
            mix,
            chance: rng.random_range(0.005..0.06),
            remedies: Vec::new(),
            epoch: Epoch::ZERO,
            put_back: PutBack::default(),
        }
    }

    pub fn add_machine_faults(&mut self, rng: &mut SmallRng) {
        for fault in MACHINE_FAULTS {
            self.mix.extend(std::iter::repeat_n(fault, rng.random_range(0..=3)));
        }
    }

    /// Ends the faults whose time is up, and may cause a new one.
    pub fn step(&mut self, world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
        let now = world.now;
        for (_, remedy) in self.remedies.extract_if(.., |(due, _)| *due <= now) {
            remedy.apply(world)?;
        }

        // The protocol is most exposed just after the map has changed.
        let has_map_changed = self.epoch != world.map().epoch;
        self.epoch = world.map().epoch;
        let chance = if has_map_changed { 4.0 * self.chance } else { self.chance };

        let Some(&fault) = self.mix.choose(rng) else { return Ok(()) };
        if self.put_back.is_in_truce(world) && fault.takes_nodes_out_of_reach() {
            return Ok(());
        }
        if rng.random_bool(chance) {
            self.strike(fault, world, rng)?;
        }
        Ok(())
    }

    fn strike(&mut self, fault: Fault, world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
        let all: Vec<NodeId> = world.node_ids().collect();
        let victims = choose_victims(world, &all, rng);
        let victim = victims[0];
        let lasts = up_to(Nemesis::AFTERMATH, rng);

        match fault {
            Fault::Crash => self.crash(&victims, world, rng),
            Fault::CrashMachine => self.crash(&world.machine_of(victim), world, rng),
            Fault::IsolateMachine => {
                let machine = world.machine_of(victim);
                for &inside in &machine {
                    for &outside in all.iter().filter(|id| !machine.contains(id)) {
                        world.network.cut(Party::Node(inside), Party::Node(outside));
                    }
                }
                self.remedies.push((world.now + 2 * lasts, Remedy::HealNetwork));
            }
            Fault::ChangePowerBy => {
                let old = world.map().settings;
                let power_by_disk = old.power_by_disk.is_none().then_some(true);
                allow_refusal(world.change(Action::SetSettings(Settings { power_by_disk, ..old })))?;
            }
            Fault::CrashAll => {
                if rng.random_bool(0.3) {
                    self.crash(&all, world, rng);
                }
            }
            Fault::Freeze => {
                for &id in &victims {
                    world.freeze(id, lasts);
                }
            }
            Fault::Stop => {
                for &id in &victims {
                    world.tell(id, Input::HandOver)?;
                    self.remedies.push((world.now + lasts, Remedy::Restart(id)));
                }
            }
            Fault::FullDisk => {
                for &id in &victims {
                    world.tell(id, Input::LowOnSpace(true))?;
                    self.remedies.push((world.now + lasts, Remedy::MakeRoom(id)));
                }
            }
            Fault::SlowDisk => world.slow_down_disk(victim, up_to(Duration::from_millis(80), rng)),
            Fault::Rot => rot(world, &victims, rng),
            Fault::SlowSyncs => {
                let each = Duration::from_millis(if rng.random() { 12 } else { 300 });
                for &id in if rng.random_bool(0.3) { &all } else { &victims } {
                    world.slow_down_syncs(id, each);
                    self.remedies.push((world.now + 3 * lasts, Remedy::SpeedUpSyncs(id)));
                }
            }
            Fault::StalledDisk => {
                for &id in &victims {
                    world.spin_down_disk(id, lasts);
                }
            }

            Fault::PutBack => {
                if self.put_back.strike(victim, world) {
                    self.begin_truce(world)?;
                }
            }

            Fault::Isolate => world.isolate(&victims),
            Fault::CutLink => {
                for &to in all.sample(rng, 2) {
                    world.network.cut_one_way(Party::Node(victim), Party::Node(to));
                }
            }
            Fault::CutFromCoordinators => {
                for &id in &victims {
                    world.network.cut(Party::Node(id), Party::Coordinators);
                }
            }
            Fault::BadNetwork => degrade_network(world, lasts, rng),

            Fault::FailingHooks => world.set_hook_failures(rng.random_range(0.0..0.8)),
            Fault::DeposeCoordinator => world.depose_coordinator(lasts),
            Fault::LoseCoordinators => world.lose_and_restore_coordinators(&victims)?,
            Fault::FalseAlarm => mark_down(world, &victims)?,

            Fault::Power => change_power_level(world, rng)?,
            Fault::Autopilot => {
                world.change(Action::SetPowerPolicy(PowerPolicy { mode: PowerMode::Auto, schedule: None }))?;
            }
            Fault::Reshard => change_partition_sizes(world, rng)?,
            Fault::Overload => {
                let node_capacity = *[2, 4, 8, 16, 5000].choose(rng).unwrap_or(&1);
                world.change(Action::SetSettings(Settings { node_capacity, ..world.map().settings }))?;
            }
            Fault::Bootstrap => bootstrap(world)?,
            Fault::AddFastNode => add_extra(world, NodeClass::Fast)?,
            Fault::AddExtensionNode => add_extra(world, NodeClass::Extension)?,
            Fault::Replace => replace(world, victim)?,
            Fault::Decommission => allow_refusal(world.order(&Order::Decommission(world.map().name(victim))))?,
            Fault::Rerank => rerank(world, victim, rng)?,
            Fault::Cancel => {
                if let Some(id) = world.map().operations.choose(rng).map(|operation| operation.id) {
                    world.change(Action::Cancel(id))?;
                }
            }
        }

        if matches!(fault, Fault::Isolate | Fault::CutLink | Fault::CutFromCoordinators | Fault::BadNetwork) {
            self.remedies.push((world.now + 2 * lasts, Remedy::HealNetwork));
        }
        Ok(())
    }

    fn crash(&mut self, victims: &[NodeId], world: &mut World, rng: &mut SmallRng) {
        let running: Vec<NodeId> = victims.iter().copied().filter(|&id| world.is_running(id)).collect();
        for id in running {
            world.crash(id);
            // The node is back before anyone notices, or long after.
            let longest = if rng.random() { Duration::from_millis(300) } else { Duration::from_secs(6) };
            self.remedies.push((world.now + up_to(longest, rng), Remedy::Boot(id)));
        }
    }

    /// Brings every node that should be running back within reach.
    fn begin_truce(&mut self, world: &mut World) -> Result<(), Failure> {
        for (_, remedy) in self.remedies.drain(..) {
            remedy.apply(world)?;
        }
        for id in world.node_ids() {
            world.freeze(id, Duration::ZERO);
            world.spin_down_disk(id, Duration::ZERO);
            if world.map().node(id).is_some_and(|node| node.state != NodeState::Off) {
                world.boot(id);
            }
        }
        Ok(())
    }

    /// Ends every fault at once.
    pub fn stop(self, world: &mut World) -> Result<(), Failure> {
        for (_, remedy) in self.remedies {
            remedy.apply(world)?;
        }
        world.network.heal();
        world.set_hook_failures(0.0);

        // The autopilot and the loans would keep the cluster from coming to rest.
        world.change(Action::SetPowerPolicy(PowerPolicy::default()))?;
        let settings = Settings { node_capacity: 5000, loan_memory_ms: 0, ..world.map().settings };
        world.change(Action::SetSettings(settings))?;

        for id in world.node_ids() {
            world.slow_down_disk(id, Duration::ZERO);
            world.spin_down_disk(id, Duration::ZERO);
        }
        Ok(())
    }
}

fn up_to(most: Duration, rng: &mut SmallRng) -> Duration {
    most.mul_f64(rng.random())
}

/// Picks one to three nodes. They mostly follow the same partition, where their faults add up.
fn choose_victims(world: &World, all: &[NodeId], rng: &mut SmallRng) -> Vec<NodeId> {
    let followers: Vec<NodeId> = match world.map().partitions.choose(rng) {
        Some(partition) => partition.followers().collect(),
        None => Vec::new(),
    };
    let pool = if rng.random_bool(0.7) { &followers[..] } else { all };
    let count = rng.random_range(1..=pool.len().min(3));
    pool.sample(rng, count).copied().collect()
}

/// A node that has never been in any map.
fn spare_node(world: &World) -> Option<NodeId> {
    world.node_ids().find(|&id| world.coordinator.maps.iter().all(|map| map.node(id).is_none()))
}

/// The map may refuse what an operator asks for, but never because the result would be an invalid map.
fn allow_refusal(outcome: Result<(), Failure>) -> Result<(), Failure> {
    match outcome {
        Err(Failure::Rejected(rejection)) if !matches!(rejection, Rejection::Invalid(_)) => Ok(()),
        outcome => outcome,
    }
}

fn rot(world: &mut World, victims: &[NodeId], rng: &mut SmallRng) {
    for index in 0..KEYS {
        if rng.random() {
            for &id in victims {
                world.rot_survivably(id, &plain_key(index));
            }
        }
    }
    if rng.random_bool(0.3) {
        world.scrub(victims[0]);
    }
}

fn degrade_network(world: &mut World, longest_delay: Duration, rng: &mut SmallRng) {
    const WORST_SHARE: f64 = 0.3;
    world.network.loss = WORST_SHARE * rng.random::<f64>();
    world.network.duplication = WORST_SHARE * rng.random::<f64>();
    world.network.lateness = WORST_SHARE * rng.random::<f64>();
    world.network.long_delay = up_to(longest_delay, rng);
}

/// Has the map say that those of `nodes` that are on are down, whether or not they are running.
fn mark_down(world: &mut World, nodes: &[NodeId]) -> Result<(), Failure> {
    let on: Vec<NodeId> = nodes.iter().copied().filter(|&id| world.map().is_on(id)).collect();
    world.set_states(&on, NodeState::Down)
}

fn change_power_level(world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
    let floor = world.map().power_floor();
    let nodes = world.map().shape().nodes;
    let level = if rng.random() { floor } else { rng.random_range(floor..=nodes) };
    allow_refusal(world.change(Action::SetPowerLevel(level)))
}

fn change_partition_sizes(world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
    let old = world.map().settings;
    let should_split: bool = rng.random();
    let new = if should_split {
        Settings { partition_min_size: 0, partition_max_size: rng.random_range(2..60), ..old }
    } else {
        Settings { partition_min_size: 500, partition_max_size: 1000, ..old }
    };
    world.change(Action::SetSettings(new))
}

fn bootstrap(world: &mut World) -> Result<(), Failure> {
    let Some(spare) = spare_node(world) else { return Ok(()) };
    world.order(&Order::Bootstrap(world.identity(spare)))
}

fn add_extra(world: &mut World, class: NodeClass) -> Result<(), Failure> {
    let Some(spare) = spare_node(world) else { return Ok(()) };
    world.add_extra(spare, class)
}

fn replace(world: &mut World, victim: NodeId) -> Result<(), Failure> {
    let Some(spare) = spare_node(world) else { return Ok(()) };
    let Some(old) = world.map().node(victim) else { return Ok(()) };
    let replacement = Node { name: old.name.clone(), machine: old.machine.clone(), ..identity(spare) };
    world.install(spare, Some(victim));
    mark_down(world, &[victim])?;
    allow_refusal(world.order(&Order::Replace(replacement)))
}

fn rerank(world: &mut World, victim: NodeId, rng: &mut SmallRng) -> Result<(), Failure> {
    let rank = rng.random_range(1..=world.map().shape().nodes);
    let order = if rng.random() {
        Order::Rerank(Rerank { node: world.map().name(victim), rank })
    } else {
        Order::Primaries(rank)
    };
    allow_refusal(world.order(&order))
}
