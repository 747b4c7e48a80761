//! Picks the urgent moves of a bootstrap, which make up its first phase.
//!
//! They are picked once, when the node is added, and are recorded in the map. See "Add a node" in
//! `docs/resizing.md`.

use ebb_common::{ClusterMap, Epoch, Move, NodeId};

use super::distribution::{Distribution, Replica};
use crate::planners::Loads;

/// The moves of a bootstrap's first phase, for a map that has the new node already.
///
/// The node gets a small partition to start on, then those that are short of a copy, and then a part of
/// each heavily loaded node's. The moves name no operation, since the bootstrap has no id yet.
pub fn urgent(map: &ClusterMap, loads: &Loads, new_node: NodeId) -> Vec<Move> {
    let mut distribution = Distribution::new(map, loads);
    let mut pressing = replicas_on_down_nodes(&distribution);
    for donor in heavily_loaded(map, loads) {
        pressing.extend(relief_for(&distribution, donor, new_node));
    }
    let first = smallest_replica(&distribution, &pressing, new_node);

    let mut moves = Vec::new();
    for replica in first.into_iter().chain(pressing) {
        // The first move is made however small the quota is.
        let has_room = moves.is_empty() || distribution.has_room_in_quota(new_node, replica);
        if has_room && distribution.is_movable(replica.partition) && distribution.is_harmless(replica, new_node) {
            moves.push(distribution.plan_move(replica, new_node, Epoch::ZERO));
        }
    }
    moves
}

/// The replicas of the nodes that are down, starting with the partitions that have the fewest copies left.
fn replicas_on_down_nodes(distribution: &Distribution) -> Vec<Replica> {
    let down = distribution.map.nodes.iter().filter(|node| node.state.is_down());
    let mut replicas: Vec<Replica> = down.flat_map(|node| distribution.movable_on(node.id)).collect();
    replicas.sort_by_key(|replica| distribution.working_homes(replica.partition));
    replicas
}

/// The nodes whose use of their processors is both high in itself and well above the mean.
fn heavily_loaded(map: &ClusterMap, loads: &Loads) -> impl Iterator<Item = NodeId> {
    let total: f64 = loads.nodes.values().map(|load| f64::from(load.cpu_percent)).sum();
    let mean = total / loads.nodes.len() as f64;
    let well_above_mean = mean * (1.0 + f64::from(map.settings.heavy_margin_percent) / 100.0);
    let threshold = well_above_mean.max(f64::from(map.settings.heavy_load_percent));

    loads.nodes.iter().filter(move |(_, load)| f64::from(load.cpu_percent) > threshold).map(|(&id, _)| id)
}

/// The replicas that the new node takes off a heavily loaded one, which are `urgent_share_percent` of them.
fn relief_for(distribution: &Distribution, donor: NodeId, new_node: NodeId) -> Vec<Replica> {
    let replicas = distribution.movable_from_the_middle(donor);
    let share_percent = distribution.map.settings.urgent_share_percent as usize;
    let count = (replicas.len() * share_percent).div_ceil(100);
    replicas.into_iter().filter(|&replica| distribution.is_harmless(replica, new_node)).take(count).collect()
}

/// The smallest replica that the new node could take, of the pressing ones and those on nodes over their quota.
fn smallest_replica(distribution: &Distribution, pressing: &[Replica], new_node: NodeId) -> Option<Replica> {
    let on_donors = distribution.donors().into_iter().flat_map(|donor| distribution.movable_on(donor));
    let candidates = pressing.iter().copied().chain(on_donors);
    candidates
        .filter(|&replica| distribution.is_harmless(replica, new_node))
        .min_by(|&one, &other| distribution.weight(one).total_cmp(&distribution.weight(other)))
}
