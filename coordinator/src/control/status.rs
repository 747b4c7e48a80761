//! Says whether the data is safe, and what anything is waiting for.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::{ClusterMap, Node, NodeId, NodeState, Partition, Settings, Time, Token};
use ebb_proto::v1::{NodeStatus, Status};

use super::tallies::total;
use super::{Controller, power};
use crate::state::State;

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

fn count(partitions: usize) -> String {
    format!("{partitions} partition{}", if partitions == 1 { "" } else { "s" })
}

fn health(map: &ClusterMap, unavailable: usize, missing: &[NodeId]) -> (&'static str, String) {
    let copies = map.partitions.iter().map(|partition| partition.write.len()).min().unwrap_or(0);
    let serving =
        format!("every key is served and every write gets {copies} {}", if copies == 1 { "copy" } else { "copies" });
    if unavailable > 0 {
        ("unavailable", format!("{unavailable} of {} cannot be served", count(map.partitions.len())))
    } else if missing.is_empty() {
        ("healthy", format!("the data is safe: {serving}"))
    } else {
        ("degraded", format!("without {}, {serving}", map.names(missing)))
    }
}

fn advice(map: &ClusterMap) -> Option<String> {
    let (has, suits) = (map.settings.primaries, Settings::defaults(map.shape()).primaries);
    (has < suits)
        .then(|| format!("primaries is {has}; with {} nodes, {suits} would spread the load evenly", map.nodes.len()))
}

impl Controller {
    /// Whether every node that is on has been heard from since `since`, and has shipped its dirty keys.
    pub fn has_heard_all(&self, map: &ClusterMap, since: Time) -> bool {
        map.nodes_on().all(|node| self.observations.report_since(node.id, since).is_some_and(|report| !report.shipping))
    }

    /// Each partition's size, as its leader last reported it.
    pub fn partition_bytes(&self, map: &ClusterMap) -> BTreeMap<Token, u64> {
        let reports = map.nodes.iter().filter_map(|node| self.observations.report(node.id));
        let usage = reports.flat_map(|report| report.usage.iter().map(|usage| (report.node, usage)));
        let led = usage.filter(|(id, usage)| map.partition_of(usage.partition).is_some_and(|it| it.leader == *id));
        led.map(|(_, usage)| (usage.partition, usage.bytes)).collect()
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

        let wanted = power::wanted(map);
        let in_level: BTreeSet<NodeId> = map.nodes_for_level(map.power_level).map(|node| node.id).collect();
        let mut notes: BTreeMap<NodeId, String> = BTreeMap::new();
        let mut pending: BTreeMap<String, Vec<NodeId>> = BTreeMap::new();
        for node in &map.nodes {
            let Some(note) = self.pending_step(map, node, wanted.contains(&node.id), now) else {
                if node.is_on() && !in_level.contains(&node.id) {
                    notes.insert(node.id, "kept on for data that no other node can serve".to_owned());
                } else if node.state().is_down() && report(node).is_some() {
                    notes.insert(node.id, "running, but cannot reach every other node".to_owned());
                } else if node.state().is_down() {
                    notes.extend(self.obstacle(node, now).map(|obstacle| (node.id, obstacle)));
                }
                continue;
            };
            pending.entry(note.clone()).or_default().push(node.id);
            notes.insert(node.id, note);
        }
        waiting.extend(pending.iter().map(|(note, nodes)| format!("{}: {note}", map.names(nodes))));

        let is_missing = |node: &&Node| !node.state().is_asleep() && !live.contains(&node.id);
        let missing: Vec<NodeId> = map.nodes.iter().filter(is_missing).map(|node| node.id).collect();
        let (health, summary) = health(map, unavailable, &missing);
        let has_map = |node| report(node).is_some_and(|report| report.epoch == map.epoch);
        let at_level = |node: &Node| match node.state() {
            NodeState::On => in_level.contains(&node.id) && live.contains(&node.id),
            NodeState::Off | NodeState::Down | NodeState::Unwoken => !in_level.contains(&node.id),
            NodeState::Stopping | NodeState::Starting => false,
        };
        let totals = || map.nodes.iter().map(|node| total(&self.tallies.get(state, node.id)));
        Status {
            epoch: map.epoch.0,
            health: health.to_owned(),
            summary,
            settled: waiting.is_empty() && map.nodes_on().all(has_map),
            waiting,
            advice: advice(map).into_iter().collect(),
            power_level: map.power_level,
            power_floor: map.power_floor(),
            power_reached: map.nodes.iter().all(at_level),
            partitions: map.partitions.len() as u32,
            unavailable_partitions: unavailable as u32,
            catching_up: map.partitions.iter().map(|partition| partition.catching_up().count() as u32).sum(),
            dirty_entries: state.dirty.entries() as u64,
            copied_bytes: totals().fold(0, |sum, counters| counters.copied_bytes.saturating_add(sum)),
            nodes: self.node_statuses(state, notes),
        }
    }

    /// Why a node does not come on, or go off.
    fn obstacle(&self, node: &Node, now: Time) -> Option<String> {
        if self.observations.has_stranger_at(node.id, now) {
            return Some("a new node runs at its address, so its data directory was wiped or replaced".to_owned());
        }
        self.switches.failure(node).map(|failure| format!("its power hook failed: {failure}"))
    }

    /// What is under way, or due, for a node.
    fn pending_step(&self, map: &ClusterMap, node: &Node, wanted: bool, now: Time) -> Option<String> {
        if let Some(obstacle) = self.obstacle(node, now).filter(|_| !node.state().is_down()) {
            return Some(obstacle);
        }
        let step = match (node.state(), self.observations.recent_report(node.id, now)) {
            (NodeState::Stopping, _) => "switching off",
            (NodeState::Starting, _) => "waking",
            (NodeState::Off, _) if wanted => "waking",
            (NodeState::On, None) => "not answering",
            (NodeState::On, _) if !wanted => "due to sleep",
            (NodeState::On, Some(report)) if report.renew_through.is_some() => "restarting",
            (NodeState::On, Some(report)) if report.sweeping => "dropping copies that it stood in for",
            (NodeState::Down | NodeState::Unwoken, Some(report)) if report.reaches_all || report.epoch < map.epoch => {
                "coming back"
            }
            _ => return None,
        };
        Some(step.to_owned())
    }

    fn node_statuses(&self, state: &State, mut notes: BTreeMap<NodeId, String>) -> Vec<NodeStatus> {
        let mut replicas: BTreeMap<NodeId, u32> = BTreeMap::new();
        for partition in &state.map.partitions {
            BTreeSet::from_iter(partition.copies()).into_iter().for_each(|id| *replicas.entry(id).or_default() += 1);
        }
        let status = |(rank, node): (u32, &Node)| {
            let tally = self.tallies.get(state, node.id);
            NodeStatus {
                name: node.name.clone(),
                rank,
                role: if rank <= state.map.settings.primaries { "primary" } else { "secondary" }.to_owned(),
                state: node.state().word().to_owned(),
                note: notes.remove(&node.id).unwrap_or_default(),
                address: node.address.clone(),
                zone: node.zone.clone(),
                replicas: replicas.get(&node.id).copied().unwrap_or(0),
                bytes: tally.stored_bytes,
                reads: total(&tally).reads,
            }
        };
        (1..).zip(&state.map.nodes).map(status).collect()
    }
}
