//! How the data is spread over the nodes, as it will be once the moves planned so far are done.
//!
//! Amounts here are *weights*. A partition's weight is its bytes and a little more, so that empty partitions
//! are spread too. A partition is named by its index in the map. See "Placement" in `docs/architecture.md`.

use std::cmp::Reverse;
use std::collections::BTreeMap;

use ebb_common::placement::{Quota, Spread, quotas, same_zone};
use ebb_common::{ClusterMap, Epoch, Move, Node, NodeId, OperationKind, Partition};

use crate::planners::Loads;

/// A working copy of the partitions' homes, on which the planner tries its moves.
pub(super) struct Distribution<'a> {
    pub map: &'a ClusterMap,
    pub loads: &'a Loads,
    pub spread: Spread,
    /// The ranked nodes that are due a share of the data. Those that are being emptied are left out.
    pub nodes: BTreeMap<NodeId, NodeShare<'a>>,
    /// The partitions, in the map's order.
    pub partitions: Vec<PlannedPartition>,
}

/// What a node is due to hold, and what it does hold.
pub(super) struct NodeShare<'a> {
    pub node: &'a Node,
    /// Whether it does a primary's work. The next rank takes that over from a primary that is being emptied.
    pub is_primary: bool,
    /// The weight that it is due under the layout.
    pub quota: f64,
    /// The weight of the partitions that it is a home of. It changes with each planned move.
    pub held: f64,
}

/// A partition as the plan so far leaves it.
pub(super) struct PlannedPartition {
    pub weight: f64,
    /// Its homes once the move that is in flight or planned is done.
    pub homes: Vec<NodeId>,
    /// It has a reader to copy from, and no move in flight or planned.
    pub is_movable: bool,
}

/// One home of one partition, as something that could move.
#[derive(Clone, Copy)]
pub(super) struct Replica {
    /// The partition's index in the map.
    pub partition: usize,
    pub home: NodeId,
}

/// What speaks against a node as the target of a move. The fields are compared in order, and less is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct TargetCost {
    /// The node is full, or the partition would take it past its capacity.
    lacks_space: bool,
    /// How many of the partition's other homes are on the node's machine.
    neighbours: usize,
    breaks_layout: bool,
    shares_a_zone: bool,
    exceeds_quota: bool,
    /// The node's requests a second. They count only between nodes with room in their quotas.
    hits: u64,
    /// How much of its quota the node would then hold, in billionths.
    quota_used: u64,
}

impl<'a> Distribution<'a> {
    /// The distribution once the moves in flight are done.
    pub fn new(map: &'a ClusterMap, loads: &'a Loads) -> Distribution<'a> {
        let partitions = planned_partitions(map, loads);
        let total_weight = partitions.iter().map(|partition| partition.weight).sum();
        let mut nodes = empty_shares(map, total_weight);
        for partition in &partitions {
            for home in &partition.homes {
                if let Some(share) = nodes.get_mut(home) {
                    share.held += partition.weight;
                }
            }
        }
        Distribution { map, loads, spread: map.spread(), nodes, partitions }
    }

    pub fn weight(&self, replica: Replica) -> f64 {
        self.partitions[replica.partition].weight
    }

    pub fn is_movable(&self, partition: usize) -> bool {
        self.partitions[partition].is_movable
    }

    pub fn is_home(&self, partition: usize, id: NodeId) -> bool {
        self.partitions[partition].homes.contains(&id)
    }

    /// How many of the partition's homes are not down.
    pub fn working_homes(&self, partition: usize) -> usize {
        let works = |id: NodeId| self.map.node(id).is_some_and(|node| !node.state.is_down());
        self.partitions[partition].homes.iter().filter(|&&id| works(id)).count()
    }

    pub fn is_primary(&self, id: NodeId) -> bool {
        self.nodes.get(&id).is_some_and(|share| share.is_primary)
    }

    /// How far the node is over its quota, which is negative if it is under. For a node that is being
    /// emptied it is infinite.
    pub fn surplus(&self, id: NodeId) -> f64 {
        match self.nodes.get(&id) {
            Some(share) => share.held - share.quota,
            None => f64::INFINITY,
        }
    }

    /// Whether at least half of the replica would fit within the node's quota.
    pub fn has_room_in_quota(&self, id: NodeId, replica: Replica) -> bool {
        self.surplus(id) + self.weight(replica) / 2.0 <= 0.0
    }

    /// The nodes that are over their quota: the busiest first, and of equals the one furthest over.
    pub fn donors(&self) -> Vec<NodeId> {
        let mut donors: Vec<NodeId> = self.nodes.keys().copied().filter(|&id| self.surplus(id) > 0.0).collect();
        donors.sort_by_key(|&id| {
            let hits = self.loads.of_node(id).hits as u64;
            let surplus = self.surplus(id) as u64;
            (Reverse(hits), Reverse(surplus))
        });
        donors
    }

    /// The node's replicas that can move, in the map's order.
    pub fn movable_on(&self, home: NodeId) -> Vec<Replica> {
        (0..self.partitions.len())
            .filter(|&partition| self.is_movable(partition) && self.is_home(partition, home))
            .map(|partition| Replica { partition, home })
            .collect()
    }

    /// The node's replicas that can move, from the middle of their order by hits outwards. Taking the
    /// hottest would only move a hot spot, and taking the coldest would relieve nothing.
    pub fn movable_from_the_middle(&self, home: NodeId) -> Vec<Replica> {
        let hits = |replica: &Replica| self.loads.of(self.map.partitions[replica.partition].range).hits;
        let mut coldest_first = self.movable_on(home);
        coldest_first.sort_by(|one, other| hits(one).total_cmp(&hits(other)));

        let middle = coldest_first.len() / 2;
        let mut positions: Vec<usize> = (0..coldest_first.len()).collect();
        positions.sort_by_key(|position| position.abs_diff(middle));
        positions.into_iter().map(|position| coldest_first[position]).collect()
    }

    /// Whether the map would let the replica go to `target`, which must not be a home, or crowd a machine.
    pub fn may_go_to(&self, replica: Replica, target: NodeId) -> bool {
        let homes = &self.partitions[replica.partition].homes;
        !homes.contains(&target) && self.spread.allows_move(homes, replica.home, target)
    }

    /// The best move that takes one of the partition's homes to a machine with fewer of them, and where it goes.
    pub fn move_apart(&self, partition: usize) -> Option<(Replica, NodeId)> {
        let homes = &self.partitions[partition].homes;
        let mut candidates = Vec::new();
        for &home in homes.iter().filter(|&&home| self.spread.is_crowded(homes, home)) {
            let replica = Replica { partition, home };
            let Some(target) = self.best_target(replica) else { continue };
            let cost = self.cost(replica, &self.nodes[&target]);
            if !cost.lacks_space && cost.neighbours < self.neighbours(replica, home) {
                candidates.push((replica, target));
            }
        }

        // A primary's copy stays if another will do, and of the others the one that is furthest over its quota goes.
        let (replica, target) = candidates.into_iter().min_by_key(|&(replica, target)| {
            (!self.keeps_layout(replica, target), Reverse(self.surplus(replica.home) as i64))
        })?;
        self.is_movable(partition).then_some((replica, target))
    }

    /// Whether the replica can go to `target` without harm to the layout, the machines or the zones. A move that
    /// is only for the sake of balance must be harmless.
    pub fn is_harmless(&self, replica: Replica, target: NodeId) -> bool {
        if !self.may_go_to(replica, target) || !self.keeps_layout(replica, target) {
            return false;
        }
        // Two homes in one zone are accepted only if the replica shares a zone already.
        !self.shares_a_zone(replica, target) || self.shares_a_zone(replica, replica.home)
    }

    /// Where a replica that has to move should go: to the least loaded node with room in its quota, or
    /// failing that to the one that is least over it. [`TargetCost`] has the whole order.
    pub fn best_target(&self, replica: Replica) -> Option<NodeId> {
        let can_take_it = |share: &&NodeShare| !share.node.state.is_down() && self.may_go_to(replica, share.node.id);
        let best = self.nodes.values().filter(can_take_it).min_by_key(|share| self.cost(replica, share))?;
        Some(best.node.id)
    }

    /// Counts the replica as moved to `target`, and returns that move.
    pub fn plan_move(&mut self, replica: Replica, target: NodeId, operation: Epoch) -> Move {
        let partition = &mut self.partitions[replica.partition];
        assert!(partition.is_movable, "a partition has at most one move, in flight or planned");
        assert!(!partition.homes.contains(&target), "a partition's homes are distinct nodes");
        assert!(self.spread.allows_move(&partition.homes, replica.home, target), "no move crowds a machine");

        partition.is_movable = false;
        for home in &mut partition.homes {
            if *home == replica.home {
                *home = target;
            }
        }
        if let Some(share) = self.nodes.get_mut(&replica.home) {
            share.held -= partition.weight;
        }
        if let Some(share) = self.nodes.get_mut(&target) {
            share.held += partition.weight;
        }
        Move { range: self.map.partitions[replica.partition].range, from: replica.home, to: target, operation }
    }

    fn cost(&self, replica: Replica, target: &NodeShare) -> TargetCost {
        let id = target.node.id;
        let load = self.loads.of_node(id);
        let would_hold = target.held + self.weight(replica);
        let has_room = self.has_room_in_quota(id, replica);
        TargetCost {
            lacks_space: load.is_full || would_hold > target.node.capacity as f64,
            neighbours: self.neighbours(replica, id),
            breaks_layout: !self.keeps_layout(replica, id),
            shares_a_zone: self.shares_a_zone(replica, id),
            exceeds_quota: !has_room,
            hits: if has_room { load.hits as u64 } else { 0 },
            quota_used: (1e9 * would_hold / target.quota) as u64,
        }
    }

    /// Whether `target` is a primary exactly if none of the partition's other homes is. A layout without
    /// primaries is always kept.
    fn keeps_layout(&self, replica: Replica, target: NodeId) -> bool {
        if self.map.settings.primaries == 0 {
            return true;
        }
        let needs_a_primary = !self.other_homes(replica).any(|id| self.is_primary(id));
        self.is_primary(target) == needs_a_primary
    }

    /// Whether the node is in the zone of one of the partition's other homes.
    fn shares_a_zone(&self, replica: Replica, id: NodeId) -> bool {
        let Some(share) = self.nodes.get(&id) else { return false };
        let mut others = self.other_homes(replica).filter_map(|home| self.nodes.get(&home));
        others.any(|other| same_zone(other.node, share.node))
    }

    /// How many of the partition's other homes are on the machine of this node.
    fn neighbours(&self, replica: Replica, id: NodeId) -> usize {
        self.spread.neighbours(id, self.other_homes(replica))
    }

    /// The homes that stay if this replica moves.
    fn other_homes(&self, replica: Replica) -> impl Iterator<Item = NodeId> {
        self.partitions[replica.partition].homes.iter().copied().filter(move |&id| id != replica.home)
    }
}

fn planned_partitions(map: &ClusterMap, loads: &Loads) -> Vec<PlannedPartition> {
    let bytes: Vec<f64> = map.partitions.iter().map(|partition| loads.of(partition.range).bytes as f64).collect();
    let mean_bytes = bytes.iter().sum::<f64>() / bytes.len() as f64;
    let least_weight = (mean_bytes / 100.0).max(1.0);

    let planned = |(partition, bytes): (&Partition, f64)| PlannedPartition {
        weight: bytes + least_weight,
        homes: homes_after_move(partition),
        is_movable: partition.moving.is_none() && map.is_readable(partition),
    };
    map.partitions.iter().zip(bytes).map(planned).collect()
}

/// The map lists both ends of a move in flight as homes. This leaves out the source.
fn homes_after_move(partition: &Partition) -> Vec<NodeId> {
    let source = partition.moving.map(|moving| moving.from);
    partition.homes.iter().copied().filter(|&id| Some(id) != source).collect()
}

/// Gives each node that stays its quota, with nothing held yet.
fn empty_shares(map: &ClusterMap, total_weight: f64) -> BTreeMap<NodeId, NodeShare<'_>> {
    let staying: Vec<&Node> = map.nodes.iter().filter(|node| !is_being_emptied(map, node)).collect();
    let ranks = map.ranks_of(staying.iter().copied()).len();

    // Enough secondaries must be left for all replicas but one.
    let replicas = map.replicas as usize;
    let most_primaries = (ranks + 1).saturating_sub(replicas).max(1);
    let primaries = (map.settings.primaries as usize).min(most_primaries);

    let mut nodes = BTreeMap::new();
    for Quota { node, is_primary, share } in quotas(&staying, map.settings.power_by(), primaries, replicas) {
        nodes.insert(node.id, NodeShare { node, is_primary, quota: share * total_weight, held: 0.0 });
    }
    nodes
}

/// Whether the node's replicas should be elsewhere, because it is leaving, or is down and is or has been repaired.
fn is_being_emptied(map: &ClusterMap, node: &Node) -> bool {
    if map.is_leaving(node.id) {
        return true;
    }
    node.state.is_down() && (node.owed || map.operation_on(node.id, OperationKind::Repair).is_some())
}
