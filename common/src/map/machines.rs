//! Answers what the map says about machines and ranks, and changes what has a rank. See `docs/machines.md`.

use rustc_hash::FxHashSet;

use super::Rejection;
use crate::placement::{Group, Spread, in_first_order, machines, ranks};
use crate::settings::PowerBy;
use crate::{ClusterMap, Move, Node, NodeId, Partition, Settings};

impl ClusterMap {
    /// The ranks, lowest first. Each has all the nodes of a machine, or a single node if power goes by disk.
    pub fn ranks(&self) -> Vec<Group<'_>> {
        self.ranks_of(&self.nodes)
    }

    /// The ranks that there would be with only these nodes.
    pub fn ranks_of<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> Vec<Group<'a>> {
        ranks(nodes, self.settings.power_by())
    }

    /// The nodes of the ranks that never sleep.
    pub fn primaries(&self) -> impl Iterator<Item = &Node> {
        self.ranks().into_iter().take(self.settings.primaries as usize).flatten()
    }

    pub(super) fn primary_ids(&self) -> FxHashSet<NodeId> {
        self.primaries().map(|node| node.id).collect()
    }

    /// The members on the machine with this name.
    pub fn nodes_of_machine<'a>(&'a self, machine: &'a str) -> impl Iterator<Item = &'a Node> {
        self.members().filter(move |node| node.machine_name() == machine)
    }

    /// Whether any node names a machine.
    pub fn has_machines(&self) -> bool {
        self.nodes.iter().any(|node| node.machine.is_some())
    }

    /// The rule that keeps copies apart, as it stands in this map. It looks at every node, so callers keep the result.
    pub fn spread(&self) -> Spread {
        Spread::new(&self.nodes, self.replicas as usize, |id| self.is_leaving(id))
    }

    /// Whether these nodes are enough to take writes, given that a machine may hold only so many of the copies.
    pub fn are_enough_for_writes<'a>(&self, nodes: impl IntoIterator<Item = &'a Node>) -> bool {
        self.spread().copies_on(nodes.into_iter().map(|node| node.id)) >= self.settings.min_copies as usize
    }

    /// Whether the partition has the `min_copies` holders that it needs to take writes.
    pub fn has_enough_holders(&self, partition: &Partition) -> bool {
        let min_copies = self.settings.min_copies as usize;
        // Every write asks this, and nearly always the number of holders settles it.
        if partition.moving.is_none() || partition.write.len() > min_copies {
            return partition.write.len() >= min_copies;
        }
        count_copies(&self.spread(), &partition.write, partition.moving) >= min_copies
    }

    /// Gives ranks to disks in place of machines, or the other way round, once the setting has changed.
    ///
    /// The power level and the primaries counted something else before, so they start anew, as in a new cluster.
    pub(super) fn rank_anew(&mut self, old: &Settings) -> Result<(), Rejection> {
        if self.schedule().is_some() {
            return Err(Rejection::ScheduleInOtherUnit);
        }

        let (leaving, staying): (Vec<Node>, Vec<Node>) =
            self.nodes.iter().cloned().partition(|node| self.is_leaving(node.id));
        check_enough_machines(machines(&staying).len(), self.replicas, self.settings.power_by())?;
        let first_order = in_first_order(&staying, self.settings.power_by(), self.replicas as usize);
        self.nodes = [first_order, leaving].concat();

        if self.settings.primaries == old.primaries {
            self.settings.primaries = Settings::defaults(self.shape_without_leavers()).primaries;
        }
        self.power_level = self.shape().nodes;
        Ok(())
    }

    /// Keeps the power level within its bounds, which move when machines gain or lose disks.
    pub(super) fn fit_power_level_to_machines(&mut self) {
        if self.has_machines() {
            self.power_level = self.power_level.max(self.power_floor()).min(self.shape().nodes);
        }
    }
}

/// Ranks can go by machine only if there is a machine for each copy.
pub(super) fn check_enough_machines(machines: usize, replicas: u32, power_by: PowerBy) -> Result<(), Rejection> {
    if power_by == PowerBy::Machine && machines < replicas as usize {
        return Err(Rejection::TooFewMachines { machines, replicas });
    }
    Ok(())
}

/// How many copies these holders count as. Where a machine may have only one, the two ends of a move between its disks
/// count as that one.
pub(super) fn count_copies(spread: &Spread, holders: &[NodeId], moving: Option<Move>) -> usize {
    let Some(Move { from, to, .. }) = moving else { return holders.len() };
    let has_both_ends = holders.contains(&from) && holders.contains(&to);
    let count_as_one = has_both_ends && spread.most_per_machine() == 1 && spread.are_neighbours(from, to);
    holders.len() - usize::from(count_as_one)
}
