//! Records the power level, who sets it, and the states of the nodes. See "Sleep and wake" in `docs/architecture.md`.
//!
//! A new level switches no node. The coordinators do that afterwards, by changes of state.

use rustc_hash::FxHashSet;

use super::Rejection;
use crate::placement::Group;
use crate::settings::PowerBy;
use crate::{ClusterMap, Node, NodeId, NodeState, Partition, PowerMode, PowerPolicy, Schedule, SetStates};

impl PowerMode {
    /// The mode as users see it.
    pub fn word(self) -> &'static str {
        match self {
            PowerMode::Manual => "manual",
            PowerMode::Auto => "auto",
            PowerMode::Schedule => "schedule",
        }
    }
}

impl ClusterMap {
    /// The fewest ranks that hold a copy of everything and can take every copy of a write.
    pub fn power_floor(&self) -> u32 {
        let floor = self.settings.primaries.max(self.replicas);
        match self.settings.power_by() {
            PowerBy::Machine => floor,
            PowerBy::Disk => floor.max(self.disks_of_the_floor(|_| true).len() as u32),
        }
    }

    /// The primaries, and the lowest ranks that a write needs beside them to have its copies on different machines.
    /// Only the nodes that `is_usable` accepts are picked.
    fn disks_of_the_floor(&self, is_usable: impl Fn(&Node) -> bool) -> FxHashSet<NodeId> {
        let usable = self.nodes.iter().filter(|node| is_usable(node)).map(|node| node.id);
        let primaries = self.primaries().filter(|node| is_usable(node)).map(|node| node.id);
        self.spread().places(usable).take(self.replicas as usize).chain(primaries).collect()
    }

    /// Who sets the power level. That is the operator until a policy has been set.
    pub fn power_mode(&self) -> PowerMode {
        self.power_policy.as_ref().map_or(PowerMode::Manual, |policy| policy.mode)
    }

    /// The schedule, if the map has one. It is kept even in manual mode, in which it has no effect.
    pub fn schedule(&self) -> Option<&Schedule> {
        self.power_policy.as_ref()?.schedule.as_ref()
    }

    /// The nodes that a power level keeps on: those that are not down, of the lowest ranks that have any such.
    pub fn nodes_for_level(&self, level: u32) -> impl Iterator<Item = &Node> {
        self.working_ranks().into_iter().take(level as usize).flatten()
    }

    /// The ranks without their nodes that are down, in the order in which a rising power level wakes them.
    pub fn working_ranks(&self) -> Vec<Group<'_>> {
        let works = |node: &Node| !node.state.is_down();
        let mut ranks = self.ranks();
        for rank in &mut ranks {
            rank.retain(|node| works(node));
        }
        ranks.retain(|rank| !rank.is_empty());

        // The lowest ranks may be disks of one machine, so those that a write needs go ahead of the others.
        if self.settings.power_by() == PowerBy::Disk {
            let floor = self.disks_of_the_floor(works);
            ranks.sort_by_key(|rank| !floor.contains(&rank[0].id));
        }
        ranks
    }

    /// Puts some nodes in a new state.
    pub(super) fn set_states(&mut self, change: &SetStates) -> Result<(), Rejection> {
        let readable_before = self.count_readable();
        let primaries = self.primary_ids();
        for &id in &change.nodes {
            if change.state == NodeState::Stopping && primaries.contains(&id) {
                return Err(Rejection::PrimarySleeps(self.name(id)));
            }
            self.set_state(id, change.state)?;
        }

        // A failure is recorded whatever it costs, but sleep must leave every readable partition readable.
        let made_unreadable = readable_before.saturating_sub(self.count_readable());
        if change.state.is_asleep() && made_unreadable > 0 {
            return Err(Rejection::LastReader { partitions: made_unreadable, down: self.names_of_down_nodes() });
        }
        Ok(())
    }

    fn set_state(&mut self, id: NodeId, state: NodeState) -> Result<(), Rejection> {
        let epoch = self.epoch;
        let node = self.node_mut(id)?;
        if node.state == NodeState::Lost {
            return Err(Rejection::Lost(node.name.clone()));
        }

        node.state = state;
        node.since = epoch;
        // The cancelling of a repair holds only for one outage.
        node.spared = false;
        Ok(())
    }

    /// How many partitions have a reader that is on.
    fn count_readable(&self) -> usize {
        let on: FxHashSet<NodeId> = self.nodes_on().map(|node| node.id).collect();
        self.partitions.iter().filter(|partition| partition.read.iter().any(|id| on.contains(id))).count()
    }

    fn names_of_down_nodes(&self) -> String {
        let down: Vec<NodeId> = self.nodes.iter().filter(|node| node.state.is_down()).map(|node| node.id).collect();
        self.names(&down)
    }

    /// Sets the level that an operator has asked for, and takes it away from the autopilot or the schedule.
    pub(super) fn set_power_level_by_hand(&mut self, level: u32) -> Result<(), Rejection> {
        self.set_power_level(level)?;
        if let Some(policy) = &mut self.power_policy {
            policy.mode = PowerMode::Manual;
        }
        Ok(())
    }

    /// Sets the level, if the nodes that it keeps on can serve every partition.
    pub(super) fn set_power_level(&mut self, level: u32) -> Result<(), Rejection> {
        self.check_level_bounds(level)?;

        if self.working_ranks().len() < level as usize {
            return Err(Rejection::TooManyDown { level, down: self.names_of_down_nodes() });
        }

        let kept_on: FxHashSet<NodeId> = self.nodes_for_level(level).map(|node| node.id).collect();
        let keeps_a_home = |partition: &Partition| partition.homes.iter().any(|home| kept_on.contains(home));
        let without_a_home = self.partitions.iter().filter(|partition| !keeps_a_home(partition)).count();
        if without_a_home > 0 {
            return Err(Rejection::LastReader { partitions: without_a_home, down: self.names_of_down_nodes() });
        }

        self.power_level = level;
        Ok(())
    }

    fn check_level_bounds(&self, level: u32) -> Result<(), Rejection> {
        let floor = self.power_floor();
        if level < floor {
            let primaries = self.settings.primaries;
            if floor > primaries.max(self.replicas) {
                return Err(Rejection::BelowFloorOfMachines { level, floor });
            }
            return Err(Rejection::BelowFloor { level, floor, primaries, replicas: self.replicas });
        }
        let ranks = self.ranks().len();
        if level as usize > ranks {
            let unit = if ranks == self.nodes.len() { "nodes" } else { "machines" };
            return Err(Rejection::AboveSize { level, ranks, unit });
        }
        Ok(())
    }

    pub(super) fn set_power_policy(&mut self, policy: &PowerPolicy) -> Result<(), Rejection> {
        if policy.mode == PowerMode::Schedule && policy.schedule.is_none() {
            return Err(Rejection::NoSchedule);
        }

        // Only a new schedule is checked. One that is kept may name levels that the cluster has since grown out of.
        if let Some(schedule) = &policy.schedule
            && self.schedule() != Some(schedule)
        {
            for shift in &schedule.shifts {
                self.check_level_bounds(shift.level)?;
            }
        }

        self.power_policy = Some(policy.clone());
        Ok(())
    }
}
