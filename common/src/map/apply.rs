//! The one function that takes a map to its next epoch. See "The map" in `docs/architecture.md`.
//!
//! What it does is part of the format on disk. Coordinators replay their logs through it, and servers of different
//! releases must arrive at the same bytes. So for the same map and change it must always give the same map, down to the
//! order of every list. Any new behaviour has to wait for a feature level.

use super::Rejection;
use crate::change::Action;
use crate::{Change, ClusterMap, Settings};

impl ClusterMap {
    /// Makes a change that is planned against this map, and that a map of any other epoch will reject.
    pub fn change(&self, reason: impl Into<String>, action: Action) -> Change {
        Change { parent: self.epoch, reason: reason.into(), action: Some(action) }
    }

    /// Returns the map of the next epoch. Coordinators, nodes and clients all get it from here.
    pub fn apply(&self, change: &Change) -> Result<ClusterMap, Rejection> {
        if change.parent != self.epoch {
            return Err(Rejection::Stale { planned: change.parent, current: self.epoch });
        }
        let action = change.action.as_ref().ok_or(Rejection::UnknownAction)?;
        self.require(action.feature_level())?;

        let mut next = self.after_action(action)?;

        // An action changes only what it is about. These steps work out what follows from it, each from the result of
        // the one before.
        next.fit_power_level_to_machines();
        next.resume_after_loss();
        next.reassign_holders();
        next.reassign_extra_readers();
        next.raise_feature_level();

        next.check()?;
        Ok(next)
    }

    /// Returns a copy of the map in its next epoch, with the action done. A step that fails may leave the copy half
    /// changed, since it is then dropped.
    fn after_action(&self, action: &Action) -> Result<ClusterMap, Rejection> {
        let mut next = self.clone();
        next.epoch = self.epoch.next();
        match action {
            // These two give the cluster its first map, and every other action needs one.
            Action::Form(_) | Action::Restore(_) if self.is_formed() => return Err(Rejection::AlreadyFormed),
            Action::Form(first) => next = ClusterMap { epoch: next.epoch, ..first.clone() },
            Action::Restore(found) => next = found.restored()?,
            _ if !self.is_formed() => return Err(Rejection::NotFormed),

            Action::SetStates(states) => next.set_states(states)?,
            Action::SetPowerLevel(level) => next.set_power_level_by_hand(*level)?,
            Action::SteerPowerLevel(level) => next.set_power_level(*level)?,
            Action::SetPowerPolicy(policy) => next.set_power_policy(policy)?,

            Action::RecordProgress(progress) => next.record_progress(&progress.partitions),
            Action::Renew(renew) => next.renew(renew),
            Action::Reshard(reshard) => next.reshard(reshard)?,
            Action::Lend(lending) => next.lend(lending)?,

            Action::AddNode(added) => next.add_node(added)?,
            Action::Replace(replacement) => next.replace(replacement)?,
            Action::Decommission(node) => next.decommission(*node)?,
            Action::AcceptLoss(node) => next.accept_loss(*node)?,
            Action::Repair(node) => next.repair(*node),
            Action::Rebalance(rebalance) => next.rebalance(&rebalance.ranks)?,
            Action::BeginMoves(begun) => next.begin_moves(&begun.moves)?,
            Action::AbortMoves(aborted) => next.abort_moves(|moving| aborted.moves.contains(moving)),
            Action::Finish(operation) => next.finish(*operation)?,
            Action::Cancel(operation) => next.cancel(*operation)?,

            Action::SetSettings(settings) => next.set_settings(settings)?,
            Action::SetAddress(moved) => next.node_mut(moved.node)?.address.clone_from(&moved.address),
            Action::SetCoordinators(list) => next.coordinators.clone_from(&list.addresses),
            Action::RecordReleases(releases) => next.record_releases(releases)?,
        }
        Ok(next)
    }

    /// Replaces the settings. A new number of primaries, or a new `power_by`, also begins a rebalance.
    fn set_settings(&mut self, settings: &Settings) -> Result<(), Rejection> {
        settings.check(self.shape())?;
        self.settings.check_successor(settings)?;
        if settings.disk_timeout_ms != self.settings.disk_timeout_ms {
            self.require(settings.feature_level())?;
        }

        let ranks_before = self.shape().nodes;
        let old = std::mem::replace(&mut self.settings, *settings);
        // With one disk to each machine, `power_by` makes no difference to the ranks.
        let changes_ranks = self.shape().nodes != ranks_before;
        if changes_ranks {
            self.rank_anew(&old)?;
        } else if settings.primaries == old.primaries {
            return Ok(());
        }

        // The number must also leave enough secondaries once the nodes that are leaving have left.
        self.settings.check(self.shape_without_leavers())?;

        self.power_level = self.power_level.max(self.power_floor());
        self.rebalance(&[])
    }
}
