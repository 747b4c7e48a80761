//! The power planner, which says which nodes should be on.
//!
//! See "Sleep and wake" in `docs/architecture.md`.

use std::collections::BTreeSet;

use ebb_common::{ClusterMap, NodeClass, NodeId, OperationKind, Partition};
use rustc_hash::FxHashSet;

use super::balance::Plan;

/// The nodes of the power level, and whichever others the data, an operation or a loan needs.
pub fn wanted(map: &ClusterMap, plan: &Plan) -> BTreeSet<NodeId> {
    let on: FxHashSet<NodeId> = map.nodes_on().map(|node| node.id).collect();
    let in_level: FxHashSet<NodeId> = map.nodes_for_level(map.power_level).map(|node| node.id).collect();

    let mut wanted: BTreeSet<NodeId> = in_level.iter().copied().collect();
    wanted.extend(never_asleep(map));
    wanted.extend(needed_by_operations(map, plan));
    for partition in &map.partitions {
        let active_loans = partition.loans.iter().filter(|loan| !loan.is_parked());
        wanted.extend(active_loans.map(|loan| loan.borrower));

        let readers_on = || partition.read.iter().filter(|id| on.contains(id));
        let Some(&first_reader) = readers_on().next() else {
            // Its last current copy is out of reach, so it must be rebuilt from the others.
            wanted.extend(partition.copies());
            continue;
        };
        // One reader stays on above the level until a node within the level has caught up.
        if !readers_on().any(|id| in_level.contains(id)) {
            wanted.insert(first_reader);
        }
    }
    with_whole_ranks(map, wanted)
}

/// Adds to these nodes all others of their ranks, since the disks of a machine are switched together.
pub fn with_whole_ranks(map: &ClusterMap, mut wanted: BTreeSet<NodeId>) -> BTreeSet<NodeId> {
    for rank in map.ranks() {
        if rank.iter().any(|node| wanted.contains(&node.id)) {
            wanted.extend(rank.iter().map(|node| node.id));
        }
    }
    wanted
}

/// The primaries and the fast nodes.
fn never_asleep(map: &ClusterMap) -> impl Iterator<Item = NodeId> {
    let fast_nodes = map.extra_nodes.iter().filter(|node| node.class == NodeClass::Fast);
    map.primaries().chain(fast_nodes).map(|node| node.id)
}

/// The targets of moves, the nodes that are joining, and the homes that the plan needs to catch up.
fn needed_by_operations(map: &ClusterMap, plan: &Plan) -> impl Iterator<Item = NodeId> {
    let targets = map.moves().chain(plan.moves.iter().copied()).map(|moving| moving.to);
    let bootstraps = map.operations.iter().filter(|operation| operation.kind == OperationKind::Bootstrap);
    let joining = bootstraps.filter_map(|bootstrap| bootstrap.node);
    targets.chain(joining).chain(plan.wake.iter().copied())
}

/// The nodes that must be on so that those in `handing_over` can stop.
pub fn successors(map: &ClusterMap, handing_over: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
    if handing_over.is_empty() {
        return BTreeSet::new();
    }
    let can_take_over = |id: &NodeId| !handing_over.contains(id) && !map.is_down(*id);

    // Enough nodes must be left to take writes.
    let spread = map.spread();
    let lowest_ranks = spread.places(map.nodes.iter().map(|node| node.id).filter(can_take_over));
    let mut successors: BTreeSet<NodeId> = lowest_ranks.take(map.settings.min_copies as usize).collect();

    // Each of their partitions needs another reader, or failing that a home that can become one.
    let is_affected = |partition: &&Partition| partition.copies().any(|id| handing_over.contains(&id));
    for partition in map.partitions.iter().filter(is_affected) {
        let mut candidates = partition.read.iter().chain(&partition.homes).copied();
        if let Some(reader) = candidates.find(can_take_over) {
            successors.insert(reader);
        }
    }
    successors
}

/// Whether ranked nodes that are not wanted may go to sleep now.
pub fn may_sleep(map: &ClusterMap) -> bool {
    // Waking comes first, so that writes never have fewer nodes than the level.
    if !map.nodes_for_level(map.power_level).all(|node| node.is_on()) {
        return false;
    }

    // After a failure catch-up comes first too, so that the readers which are kept on are the lowest
    // ranks, and not those that were quickest.
    let has_failure = map.nodes.iter().any(|node| node.state.is_down());
    if has_failure && is_catching_up(map) {
        return false;
    }
    true
}

/// Whether any home of any partition is catching up.
pub(crate) fn is_catching_up(map: &ClusterMap) -> bool {
    map.partitions.iter().any(|partition| partition.catching_up().next().is_some())
}
