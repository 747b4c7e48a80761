//! Maps and loads for the planners' tests.

use ebb_common::change::Action;
use ebb_common::{
    ClusterMap, Layout, Node, NodeId, NodeState, Partition, PartitionProgress, RecordProgress, SetStates,
};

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

/// A node that is a disk of the machine with this number.
pub fn disk(id: u64, machine: u64) -> Node {
    Node { machine: Some(format!("machine-{machine}")), ..node(id) }
}

/// Like [`cluster`], of so many machines with so many disks each. The ids count from 1, one machine after another.
pub fn machines(machines: u64, disks: u64, layout: Layout) -> ClusterMap {
    let nodes = (0..machines * disks).map(|index| disk(index + 1, index / disks + 1));
    let mut map = ClusterMap::form(nodes.collect(), 3, layout, &[]).unwrap();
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

pub fn set_states(map: &mut ClusterMap, ids: &[u64], state: NodeState) {
    apply(map, Action::SetStates(SetStates { nodes: ids.iter().copied().map(NodeId).collect(), state }));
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
