//! Records what the partitions' leaders report. See "A new generation" and "Catch-up" in `docs/protocol.md`.

use crate::{ClusterMap, NodeId, Partition, PartitionProgress, Renew};

impl ClusterMap {
    /// Notes the generations that have started, and the nodes that have caught up. A report about a partition or a
    /// generation that the map no longer has is ignored.
    pub(super) fn record_progress(&mut self, reports: &[PartitionProgress]) {
        for report in reports {
            if let Some(partition) = self.partition_mut(report.range)
                && partition.generation == report.generation
            {
                partition.note_started();
                partition.note_current(&report.current);
            }
        }
    }

    /// Gives a leader that has restarted new generations in place of those that it may have led before. It may have
    /// sent versions in those that it had not synced, and must not give them to other writes.
    pub(super) fn renew(&mut self, renew: &Renew) {
        for partition in &mut self.partitions {
            if partition.leader == renew.leader && partition.generation <= renew.through {
                partition.renew_generation(self.epoch);
            }
        }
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
