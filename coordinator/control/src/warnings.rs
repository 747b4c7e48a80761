//! What the data nodes need an operator for.

use bytesize::ByteSize;
use ebb_common::limits::MAX_NAME_BYTES;
use ebb_common::{ClusterMap, Epoch, Node, NodeClass, NodeState, Time};

use crate::Controller;

fn about_outsider(map: &ClusterMap, node: &Node) -> String {
    // Nothing has checked these yet.
    let [name, address] = [&node.name, &node.address].map(|text| format!("{text:.*}", 2 * MAX_NAME_BYTES));
    if node.since != Epoch::ZERO {
        format!("{name} at {address} is fenced: it has been removed or replaced, so switch it off or wipe it")
    } else if map.node_named(&node.name).is_ok() {
        format!("{name} is empty and counts as new: `ecadmin bootstrap-node {address} --replace` rebuilds it")
    } else {
        format!("{name} is not a member: `ecadmin bootstrap-node {address}` adds it")
    }
}

impl Controller {
    pub(crate) fn warnings(&self, map: &ClusterMap, now: Time) -> Vec<String> {
        let mut warnings = Vec::new();
        for node in map.members() {
            let (name, report) = (&node.name, self.observations.recent_report(node.id, now));
            match (node.state, node.class) {
                (NodeState::Unwoken, NodeClass::Ranked) => {
                    warnings.push(format!("{name} did not wake, so the next rank is used in its place"));
                }
                (state, NodeClass::Fast | NodeClass::Extension) if state.is_down() => {
                    warnings.push(format!("{name} is down, so the homes answer its reads"));
                }
                _ => {}
            }
            if let Some(room) =
                report.map(|report| report.room).filter(|room| room.full && node.class != NodeClass::Fast)
            {
                let free = ByteSize(room.free_bytes);
                warnings.push(format!("{name} is full, with {free} free on its disk: delete keys, or add space"));
            }
            if report.is_some_and(|report| report.damaged) {
                warnings.extend(self.releases.warnings(map));
                warnings
                    .push(format!("{name} has a damaged store, and starts anew once other nodes have all its data"));
            }
        }
        warnings.extend(self.observations.outsiders(map, now).map(|outsider| about_outsider(map, &outsider.node)));
        warnings
    }
}
