//! The simulated cluster and its queue of events.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{ClusterMap, Layout, Node, NodeId, Partition, Time};
use rand::SeedableRng;
use rand::rngs::SmallRng;

use crate::clients::{ClientEvent, Clients};
use crate::coordinator::{Coordinator, CoordinatorEvent};
use crate::host::{Host, HostEvent};
use crate::network::{Network, Party};
use crate::oracle::{Failure, Oracle};

/// How long anything may take that a test waits for, in simulated time.
const PATIENCE: Duration = Duration::from_secs(60);
/// How often `run_until` checks its condition.
const LOOK_EVERY: Duration = Duration::from_millis(10);

/// The cluster that a run starts with.
pub struct Setup {
    /// Decides everything that is random in the world.
    pub seed: u64,
    /// How many data nodes form the cluster.
    pub nodes: u64,
    /// Further nodes that run, empty, until they are bootstrapped.
    pub spares: u64,
    pub replicas: u32,
    pub layout: Layout,
    /// The cluster's settings, each as `NAME=VALUE`.
    pub settings: Vec<String>,
}

/// Something that is scheduled to happen, sorted by the party that it happens to.
pub(crate) enum Event {
    Host(NodeId, HostEvent),
    Coordinator(CoordinatorEvent),
    Client(ClientEvent),
}

/// A whole simulated cluster with its clients. Time passes only in `run_for` and the methods that call it.
pub struct World {
    /// The true time, from which each machine's own clock drifts.
    pub now: Time,
    pub network: Network,
    /// Sees everything that happens, and checks the invariants.
    pub oracle: Oracle,
    pub(crate) rng: SmallRng,
    /// The data nodes' machines in the order of their ids, which count from 1.
    pub(crate) hosts: Vec<Host>,
    pub(crate) coordinator: Coordinator,
    pub(crate) clients: Clients,
    /// The events to come, ordered by time and then by the order of scheduling.
    events: BTreeMap<(Time, u64), Event>,
    /// How many events have been scheduled so far.
    pub(crate) scheduled: u64,
}

/// The entry with which the node `id` joins the map.
pub fn identity(id: NodeId) -> Node {
    Node { id, name: format!("node-{}", id.0), address: id.to_string(), capacity: 1 << 30, ..Node::default() }
}

impl World {
    /// A formed cluster with every node booted.
    pub fn new(setup: &Setup) -> Result<World, Failure> {
        let nodes = (1..=setup.nodes).map(NodeId).map(identity).collect();
        let map = ClusterMap::form(nodes, setup.replicas, setup.layout, &setup.settings)?;
        let mut world = World {
            now: Time::default(),
            network: Network::default(),
            oracle: Oracle::default(),
            rng: SmallRng::seed_from_u64(setup.seed),
            hosts: (1..=setup.nodes + setup.spares).map(|_| Host::default()).collect(),
            coordinator: Coordinator::new(map)?,
            clients: Clients::default(),
            events: BTreeMap::new(),
            scheduled: 0,
        };
        for id in world.node_ids() {
            world.boot(id);
        }
        world.schedule(Duration::ZERO, Event::Coordinator(CoordinatorEvent::Tick));
        Ok(world)
    }

    pub fn node_ids(&self) -> impl DoubleEndedIterator<Item = NodeId> + use<> {
        (1..=self.hosts.len() as u64).map(NodeId)
    }

    pub fn map(&self) -> &ClusterMap {
        &self.coordinator.state.map
    }

    /// The first partition, which in a scripted test is the only one.
    pub fn partition(&self) -> &Partition {
        &self.map().partitions[0]
    }

    /// Cuts the nodes of `island` off from the other nodes and the coordinators.
    pub fn isolate(&mut self, island: &[NodeId]) {
        let mainland = self.node_ids().filter(|id| !island.contains(id)).map(Party::Node).chain([Party::Coordinators]);
        for other in mainland {
            for &id in island {
                self.network.cut(Party::Node(id), other);
            }
        }
    }

    /// Handles the events of the next `duration`. Fails as soon as an invariant is broken.
    pub fn run_for(&mut self, duration: Duration) -> Result<(), Failure> {
        let end = self.now + duration;
        while let Some(next) = self.events.first_entry().filter(|next| next.key().0 <= end) {
            self.now = next.key().0;
            match next.remove() {
                Event::Host(id, event) => self.on_host_event(id, event)?,
                Event::Coordinator(event) => self.on_coordinator_event(event)?,
                Event::Client(event) => self.on_client_event(event),
            }
        }
        self.now = end;
        Ok(())
    }

    /// Runs until `done` holds. Fails after `PATIENCE`, with `what` in the message.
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

    /// Runs until the cluster has settled, as `ecadmin wait` does.
    pub fn settle(&mut self) -> Result<(), Failure> {
        self.run_for(Duration::from_millis(600))?;
        self.run_until("the cluster settles", |world| world.status().settled)
    }

    pub(crate) fn schedule(&mut self, delay: Duration, event: Event) {
        self.scheduled += 1;
        self.events.insert((self.now + delay, self.scheduled), event);
    }

    /// Sends an event over the network, which may lose or duplicate it. Returns whether any copy is on its way.
    pub(crate) fn transmit(&mut self, from: Party, to: Party, event: impl Fn() -> Event) -> bool {
        let delays = self.network.delays(from, to, &mut self.rng);
        for &delay in delays.iter() {
            self.schedule(delay, event());
        }
        !delays.is_empty()
    }
}
