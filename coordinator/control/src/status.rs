//! Says whether the data is safe, and what anything is waiting for.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::{
    ClusterMap, Epoch, LoanStage, Node, NodeClass, NodeId, NodeState, OperationKind, Partition, PowerMode, Release,
    Report, Settings, Time,
};
use ebb_messages::v1::{NodeStatus, Status};

use crate::Controller;
use crate::operations::describe;
use crate::orders::{operation_status, whole_plan};
use crate::planners::{Loads, sharding};
use crate::state::State;
use crate::tallies::total;

/// What holds a partition up. The first three make it unavailable.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Hold {
    Holders,
    EarlierHolders,
    Rebuild,
    Start,
    CatchUp,
}

impl Hold {
    fn words(self) -> &'static str {
        match self {
            Hold::Holders => "unavailable, waiting for",
            Hold::EarlierHolders => "unavailable, since the last writes may be only on",
            Hold::Rebuild => "unavailable while being rebuilt from the copies on",
            Hold::Start => "starting a new generation on",
            Hold::CatchUp => "catching up on",
        }
    }
}

fn hold(partition: &Partition, live: &BTreeSet<NodeId>, min_copies: u32) -> Option<(Hold, Vec<NodeId>)> {
    let absent = |id: &NodeId| !live.contains(id);
    let absent_holders: Vec<NodeId> = partition.write.iter().copied().filter(absent).collect();
    if !absent_holders.is_empty() {
        Some((Hold::Holders, absent_holders))
    } else if partition.write.len() < min_copies as usize {
        Some((Hold::Holders, partition.homes.iter().copied().filter(absent).collect()))
    } else if let Some(earlier) = partition.history.iter().find(|earlier| earlier.holders.iter().all(absent)) {
        Some((Hold::EarlierHolders, earlier.holders.clone()))
    } else if partition.read.is_empty() {
        Some((Hold::Rebuild, partition.copies().collect()))
    } else if !partition.started {
        Some((Hold::Start, partition.write.clone()))
    } else {
        Some((Hold::CatchUp, partition.catching_up().collect::<Vec<_>>())).filter(|(_, behind)| !behind.is_empty())
    }
}

fn state_word(map: &ClusterMap, node: &Node) -> &'static str {
    match map.operation_on(node.id, OperationKind::Bootstrap) {
        Some(bootstrap) if bootstrap.moves_done == 0 && (node.is_on() || node.since == bootstrap.id) => "joining",
        _ if map.is_leaving(node.id) && !node.state.is_down() => "leaving",
        _ => node.state.word(),
    }
}

pub(crate) fn version(release: Option<&Release>) -> String {
    release.map_or("unknown", |release| &release.version).to_owned()
}

fn count(partitions: usize) -> String {
    format!("{partitions} partition{}", if partitions == 1 { "" } else { "s" })
}

fn health(
    map: &ClusterMap,
    unavailable: usize,
    missing: &[NodeId],
    [full, damaged]: [Vec<NodeId>; 2],
) -> (&'static str, String) {
    let copies = map.partitions.iter().map(|partition| partition.write.len()).min().unwrap_or(0);
    let serving =
        format!("every key is served and every write gets {copies} {}", if copies == 1 { "copy" } else { "copies" });
    if unavailable > 0 {
        ("unavailable", format!("{unavailable} of {} cannot be served", count(map.partitions.len())))
    } else if !damaged.is_empty() {
        (
            "degraded",
            format!(
                "the store of {} is damaged, and other copies answer in its place where they can",
                map.names(&damaged)
            ),
        )
    } else if !full.is_empty() {
        (
            "degraded",
            format!("every key is served, but puts that need {} are refused for lack of space", map.names(&full)),
        )
    } else if missing.is_empty() {
        ("healthy", format!("the data is safe: {serving}"))
    } else {
        ("degraded", format!("without {}, {serving}", map.names(missing)))
    }
}

fn advice(map: &ClusterMap) -> Option<String> {
    let (has, suits) = (map.settings.primaries, Settings::defaults(map.shape()).primaries);
    (has < suits).then(|| {
        format!("with {} nodes the load spreads more evenly after `ecadmin ranks primaries {suits}`", map.nodes.len())
    })
}

impl Controller {
    /// Whether every node that is on has been heard from since `since`, and has shipped its dirty keys.
    pub fn has_heard_all(&self, map: &ClusterMap, since: Time) -> bool {
        map.members_on()
            .all(|node| self.observations.report_since(node.id, since).is_some_and(|report| !report.shipping))
    }

    pub fn status(&self, state: &State, now: Time) -> Status {
        let map = &*state.map;
        let report = |node: &Node| self.observations.recent_report(node.id, now);
        let live: BTreeSet<NodeId> = map.nodes_on().filter(|node| report(node).is_some()).map(|node| node.id).collect();
        let mut holds: BTreeMap<Hold, (usize, BTreeSet<NodeId>)> = BTreeMap::new();
        for (hold, nodes) in map.partitions.iter().filter_map(|it| hold(it, &live, map.settings.min_copies)) {
            let entry = holds.entry(hold).or_default();
            entry.0 += 1;
            entry.1.extend(nodes);
        }
        let unavailable = holds.range(..=Hold::Rebuild).map(|(_, (partitions, _))| partitions).sum();
        let mut waiting: Vec<String> = holds
            .into_iter()
            .map(|(hold, (partitions, nodes))| {
                format!("{} {} {}", count(partitions), hold.words(), map.names(&Vec::from_iter(nodes)))
            })
            .collect();

        let loads = self.loads(map);
        let plan = whole_plan(map, &loads);
        let operations: Vec<_> = map.operations.iter().map(|it| operation_status(map, &loads, &plan, it)).collect();
        for (operation, status) in map.operations.iter().zip(&operations) {
            let held_up =
                if status.waiting.is_empty() { String::new() } else { format!(", waiting for {}", status.waiting) };
            let (done, all) = (status.moves_done, status.moves_done + status.moves_left);
            waiting.push(format!(
                "{} ({}): {done} of {all} moves done{held_up}",
                describe(map, operation),
                status.phase
            ));
        }
        let loans = || map.partitions.iter().flat_map(|it| &it.loans).filter(|loan| !loan.is_parked());
        let filling: Vec<NodeId> = loans().filter(|it| it.stage == LoanStage::Filling).map(|it| it.borrower).collect();
        waiting.extend(
            (!filling.is_empty()).then(|| format!("{} being lent to {}", count(filling.len()), map.names(&filling))),
        );
        waiting.extend(self.due_to_start(map, &loads, now).map(|change| change.reason));
        waiting.extend(self.releases.plan(map).map(|change| change.reason));
        let reshard = sharding::plan(map, &loads);
        let due = reshard.splits.len() + 2 * reshard.merges.len();
        waiting.extend((due > 0).then(|| format!("{} due to split or merge", count(due))));

        let wanted = self.wanted(map, &plan, now);
        let in_level: BTreeSet<NodeId> = map.nodes_for_level(map.power_level).map(|node| node.id).collect();
        let mut notes: BTreeMap<NodeId, String> = BTreeMap::new();
        let mut pending: BTreeMap<String, Vec<NodeId>> = BTreeMap::new();
        for node in map.members() {
            let Some(note) = self.pending_step(map, node, wanted.contains(&node.id), now) else {
                if node.is_on() && node.class == NodeClass::Ranked && !in_level.contains(&node.id) {
                    notes.insert(
                        node.id,
                        "kept on for an operation, or for data that no other node can serve".to_owned(),
                    );
                } else if node.state == NodeState::Lost {
                    notes.insert(node.id, "given up for good".to_owned());
                } else if node.state.is_down() && report(node).is_some() {
                    notes.insert(node.id, "running, but cannot reach every other node".to_owned());
                } else if node.state.is_down() {
                    notes.extend(self.obstacle(map, node, now).map(|obstacle| (node.id, obstacle)));
                }
                continue;
            };
            pending.entry(note.clone()).or_default().push(node.id);
            notes.insert(node.id, note);
        }
        waiting.extend(pending.iter().map(|(note, nodes)| format!("{}: {note}", map.names(nodes))));

        let is_missing = |node: &&Node| !node.state.is_asleep() && !live.contains(&node.id);
        let missing: Vec<NodeId> = map.nodes.iter().filter(is_missing).map(|node| node.id).collect();
        let reporting = |fault: fn(&Report) -> bool| {
            map.nodes_on().filter_map(report).filter(|it| fault(it)).map(|it| it.node).collect()
        };
        let (health, summary) =
            health(map, unavailable, &missing, [reporting(|it| it.room.full), reporting(|it| it.damaged)]);
        let has_map = |node| report(node).is_some_and(|report| report.epoch == map.epoch);
        let at_level = |node: &Node| match node.state {
            NodeState::On => in_level.contains(&node.id) && live.contains(&node.id),
            NodeState::Off | NodeState::Down | NodeState::Unwoken | NodeState::Lost => !in_level.contains(&node.id),
            NodeState::Stopping | NodeState::Starting => false,
        };

        Status {
            epoch: map.epoch.0,
            health: health.to_owned(),
            summary,
            settled: waiting.is_empty() && map.members_on().all(has_map),
            waiting,
            advice: advice(map).into_iter().chain(self.lender.advice(map)).chain(self.releases.advice(map)).collect(),
            feature_level: map.feature_level().0,
            power_mode: map.power_mode().word().to_owned(),
            power_reason: if map.power_mode() == PowerMode::Manual {
                String::new()
            } else {
                self.steering.reason.clone()
            },
            loans: loans().count() as u32,
            power_level: map.power_level,
            power_floor: map.power_floor(),
            power_reached: map.nodes.iter().all(at_level),
            partitions: map.partitions.len() as u32,
            unavailable_partitions: unavailable as u32,
            catching_up: map.partitions.iter().map(|partition| partition.catching_up().count() as u32).sum(),
            dirty_entries: state.dirty.entries() as u64,
            copied_bytes: self.tallies.copied_bytes(state),
            nodes_on: map.nodes_on().count() as u32,
            layout: map.layout.word().to_owned(),
            operations,
            nodes: self.node_statuses(state, &loads, notes),
            coordinators: Vec::new(),
            warnings: self.warnings(map, now),
        }
    }

    /// Why a node does not come on, or go off.
    fn obstacle(&self, map: &ClusterMap, node: &Node, now: Time) -> Option<String> {
        let mut outsiders = self.observations.outsiders(map, now).map(|outsider| &outsider.node);
        if outsiders.any(|it| it.address == node.address && it.since == Epoch::ZERO) {
            return Some("a new node runs at its address, so its data directory was wiped or replaced".to_owned());
        }
        self.switches.failure(node).map(|failure| format!("its power hook failed: {failure}"))
    }

    /// What is under way, or due, for a node.
    fn pending_step(&self, map: &ClusterMap, node: &Node, wanted: bool, now: Time) -> Option<String> {
        if let Some(obstacle) = self.obstacle(map, node, now).filter(|_| !node.state.is_down()) {
            return Some(obstacle);
        }
        let step = match (node.state, self.observations.recent_report(node.id, now)) {
            (NodeState::Stopping, _) => "switching off",
            (NodeState::Starting, _) => "waking",
            (NodeState::Off, _) if wanted => "waking",
            (NodeState::On, None) => "not answering",
            (NodeState::On, Some(report)) if report.hand_over.is_some() => "handing over",
            (NodeState::On, _) if !wanted => "due to sleep",
            (NodeState::On, Some(report)) if report.renew_through.is_some() => "restarting",
            (NodeState::On, Some(report)) if report.sweeping => "deleting copies that it no longer needs",
            (NodeState::Down | NodeState::Unwoken, Some(report)) if report.reaches_all || report.epoch < map.epoch => {
                "coming back"
            }
            _ => return None,
        };
        Some(step.to_owned())
    }

    fn node_statuses(&self, state: &State, loads: &Loads, mut notes: BTreeMap<NodeId, String>) -> Vec<NodeStatus> {
        let mut replicas: BTreeMap<NodeId, u32> = BTreeMap::new();
        for partition in &state.map.partitions {
            let extras = partition.loans.iter().map(|loan| loan.borrower).chain(partition.fast);
            BTreeSet::from_iter(partition.copies().chain(extras))
                .into_iter()
                .for_each(|id| *replicas.entry(id).or_default() += 1);
        }
        let status = |(rank, node): (u32, &Node)| {
            let tally = self.tallies.get(state, node.id);
            NodeStatus {
                name: node.name.clone(),
                rank,
                role: match node.class {
                    NodeClass::Ranked if rank <= state.map.settings.primaries => "primary",
                    NodeClass::Ranked => "secondary",
                    class => class.word(),
                }
                .to_owned(),
                state: state_word(&state.map, node).to_owned(),
                capacity: node.capacity,
                release: version(self.releases.of_node(&state.map, node.id)),
                note: notes.remove(&node.id).unwrap_or_default(),
                address: node.address.clone(),
                zone: node.zone.clone(),
                replicas: replicas.get(&node.id).copied().unwrap_or(0),
                bytes: tally.stored_bytes,
                reads: total(&tally).reads,
                requests_per_second: loads.of_node(node.id).hits,
                cpu_percent: loads.of_node(node.id).cpu_percent,
                full: self.observations.report(node.id).is_some_and(|report| report.room.full),
            }
        };
        (1..).zip(&state.map.nodes).chain(state.map.extra_nodes.iter().map(|node| (0, node))).map(status).collect()
    }
}
