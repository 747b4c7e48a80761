//! Splits and merges partitions. Each is one change of the map, and no record moves. See "Splits and merges" in
//! `docs/protocol.md`.

use super::Rejection;
use super::holders::same_nodes;
use crate::limits::MAX_PARTITIONS;
use crate::{ClusterMap, Partition, Reshard, Token};

impl Partition {
    /// Whether the partition may split or merge: its generation has started, it has a reader, and it is not being moved.
    pub fn may_reshard(&self) -> bool {
        self.started && self.moving.is_none() && !self.read.is_empty()
    }

    /// Whether both may be resharded, and have the same homes and the same readers. Their stand-ins may differ.
    pub fn may_merge_with(&self, other: &Partition) -> bool {
        self.may_reshard()
            && other.may_reshard()
            && same_nodes(&self.homes, &other.homes)
            && same_nodes(&self.read, &other.read)
    }
}

impl ClusterMap {
    pub(super) fn reshard(&mut self, reshard: &Reshard) -> Result<(), Rejection> {
        for &at in &reshard.splits {
            self.split(at)?;
        }
        for &at in &reshard.merges {
            self.merge(at)?;
        }

        let allowed = self.settings.initial_partitions as usize..=MAX_PARTITIONS;
        if !allowed.contains(&self.partitions.len()) {
            return Err(Rejection::Unfit("too few or too many partitions"));
        }
        Ok(())
    }

    /// Cuts a partition in two, so that `at` is the first token of the upper half.
    fn split(&mut self, at: Token) -> Result<(), Rejection> {
        const CANNOT_SPLIT: Rejection = Rejection::Unfit("the partition cannot split there");

        let index = self.index_of_token(at);
        let partition = self.partitions.get_mut(index).ok_or(CANNOT_SPLIT)?;
        if !partition.may_reshard() {
            return Err(CANNOT_SPLIT);
        }
        let [lower_range, upper_range] = partition.range.cut(at).ok_or(CANNOT_SPLIT)?;

        partition.renew_generation(self.epoch);
        partition.range = lower_range;
        let upper = Partition { range: upper_range, ..partition.clone() };
        self.partitions.insert(index + 1, upper);
        Ok(())
    }

    /// Joins the partition that starts at `at` to the one before it, whose leader and holders it gets.
    fn merge(&mut self, at: Token) -> Result<(), Rejection> {
        const CANNOT_MERGE: Rejection = Rejection::Unfit("the partitions cannot merge");

        let Ok(index) = self.partitions.binary_search_by_key(&at, |partition| partition.range.start) else {
            return Err(CANNOT_MERGE);
        };
        if index == 0 || !self.partitions[index - 1].may_merge_with(&self.partitions[index]) {
            return Err(CANNOT_MERGE);
        }
        let mut upper = self.partitions.remove(index);
        let lower = &mut self.partitions[index - 1];

        // The new generation must fence both parents. Beginning it in each puts that parent's generation in its
        // history, and parks the copies of the stand-ins that only the upper one had.
        upper.begin_generation(self.epoch, lower.leader, lower.write.clone());
        lower.renew_generation(self.epoch);

        lower.merge_extras(&upper);
        for earlier in upper.history {
            lower.remember_generation(earlier);
        }
        lower.park(&upper.parked);
        lower.loss_epoch = lower.loss_epoch.max(upper.loss_epoch);
        lower.range.end = upper.range.end;
        Ok(())
    }
}
