//! How the Raft leader decides, with no I/O. The map is intent, and nodes' reports are observation.
//!
//! A [`Controller`] lasts for one term. It keeps nothing that the next leader cannot learn again
//! from the replicated state and a round of heartbeats.

mod chronicle;
mod detector;
mod lending;
mod observations;
mod operations;
mod orders;
pub mod planners;
mod releases;
pub mod state;
mod status;
mod steering;
mod switches;
mod tallies;
mod warnings;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

pub use chronicle::Chronicle;
use detector::Detector;
use ebb_common::change::Action;
use ebb_common::limits::HEARTBEAT;
use ebb_common::{
    Change, ClusterMap, Node, NodeClass, NodeId, NodeState, RecordProgress, Release, Renew, Report, Sample, SetAddress,
    SetStates, Tallies, Time, TooOld,
};
use lending::Lender;
use observations::Observations;
use operations::departures;
pub use orders::operations_of;
use planners::{Loads, balance, power};
use releases::HeardReleases;
pub use steering::Calendar;
use steering::Steering;
use switches::Switches;
pub use switches::{Hook, Switch};
use tallies::LiveTallies;

use crate::state::State;

pub struct Controller {
    observations: Observations,
    releases: HeardReleases,
    detector: Detector,
    switches: Switches,
    tallies: LiveTallies,
    steering: Steering,
    lender: Lender,
    /// As last added up, and when that is next due.
    loads: (Arc<Loads>, Time),
    next_progress: Time,
    pub chronicle: Chronicle,
}

impl Controller {
    pub fn new(now: Time) -> Controller {
        Controller {
            observations: Observations::new(now),
            releases: HeardReleases::default(),
            detector: Detector::default(),
            switches: Switches::default(),
            tallies: LiveTallies::default(),
            steering: Steering::default(),
            lender: Lender::default(),
            loads: (Arc::default(), now),
            next_progress: now,
            chronicle: Chronicle::new(now),
        }
    }

    /// Takes a data node's heartbeat. One from a release that is too old counts as silence, so that node serves nothing.
    pub fn observe(&mut self, state: &State, report: Report, now: Time) -> Result<(), TooOld> {
        let release = Release::reported(report.release.as_ref());
        let is_supported = release.supports(state.map.feature_level());
        self.releases.note_node(&state.map, report.node, release);
        is_supported?;

        if let Some(node) = state.map.node(report.node) {
            self.steering.count(node, &report, now);
            self.tallies.observe(state, &report);
            self.observations.record(report, now);
        } else if let Some(outsider) = report.outsider {
            self.observations.record_outsider(outsider, now);
        }
        Ok(())
    }

    /// Takes the releases of the coordinators that answer, by their addresses.
    pub fn observe_coordinators(&mut self, releases: BTreeMap<String, Release>) {
        self.releases.set_coordinators(releases);
    }

    /// The version that the coordinator at this address last reported, as `status` shows it.
    pub fn version_of_coordinator(&self, map: &ClusterMap, address: &str) -> String {
        status::version(self.releases.of_coordinator(map, address))
    }

    /// Whether this leader knows of a release that the map is about to record.
    pub fn has_releases_to_record(&self, map: &ClusterMap) -> bool {
        self.releases.plan(map).is_some()
    }

    /// The most urgent change that the map would accept. Call it again after each, until there is none.
    pub fn plan(&mut self, state: &State, calendar: Calendar, now: Time) -> Option<Change> {
        let map = &*state.map;
        let failures = self.detector.plan(map, &self.observations, now);
        let valid = |change: &Change| map.apply(change).is_ok();
        let urgent = self.moved(map).into_iter().chain(self.heir(map, now)).chain(failures);
        if let Some(change) = urgent.chain(self.renewals(map)).chain(departures(map)).find(valid) {
            return Some(change);
        }
        // This comes before power, so that a node's release is on record by the time it sleeps.
        if let Some(change) = self.releases.plan(map).filter(valid) {
            return Some(change);
        }
        if now >= self.loads.1 {
            self.loads = (Arc::new(self.loads(map)), now + map.usage_interval());
        }
        let loads = self.loads.0.clone();
        let plan = balance::plan(map, &loads);
        let power = self.switches.plan(map, &self.wanted(map, &plan, now), &self.observations, now);
        // Power comes before progress, of which a long catch-up has more to record at every turn.
        (power.into_iter().find(valid))
            .or_else(|| self.steering.plan(state, &self.observations, calendar, now))
            .or_else(|| self.progress(map, now).filter(valid))
            .or_else(|| self.operation_changes(map, &loads, &plan, now).into_iter().find(valid))
            .or_else(|| self.lender.plan(map, &loads, &self.switches, now).filter(valid))
    }

    pub fn loads(&self, map: &ClusterMap) -> Loads {
        Loads::new(map, map.members().filter_map(|node| self.observations.report(node.id)))
    }

    /// The power hooks to run now. Each must be followed by one call of [`Self::hook_finished`].
    pub fn start_hooks(&mut self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        self.switches.start_hooks(map, now)
    }

    /// With no outcome, the hook was called off and is due again.
    pub fn hook_finished(&mut self, hook: &Hook, outcome: Option<Result<(), String>>, now: Time) {
        self.switches.hook_finished(hook, outcome, now);
    }

    /// The running totals that are worth a Raft entry now.
    pub fn tallies_to_save(&mut self, state: &State, now: Time) -> Option<Tallies> {
        self.tallies.due(state, now)
    }

    /// Adds the time since the last call to the chronicle. Returns a sample that is due to be saved.
    pub fn sample(&mut self, map: &ClusterMap, now: Time, unix_seconds: i64) -> Option<Sample> {
        let serving = map.members_on().filter(|node| node.class != NodeClass::Fast);
        let reports = serving.filter_map(|node| self.observations.recent_report(node.id, now));
        self.chronicle.note(map, || reports.flat_map(|it| &it.usage).map(|usage| usage.hits).sum(), now, unix_seconds)
    }

    /// The nodes that should be on.
    fn wanted(&self, map: &ClusterMap, plan: &balance::Plan, now: Time) -> BTreeSet<NodeId> {
        let is_stopping = |&id: &NodeId| self.observations.report(id).is_some_and(|report| report.hand_over.is_some());
        let stopping = map.nodes_on().map(|node| node.id).filter(is_stopping).collect();
        let needed = power::wanted(map, plan).into_iter().chain(power::successors(map, &stopping));
        // Asleep, a full extension node could not say so, and would be woken for the next loan.
        let is_full =
            |&id: &NodeId| map.is_on(id) && self.observations.report(id).is_some_and(|report| report.room.full);
        let full = map.extra_nodes.iter().map(|node| node.id).filter(is_full);
        needed.chain(self.lender.spent(map, now)).chain(full).collect()
    }

    /// A node that has given up a damaged store takes the place of the identity that went with it.
    fn heir(&self, map: &ClusterMap, now: Time) -> Option<Change> {
        self.observations.outsiders(map, now).find_map(|outsider| {
            let former =
                outsider.predecessors.iter().filter(|&&id| !map.is_leaving(id)).find_map(|&id| map.node(id))?;
            let heir = Node { name: former.name.clone(), ..outsider.node.clone() };
            Some(map.change(format!("{} starts anew after damage to its store", heir.name), Action::Replace(heir)))
        })
    }

    fn moved(&self, map: &ClusterMap) -> Option<Change> {
        map.members().find_map(|node| {
            let address = &self.observations.report(node.id)?.address;
            (*address != node.address).then(|| {
                let moved = SetAddress { node: node.id, address: address.clone() };
                map.change(format!("{} moved to {address}", node.name), Action::SetAddress(moved))
            })
        })
    }

    fn renewals(&self, map: &ClusterMap) -> Option<Change> {
        map.nodes_on().find_map(|node| {
            let renew = Renew { leader: node.id, through: self.observations.report(node.id)?.renew_through? };
            let due = map.partitions.iter().any(|it| it.leader == renew.leader && it.generation <= renew.through);
            due.then(|| map.change(format!("{} restarted", node.name), Action::Renew(renew)))
        })
    }

    /// Every node syncs every new map, so a long catch-up is recorded in few steps. An operation waits for each.
    fn progress(&mut self, map: &ClusterMap, now: Time) -> Option<Change> {
        let is_catching_up = || map.partitions.iter().any(|partition| partition.catching_up().next().is_some());
        if now < self.next_progress && map.operations.is_empty() && is_catching_up() {
            return None;
        }
        let mut partitions = Vec::new();
        for report in map.nodes.iter().filter_map(|node| self.observations.report(node.id)) {
            let news = report.progress.iter().filter(|progress| {
                let partition = map.partition(progress.range);
                partition.is_some_and(|it| it.generation == progress.generation && it.learns_from(&progress.current))
            });
            partitions.extend(news.cloned());
        }
        if partitions.is_empty() {
            return None;
        }
        self.next_progress = now + HEARTBEAT;
        let reason = format!("{} partitions started or caught up", partitions.len());
        Some(map.change(reason, Action::RecordProgress(RecordProgress { partitions })))
    }
}

/// Moves the nodes that `chosen` picks into `state`, if there are any.
fn set_states(map: &ClusterMap, state: NodeState, why: &str, chosen: impl Fn(&Node) -> bool) -> Option<Change> {
    let nodes: Vec<NodeId> = map.members().filter(|node| chosen(node)).map(|node| node.id).collect();
    (!nodes.is_empty())
        .then(|| map.change(format!("{why}: {}", map.names(&nodes)), Action::SetStates(SetStates { nodes, state })))
}
