//! The latest gauge of each node, as they come with responses.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use ebb_common::{ClusterMap, Gauge, Node, NodeId, Partition};
use ebb_net::machine::this_host;
use tokio::time::Instant;

use super::{Distance, Holder, Policy};
use crate::router::locked;

/// At most one request in this time asks for gauges.
const ASKING_GAP: Duration = Duration::from_millis(20);
/// A gauge that seems older than the one in hand is taken after this long, since clocks get set back.
const TRUST: Duration = Duration::from_secs(2);

pub(crate) struct Gauges {
    host: u64,
    zone: Option<String>,
    next_ask: Mutex<Instant>,
    by_node: Mutex<HashMap<NodeId, (Instant, Gauge)>>,
}

fn share(part: u64, rest: u64) -> f64 {
    part as f64 / (part as f64 + rest as f64).max(1.0)
}

fn fill(gauge: &Gauge) -> f64 {
    1.0 - share(gauge.room_bytes, gauge.stored_bytes)
}

fn memory_use(gauge: &Gauge) -> f64 {
    share(gauge.memory_bytes.saturating_sub(gauge.available_memory_bytes), gauge.available_memory_bytes)
}

/// Its homes, and any stand-ins.
fn holders_of(partition: &Partition) -> impl Iterator<Item = NodeId> {
    partition.homes.iter().chain(partition.write.iter().filter(|id| !partition.homes.contains(id))).copied()
}

impl Gauges {
    pub fn new(zone: Option<String>) -> Gauges {
        Gauges { host: this_host(), zone, next_ask: Instant::now().into(), by_node: Mutex::default() }
    }

    /// Whether the caller should ask for gauges with its request.
    pub fn are_due(&self) -> bool {
        let (mut next, now) = (locked(&self.next_ask), Instant::now());
        let are_due = now >= *next;
        if are_due {
            *next = now + ASKING_GAP;
        }
        are_due
    }

    pub fn take(&self, gauges: Vec<Gauge>) {
        for gauge in gauges {
            let mut by_node = locked(&self.by_node);
            if by_node.get(&gauge.node).is_none_or(|(at, old)| gauge.taken_ms > old.taken_ms || at.elapsed() > TRUST) {
                by_node.insert(gauge.node, (Instant::now(), gauge));
            }
        }
    }

    /// Counts a chunk of this client's until the next gauges do, so that it does not crowd one node meanwhile.
    pub fn add(&self, partition: &Partition, bytes: u64) {
        let mut by_node = locked(&self.by_node);
        for id in holders_of(partition) {
            by_node.entry(id).and_modify(|(_, gauge)| {
                gauge.stored_bytes = gauge.stored_bytes.saturating_add(bytes);
                gauge.room_bytes = gauge.room_bytes.saturating_sub(bytes);
            });
        }
    }

    pub fn cost(&self, map: &ClusterMap, partition: &Partition, policy: &dyn Policy) -> f64 {
        let holder = |node| self.holder(map, partition, node);
        policy.cost(&holders_of(partition).filter_map(|id| map.node(id)).map(holder).collect::<Vec<_>>())
    }

    fn holder<'a>(&self, map: &ClusterMap, partition: &Partition, node: &'a Node) -> Holder<'a> {
        let (distance, by_node) = (self.distance(map, node), locked(&self.by_node));
        let reading = |of: fn(&Gauge) -> f64| {
            let mean = || by_node.values().map(|(_, gauge)| of(gauge)).sum::<f64>() / by_node.len().max(1) as f64;
            by_node.get(&node.id).map_or_else(mean, |(_, gauge)| of(gauge))
        };
        let serves_reads = node.is_on() && partition.read.contains(&node.id);
        Holder {
            name: &node.name,
            zone: &node.zone,
            distance,
            serves_reads,
            fill: reading(fill),
            memory_use: reading(memory_use),
        }
    }

    /// Machines in different zones may share a name, so the zone counts first.
    fn distance(&self, map: &ClusterMap, node: &Node) -> Distance {
        let by_node = locked(&self.by_node);
        let is_here = |node: &Node| by_node.get(&node.id).is_some_and(|(_, gauge)| gauge.host == self.host);
        let zone = self.zone.as_ref().or_else(|| map.nodes.iter().find(|it| is_here(it)).map(|it| &it.zone));
        match (zone == Some(&node.zone), node.zone.is_empty()) {
            (true, _) | (_, true) if is_here(node) => Distance::Host,
            (true, false) => Distance::Zone,
            _ => Distance::Far,
        }
    }

    /// Those of the powered `nodes` that no other is nearer than.
    pub fn nearest(&self, map: &ClusterMap, nodes: &[NodeId]) -> Vec<NodeId> {
        let powered = nodes.iter().filter_map(|&id| map.node(id)).filter(|node| node.is_on());
        let distances: Vec<_> = powered.map(|node| (self.distance(map, node), node.id)).collect();
        let least = distances.iter().map(|&(distance, _)| distance).min();
        distances.into_iter().filter(|&(distance, _)| Some(distance) == least).map(|(_, id)| id).collect()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_same_host_comes_before_the_same_zone() {
        let node = |(id, zone): (u64, &str)| Node { id: NodeId(id), zone: zone.to_owned(), ..Node::default() };
        let map = ClusterMap { nodes: (0..).zip(["a", "a", "b"]).map(node).collect(), ..ClusterMap::default() };
        let nearest = |zone: Option<&str>, ids: &[u64]| {
            let gauges = Gauges::new(zone.map(str::to_owned));
            gauges.take(vec![Gauge { node: NodeId(1), host: this_host(), ..Gauge::default() }]);
            gauges.nearest(&map, &Vec::from_iter(ids.iter().map(|&id| NodeId(id))))
        };
        assert_eq!(nearest(None, &[0, 1, 2]), [NodeId(1)]);
        assert_eq!(nearest(None, &[0, 2]), [NodeId(0)]);
        assert_eq!(nearest(Some("b"), &[0, 1, 2]), [NodeId(2)]);
        assert_eq!(nearest(Some("c"), &[0, 2]), [NodeId(0), NodeId(2)]);
    }
}
