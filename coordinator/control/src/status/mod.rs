//! Builds the answer to `ecadmin status`: whether the data is safe, and what anything is waiting for.
//!
//! Each submodule sorts one part of the cluster into enums, and has the words for them. Nothing here changes
//! the controller. See `docs/monitoring.md`.

mod advice;
mod healing;
mod health;
mod nodes;
mod operations;
mod partitions;
mod warnings;

use std::collections::BTreeSet;

use ebb_common::{ClusterMap, Loan, LoanStage, Node, NodeId, NodeState, PowerMode, Release, Report, Time};
use ebb_messages::v1::Status;
use operations::OperationProgress;
use partitions::HeldUpPartitions;

use crate::Controller;
use crate::planners::{Loads, balance, power, sharding};
use crate::state::State;

/// The cluster as the leader sees it at one moment. Every part of a status is worked out from this.
struct View<'a> {
    controller: &'a Controller,
    state: &'a State,
    map: &'a ClusterMap,
    now: Time,
    loads: Loads,
    /// The ranked nodes that are on and have reported recently.
    answering: BTreeSet<NodeId>,
    /// The nodes that the power level keeps on.
    in_level: BTreeSet<NodeId>,
    /// The node that is wanted on for its scrub, and the others of its rank.
    wanted_for_scrub: BTreeSet<NodeId>,
}

impl Controller {
    /// Whether every node that is on has been heard from since `since`, and has shipped its dirty keys.
    pub fn has_heard_all(&self, map: &ClusterMap, since: Time) -> bool {
        map.members_on().all(|node| {
            let report = self.observations.report_since(node.id, since);
            report.is_some_and(|report| !report.shipping)
        })
    }

    /// The cluster's status, but for the list of coordinators, which the caller fills in.
    pub fn status(&self, state: &State, now: Time) -> Status {
        let map = &*state.map;
        let view = View::new(self, state, now);
        let plan = balance::plan_all_phases(map, &view.loads);

        let held_up = HeldUpPartitions::find(map, &view.answering);
        let lost_keys = view.lost_keys();
        let health = view.health(held_up.unavailable(), lost_keys.count);
        let operations: Vec<OperationProgress> =
            map.operations.iter().map(|operation| OperationProgress::of(map, &plan, operation)).collect();
        let notes = view.node_notes(&self.wanted(map, &plan, now));

        let mut waiting = held_up.lines(map);
        waiting.extend(operations.iter().map(|operation| operation.line(map)));
        waiting.extend(view.lines_for_other_work());
        waiting.extend(view.lines_for_healing());
        waiting.extend(nodes::lines_for_pending_steps(map, &notes));

        let nodes = view.node_statuses(&notes);
        Status {
            epoch: map.epoch.0,
            health: health.word().to_owned(),
            summary: health.summary(map),
            settled: waiting.is_empty() && view.all_have_the_map(),
            waiting,
            advice: view.advice(),
            feature_level: map.feature_level().0,
            power_mode: map.power_mode().word().to_owned(),
            power_reason: view.power_reason(),
            loans: active_loans(map).count() as u32,
            power_level: map.power_level,
            power_floor: map.power_floor(),
            ranks: map.shape().nodes,
            ranks_on: map.ranks_of(map.nodes_on()).len() as u32,
            power_reached: map.nodes.iter().all(|node| view.is_as_the_level_asks(node)),
            partitions: map.partitions.len() as u32,
            unavailable_partitions: held_up.unavailable() as u32,
            catching_up: map.partitions.iter().map(|partition| partition.catching_up().count() as u32).sum(),
            dirty_entries: state.dirty.entries() as u64,
            live_bytes: nodes.iter().map(|node| node.bytes).fold(0, u64::saturating_add),
            reclaimable_bytes: nodes.iter().map(|node| node.reclaimable_bytes).fold(0, u64::saturating_add),
            copied_bytes: self.tallies.sum_of(state, |counts| counts.copied_bytes),
            healed_values: self.tallies.sum_of(state, |counts| counts.healed_values.unwrap_or(0)),
            healing_rewrites: self.tallies.sum_of(state, |counts| counts.rewritten_families.unwrap_or(0)),
            healing_nodes: view.nodes_healing() as u32,
            nodes_on: map.nodes_on().count() as u32,
            nodes_on_for_scrub: map.nodes_on().filter(|node| view.is_on_for_scrub(node)).count() as u32,
            layout: map.layout.word().to_owned(),
            operations: operations.iter().map(|operation| operation.status(map, &view.loads)).collect(),
            nodes,
            coordinators: Vec::new(),
            warnings: lost_keys.warning().into_iter().chain(view.warnings()).collect(),
            lost_key_count: lost_keys.count,
            lost_keys: lost_keys.named,
            uncollected_bytes: self.uncollected_bytes(map, now),
        }
    }
}

impl<'a> View<'a> {
    fn new(controller: &'a Controller, state: &'a State, now: Time) -> View<'a> {
        let map = &*state.map;
        let has_reported = |id: &NodeId| controller.observations.recent_report(*id, now).is_some();
        View {
            controller,
            state,
            map,
            now,
            loads: controller.loads(map),
            answering: map.nodes_on().map(|node| node.id).filter(has_reported).collect(),
            wanted_for_scrub: power::with_whole_ranks(map, BTreeSet::from_iter(controller.scrubs.wanted())),
            in_level: map.nodes_for_level(map.power_level).map(|node| node.id).collect(),
        }
    }

    fn recent_report(&self, node: &Node) -> Option<&'a Report> {
        self.controller.observations.recent_report(node.id, self.now)
    }

    /// Whether every node that is on has reported the current epoch.
    fn all_have_the_map(&self) -> bool {
        let has_the_map = |node| self.recent_report(node).is_some_and(|report| report.epoch == self.map.epoch);
        self.map.members_on().all(has_the_map)
    }

    /// Whether a ranked node has arrived in the state that the power level gives it.
    fn is_as_the_level_asks(&self, node: &Node) -> bool {
        let is_in_level = self.in_level.contains(&node.id);
        match node.state {
            NodeState::On => (is_in_level || self.is_on_for_scrub(node)) && self.answering.contains(&node.id),
            NodeState::Off | NodeState::Down | NodeState::Unwoken | NodeState::Lost => !is_in_level,
            NodeState::Stopping | NodeState::Starting => false,
        }
    }

    /// Whether a node that is on is above the power level, and wanted for a scrub.
    fn is_on_for_scrub(&self, node: &Node) -> bool {
        !self.in_level.contains(&node.id) && self.wanted_for_scrub.contains(&node.id)
    }

    fn power_reason(&self) -> String {
        match self.controller.level_chooser.reason() {
            // The mode may have become manual since the last plan.
            Some(reason) if self.map.power_mode() != PowerMode::Manual => reason.to_string(),
            _ => String::new(),
        }
    }

    /// The lines of `waiting` for loans that are being filled, and for changes that the leader is about to make.
    fn lines_for_other_work(&self) -> Vec<String> {
        let map = self.map;
        let mut lines = Vec::new();

        let filling = active_loans(map).filter(|loan| loan.stage == LoanStage::Filling);
        let borrowers: Vec<NodeId> = filling.map(|loan| loan.borrower).collect();
        if !borrowers.is_empty() {
            lines.push(format!("{} being lent to {}", partition_count(borrowers.len()), map.names(&borrowers)));
        }

        if let Some(change) = self.controller.operations(map, &self.loads, self.now).due_to_start() {
            lines.push(change.reason);
        }
        if let Some(change) = self.controller.releases.plan(map) {
            lines.push(change.reason);
        }

        let reshard = sharding::plan(map, &self.loads);
        let due_to_reshard = reshard.splits.len() + 2 * reshard.merges.len();
        if due_to_reshard > 0 {
            lines.push(format!("{} due to split or merge", partition_count(due_to_reshard)));
        }
        lines
    }
}

/// A server's release as `status` shows it.
pub(crate) fn version(release: Option<&Release>) -> String {
    match release {
        Some(release) => release.version.clone(),
        None => "unknown".to_owned(),
    }
}

/// The loans that serve or are being filled.
fn active_loans(map: &ClusterMap) -> impl Iterator<Item = &Loan> {
    map.partitions.iter().flat_map(|partition| &partition.loans).filter(|loan| !loan.is_parked())
}

/// Returns "1 partition", "2 partitions" and so on.
fn partition_count(count: usize) -> String {
    if count == 1 { "1 partition".to_owned() } else { format!("{count} partitions") }
}
