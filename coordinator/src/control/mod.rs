//! How the Raft leader decides, with no I/O. The map is intent, and nodes' reports are observation.
//!
//! A [`Controller`] lasts for one term. It keeps nothing that the next leader cannot learn again
//! from the replicated state and a round of heartbeats.

mod detector;
mod observations;
mod operations;
mod orders;
pub mod planners;
mod status;
mod switches;
mod tallies;

use detector::Detector;
use ebb_common::change::Action;
use ebb_common::{
    Change, ClusterMap, Node, NodeId, NodeState, RecordProgress, Renew, Report, SetAddress, SetStates, Tallies, Time,
};
use observations::Observations;
use operations::departures;
pub use orders::operations_of;
use planners::{Loads, balance, power};
use switches::Switches;
pub use switches::{Hook, Switch};
use tallies::LiveTallies;

use crate::state::State;

pub struct Controller {
    observations: Observations,
    detector: Detector,
    switches: Switches,
    tallies: LiveTallies,
}

impl Controller {
    pub fn new(now: Time) -> Controller {
        Controller {
            observations: Observations::new(now),
            detector: Detector::default(),
            switches: Switches::default(),
            tallies: LiveTallies::default(),
        }
    }

    pub fn observe(&mut self, state: &State, report: Report, now: Time) {
        if state.map.node(report.node).is_some() {
            self.tallies.observe(state, &report);
            self.observations.record(report, now);
        } else if let Some(member) = state.map.nodes.iter().find(|node| node.address == report.address) {
            self.observations.record_stranger(member.id, now);
        }
    }

    /// The most urgent change that the map would accept. Call it again after each, until there is none.
    pub fn plan(&mut self, map: &ClusterMap, now: Time) -> Option<Change> {
        let failures = self.detector.plan(map, &self.observations, now);
        let valid = |change: &Change| map.apply(change).is_ok();
        if let Some(change) =
            self.moved(map).into_iter().chain(failures).chain(self.renewals(map)).chain(departures(map)).find(valid)
        {
            return Some(change);
        }
        let loads = self.loads(map);
        let plan = balance::plan(map, &loads);
        let power = self.switches.plan(map, &power::wanted(map, &plan), &self.observations, now);
        // Power comes before progress, of which a long catch-up has more to record at every turn.
        let change = power.into_iter().chain(self.progress(map)).find(valid);
        change.or_else(|| self.operation_changes(map, &loads, &plan, now).into_iter().find(valid))
    }

    pub fn loads(&self, map: &ClusterMap) -> Loads {
        Loads::new(map, map.nodes.iter().filter_map(|node| self.observations.report(node.id)))
    }

    /// The power hooks to run now. Each must be followed by one call of [`Self::hook_finished`].
    pub fn start_hooks(&mut self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        self.switches.start_hooks(map, now)
    }

    pub fn hook_finished(&mut self, hook: &Hook, outcome: Result<(), String>, now: Time) {
        self.switches.hook_finished(hook, outcome, now);
    }

    /// The running totals that are worth a Raft entry now.
    pub fn tallies_to_save(&mut self, state: &State, now: Time) -> Option<Tallies> {
        self.tallies.due(state, now)
    }

    fn moved(&self, map: &ClusterMap) -> Option<Change> {
        map.nodes.iter().find_map(|node| {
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

    fn progress(&self, map: &ClusterMap) -> Option<Change> {
        let mut partitions = Vec::new();
        for report in map.nodes.iter().filter_map(|node| self.observations.report(node.id)) {
            let news = report.progress.iter().filter(|progress| {
                let partition = map.partition(progress.range);
                partition.is_some_and(|it| it.generation == progress.generation && it.learns_from(&progress.current))
            });
            partitions.extend(news.cloned());
        }
        let reason = format!("{} partitions started or caught up", partitions.len());
        (!partitions.is_empty()).then(|| map.change(reason, Action::RecordProgress(RecordProgress { partitions })))
    }
}

/// Moves the nodes that `chosen` picks into `state`, if there are any.
fn set_states(map: &ClusterMap, state: NodeState, why: &str, chosen: impl Fn(&Node) -> bool) -> Option<Change> {
    let nodes: Vec<NodeId> = map.nodes.iter().filter(|node| chosen(node)).map(|node| node.id).collect();
    (!nodes.is_empty()).then(|| {
        map.change(format!("{why}: {}", map.names(&nodes)), Action::SetStates(SetStates { nodes, state: state.into() }))
    })
}
