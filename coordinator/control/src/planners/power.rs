//! The power planner: which nodes should be on.

use std::collections::BTreeSet;

use ebb_common::{ClusterMap, NodeClass, NodeId, OperationKind};
use rustc_hash::FxHashSet;

use super::balance::Plan;

/// The nodes of the power level, and whichever others the data, an operation or a loan needs.
pub fn wanted(map: &ClusterMap, plan: &Plan) -> BTreeSet<NodeId> {
    let on: FxHashSet<NodeId> = map.nodes_on().map(|node| node.id).collect();
    let level: FxHashSet<NodeId> = map.nodes_for_level(map.power_level).map(|node| node.id).collect();
    let mut wanted = BTreeSet::from_iter(level.iter().chain(&plan.wake).copied());
    wanted.extend(map.moves().chain(plan.moves.iter().copied()).map(|moving| moving.to));
    wanted.extend(map.operations.iter().filter(|it| it.kind == OperationKind::Bootstrap).filter_map(|it| it.node));
    wanted.extend(map.nodes.iter().take(map.settings.primaries as usize).map(|node| node.id));
    wanted.extend(map.extra_nodes.iter().filter(|node| node.class == NodeClass::Fast).map(|node| node.id));
    for partition in &map.partitions {
        wanted.extend(partition.loans.iter().filter(|loan| !loan.is_parked()).map(|loan| loan.borrower));
        let readers = || partition.read.iter().filter(|id| on.contains(id));
        match readers().next() {
            // Its last current copy is out of reach, so it must be rebuilt from the others.
            None => wanted.extend(partition.copies()),
            Some(&first) if !readers().any(|id| level.contains(id)) => drop(wanted.insert(first)),
            Some(_) => {}
        }
    }
    wanted
}

/// The nodes that must be on for those in `stopping` to hand over.
pub fn successors(map: &ClusterMap, stopping: &BTreeSet<NodeId>) -> BTreeSet<NodeId> {
    if stopping.is_empty() {
        return BTreeSet::new();
    }
    let is_able = |id: &NodeId| !stopping.contains(id) && !map.is_down(*id);
    let writers = map.nodes.iter().map(|node| node.id).filter(is_able).take(map.settings.min_copies as usize);
    let affected = map.partitions.iter().filter(|partition| partition.copies().any(|id| stopping.contains(&id)));
    let readers = affected.filter_map(|it| it.read.iter().chain(&it.homes).copied().find(is_able));
    writers.chain(readers).collect()
}

/// Whether nodes that are not wanted may go now.
pub fn may_sleep(map: &ClusterMap) -> bool {
    let degraded = map.nodes.iter().any(|node| node.state.is_down());
    let catching_up = || map.partitions.iter().any(|partition| partition.catching_up().next().is_some());
    // Waking comes first, so that writes never have fewer nodes than the level. After a failure
    // catch-up comes first too, so that the readers kept on are the lowest ranks and not the quickest.
    map.nodes_for_level(map.power_level).all(|node| node.is_on()) && !(degraded && catching_up())
}
