//! Splits and merges. Each is one change of the map, and no record moves.

use super::Rejection;
use super::holders::same_nodes;
use crate::limits::MAX_PARTITIONS;
use crate::{ClusterMap, Partition, Reshard, Token, TokenRange};

impl Partition {
    /// It runs, has a current copy, and is not being moved.
    pub fn may_reshard(&self) -> bool {
        self.started && self.moving.is_none() && !self.read.is_empty()
    }

    /// The two are on the same nodes, and the same of those are current. Their stand-ins may differ.
    pub fn may_merge_with(&self, other: &Partition) -> bool {
        self.may_reshard()
            && other.may_reshard()
            && same_nodes(&self.homes, &other.homes)
            && same_nodes(&self.read, &other.read)
    }
}

impl ClusterMap {
    pub(super) fn reshard(&mut self, reshard: &Reshard) -> Result<(), Rejection> {
        reshard.splits.iter().try_for_each(|&at| self.split(at))?;
        reshard.merges.iter().try_for_each(|&at| self.merge(at))?;
        let allowed = self.settings.initial_partitions as usize..=MAX_PARTITIONS;
        if allowed.contains(&self.partitions.len()) {
            Ok(())
        } else {
            Err(Rejection::Unfit("too few or too many partitions"))
        }
    }

    fn split(&mut self, at: Token) -> Result<(), Rejection> {
        let index = self.partitions.partition_point(|partition| partition.range.end < at);
        let parent = self.partitions.get_mut(index).filter(|parent| parent.may_reshard());
        let cut = parent.and_then(|parent| Some((parent.range.cut(at)?, parent)));
        let ([lower, upper], parent) = cut.ok_or(Rejection::Unfit("the partition cannot split there"))?;
        parent.begin_generation(self.epoch, parent.leader, parent.write.clone());
        parent.range = lower;
        let child = Partition { range: upper, ..parent.clone() };
        self.partitions.insert(index + 1, child);
        Ok(())
    }

    /// The new generation must fence both parents, so it remembers both.
    fn merge(&mut self, at: Token) -> Result<(), Rejection> {
        let index = self.partitions.binary_search_by_key(&at, |partition| partition.range.start).ok();
        let index =
            index.filter(|&index| index > 0 && self.partitions[index - 1].may_merge_with(&self.partitions[index]));
        let index = index.ok_or(Rejection::Unfit("the partitions cannot merge"))?;
        let mut upper = self.partitions.remove(index);
        let lower = &mut self.partitions[index - 1];
        upper.begin_generation(self.epoch, lower.leader, lower.write.clone());
        lower.begin_generation(self.epoch, lower.leader, lower.write.clone());
        lower.merge_extras(&upper);
        upper.history.into_iter().for_each(|earlier| lower.remember(earlier));
        lower.park(&upper.parked);
        lower.loss_epoch = lower.loss_epoch.max(upper.loss_epoch);
        lower.range = TokenRange { end: upper.range.end, ..lower.range };
        Ok(())
    }
}
