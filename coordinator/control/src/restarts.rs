//! The changes that a data node may need after a restart: a new address, a new identity, or new generations.
//!
//! Each function returns the change for one node, and the next node's turn comes at the next plan.

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, FeatureLevel, Node, Renew, SetAddress, Time};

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
        let replacement = Node { name: former.name.clone(), machine: former.machine.clone(), ..outsider.node.clone() };
        return Some(map.change(reason, Action::Replace(replacement)));
    }
    None
}

/// Begins new generations for the partitions that a node had a part in before it restarted.
///
/// A node may have a part in a generation in one run only, since it may have forgotten what it did in an earlier one.
/// See "A restart" in `docs/protocol.md`.
pub(crate) fn new_generations(map: &ClusterMap, observations: &Observations) -> Option<Change> {
    let also_followed = (map.feature_level() >= FeatureLevel::RECORDED_RELEASES).then_some(true);
    for node in map.members_on() {
        let Some(report) = observations.report(node.id) else { continue };
        let Some(through) = report.renew_through else { continue };

        let renew = Renew { node: node.id, through, also_followed };
        if map.partitions.iter().any(|partition| renew.applies_to(partition)) {
            return Some(map.change(format!("{} restarted", node.name), Action::Renew(renew)));
        }
    }
    None
}
