//! Sums the cluster's health up in one word and one sentence.

use ebb_common::{ClusterMap, NodeId, Report};

use super::{View, partition_count};

/// The worst thing that is wrong with the partitions or the ranked nodes. The worst comes first.
pub(super) enum Health {
    /// This many partitions cannot be served.
    Unavailable {
        partitions: usize,
    },
    /// Every copy has lost the values of this many keys.
    Lost {
        keys: u64,
    },
    /// These nodes have damage in their stores that cannot be mended in place.
    Damaged(Vec<NodeId>),
    /// These nodes are out of space.
    Full(Vec<NodeId>),
    /// These nodes are down or do not answer. A node that is asleep is not missing.
    Missing(Vec<NodeId>),
    Healthy,
}

impl View<'_> {
    pub(super) fn health(&self, unavailable_partitions: usize, lost_keys: u64) -> Health {
        if unavailable_partitions > 0 {
            return Health::Unavailable { partitions: unavailable_partitions };
        }

        if lost_keys > 0 {
            return Health::Lost { keys: lost_keys };
        }

        let damaged = self.nodes_on_that_report(|report| report.damaged);
        if !damaged.is_empty() {
            return Health::Damaged(damaged);
        }

        let full = self.nodes_on_that_report(|report| report.room.full);
        if !full.is_empty() {
            return Health::Full(full);
        }

        let awake = self.map.nodes.iter().filter(|node| !node.state.is_asleep());
        let missing: Vec<NodeId> = awake.map(|node| node.id).filter(|id| !self.answering.contains(id)).collect();
        if !missing.is_empty() {
            return Health::Missing(missing);
        }
        Health::Healthy
    }

    fn nodes_on_that_report(&self, has_fault: fn(&Report) -> bool) -> Vec<NodeId> {
        let faulty = self.map.nodes_on().filter(|node| self.recent_report(node).is_some_and(has_fault));
        faulty.map(|node| node.id).collect()
    }
}

impl Health {
    /// The word that scripts match.
    pub fn word(&self) -> &'static str {
        match self {
            Health::Unavailable { .. } => "unavailable",
            Health::Lost { .. } | Health::Damaged(_) | Health::Full(_) | Health::Missing(_) => "degraded",
            Health::Healthy => "healthy",
        }
    }

    pub fn summary(&self, map: &ClusterMap) -> String {
        match self {
            Health::Unavailable { partitions } => {
                format!("{partitions} of {} cannot be served", partition_count(map.partitions.len()))
            }
            Health::Lost { keys: 1 } => "1 key is lost to damage, and every other is served".to_owned(),
            Health::Lost { keys } => format!("{keys} keys are lost to damage, and every other is served"),
            Health::Damaged(nodes) => {
                let names = map.names(nodes);
                format!("the store of {names} is damaged, and other copies answer in its place where they can")
            }
            Health::Full(nodes) => {
                format!("every key is served, but puts that need {} are refused for lack of space", map.names(nodes))
            }
            Health::Missing(nodes) => format!("without {}, {}", map.names(nodes), full_service(map)),
            Health::Healthy => format!("the data is safe: {}", full_service(map)),
        }
    }
}

/// Says that everything is served, and how many copies a write gets at least.
fn full_service(map: &ClusterMap) -> String {
    let copies = map.partitions.iter().map(|partition| partition.write.len()).min().unwrap_or(0);
    let noun = if copies == 1 { "copy" } else { "copies" };
    format!("every key is served and every write gets {copies} {noun}")
}
