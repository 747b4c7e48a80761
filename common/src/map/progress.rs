//! Records what the partitions' leaders report. See "A new generation" and "Catch-up" in `docs/protocol.md`.

use crate::{ClusterMap, NodeId, Partition, PartitionProgress, Renew, TokenRange};

impl ClusterMap {
    /// Notes the generations that have started, the nodes that have caught up, and the readers that have turned out to
    /// be behind. A report about a partition or a generation that the map no longer has is ignored.
    pub(super) fn record_progress(&mut self, reports: &[PartitionProgress]) {
        for report in reports {
            let Some(partition) = self.partition_mut(report.range) else { continue };
            if partition.generation != report.generation {
                continue;
            }
            partition.note_started();
            partition.note_current(&report.current);

            for &id in &report.behind {
                self.demote_reader(report.range, id);
            }
        }
    }

    /// Whether recording this report would change the map.
    pub fn learns_from(&self, report: &PartitionProgress) -> bool {
        let Some(partition) = self.partition(report.range) else { return false };
        if partition.generation != report.generation {
            return false;
        }
        partition.learns_from(&report.current) || report.behind.iter().any(|&id| self.may_demote(partition, id))
    }

    /// Makes a reader a home that is catching up, if the map allows that.
    fn demote_reader(&mut self, range: TokenRange, id: NodeId) {
        if self.partition(range).is_some_and(|partition| self.may_demote(partition, id))
            && let Some(partition) = self.partition_mut(range)
        {
            partition.read.retain(|&reader| reader != id);
        }
    }

    /// Whether the node is a reader that can stop being one. The leader must be current if any holder is, so it stays
    /// a reader while no other can take the lead. It refuses reads all the same, until it has caught up.
    fn may_demote(&self, partition: &Partition, id: NodeId) -> bool {
        if !partition.read.contains(&id) {
            return false;
        }
        if id != partition.leader || partition.read.len() == 1 {
            return true;
        }
        let has_successor = partition.read.iter().any(|&reader| reader != id && self.is_on(reader));
        has_successor && self.are_enough_for_writes(self.nodes_on())
    }

    /// Gives a node that has restarted new generations in place of those that it may have had a part in before. See
    /// "A restart" in `docs/protocol.md`.
    pub(super) fn renew(&mut self, renew: &Renew) {
        for partition in &mut self.partitions {
            if renew.applies_to(partition) {
                partition.renew_generation(self.epoch);
            }
        }
    }
}

impl Renew {
    /// Whether the partition gets a new generation from this change.
    pub fn applies_to(&self, partition: &Partition) -> bool {
        if partition.generation > self.through {
            return false;
        }
        partition.leader == self.node || (self.also_followed() && partition.followers().any(|id| id == self.node))
    }
}

impl Partition {
    /// A generation that has started has fenced all those before it, so the map can forget them.
    fn note_started(&mut self) {
        self.started = true;
        self.history.clear();
        self.earlier_readers.clear();
    }

    /// Makes readers of the homes among `current` that are holders, and lets the borrowers among them serve.
    fn note_current(&mut self, current: &[NodeId]) {
        let is_holder = |id: &NodeId| self.write.contains(id);
        let is_current = |id: &NodeId| self.read.contains(id) || current.contains(id);
        self.read = self.homes.iter().copied().filter(|home| is_holder(home) && is_current(home)).collect();

        // The recovery from a loss is over once a home has all that was left.
        if !self.read.is_empty() {
            self.recovering_from_loss = false;
        }

        for &id in current {
            self.start_serving(id);
        }
    }
}
