//! Maps and loads for the planners' tests.

use ebb_common::change::Action;
use ebb_common::{ClusterMap, Layout, Node, NodeId, Partition, PartitionProgress, RecordProgress};

use super::{Loads, PartitionLoad};

pub const MIB: u64 = 1 << 20;

/// A ranked node whose id is its rank.
pub fn node(rank: u64) -> Node {
    Node { id: NodeId(rank), name: format!("node-{rank}"), capacity: 1 << 40, ..Node::default() }
}

/// A cluster with three replicas, in which every partition has started.
pub fn cluster(nodes: u64, layout: Layout) -> ClusterMap {
    let mut map = ClusterMap::form((1..=nodes).map(node).collect(), 3, layout, &[]).unwrap();
    catch_up(&mut map);
    map
}

/// Gives each partition from 1 to 2 MiB, and as many hits as its index.
pub fn sample_loads(map: &ClusterMap) -> Loads {
    let load = |index: u64| {
        let extra_percent = index * 7919 % 100;
        PartitionLoad { bytes: MIB + extra_percent * MIB / 100, median: None, hits: index as f64 }
    };
    let partitions = map.partitions.iter().zip(0..).map(|(partition, index)| (partition.range, load(index)));
    Loads { partitions: partitions.collect(), ..Loads::default() }
}

pub fn apply(map: &mut ClusterMap, action: Action) {
    *map = map.apply(&map.change("test", action)).unwrap();
}

/// Records every generation as started, with all its holders current.
pub fn catch_up(map: &mut ClusterMap) {
    let all_current = |partition: &Partition| PartitionProgress {
        behind: Vec::new(),
        range: partition.range,
        generation: partition.generation,
        current: partition.write.clone(),
    };
    while map.partitions.iter().any(|partition| !partition.started) {
        let partitions = map.partitions.iter().map(all_current).collect();
        apply(map, Action::RecordProgress(RecordProgress { partitions }));
    }
}
