//! Keeps the latest gauge of each node, and judges partitions by them. See "Choosing where chunks go" in
//! `docs/objects.md`.
//!
//! A gauge is what a node says of its space and its memory. Gauges come with the responses to ordinary requests.

use std::collections::HashMap;
use std::sync::Mutex;
use std::time::Duration;

use ebb_common::{ClusterMap, Gauge, Node, NodeId, Partition};
use ebb_net::machine::this_host;
use ebb_objects::{Distance, Holder, Policy};
use tokio::time::Instant;

use crate::locked;

/// At most one request in this time asks for gauges.
const ASKING_GAP: Duration = Duration::from_millis(20);
/// After this long, a gauge is replaced even by one that seems older, since a node's clock may have been set back.
const MAX_AGE: Duration = Duration::from_secs(2);

pub(crate) struct Gauges {
    /// The hash of this machine's name. A node with the same one in its gauge runs here.
    host: u64,
    /// This client's zone, if that is configured.
    zone: Option<String>,
    /// When a request may next ask for gauges.
    next_ask: Mutex<Instant>,
    by_node: Mutex<HashMap<NodeId, Received>>,
}

struct Received {
    at: Instant,
    /// As the node gave it, plus the chunks that this client has sent there since.
    gauge: Gauge,
}

/// How much of the whole `part` is, from 0 to 1.
fn share(part: u64, rest: u64) -> f64 {
    part as f64 / (part as f64 + rest as f64).max(1.0)
}

fn fill(gauge: &Gauge) -> f64 {
    1.0 - share(gauge.room_bytes, gauge.stored_bytes)
}

fn memory_use(gauge: &Gauge) -> f64 {
    let used = gauge.memory_bytes.saturating_sub(gauge.available_memory_bytes);
    share(used, gauge.available_memory_bytes)
}

/// The nodes that would store a chunk of this partition, now or later: its homes, and any stand-ins.
fn homes_and_stand_ins(partition: &Partition) -> impl Iterator<Item = NodeId> {
    let stand_ins = partition.write.iter().filter(|id| !partition.homes.contains(id));
    partition.homes.iter().chain(stand_ins).copied()
}

impl Gauges {
    pub fn new(zone: Option<String>) -> Gauges {
        Gauges { host: this_host(), zone, next_ask: Instant::now().into(), by_node: Mutex::default() }
    }

    /// Whether the caller should ask for gauges with its request. If so, the next callers are told not to.
    pub fn take_turn_to_ask(&self) -> bool {
        let mut next_ask = locked(&self.next_ask);
        let now = Instant::now();
        if now < *next_ask {
            return false;
        }
        *next_ask = now + ASKING_GAP;
        true
    }

    /// Keeps those of these gauges that are newer than the ones in hand.
    pub fn update(&self, gauges: Vec<Gauge>) {
        for gauge in gauges {
            let mut by_node = locked(&self.by_node);
            let is_outdated = |old: &Received| gauge.taken_ms > old.gauge.taken_ms || old.at.elapsed() > MAX_AGE;
            if by_node.get(&gauge.node).is_none_or(is_outdated) {
                by_node.insert(gauge.node, Received { at: Instant::now(), gauge });
            }
        }
    }

    /// Counts a chunk of this client's until the next gauges do, so that the client does not crowd one node meanwhile.
    pub fn count_chunk(&self, partition: &Partition, bytes: u64) {
        let mut by_node = locked(&self.by_node);
        for id in homes_and_stand_ins(partition) {
            if let Some(Received { gauge, .. }) = by_node.get_mut(&id) {
                gauge.stored_bytes = gauge.stored_bytes.saturating_add(bytes);
                gauge.room_bytes = gauge.room_bytes.saturating_sub(bytes);
            }
        }
    }

    /// What `policy` makes of storing a chunk in `partition`.
    pub fn cost(&self, map: &ClusterMap, partition: &Partition, policy: &dyn Policy) -> f64 {
        let nodes = homes_and_stand_ins(partition).filter_map(|id| map.node(id));
        let holders: Vec<Holder> = nodes.map(|node| self.describe(map, partition, node)).collect();
        policy.cost(&holders)
    }

    /// Those of the powered `nodes` that are at the least distance from this client.
    pub fn nearest(&self, map: &ClusterMap, nodes: &[NodeId]) -> Vec<NodeId> {
        let mut nearest = Vec::new();
        let mut least = Distance::Far;
        for node in nodes.iter().filter_map(|&id| map.node(id)).filter(|node| node.is_on()) {
            let distance = self.distance(map, node);
            if distance < least {
                least = distance;
                nearest.clear();
            }
            if distance == least {
                nearest.push(node.id);
            }
        }
        nearest
    }

    fn describe<'a>(&self, map: &ClusterMap, partition: &Partition, node: &'a Node) -> Holder<'a> {
        let mut holder = Holder::default();
        holder.name = &node.name;
        holder.zone = &node.zone;
        holder.distance = self.distance(map, node);
        holder.serves_reads = node.is_on() && partition.read.contains(&node.id);

        let by_node = locked(&self.by_node);
        holder.fill = reading(&by_node, node.id, fill);
        holder.memory_use = reading(&by_node, node.id, memory_use);
        holder
    }

    fn distance(&self, map: &ClusterMap, node: &Node) -> Distance {
        let by_node = locked(&self.by_node);
        let has_my_host = |node: &Node| by_node.get(&node.id).is_some_and(|received| received.gauge.host == self.host);
        let my_zone = match &self.zone {
            Some(configured) => Some(configured),
            None => map.nodes.iter().find(|node| has_my_host(node)).map(|neighbour| &neighbour.zone),
        };

        // Machines in different zones may share a name, so the zone counts first.
        let has_zone = !node.zone.is_empty();
        if has_zone && my_zone != Some(&node.zone) {
            Distance::Far
        } else if has_my_host(node) {
            Distance::Host
        } else if has_zone {
            Distance::Zone
        } else {
            Distance::Far
        }
    }
}

/// One figure of a node's gauge. For a node that has not been heard of, it is the mean of the others.
fn reading(by_node: &HashMap<NodeId, Received>, id: NodeId, figure: fn(&Gauge) -> f64) -> f64 {
    if let Some(received) = by_node.get(&id) {
        return figure(&received.gauge);
    }
    let sum: f64 = by_node.values().map(|received| figure(&received.gauge)).sum();
    sum / by_node.len().max(1) as f64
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
            gauges.update(vec![Gauge { node: NodeId(1), host: this_host(), ..Gauge::default() }]);
            gauges.nearest(&map, &Vec::from_iter(ids.iter().map(|&id| NodeId(id))))
        };
        assert_eq!(nearest(None, &[0, 1, 2]), [NodeId(1)]);
        assert_eq!(nearest(None, &[0, 2]), [NodeId(0)]);
        assert_eq!(nearest(Some("b"), &[0, 1, 2]), [NodeId(2)]);
        assert_eq!(nearest(Some("c"), &[0, 2]), [NodeId(0), NodeId(2)]);
    }
}
