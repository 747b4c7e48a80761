//! Who holds how much against their quota, as it will be once the moves planned so far are done.

use std::collections::BTreeMap;

use ebb_common::placement::{same_zone, shares};
use ebb_common::{ClusterMap, Epoch, Move, Node, NodeId, OperationKind};

use super::Loads;

/// A node that is due a share of the data.
pub(super) struct Seat<'a> {
    pub node: &'a Node,
    pub is_primary: bool,
    pub quota: f64,
    pub held: f64,
}

pub(super) struct Seats<'a> {
    pub map: &'a ClusterMap,
    pub loads: &'a Loads,
    pub seats: BTreeMap<NodeId, Seat<'a>>,
    /// By partition, as are the next two: its bytes, and a little more so that empty ones spread too.
    pub weights: Vec<f64>,
    pub homes: Vec<Vec<NodeId>>,
    /// It can take a move: it has a reader to copy from, and no move already.
    pub is_free: Vec<bool>,
}

/// Whether the node's homes should go elsewhere.
pub(super) fn is_vacating(map: &ClusterMap, node: &Node) -> bool {
    map.is_leaving(node.id)
        || node.state.is_down() && (node.owed || map.operation_on(node.id, OperationKind::Repair).is_some())
}

impl<'a> Seats<'a> {
    pub fn new(map: &'a ClusterMap, loads: &'a Loads) -> Seats<'a> {
        let bytes: Vec<f64> = map.partitions.iter().map(|partition| loads.of(partition.range).bytes as f64).collect();
        let least = (bytes.iter().sum::<f64>() / bytes.len() as f64 / 100.0).max(1.0);
        let weights: Vec<f64> = bytes.into_iter().map(|bytes| bytes + least).collect();
        let total: f64 = weights.iter().sum();

        // The next rank does the work of a primary that is gone.
        let staying: Vec<&Node> = map.nodes.iter().filter(|node| !is_vacating(map, node)).collect();
        let replicas = map.replicas as usize;
        let primaries = (map.settings.primaries as usize).min((staying.len() + 1).saturating_sub(replicas).max(1));
        let capacities: Vec<u64> = staying.iter().map(|node| node.capacity).collect();
        let seat = |(index, (node, share)): (usize, (&'a Node, f64))| {
            (node.id, Seat { node, is_primary: index < primaries, quota: share * total, held: 0.0 })
        };
        let mut seats: BTreeMap<_, _> =
            staying.into_iter().zip(shares(&capacities, primaries, replicas)).enumerate().map(seat).collect();

        let (mut homes, mut is_free) = (Vec::new(), Vec::new());
        for (partition, weight) in map.partitions.iter().zip(&weights) {
            let kept =
                partition.homes.iter().copied().filter(|&id| partition.moving.is_none_or(|moving| moving.from != id));
            let kept: Vec<NodeId> = kept.collect();
            kept.iter().for_each(|id| seats.get_mut(id).into_iter().for_each(|seat| seat.held += weight));
            homes.push(kept);
            is_free.push(partition.moving.is_none() && map.is_readable(partition));
        }
        Seats { map, loads, seats, weights, homes, is_free }
    }

    /// How far the node is over its quota.
    pub fn surplus(&self, id: NodeId) -> f64 {
        self.seats.get(&id).map_or(f64::INFINITY, |seat| seat.held - seat.quota)
    }

    pub fn is_primary(&self, id: NodeId) -> bool {
        self.seats.get(&id).is_some_and(|seat| seat.is_primary)
    }

    /// The free partitions that the node is a home of.
    pub fn free_on(&self, id: NodeId) -> Vec<usize> {
        (0..self.homes.len()).filter(|&index| self.is_free[index] && self.homes[index].contains(&id)).collect()
    }

    /// Whether the partition has one home on a primary, if the layout has any, once `to` replaces `from`.
    pub fn keeps_layout(&self, index: usize, from: NodeId, to: NodeId) -> bool {
        let has_primary = self.homes[index].iter().any(|&id| id != from && self.is_primary(id));
        self.map.settings.primaries == 0 || self.is_primary(to) != has_primary
    }

    /// Whether `node` shares a zone with a home other than `from`.
    pub fn shares_a_zone(&self, index: usize, from: NodeId, node: NodeId) -> bool {
        let others = self.homes[index].iter().filter(|&&id| id != from).filter_map(|id| self.seats.get(id));
        self.seats.get(&node).is_some_and(|seat| others.into_iter().any(|other| same_zone(other.node, seat.node)))
    }

    /// Whether a move for the sake of balance alone harms neither the layout nor the zones.
    pub fn is_harmless(&self, index: usize, from: NodeId, to: NodeId) -> bool {
        !self.homes[index].contains(&to)
            && self.keeps_layout(index, from, to)
            && self.shares_a_zone(index, from, to) <= self.shares_a_zone(index, from, from)
    }

    /// The least loaded node with room in its quota, or failing that the one least over it.
    pub fn best_heir(&self, index: usize, from: NodeId) -> Option<NodeId> {
        let weight = self.weights[index];
        let able =
            self.seats.values().filter(|seat| !seat.node.state.is_down() && !self.homes[index].contains(&seat.node.id));
        let merit = |seat: &Seat| {
            let id = seat.node.id;
            let is_full = self.loads.of_node(id).is_full || seat.held + weight > seat.node.capacity as f64;
            let has_room = self.surplus(id) + weight / 2.0 <= 0.0;
            let hits = if has_room { self.loads.of_node(id).hits as u64 } else { 0 };
            let fill = (1e9 * (seat.held + weight) / seat.quota) as u64;
            (is_full, !self.keeps_layout(index, from, id), self.shares_a_zone(index, from, id), !has_room, hits, fill)
        };
        able.min_by_key(|seat| merit(seat)).map(|seat| seat.node.id)
    }

    pub fn plan_move(&mut self, index: usize, from: NodeId, to: NodeId, operation: Epoch) -> Move {
        self.is_free[index] = false;
        self.homes[index].iter_mut().filter(|id| **id == from).for_each(|id| *id = to);
        for (id, sign) in [(from, -1.0), (to, 1.0)] {
            self.seats.get_mut(&id).into_iter().for_each(|seat| seat.held += sign * self.weights[index]);
        }
        Move { range: self.map.partitions[index].range, from, to, operation }
    }
}
