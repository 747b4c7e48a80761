//! Builds each node's row of the status, with a note on what is under way for it or wrong with it.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use ebb_common::{ClusterMap, Epoch, Node, NodeClass, NodeId, NodeState, OperationKind, Report};
use ebb_messages::v1::NodeStatus;

use super::{View, version};
use crate::tallies::total;

/// The rank that is shown for a fast node or an extension node.
const NO_RANK: u32 = 0;

/// What there is to say about a node beyond its state.
pub(super) enum Note<'a> {
    /// Something is under way or due for the node, so the cluster has not settled.
    Pending(Step<'a>),
    /// The node is ranked above the power level, but is needed all the same.
    KeptOn,
    /// The node would sleep, but its scrub cannot wait.
    OnForScrub,
    /// The node's loss has been accepted.
    Lost,
    /// The node is down although it runs, because it cannot reach some other node.
    CutOff,
    /// The node is down, and this is why.
    StaysDown(Obstacle<'a>),
}

/// What is under way or due for a node.
pub(super) enum Step<'a> {
    Blocked(Obstacle<'a>),
    SwitchingOff,
    Waking,
    /// The node is on and silent, so it will soon be heard again or be marked down.
    NotAnswering,
    HandingOver,
    DueToSleep,
    /// The partitions that the node had a part in before its restart have yet to get new generations.
    Restarting,
    DeletingLeftovers,
    ComingBack,
}

/// Why a node does not come on, or does not go off.
pub(super) enum Obstacle<'a> {
    /// A node that has never been a member reports from its address.
    Wiped,
    /// Its power hook has failed with this message.
    HookFailed(&'a str),
    /// It says that it cannot use its disk, for this reason.
    UnusableDisk(&'a str),
}

impl<'a> View<'a> {
    /// The note of each member that has one. `wanted` names the nodes that should be on.
    pub(super) fn node_notes(&self, wanted: &BTreeSet<NodeId>) -> BTreeMap<NodeId, Note<'a>> {
        self.map.members().filter_map(|node| Some((node.id, self.note(node, wanted)?))).collect()
    }

    fn note(&self, node: &Node, wanted: &BTreeSet<NodeId>) -> Option<Note<'a>> {
        if let Some(step) = self.pending_step(node, wanted) {
            return Some(Note::Pending(step));
        }
        match node.state {
            NodeState::On if self.is_on_for_scrub(node) => Some(Note::OnForScrub),
            NodeState::On if node.class == NodeClass::Ranked && !self.in_level.contains(&node.id) => Some(Note::KeptOn),
            NodeState::Lost => Some(Note::Lost),
            NodeState::Down | NodeState::Unwoken if self.recent_report(node).is_some() => Some(Note::CutOff),
            NodeState::Down | NodeState::Unwoken => self.obstacle(node).map(Note::StaysDown),
            _ => None,
        }
    }

    fn pending_step(&self, node: &Node, wanted: &BTreeSet<NodeId>) -> Option<Step<'a>> {
        // The cluster goes on without a node that is down, so nothing waits for its obstacle to clear.
        if !node.state.is_down()
            && let Some(obstacle) = self.obstacle(node)
        {
            return Some(Step::Blocked(obstacle));
        }

        let is_wanted = wanted.contains(&node.id);
        match (node.state, self.recent_report(node)) {
            (NodeState::Stopping, _) => Some(Step::SwitchingOff),
            (NodeState::Starting, _) => Some(Step::Waking),
            (NodeState::Off, _) if is_wanted => Some(Step::Waking),
            (NodeState::On, None) => Some(Step::NotAnswering),
            (NodeState::On, Some(report)) if report.hand_over.is_some() => Some(Step::HandingOver),
            (NodeState::On, _) if !is_wanted => Some(Step::DueToSleep),
            (NodeState::On, Some(report)) if is_restarting(report) => Some(Step::Restarting),
            (NodeState::On, Some(report)) if report.sweeping => Some(Step::DeletingLeftovers),
            (NodeState::Down | NodeState::Unwoken, Some(report)) => {
                // A node with an older map may not have tried the right peers yet.
                let may_reach_all = report.reaches_all || report.epoch < self.map.epoch;
                may_reach_all.then_some(Step::ComingBack)
            }
            _ => None,
        }
    }

    fn obstacle(&self, node: &Node) -> Option<Obstacle<'a>> {
        let mut outsiders = self.controller.observations.outsiders(self.map, self.now).map(|outsider| &outsider.node);
        if outsiders.any(|outsider| outsider.address == node.address && outsider.since == Epoch::ZERO) {
            return Some(Obstacle::Wiped);
        }
        // A sleeping node's disk may well be out of use.
        if let Some(cause) = self.controller.observations.disk_trouble(node, self.now)
            && !node.state.is_asleep()
        {
            return Some(Obstacle::UnusableDisk(cause));
        }
        // A node that is off has ended its phase, whatever comes of a second spin-down.
        self.controller.phases.hook_failure(node).filter(|_| node.state != NodeState::Off).map(Obstacle::HookFailed)
    }

    /// The rows of the ranked nodes, and then those of the extra ones.
    pub(super) fn node_statuses(&self, notes: &BTreeMap<NodeId, Note>) -> Vec<NodeStatus> {
        let map = self.map;
        let controller = self.controller;
        let partitions_held = partitions_held(map);
        let ranked = (1..).zip(map.ranks()).flat_map(|(rank, nodes)| nodes.into_iter().map(move |node| (rank, node)));
        let extra = map.extra_nodes.iter().map(|node| (NO_RANK, node));

        let mut rows = Vec::new();
        for (rank, node) in ranked.chain(extra) {
            let tally = controller.tallies.get(self.state, node.id);
            let totals = total(&tally);
            let load = self.loads.of_node(node.id);
            let reclaimable_bytes = controller.observations.report(node.id).and_then(|report| report.reclaimable_bytes);
            rows.push(NodeStatus {
                name: node.name.clone(),
                rank,
                role: role_word(map, node, rank).to_owned(),
                state: state_word(map, node).to_owned(),
                capacity: node.capacity,
                release: version(controller.releases.of_node(map, node.id)),
                note: notes.get(&node.id).map(Note::to_string).unwrap_or_default(),
                scrubbed_unix_seconds: tally.scrubbed_unix_seconds(),
                address: node.address.clone(),
                zone: node.zone.clone(),
                machine: node.machine_name().to_owned(),
                replicas: partitions_held.get(&node.id).copied().unwrap_or(0),
                bytes: tally.stored_bytes,
                reclaimable_bytes: reclaimable_bytes.unwrap_or(0),
                reads: totals.reads,
                healed: totals.healed_values.unwrap_or(0).saturating_add(totals.rewritten_families.unwrap_or(0)),
                requests_per_second: load.hits,
                cpu_percent: load.cpu_percent,
                full: controller.observations.report(node.id).is_some_and(|report| report.room.full),
            });
        }
        rows
    }
}

fn is_restarting(report: &Report) -> bool {
    report.renew_through.is_some() || report.run.is_some_and(|run| run.wants_welcome)
}

/// One line of `waiting` for each step that is pending, with all the nodes that are at it. The lines are
/// in the alphabetical order of the steps' words.
pub(super) fn lines_for_pending_steps(map: &ClusterMap, notes: &BTreeMap<NodeId, Note>) -> Vec<String> {
    let mut nodes_by_step = BTreeMap::<String, Vec<NodeId>>::new();
    for (&id, note) in notes {
        if let Note::Pending(step) = note {
            nodes_by_step.entry(step.to_string()).or_default().push(id);
        }
    }
    nodes_by_step.iter().map(|(step, nodes)| format!("{}: {step}", map.names(nodes))).collect()
}

/// How many partitions each node has records of, be it as a copy, under a loan or as the fast node.
fn partitions_held(map: &ClusterMap) -> BTreeMap<NodeId, u32> {
    let mut counts = BTreeMap::new();
    for partition in &map.partitions {
        let borrowers = partition.loans.iter().map(|loan| loan.borrower);
        let nodes: BTreeSet<NodeId> = partition.copies().chain(borrowers).chain(partition.fast).collect();
        for id in nodes {
            *counts.entry(id).or_default() += 1;
        }
    }
    counts
}

fn role_word(map: &ClusterMap, node: &Node, rank: u32) -> &'static str {
    match node.class {
        NodeClass::Ranked if rank <= map.settings.primaries => "primary",
        NodeClass::Ranked => "secondary",
        class => class.word(),
    }
}

fn state_word(map: &ClusterMap, node: &Node) -> &'static str {
    if is_joining(map, node) {
        "joining"
    } else if map.is_leaving(node.id) && !node.state.is_down() {
        "leaving"
    } else {
        node.state.word()
    }
}

/// Whether the node is being bootstrapped, has no partition yet, and has not failed.
fn is_joining(map: &ClusterMap, node: &Node) -> bool {
    let Some(bootstrap) = map.operation_on(node.id, OperationKind::Bootstrap) else { return false };
    // A new node is down until it is first heard, which is no failure.
    let is_yet_to_be_heard = node.since == bootstrap.id;
    bootstrap.moves_done == 0 && (node.is_on() || is_yet_to_be_heard)
}

impl fmt::Display for Note<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Note::Pending(step) => write!(f, "{step}"),
            Note::KeptOn => f.write_str("kept on for an operation, or for data that no other node can serve"),
            Note::OnForScrub => f.write_str("on for its scrub"),
            Note::Lost => f.write_str("given up for good"),
            Note::CutOff => f.write_str("running, but cannot reach every other node"),
            Note::StaysDown(obstacle) => write!(f, "{obstacle}"),
        }
    }
}

impl fmt::Display for Step<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Step::Blocked(obstacle) => write!(f, "{obstacle}"),
            Step::SwitchingOff => f.write_str("switching off"),
            Step::Waking => f.write_str("waking"),
            Step::NotAnswering => f.write_str("not answering"),
            Step::HandingOver => f.write_str("handing over"),
            Step::DueToSleep => f.write_str("due to sleep"),
            Step::Restarting => f.write_str("restarting"),
            Step::DeletingLeftovers => f.write_str("deleting copies that it no longer needs"),
            Step::ComingBack => f.write_str("coming back"),
        }
    }
}

impl fmt::Display for Obstacle<'_> {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Obstacle::Wiped => {
                f.write_str("a new node runs at its address, so its data directory was wiped or replaced")
            }
            Obstacle::UnusableDisk(cause) => write!(f, "it cannot use its disk: {cause}"),
            Obstacle::HookFailed(failure) => write!(f, "its power hook failed: {failure}"),
        }
    }
}
