//! The sharding planner: which partitions should split, and which should merge.

use ebb_common::limits::MAX_PARTITIONS;
use ebb_common::{ClusterMap, NodeId, Partition, Reshard};
use rustc_hash::FxHashSet;

use super::Loads;

/// Empty if none should. A partition whose bytes cannot be divided has no median, and is left alone.
pub fn plan(map: &ClusterMap, loads: &Loads) -> Reshard {
    let on: FxHashSet<NodeId> = map.nodes_on().map(|node| node.id).collect();
    let load = |it: &Partition| loads.partitions.get(&it.range).filter(|_| on.contains(&it.leader));
    let oversized = map.partitions.iter().filter(|partition| partition.may_reshard()).filter_map(load);
    let medians = oversized.filter(|load| load.bytes > map.settings.partition_max_size).filter_map(|load| load.median);
    let mut plan = Reshard {
        splits: medians.take(MAX_PARTITIONS.saturating_sub(map.partitions.len())).collect(),
        merges: Vec::new(),
    };

    let spare = map.partitions.len().saturating_sub(map.settings.initial_partitions as usize);
    for pair in map.partitions.windows(2) {
        if plan.merges.len() == spare {
            break;
        }
        let bytes = load(&pair[0]).zip(load(&pair[1])).map(|(lower, upper)| lower.bytes.saturating_add(upper.bytes));
        let is_taken = plan.merges.last() == Some(&pair[0].range.start);
        let is_small = bytes.is_some_and(|bytes| bytes < map.settings.partition_min_size);
        if is_small && !is_taken && pair[0].may_merge_with(&pair[1]) {
            plan.merges.push(pair[1].range.start);
        }
    }
    plan
}
