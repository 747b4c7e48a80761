//! The simulated cluster and its queue of events.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{ClusterMap, Layout, Node, NodeId, Partition, Time};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::clients::{ClientEvent, Clients};
use crate::coordinator::{Coordinator, CoordinatorEvent};
use crate::damage::Rotten;
use crate::host::{Host, HostEvent};
use crate::network::{Network, Party};
use crate::objects::{ObjectEvent, Objects};
use crate::oracle::{Failure, Oracle};

/// How long anything may take that a test waits for, in simulated time.
const PATIENCE: Duration = Duration::from_secs(60);
/// How often a test that waits looks whether it can go on.
const LOOK_EVERY: Duration = Duration::from_millis(10);
/// How long the coordinators are given to hear of a change, before their word that all is settled counts.
const TIME_TO_NOTICE: Duration = Duration::from_millis(600);

/// The cluster that a world begins with.
pub struct Setup {
    pub seed: u64,
    /// How many nodes the cluster is formed of.
    pub nodes: u64,
    /// How many further nodes run, empty, until they are bootstrapped.
    pub spares: u64,
    pub replicas: u32,
    pub layout: Layout,
    /// The settings that differ from the defaults, each as NAME=VALUE.
    pub settings: Vec<String>,
}

/// Something that is to happen at a set time.
pub(crate) enum Event {
    Host(NodeId, HostEvent),
    Coordinator(CoordinatorEvent),
    Client(ClientEvent),
    Object(ObjectEvent),
}

/// A whole cluster with its clients. Time passes in it only inside [`World::run_for`].
pub struct World {
    /// The true time, which no node's clock shows.
    pub now: Time,
    pub network: Network,
    pub oracle: Oracle,
    pub(crate) rng: SmallRng,
    /// The data nodes' hosts, in the order of their ids, which count from 1.
    pub(crate) hosts: Vec<Host>,
    /// The number of the machine that each node is a disk of. A node that is left out is a machine by itself.
    pub(crate) machines: BTreeMap<NodeId, u64>,
    pub(crate) coordinator: Coordinator,
    pub(crate) clients: Clients,
    pub(crate) objects: Objects,
    pub(crate) rotten: Rotten,
    /// What is yet to happen, by time and then by the order of scheduling.
    events: BTreeMap<(Time, u64), Event>,
    /// How many events have ever been scheduled.
    pub(crate) scheduled: u64,
}

/// What the simulated node with this id says of itself when it joins a cluster.
pub fn identity(id: NodeId) -> Node {
    Node { id, name: format!("node-{}", id.0), address: id.to_string(), capacity: 1 << 30, ..Node::default() }
}

fn identity_on(id: NodeId, machines: &BTreeMap<NodeId, u64>) -> Node {
    Node { machine: machines.get(&id).map(|number| format!("machine-{number}")), ..identity(id) }
}

impl World {
    /// A formed cluster with every node booted.
    pub fn new(setup: &Setup) -> Result<World, Failure> {
        World::on_machines(setup, BTreeMap::new())
    }

    /// Like [`World::new`], with the number of a machine for each node that is to be a disk of one.
    pub fn on_machines(setup: &Setup, machines: BTreeMap<NodeId, u64>) -> Result<World, Failure> {
        let members = (1..=setup.nodes).map(|id| identity_on(NodeId(id), &machines)).collect();
        let map = ClusterMap::form(members, setup.replicas, setup.layout, &setup.settings)?;
        let mut world = World {
            now: Time::default(),
            network: Network::default(),
            oracle: Oracle::default(),
            rng: SmallRng::seed_from_u64(setup.seed),
            hosts: (1..=setup.nodes + setup.spares).map(|_| Host::default()).collect(),
            machines,
            coordinator: Coordinator::new(map)?,
            clients: Clients::default(),
            objects: Objects::new(setup.seed),
            rotten: Rotten::default(),
            events: BTreeMap::new(),
            scheduled: 0,
        };
        for id in world.node_ids() {
            world.boot(id);
        }
        world.schedule(Duration::ZERO, Event::Coordinator(CoordinatorEvent::Tick));
        Ok(world)
    }

    /// The ids of all nodes, whether or not they are in the map.
    pub fn node_ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (1..=self.hosts.len() as u64).map(NodeId)
    }

    /// Like [`identity`], with the node's machine.
    pub fn identity(&self, id: NodeId) -> Node {
        identity_on(id, &self.machines)
    }

    /// The node, and all others that share its power switch.
    pub fn machine_of(&self, id: NodeId) -> Vec<NodeId> {
        let Some(machine) = self.machines.get(&id) else { return vec![id] };
        self.node_ids().filter(|other| self.machines.get(other) == Some(machine)).collect()
    }

    /// Makes a spare a disk of the same machine as `neighbour`, or a machine by itself if that is one or is `None`.
    pub(crate) fn install(&mut self, spare: NodeId, neighbour: Option<NodeId>) {
        match neighbour.and_then(|id| self.machines.get(&id)) {
            Some(&machine) => self.machines.insert(spare, machine),
            None => self.machines.remove(&spare),
        };
    }

    /// The coordinators' map. A node may have an older one.
    pub fn map(&self) -> &ClusterMap {
        &self.coordinator.state.map
    }

    /// The first partition, which in a scripted test is the only one.
    pub fn partition(&self) -> &Partition {
        &self.map().partitions[0]
    }

    /// Cuts the nodes of `island` off from the other nodes and the coordinators.
    pub fn isolate(&mut self, island: &[NodeId]) {
        let other_nodes = self.node_ids().filter(|id| !island.contains(id)).map(Party::Node);
        for other in other_nodes.chain([Party::Coordinators]) {
            for &id in island {
                self.network.cut(Party::Node(id), other);
            }
        }
    }

    /// Lets time pass. It fails as soon as an invariant is broken.
    pub fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        let end = self.now + duration;
        while let Some(next) = self.events.first_entry() {
            let (due, _) = *next.key();
            if due > end {
                break;
            }
            self.now = due;
            match next.remove() {
                Event::Host(id, event) => self.on_host_event(id, event)?,
                Event::Coordinator(event) => self.on_coordinator_event(event)?,
                Event::Client(event) => self.on_client_event(event),
                Event::Object(event) => self.on_object_event(event),
            }
        }
        self.now = end;
        Ok(())
    }

    /// Lets time pass until `done` holds. If that takes too long, the failure says that it waited for `what`.
    pub fn run_until(&mut self, what: &str, mut done: impl FnMut(&mut World) -> bool) -> Result<(), Failure> {
        let deadline = self.now + PATIENCE;
        while !done(self) {
            if self.now >= deadline {
                return Err(Failure::Stuck(format!("waiting until {what}: {:?}", self.status().waiting)));
            }
            self.run_for(LOOK_EVERY)?;
        }
        Ok(())
    }

    /// Waits until the cluster has nothing left to do, as `ecadmin wait` does.
    pub fn settle(&mut self) -> Result<(), Failure> {
        self.run_for(TIME_TO_NOTICE)?;
        self.run_until("the cluster settles", |world| world.status().settled)
    }

    pub(crate) fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    /// Sends a message, which the network may lose or repeat. `event` makes the arrival of one copy. Returns whether
    /// any copy is on its way.
    pub(crate) fn transmit(&mut self, from: Party, to: Party, event: impl Fn() -> Event) -> bool {
        let delays = self.network.delays(from, to, &mut self.rng);
        for &delay in &delays {
            self.schedule(delay, event());
        }
        !delays.is_empty()
    }
}
