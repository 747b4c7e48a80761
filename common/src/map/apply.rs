//! The one function that takes a map to its next epoch.

use std::collections::HashSet;

use super::Violation;
use crate::change::Action;
use crate::limits::{MAX_NODES, MAX_REPLICAS};
use crate::settings::BadSetting;
use crate::{Change, ClusterMap, Epoch, Node, NodeId, PartitionProgress, Renew, SetStates, Settings};

/// Why a change leaves the map as it is.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    #[error("the change was planned for epoch {planned}, but the map is at {current}")]
    Stale { planned: Epoch, current: Epoch },
    #[error("the cluster is not formed yet")]
    NotFormed,
    #[error("the cluster is already formed")]
    AlreadyFormed,
    #[error("{0} has been in a formed cluster, so the coordinators have lost their data; restore their directories")]
    UsedNode(String),
    #[error("the change is of a kind that this release does not know")]
    UnknownAction,
    #[error("node {0} is not a member")]
    UnknownNode(NodeId),
    #[error("replicas must be from 1 to {MAX_REPLICAS}")]
    Replicas,
    #[error("with replicas at {replicas}, a cluster has from {replicas} to {MAX_NODES} nodes, not {nodes}")]
    NodeCount { nodes: usize, replicas: u32 },
    #[error(
        "power level {level} is below the floor of {floor}, the larger of primaries ({primaries}) and replicas ({replicas})"
    )]
    BelowFloor { level: u32, floor: u32, primaries: u32, replicas: u32 },
    #[error("power level {level} is more than the cluster's {nodes} nodes")]
    AboveSize { level: u32, nodes: usize },
    #[error("power level {level} needs more nodes than are left with {down} down")]
    TooManyDown { level: u32, down: String },
    #[error("{partitions} partitions would lose their last read token{}", while_down(.down))]
    LastReadToken { partitions: usize, down: String },
    #[error("{0} is a primary, and primaries never sleep")]
    PrimarySleeps(String),
    #[error(transparent)]
    Setting(#[from] BadSetting),
    #[error(transparent)]
    Invalid(#[from] Violation),
}

fn while_down(down: &str) -> String {
    if down.is_empty() { String::new() } else { format!(" with {down} down") }
}

impl ClusterMap {
    /// A change planned against this map.
    pub fn change(&self, reason: impl Into<String>, action: Action) -> Change {
        Change { parent: self.epoch, reason: reason.into(), action: Some(action) }
    }

    /// The map of the next epoch. Coordinators, nodes and clients all get it from here.
    pub fn apply(&self, change: &Change) -> Result<ClusterMap, Rejection> {
        if change.parent != self.epoch {
            return Err(Rejection::Stale { planned: change.parent, current: self.epoch });
        }
        let mut next = self.clone();
        next.epoch = self.epoch.next();
        match change.action.as_ref().ok_or(Rejection::UnknownAction)? {
            Action::Form(_) if self.is_formed() => return Err(Rejection::AlreadyFormed),
            Action::Form(first) => next = ClusterMap { epoch: next.epoch, ..first.clone() },
            _ if !self.is_formed() => return Err(Rejection::NotFormed),
            Action::SetStates(states) => next.set_states(states)?,
            Action::SetPowerLevel(level) => next.set_power_level(*level)?,
            Action::SetSettings(settings) => next.set_settings(settings)?,
            Action::SetAddress(moved) => next.node_mut(moved.node)?.address.clone_from(&moved.address),
            Action::RecordProgress(progress) => next.record_progress(&progress.partitions),
            Action::Renew(renew) => next.renew(renew),
        }
        next.check()?;
        Ok(next)
    }

    fn node_mut(&mut self, id: NodeId) -> Result<&mut Node, Rejection> {
        self.nodes.iter_mut().find(|node| node.id == id).ok_or(Rejection::UnknownNode(id))
    }

    fn down_names(&self) -> String {
        let down = self.nodes.iter().filter(|node| node.state().is_down());
        self.names(&down.map(|node| node.id).collect::<Vec<_>>())
    }

    fn count_readable(&self) -> usize {
        let on: HashSet<NodeId> = self.nodes_on().map(|node| node.id).collect();
        self.partitions.iter().filter(|partition| partition.read.iter().any(|id| on.contains(id))).count()
    }

    fn set_states(&mut self, change: &SetStates) -> Result<(), Rejection> {
        let (state, epoch, readable) = (change.state(), self.epoch, self.count_readable());
        for &id in &change.nodes {
            if state.is_asleep() && self.is_primary(id) {
                return Err(Rejection::PrimarySleeps(self.name(id)));
            }
            let node = self.node_mut(id)?;
            node.set_state(state);
            node.since = epoch;
        }
        let lost = readable.saturating_sub(self.count_readable());
        if state.is_asleep() && lost > 0 {
            return Err(Rejection::LastReadToken { partitions: lost, down: self.down_names() });
        }
        self.reassign_tokens();
        Ok(())
    }

    fn set_power_level(&mut self, level: u32) -> Result<(), Rejection> {
        let floor = self.power_floor();
        if level < floor {
            let (primaries, replicas) = (self.settings.primaries, self.replicas);
            return Err(Rejection::BelowFloor { level, floor, primaries, replicas });
        }
        if level as usize > self.nodes.len() {
            return Err(Rejection::AboveSize { level, nodes: self.nodes.len() });
        }
        let on: HashSet<NodeId> = self.nodes_for_level(level).map(|node| node.id).collect();
        if on.len() < level as usize {
            return Err(Rejection::TooManyDown { level, down: self.down_names() });
        }
        let homeless = self.partitions.iter().filter(|it| !it.homes.iter().any(|id| on.contains(id))).count();
        if homeless > 0 {
            return Err(Rejection::LastReadToken { partitions: homeless, down: self.down_names() });
        }
        self.power_level = level;
        Ok(())
    }

    fn set_settings(&mut self, settings: &Settings) -> Result<(), Rejection> {
        settings.check(self.shape())?;
        self.settings.check_successor(settings)?;
        self.settings = *settings;
        // A lower min_copies can let a partition go on with the nodes that it has.
        self.reassign_tokens();
        Ok(())
    }

    fn record_progress(&mut self, reports: &[PartitionProgress]) {
        for report in reports {
            let found = self.partitions.binary_search_by_key(&report.range, |partition| partition.range);
            let Ok(index) = found else { continue };
            let partition = &mut self.partitions[index];
            if partition.generation != report.generation {
                continue;
            }
            partition.started = true;
            partition.history.clear();
            let current = |id: &&NodeId| partition.read.contains(id) || report.current.contains(id);
            let holding = partition.homes.iter().filter(|id| partition.write.contains(id));
            partition.read = holding.filter(current).copied().collect();
            if partition.is_whole() {
                partition.parked.clear();
            }
        }
        // A primary that has caught up takes the lead back.
        self.reassign_tokens();
    }

    fn renew(&mut self, renew: &Renew) {
        for partition in &mut self.partitions {
            if partition.leader == renew.leader && partition.generation <= renew.through {
                partition.begin_generation(self.epoch, partition.leader, partition.write.clone());
            }
        }
    }
}
