//! The sharding planner, which says which partitions should split and which should merge.
//!
//! See "Sharding" in `docs/resizing.md`.

use ebb_common::limits::MAX_PARTITIONS;
use ebb_common::{ClusterMap, NodeId, Partition, Reshard, Token};
use rustc_hash::FxHashSet;

use super::{Loads, PartitionLoad};

/// The splits and merges that are due. Both lists are empty if none is.
pub fn plan(map: &ClusterMap, loads: &Loads) -> Reshard {
    let planner = Planner { map, loads, on: map.nodes_on().map(|node| node.id).collect() };
    Reshard { splits: planner.splits(), merges: planner.merges() }
}

struct Planner<'a> {
    map: &'a ClusterMap,
    loads: &'a Loads,
    /// The ranked nodes that are on.
    on: FxHashSet<NodeId>,
}

impl Planner<'_> {
    /// The tokens at which to cut the partitions that are too large.
    fn splits(&self) -> Vec<Token> {
        let most_splits = MAX_PARTITIONS.saturating_sub(self.map.partitions.len());
        self.map.partitions.iter().filter_map(|partition| self.split_point(partition)).take(most_splits).collect()
    }

    fn split_point(&self, partition: &Partition) -> Option<Token> {
        if !partition.may_reshard() {
            return None;
        }
        let load = self.load_of(partition)?;
        if load.bytes <= self.map.settings.partition_max_size {
            return None;
        }
        // A partition whose bytes cannot be divided has no median, and is left alone.
        load.median
    }

    /// The boundaries to remove between small neighbours. Each is the first token of the upper partition.
    fn merges(&self) -> Vec<Token> {
        let partitions = &self.map.partitions;
        let most_merges = partitions.len().saturating_sub(self.map.settings.initial_partitions as usize);

        let mut merges = Vec::new();
        for (lower, upper) in partitions.iter().zip(partitions.iter().skip(1)) {
            if merges.len() == most_merges {
                break;
            }
            let lower_is_merging = merges.last() == Some(&lower.range.start);
            if !lower_is_merging && self.are_small_together(lower, upper) && lower.may_merge_with(upper) {
                merges.push(upper.range.start);
            }
        }
        merges
    }

    fn are_small_together(&self, lower: &Partition, upper: &Partition) -> bool {
        let Some(lower) = self.load_of(lower) else { return false };
        let Some(upper) = self.load_of(upper) else { return false };
        lower.bytes.saturating_add(upper.bytes) < self.map.settings.partition_min_size
    }

    /// A partition's load, if that has been reported and its leader is on. Any other partition is left alone.
    fn load_of(&self, partition: &Partition) -> Option<&PartitionLoad> {
        if !self.on.contains(&partition.leader) {
            return None;
        }
        self.loads.partitions.get(&partition.range)
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Layout;
    use ebb_common::change::Action;

    use super::*;
    use crate::planners::fixtures::{apply, catch_up, cluster, sample_loads};

    #[test]
    fn a_partition_splits_at_its_median_and_merges_back_but_never_below_the_initial_count() {
        let mut map = cluster(3, Layout::EqualWork);
        let mut loads = sample_loads(&map);
        assert_eq!(plan(&map, &loads), Reshard::default());

        let median = Token::first_of_cell(5);
        let oversized = |median| PartitionLoad { bytes: 3 << 30, median, hits: 0.0 };
        loads.partitions.insert(map.partitions[0].range, oversized(Some(median)));
        loads.partitions.insert(map.partitions[1].range, oversized(None));
        let reshard = plan(&map, &loads);
        assert_eq!(reshard.splits, [median]);

        apply(&mut map, Action::Reshard(reshard));
        catch_up(&mut map);
        assert_eq!(plan(&map, &sample_loads(&map)).merges, [median]);
    }
}
