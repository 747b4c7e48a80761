//! The changes that a data node may need after a restart: a new address, a new identity, or new generations.
//!
//! Each function returns the change for one node, and the next node's turn comes at the next plan.

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Node, Partition, Renew, SetAddress, Time};

use crate::observations::Observations;

/// Records the address of a node that reports another one than the map has.
pub(crate) fn new_address(map: &ClusterMap, observations: &Observations) -> Option<Change> {
    for node in map.members() {
        let Some(report) = observations.report(node.id) else { continue };
        if report.address != node.address {
            let reason = format!("{} moved to {}", node.name, report.address);
            let moved = SetAddress { node: node.id, address: report.address.clone() };
            return Some(map.change(reason, Action::SetAddress(moved)));
        }
    }
    None
}

/// A node that has set a damaged store aside reports under a new identity. This lets it take the place
/// of the identity that went with that store. See `docs/disk-faults.md`.
pub(crate) fn replacement_after_damage(map: &ClusterMap, observations: &Observations, now: Time) -> Option<Change> {
    for outsider in observations.outsiders(map, now) {
        let mut not_yet_replaced = outsider.predecessors.iter().filter(|&&id| !map.is_leaving(id));
        let Some(former) = not_yet_replaced.find_map(|&id| map.node(id)) else { continue };

        let reason = format!("{} starts anew after damage to its store", former.name);
        let replacement = Node { name: former.name.clone(), ..outsider.node.clone() };
        return Some(map.change(reason, Action::Replace(replacement)));
    }
    None
}

/// Begins new generations for the partitions that a node led before it restarted.
///
/// A leader may lead a generation in one run only, so that a version names one write. That is invariant 1
/// of `docs/protocol.md`.
pub(crate) fn new_generations(map: &ClusterMap, observations: &Observations) -> Option<Change> {
    for node in map.nodes_on() {
        let Some(report) = observations.report(node.id) else { continue };
        let Some(through) = report.renew_through else { continue };

        let is_from_earlier_run =
            |partition: &Partition| partition.leader == node.id && partition.generation <= through;
        if map.partitions.iter().any(is_from_earlier_run) {
            let renew = Renew { leader: node.id, through };
            return Some(map.change(format!("{} restarted", node.name), Action::Renew(renew)));
        }
    }
    None
}
