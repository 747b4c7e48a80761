//! Checks the rules of `docs/machines.md`, by where the simulated disks really are and not by what the map says.

use std::collections::BTreeMap;

use ebb_common::{ClusterMap, NodeId, NodeState, Partition};
use ebb_control::{Hook, Scope, Switch};

use super::{Failure, broken};
use crate::{Path, World};

impl World {
    /// How many of these nodes each machine has. A machine goes by the id of its first disk.
    fn per_machine(&self, nodes: impl IntoIterator<Item = NodeId>) -> BTreeMap<NodeId, usize> {
        let mut counts = BTreeMap::new();
        for id in nodes {
            *counts.entry(self.machine_of(id)[0]).or_default() += 1;
        }
        counts
    }

    /// How many pairs of these nodes share a machine.
    fn pairs(&self, nodes: impl IntoIterator<Item = NodeId>) -> usize {
        self.per_machine(nodes).into_values().map(|count| count * (count - 1) / 2).sum()
    }

    fn has_a_machine_for_each_copy(&self, map: &ClusterMap) -> bool {
        let staying = map.nodes.iter().map(|node| node.id).filter(|&id| !map.is_leaving(id));
        self.per_machine(staying).len() >= map.replicas as usize
    }

    /// With enough machines, no move brings homes together, no node begins to stand in beside another holder, and
    /// homes that are apart give every new generation `min_copies` machines.
    pub(super) fn check_machines(&mut self, before: &ClusterMap) -> Result<(), Failure> {
        if self.machines.is_empty() {
            return Ok(());
        }
        let after = self.coordinator.state.map.clone();
        if !self.has_a_machine_for_each_copy(before) || !self.has_a_machine_for_each_copy(&after) {
            return Ok(());
        }

        for new in &after.partitions {
            let Some(old) = before.partition_of(new.range.start) else { continue };
            if let Some(moving) = new.moving
                && old.moving.is_none()
            {
                let pairs_before = self.pairs(old.homes.iter().copied());
                let pairs_after = self.pairs(new.homes.iter().copied().filter(|&id| id != moving.from));
                if pairs_after > pairs_before {
                    return broken(format!("the move {moving:?} brings homes together"));
                }
                self.oracle.count(Path::CopiesMovedApart, pairs_after < pairs_before);
            }
            if new.write != old.write && !new.recovering_from_loss {
                self.check_new_holders(new, after.settings.min_copies as usize)?;
            }
        }
        Ok(())
    }

    fn check_new_holders(&self, partition: &Partition, min_copies: usize) -> Result<(), Failure> {
        let holders = self.per_machine(partition.write.iter().copied());
        for &stand_in in partition.write.iter().filter(|id| !partition.homes.contains(id)) {
            if holders[&self.machine_of(stand_in)[0]] > 1 {
                return broken(format!("node {stand_in} stands in beside another of {:?}", partition.write));
            }
        }
        let homes_are_apart = self.pairs(partition.established_homes()) == 0;
        if homes_are_apart && holders.len() < min_copies {
            return broken(format!("the holders {:?} are on fewer than {min_copies} machines", partition.write));
        }
        Ok(())
    }

    /// A machine is switched off only once all its nodes have handed over.
    pub(crate) fn check_hook(&self, hook: &Hook) -> Result<(), Failure> {
        if hook.switch == Switch::On || matches!(hook.scope, Scope::Disks | Scope::Nothing) {
            return Ok(());
        }
        let awaited = self.map().awaited();
        for node in self.machine_of(hook.nodes[0].id).into_iter().filter_map(|id| self.map().node(id)) {
            if node.is_on() || (node.state == NodeState::Stopping && awaited.contains(&node.id)) {
                return broken(format!("{} is to be switched off while {} is needed", hook.machine, node.name));
            }
        }
        Ok(())
    }

    /// At rest, every partition's homes are spread over the machines as evenly as can be.
    pub(crate) fn check_homes_are_apart(&self) -> Result<(), Failure> {
        let disks = self.per_machine(self.map().nodes.iter().map(|node| node.id));
        for partition in &self.map().partitions {
            let homes = self.per_machine(partition.homes.iter().copied());
            let homes_on = |machine: &NodeId| homes.get(machine).copied().unwrap_or(0);
            let most = homes.values().copied().max().unwrap_or(0);
            if disks.iter().any(|(machine, &disks)| homes_on(machine) < disks && homes_on(machine) + 1 < most) {
                return broken(format!("at rest, the homes {:?} could be further apart", partition.homes));
            }
        }
        Ok(())
    }
}
