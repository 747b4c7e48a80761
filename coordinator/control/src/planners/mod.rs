//! The planners, which work out from the map and the load what should change.
//!
//! | planner | decides |
//! | --- | --- |
//! | [`autopilot`] | the power level |
//! | [`power`] | which nodes should be on |
//! | [`balance`] | which homes move, and where to |
//! | [`sharding`] | which partitions split or merge |
//! | [`consolidation`] | which partitions are lent to extension nodes |
//!
//! All but the autopilot, which remembers the load so far, are pure functions. None changes the map itself,
//! so previews and the simulator run the same code as the leader.

pub mod autopilot;
pub mod balance;
pub mod consolidation;
#[cfg(test)]
pub(crate) mod fixtures;
pub mod power;
pub mod sharding;
pub(crate) mod wake_ups;

use std::collections::BTreeMap;

use ebb_common::{ClusterMap, NodeId, Report, Token, TokenRange, Usage};
use rustc_hash::FxHashMap;

/// The sizes and the load that the nodes which are on have last reported.
#[derive(Default)]
pub struct Loads {
    /// A partition is left out if none of its readers has reported it.
    pub partitions: FxHashMap<TokenRange, PartitionLoad>,
    /// A node is left out if it is not on, or has not reported.
    pub nodes: BTreeMap<NodeId, NodeLoad>,
    /// The reads a second, by partition and by the node that answers them.
    pub reads: FxHashMap<(TokenRange, NodeId), f64>,
}

/// The size and the load of one partition.
#[derive(Clone, Copy, Default)]
pub struct PartitionLoad {
    /// The size of the largest copy on a reader.
    pub bytes: u64,
    /// The token that cuts that copy into halves by bytes, if it can be cut.
    pub median: Option<Token>,
    /// The requests a second on all its readers together.
    pub hits: f64,
}

/// The load of one node.
#[derive(Clone, Copy, Default)]
pub struct NodeLoad {
    /// The requests a second for all its partitions together.
    pub hits: f64,
    /// The share of its processors that it uses.
    pub cpu_percent: u32,
    /// It is past its capacity or its disk's watermark.
    pub is_full: bool,
}

impl Loads {
    /// Adds up the reports of the nodes that are on.
    pub fn new<'a>(map: &ClusterMap, reports: impl Iterator<Item = &'a Report>) -> Loads {
        let mut loads = Loads::default();
        for report in reports.filter(|report| map.is_on(report.node)) {
            let hits = report.usage.iter().map(|usage| f64::from(usage.hits)).sum();
            let load = NodeLoad { hits, cpu_percent: report.cpu_percent, is_full: report.room.full };
            loads.nodes.insert(report.node, load);
            for usage in &report.usage {
                loads.add_usage(map, report.node, usage);
            }
        }
        loads
    }

    fn add_usage(&mut self, map: &ClusterMap, node: NodeId, usage: &Usage) {
        self.reads.insert((usage.range, node), usage.reads.into());

        // Any other node may have only a part of the partition.
        let is_reader = map.partition(usage.range).is_some_and(|partition| partition.read.contains(&node));
        if !is_reader {
            return;
        }

        let load = self.partitions.entry(usage.range).or_default();
        load.hits += f64::from(usage.hits);
        if usage.bytes >= load.bytes {
            load.bytes = usage.bytes;
            load.median = usage.median;
        }
    }

    /// A partition's load, which is zero if it has not been reported.
    pub fn of(&self, range: TokenRange) -> PartitionLoad {
        self.partitions.get(&range).copied().unwrap_or_default()
    }

    /// A node's load, which is zero if it has not been reported.
    pub fn of_node(&self, id: NodeId) -> NodeLoad {
        self.nodes.get(&id).copied().unwrap_or_default()
    }
}
