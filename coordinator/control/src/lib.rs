//! The coordinators' replicated [state], and every decision that their Raft leader makes, with no I/O.
//!
//! The map says what should be, and the nodes' heartbeats say what is. A [`Controller`] compares the two
//! and proposes one small change of the map at a time. [`Controller::plan`] is the place to start reading:
//! it lists the kinds of change by urgency, and each kind has a module. See `docs/architecture.md`.

mod detector;
mod garbage;
mod lending;
mod observations;
mod operations;
mod orders;
pub mod planners;
mod power_level;
mod power_phases;
mod preview;
mod progress;
mod recent_samples;
mod releases;
mod restarts;
mod scrub_sittings;
pub mod state;
mod status;
mod tallies;
mod unusable_disks;

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use detector::Detector;
use ebb_common::change::Action;
use ebb_common::{
    Change, ClusterMap, Node, NodeClass, NodeId, NodeState, Release, Report, Sample, SetStates, Tallies, Time, TooOld,
    Welcome,
};
use lending::LoanScheduler;
use observations::Observations;
use operations::Operations;
pub use orders::operations_of;
use planners::{Loads, balance, power};
pub use power_level::Calendar;
use power_level::LevelChooser;
use power_phases::PowerPhases;
pub use power_phases::{Hook, Scope, Switch};
use progress::ProgressRecorder;
pub use recent_samples::RecentSamples;
use releases::HeardReleases;
use scrub_sittings::ScrubSittings;
use tallies::LiveTallies;

use crate::state::State;

/// What the Raft leader has heard from the nodes, and the parts that decide from it.
///
/// A controller lasts for one term. It keeps nothing that the next leader cannot learn again from the
/// replicated state and a round of heartbeats.
pub struct Controller {
    observations: Observations,
    releases: HeardReleases,
    tallies: LiveTallies,
    recent_loads: RecentLoads,
    detector: Detector,
    phases: PowerPhases,
    level_chooser: LevelChooser,
    progress: ProgressRecorder,
    loans: LoanScheduler,
    scrubs: ScrubSittings,
    /// The recent samples of power and load, which the dashboard shows.
    pub recent_samples: RecentSamples,
}

/// The loads as they were last added up. With many partitions that is too slow to do for every plan.
struct RecentLoads {
    loads: Arc<Loads>,
    /// When they are next added up.
    stale_at: Time,
}

impl Controller {
    /// A controller for a term that begins at `now`.
    pub fn new(now: Time) -> Controller {
        Controller {
            observations: Observations::new(now),
            releases: HeardReleases::default(),
            tallies: LiveTallies::default(),
            recent_loads: RecentLoads { loads: Arc::default(), stale_at: now },
            detector: Detector::default(),
            phases: PowerPhases::default(),
            level_chooser: LevelChooser::default(),
            progress: ProgressRecorder::new(now),
            loans: LoanScheduler::default(),
            scrubs: ScrubSittings::default(),
            recent_samples: RecentSamples::new(now),
        }
    }

    /// Takes a data node's heartbeat. One from a release that is too old counts as silence, so that node serves nothing.
    pub fn observe(&mut self, state: &State, report: Report, now: Time) -> Result<(), TooOld> {
        if let Some(disk) = report.unusable_disk {
            self.observations.unusable_disks.record(disk, now);
            return Ok(());
        }

        let release = Release::reported(report.release.as_ref());
        let is_supported = release.supports(state.map.feature_level());
        self.releases.note_node(&state.map, report.node, release);
        is_supported?;

        if let Some(node) = state.map.node(report.node) {
            self.level_chooser.observe(node, &report, now);
            self.tallies.observe(state, &report);
            self.observations.record(report, now);
        } else if let Some(outsider) = report.outsider {
            self.observations.record_outsider(outsider, now);
        }
        Ok(())
    }

    /// The answer to a member's heartbeat that has just been observed. `state` must have every committed command.
    pub fn welcome(&self, state: &State, node: NodeId) -> Welcome {
        Welcome { epoch: state.map.epoch, was_put_back: self.tallies.get(state, node).is_put_back() }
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
        if let Some(change) = self.plan_membership(map, now) {
            return Some(change);
        }

        // This comes before power, so that a node's release is on record by the time it sleeps.
        if let Some(change) = first_accepted(map, self.releases.plan(map)) {
            return Some(change);
        }

        let loads = self.recent_loads(map, now);
        let moves = balance::plan(map, &loads);

        let tally_of = |id| self.tallies.get(state, id);
        self.scrubs.plan(map, tally_of, &self.observations, calendar.unix_seconds, now);

        // Power comes before progress, of which a long catch-up has more to record at every turn.
        let wanted = self.wanted(map, &moves, now);
        if let Some(change) = first_accepted(map, self.phases.plan(map, &wanted, &self.observations, now)) {
            return Some(change);
        }
        if let Some(change) = self.level_chooser.plan(state, &self.observations, calendar, now) {
            return Some(change);
        }
        if let Some(change) = first_accepted(map, self.progress.plan(map, &self.observations, now)) {
            return Some(change);
        }
        if let Some(change) = first_accepted(map, self.operations(map, &loads, now).changes(&moves)) {
            return Some(change);
        }
        first_accepted(map, self.loans.plan(map, &loads, &self.phases, now))
    }

    /// The sizes and the load in the members' latest reports.
    pub fn loads(&self, map: &ClusterMap) -> Loads {
        Loads::new(map, map.members().filter_map(|node| self.observations.report(node.id)))
    }

    /// The power hooks to run now. Each must be followed by one call of [`Self::hook_finished`].
    pub fn start_hooks(&mut self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        self.phases.start_hooks(map, now)
    }

    /// Records how a hook ended. Without an `outcome` it was called off, and so is due again.
    pub fn hook_finished(&mut self, hook: &Hook, outcome: Option<Result<(), String>>, now: Time) {
        self.phases.hook_finished(hook, outcome, now);
    }

    /// The nodes' running totals that are worth a Raft entry now.
    pub fn tallies_to_save(&mut self, state: &State, now: Time) -> Option<Tallies> {
        self.tallies.due_to_save(state, now)
    }

    /// Samples the power and the load, if that is due. About once a minute it returns a sample to be saved.
    pub fn sample(&mut self, map: &ClusterMap, now: Time, unix_seconds: i64) -> Option<Sample> {
        let requests_per_second = || {
            let counted = map.members_on().filter(|node| node.class != NodeClass::Fast);
            let reports = counted.filter_map(|node| self.observations.recent_report(node.id, now));
            reports.flat_map(|report| &report.usage).map(|usage| usage.hits).sum()
        };
        self.recent_samples.sample(map, requests_per_second, now, unix_seconds)
    }

    /// The most urgent change for a node that has restarted, failed, come back or left.
    fn plan_membership(&mut self, map: &ClusterMap, now: Time) -> Option<Change> {
        // The detector runs at every plan, since it times the broken links.
        let failures_and_returns = self.detector.plan(map, &self.observations, now);

        first_accepted(map, restarts::new_address(map, &self.observations))
            .or_else(|| first_accepted(map, restarts::replacement_after_damage(map, &self.observations, now)))
            .or_else(|| first_accepted(map, failures_and_returns))
            .or_else(|| first_accepted(map, restarts::new_generations(map, &self.observations)))
            .or_else(|| first_accepted(map, operations::finished_decommissions(map)))
    }

    fn recent_loads(&mut self, map: &ClusterMap, now: Time) -> Arc<Loads> {
        if now >= self.recent_loads.stale_at {
            self.recent_loads = RecentLoads { loads: Arc::new(self.loads(map)), stale_at: now + map.usage_interval() };
        }
        self.recent_loads.loads.clone()
    }

    fn operations<'a>(&'a self, map: &'a ClusterMap, loads: &'a Loads, now: Time) -> Operations<'a> {
        Operations { map, loads, phases: &self.phases, now }
    }

    /// The nodes that should be on.
    fn wanted(&self, map: &ClusterMap, moves: &balance::Plan, now: Time) -> BTreeSet<NodeId> {
        let report = |node: &Node| self.observations.report(node.id);
        let mut wanted = power::wanted(map, moves);

        let is_handing_over = |node: &&Node| report(node).is_some_and(|report| report.hand_over.is_some());
        let handing_over = map.nodes_on().filter(is_handing_over).map(|node| node.id).collect();
        wanted.extend(power::successors(map, &handing_over));

        // A node that is healing says which copies it has yet to ask for its lost values.
        for healing in map.members_on().filter_map(|node| report(node)?.healing.as_ref()) {
            wanted.extend(&healing.needed);
        }

        wanted.extend(self.loans.out_of_wake_ups(map, now));
        wanted.extend(self.scrubs.wanted());

        // Asleep, a full extension node could not say that it is full, and would be woken for the next loan.
        for node in &map.extra_nodes {
            if node.is_on() && report(node).is_some_and(|report| report.room.full) {
                wanted.insert(node.id);
            }
        }
        power::with_whole_ranks(map, wanted)
    }
}

/// The first of the changes that the map would accept.
fn first_accepted(map: &ClusterMap, changes: impl IntoIterator<Item = Change>) -> Option<Change> {
    changes.into_iter().find(|change| map.apply(change).is_ok())
}

/// The change that puts the members for which `is_chosen` holds into `state`, if there are any.
fn set_states(map: &ClusterMap, state: NodeState, why: &str, is_chosen: impl Fn(&Node) -> bool) -> Option<Change> {
    let nodes: Vec<NodeId> = map.members().filter(|node| is_chosen(node)).map(|node| node.id).collect();
    if nodes.is_empty() {
        return None;
    }
    let reason = format!("{why}: {}", map.names(&nodes));
    Some(map.change(reason, Action::SetStates(SetStates { nodes, state })))
}
