//! The planners: pure functions from the map and the load to what should change.

pub mod autopilot;
pub mod balance;
pub mod consolidation;
mod forecast;
pub mod power;
mod seats;
pub mod sharding;
#[cfg(test)]
mod tests;

use std::collections::BTreeMap;

use ebb_common::{ClusterMap, NodeId, Report, Token, TokenRange};
use rustc_hash::FxHashMap;

/// What the nodes last reported of their load.
#[derive(Default)]
pub struct Loads {
    pub partitions: FxHashMap<TokenRange, PartitionLoad>,
    pub nodes: BTreeMap<NodeId, NodeLoad>,
    /// Reads a second, by partition and by the node that answers them.
    pub reads: FxHashMap<(TokenRange, NodeId), f64>,
}

#[derive(Clone, Copy, Default)]
pub struct PartitionLoad {
    pub bytes: u64,
    pub median: Option<Token>,
    /// Requests a second, on all its readers.
    pub hits: f64,
}

#[derive(Clone, Copy, Default)]
pub struct NodeLoad {
    pub hits: f64,
    pub cpu_percent: u32,
    pub is_full: bool,
}

impl Loads {
    /// Sizes count only from nodes that are on and current. A partition that none has reported is left out.
    pub fn new<'a>(map: &ClusterMap, reports: impl Iterator<Item = &'a Report>) -> Loads {
        let mut loads = Loads::default();
        for report in reports.filter(|report| map.is_on(report.node)) {
            let hits = report.usage.iter().map(|usage| f64::from(usage.hits)).sum();
            loads
                .nodes
                .insert(report.node, NodeLoad { hits, cpu_percent: report.cpu_percent, is_full: report.room.full });
            for usage in &report.usage {
                loads.reads.insert((usage.range, report.node), usage.reads.into());
                if map.partition(usage.range).is_some_and(|partition| partition.read.contains(&report.node)) {
                    let load = loads.partitions.entry(usage.range).or_default();
                    load.hits += f64::from(usage.hits);
                    if usage.bytes >= load.bytes {
                        (load.bytes, load.median) = (usage.bytes, usage.median);
                    }
                }
            }
        }
        loads
    }

    pub fn of(&self, range: TokenRange) -> PartitionLoad {
        self.partitions.get(&range).copied().unwrap_or_default()
    }

    pub fn of_node(&self, id: NodeId) -> NodeLoad {
        self.nodes.get(&id).copied().unwrap_or_default()
    }
}
