//! Deals out faults at random. Each seed has its own mix, since too many at once hide each other.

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

use crate::{Failure, Party, World, identity};

#[derive(Clone, Copy)]
enum Fault {
    Crash,
    CrashAll,
    Freeze,
    Isolate,
    CutLink,
    /// The node's map goes stale, unless its peers pass it on.
    CutFromCoordinators,
    BadNetwork,
    SlowDisk,
    Power,
    FailingHooks,
    DeposeCoordinator,
    /// The failure detector is wrong about a node that is well.
    FalseAlarm,
    /// New size limits, so that partitions split or merge.
    Reshard,
    Bootstrap,
    Decommission,
    Rerank,
    Cancel,
    /// A node is told to stop, and is restarted whether or not it has handed over.
    Stop,
    FullDisk,
    /// An empty node takes a member's place, though that one may be running.
    Replace,
    LoseCoordinators,
    AddFastNode,
    AddExtensionNode,
    /// A new node capacity, so that loans begin or end.
    Overload,
    Autopilot,
}

const FAULTS: [Fault; 25] = [
    Fault::Crash,
    Fault::CrashAll,
    Fault::Freeze,
    Fault::Isolate,
    Fault::CutLink,
    Fault::CutFromCoordinators,
    Fault::BadNetwork,
    Fault::SlowDisk,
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
];

enum Remedy {
    Boot(NodeId),
    Restart(NodeId),
    MakeRoom(NodeId),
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
            Remedy::MakeRoom(id) => world.tell(id, Input::Full(false))?,
            Remedy::HealNetwork => world.network.heal(),
        }
        Ok(())
    }
}

pub(crate) struct Nemesis {
    mix: Vec<Fault>,
    /// Of a fault at each step.
    chance: f64,
    remedies: Vec<(Time, Remedy)>,
    epoch: Epoch,
}

fn up_to(most: Duration, rng: &mut SmallRng) -> Duration {
    most.mul_f64(rng.random())
}

/// The map may refuse what an operator asks for, but never because it would break itself.
fn unless_refused(outcome: Result<(), Failure>) -> Result<(), Failure> {
    match outcome {
        Err(Failure::Rejected(rejection)) if !matches!(rejection, Rejection::Invalid(_)) => Ok(()),
        outcome => outcome,
    }
}

impl Nemesis {
    /// The longest that a freeze, an outage or a late message lasts.
    pub const AFTERMATH: Duration = Duration::from_secs(3);

    pub fn new(rng: &mut SmallRng) -> Nemesis {
        let mix =
            FAULTS.into_iter().flat_map(|fault| vec![fault; *[0, 0, 1, 1, 3].choose(rng).unwrap_or(&0)]).collect();
        Nemesis { mix, chance: rng.random_range(0.005..0.06), remedies: Vec::new(), epoch: Epoch::ZERO }
    }

    pub fn step(&mut self, world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
        let now = world.now;
        self.remedies.extract_if(.., |(due, _)| *due <= now).try_for_each(|(_, remedy)| remedy.apply(world))?;
        // The protocol is most exposed just after the map has changed.
        let is_changing = std::mem::replace(&mut self.epoch, world.map().epoch) != world.map().epoch;
        match self.mix.choose(rng) {
            Some(&fault) if rng.random_bool(self.chance * if is_changing { 4.0 } else { 1.0 }) => {
                self.strike(fault, world, rng)
            }
            _ => Ok(()),
        }
    }

    fn strike(&mut self, fault: Fault, world: &mut World, rng: &mut SmallRng) -> Result<(), Failure> {
        let all: Vec<NodeId> = world.node_ids().collect();
        let holders = world.map().partitions.choose(rng).map(|it| Vec::from_iter(it.followers())).unwrap_or_default();
        let pool = if rng.random_bool(0.7) { &holders } else { &all };
        let count = rng.random_range(1..=pool.len().min(3));
        let victims: Vec<NodeId> = pool.sample(rng, count).copied().collect();
        let (victim, lasts) = (victims[0], up_to(Nemesis::AFTERMATH, rng));
        let heal = (world.now + 2 * lasts, Remedy::HealNetwork);
        let spare = all.iter().copied().find(|&id| !world.coordinator.maps.iter().any(|map| map.node(id).is_some()));
        match fault {
            Fault::Crash => self.crash(&victims, world, rng),
            Fault::CrashAll if rng.random_bool(0.3) => self.crash(&all, world, rng),
            Fault::CrashAll => {}
            Fault::Freeze => victims.iter().for_each(|&id| world.freeze(id, lasts)),
            Fault::Isolate => world.isolate(&victims),
            Fault::CutLink => {
                all.sample(rng, 2).for_each(|&to| world.network.cut_one_way(Party::Node(victim), Party::Node(to)))
            }
            Fault::CutFromCoordinators => {
                victims.iter().for_each(|&id| world.network.cut(Party::Node(id), Party::Coordinators))
            }
            Fault::BadNetwork => {
                let network = &mut world.network;
                [network.loss, network.duplication, network.lateness] = [0.3; 3].map(|most| most * rng.random::<f64>());
                network.long_delay = lasts.mul_f64(rng.random());
            }
            Fault::SlowDisk => world.slow_down_disk(victim, up_to(Duration::from_millis(80), rng)),
            Fault::Power => {
                let (floor, nodes) = (world.map().power_floor(), world.map().shape().nodes);
                let level = if rng.random() { floor } else { rng.random_range(floor..=nodes) };
                unless_refused(world.change(Action::SetPowerLevel(level)))?;
            }
            Fault::FailingHooks => world.set_hook_failures(rng.random_range(0.0..0.8)),
            Fault::DeposeCoordinator => world.depose_coordinator(lasts),
            Fault::Reshard => {
                let (partition_min_size, partition_max_size) =
                    if rng.random() { (0, rng.random_range(2..60)) } else { (500, 1000) };
                world.change(Action::SetSettings(Settings {
                    partition_min_size,
                    partition_max_size,
                    ..world.map().settings
                }))?;
            }
            Fault::Bootstrap => {
                spare.into_iter().try_for_each(|spare| world.order(&Order::Bootstrap(identity(spare))))?
            }
            Fault::AddFastNode | Fault::AddExtensionNode => {
                let class = if matches!(fault, Fault::AddFastNode) { NodeClass::Fast } else { NodeClass::Extension };
                spare.into_iter().try_for_each(|spare| world.add_extra(spare, class))?;
            }
            Fault::Overload => {
                let node_capacity = *[2, 4, 8, 16, 5000].choose(rng).unwrap_or(&1);
                world.change(Action::SetSettings(Settings { node_capacity, ..world.map().settings }))?;
            }
            Fault::Autopilot => {
                world.change(Action::SetPowerPolicy(PowerPolicy { mode: PowerMode::Auto, schedule: None }))?;
            }
            Fault::Replace => {
                if let Some((spare, old)) = spare.zip(world.map().node(victim).cloned()) {
                    world.set_states(&[victim][..usize::from(old.is_on())], NodeState::Down)?;
                    unless_refused(world.order(&Order::Replace(Node { name: old.name, ..identity(spare) })))?;
                }
            }
            Fault::Stop | Fault::FullDisk => {
                for id in victims {
                    let (input, remedy) = match fault {
                        Fault::Stop => (Input::HandOver, Remedy::Restart(id)),
                        _ => (Input::Full(true), Remedy::MakeRoom(id)),
                    };
                    world.tell(id, input)?;
                    self.remedies.push((world.now + lasts, remedy));
                }
            }
            Fault::LoseCoordinators => world.lose_and_restore_coordinators(&victims)?,
            Fault::Decommission => unless_refused(world.order(&Order::Decommission(world.map().name(victim))))?,
            Fault::Rerank => {
                let rerank =
                    Rerank { node: world.map().name(victim), rank: rng.random_range(1..=world.map().shape().nodes) };
                unless_refused(world.order(&if rng.random() {
                    Order::Rerank(rerank)
                } else {
                    Order::Primaries(rerank.rank)
                }))?;
            }
            Fault::Cancel => {
                if let Some(id) = world.map().operations.choose(rng).map(|operation| operation.id) {
                    world.change(Action::Cancel(id))?;
                }
            }
            Fault::FalseAlarm => {
                let on: Vec<NodeId> = victims.into_iter().filter(|&id| world.map().is_on(id)).collect();
                world.set_states(&on, NodeState::Down)?;
            }
        }
        if matches!(fault, Fault::Isolate | Fault::CutLink | Fault::CutFromCoordinators | Fault::BadNetwork) {
            self.remedies.push(heal);
        }
        Ok(())
    }

    fn crash(&mut self, victims: &[NodeId], world: &mut World, rng: &mut SmallRng) {
        for &id in victims.iter().filter(|&&id| world.is_running(id)).collect::<Vec<_>>() {
            world.crash(id);
            // Back before anyone notices, or long after.
            let outage = up_to(if rng.random() { Duration::from_millis(300) } else { Duration::from_secs(6) }, rng);
            self.remedies.push((world.now + outage, Remedy::Boot(id)));
        }
    }

    pub fn stop(self, world: &mut World) -> Result<(), Failure> {
        self.remedies.into_iter().try_for_each(|(_, remedy)| remedy.apply(world))?;
        world.network.heal();
        world.set_hook_failures(0.0);
        // So that the cluster can come to rest.
        world.change(Action::SetPowerPolicy(PowerPolicy::default()))?;
        world.change(Action::SetSettings(Settings {
            node_capacity: 5000,
            loan_memory_ms: 0,
            ..world.map().settings
        }))?;
        world.node_ids().for_each(|id| world.slow_down_disk(id, Duration::ZERO));
        Ok(())
    }
}
