//! The one function that takes a map to its next epoch.

use rustc_hash::FxHashSet;

use super::Rejection;
use crate::change::Action;
use crate::settings::Shape;

use crate::{
    Change, ClusterMap, Node, NodeId, NodeState, PartitionProgress, PowerMode, PowerPolicy, Renew, SetStates, Settings,
};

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
        let action = change.action.as_ref().ok_or(Rejection::UnknownAction)?;
        self.require(action.feature_level())?;

        let mut next = self.clone();
        next.epoch = self.epoch.next();
        match action {
            Action::Form(_) | Action::Restore(_) if self.is_formed() => return Err(Rejection::AlreadyFormed),
            Action::Form(first) => next = ClusterMap { epoch: next.epoch, ..first.clone() },
            Action::Restore(found) => next = found.restored()?,
            _ if !self.is_formed() => return Err(Rejection::NotFormed),
            Action::SetStates(states) => next.set_states(states)?,
            Action::SetPowerLevel(level) => {
                next.set_power_level(*level)?;
                next.power_policy.iter_mut().for_each(|policy| policy.mode = PowerMode::Manual);
            }
            Action::SteerPowerLevel(level) => next.set_power_level(*level)?,
            Action::SetPowerPolicy(policy) => next.set_power_policy(policy)?,
            Action::Lend(lending) => next.lend(lending)?,
            Action::SetSettings(settings) => next.set_settings(settings)?,
            Action::SetAddress(moved) => next.node_mut(moved.node)?.address.clone_from(&moved.address),
            Action::RecordProgress(progress) => next.record_progress(&progress.partitions),
            Action::Renew(renew) => next.renew(renew),
            Action::Reshard(reshard) => next.reshard(reshard)?,
            Action::AddNode(added) => next.add_node(added)?,
            Action::Decommission(id) => next.decommission(*id)?,
            Action::Repair(id) => next.repair(*id),
            Action::Rebalance(rebalance) => next.rebalance(&rebalance.ranks)?,
            Action::BeginMoves(moves) => next.begin_moves(&moves.moves)?,
            Action::AbortMoves(moves) => next.abort_moves(|it| moves.moves.contains(it)),
            Action::Finish(id) => next.finish(*id)?,
            Action::Cancel(id) => next.cancel(*id)?,
            Action::AcceptLoss(id) => next.accept_loss(*id)?,
            Action::Replace(heir) => next.replace(heir)?,
            Action::SetCoordinators(list) => next.coordinators.clone_from(&list.addresses),
            Action::RecordReleases(releases) => next.record_releases(releases)?,
        }
        next.resume_after_loss();
        next.reassign_holders();
        next.reassign_extra_readers();
        next.raise_feature_level();
        next.check()?;
        Ok(next)
    }

    pub(super) fn node_mut(&mut self, id: NodeId) -> Result<&mut Node, Rejection> {
        self.nodes.iter_mut().chain(&mut self.extra_nodes).find(|node| node.id == id).ok_or(Rejection::UnknownNode(id))
    }

    fn down_names(&self) -> String {
        let down = self.nodes.iter().filter(|node| node.state.is_down());
        self.names(&down.map(|node| node.id).collect::<Vec<_>>())
    }

    fn count_readable(&self) -> usize {
        let on: FxHashSet<NodeId> = self.nodes_on().map(|node| node.id).collect();
        self.partitions.iter().filter(|partition| partition.read.iter().any(|id| on.contains(id))).count()
    }

    fn set_states(&mut self, change: &SetStates) -> Result<(), Rejection> {
        let (state, epoch, readable) = (change.state, self.epoch, self.count_readable());
        for &id in &change.nodes {
            if state == NodeState::Stopping && self.is_primary(id) {
                return Err(Rejection::PrimarySleeps(self.name(id)));
            }
            let node = self.node_mut(id)?;
            if node.state == NodeState::Lost {
                return Err(Rejection::Lost(node.name.clone()));
            }
            node.state = state;
            (node.since, node.spared) = (epoch, false);
        }
        let lost = readable.saturating_sub(self.count_readable());
        if state.is_asleep() && lost > 0 {
            return Err(Rejection::LastReader { partitions: lost, down: self.down_names() });
        }
        Ok(())
    }

    fn check_level(&self, level: u32) -> Result<(), Rejection> {
        let floor = self.power_floor();
        if level < floor {
            let (primaries, replicas) = (self.settings.primaries, self.replicas);
            return Err(Rejection::BelowFloor { level, floor, primaries, replicas });
        }
        if level as usize > self.nodes.len() {
            return Err(Rejection::AboveSize { level, nodes: self.nodes.len() });
        }
        Ok(())
    }

    fn set_power_level(&mut self, level: u32) -> Result<(), Rejection> {
        self.check_level(level)?;
        let on: FxHashSet<NodeId> = self.nodes_for_level(level).map(|node| node.id).collect();
        if on.len() < level as usize {
            return Err(Rejection::TooManyDown { level, down: self.down_names() });
        }
        let homeless = self.partitions.iter().filter(|it| !it.homes.iter().any(|id| on.contains(id))).count();
        if homeless > 0 {
            return Err(Rejection::LastReader { partitions: homeless, down: self.down_names() });
        }
        self.power_level = level;
        Ok(())
    }

    fn set_power_policy(&mut self, policy: &PowerPolicy) -> Result<(), Rejection> {
        match &policy.schedule {
            None if policy.mode == PowerMode::Schedule => return Err(Rejection::NoSchedule),
            // One that is kept may name levels that the cluster has since grown out of.
            Some(new) if self.schedule() != Some(new) => {
                new.shifts.iter().try_for_each(|shift| self.check_level(shift.level))?;
            }
            _ => {}
        }
        self.power_policy = Some(policy.clone());
        Ok(())
    }

    fn set_settings(&mut self, settings: &Settings) -> Result<(), Rejection> {
        settings.check(self.shape())?;
        self.settings.check_successor(settings)?;
        if std::mem::replace(&mut self.settings, *settings).primaries == settings.primaries {
            return Ok(());
        }
        let leaving = self.nodes.iter().filter(|node| self.is_leaving(node.id)).count() as u32;
        settings.check(Shape { nodes: self.shape().nodes - leaving, ..self.shape() })?;
        self.power_level = self.power_level.max(self.power_floor());
        self.rebalance(&[])
    }

    fn record_progress(&mut self, reports: &[PartitionProgress]) {
        for report in reports {
            let Some(index) = self.index_of(report.range) else { continue };
            let partition = &mut self.partitions[index];
            if partition.generation != report.generation {
                continue;
            }
            partition.started = true;
            partition.history.clear();
            partition.earlier_readers.clear();
            let current = |id: &&NodeId| partition.read.contains(id) || report.current.contains(id);
            let holding = partition.homes.iter().filter(|id| partition.write.contains(id));
            partition.read = holding.filter(current).copied().collect();
            partition.recovering_from_loss &= partition.read.is_empty();
            report.current.iter().for_each(|&id| partition.start_serving(id));
        }
    }

    fn renew(&mut self, renew: &Renew) {
        for partition in &mut self.partitions {
            if partition.leader == renew.leader && partition.generation <= renew.through {
                partition.begin_generation(self.epoch, partition.leader, partition.write.clone());
            }
        }
    }
}
