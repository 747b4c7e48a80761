//! Suggests what an operator could improve in a cluster that works.

use ebb_common::{ClusterMap, NodeClass, NodeId, Settings};

use super::View;

impl View<'_> {
    pub(super) fn advice(&self) -> Vec<String> {
        let advice = [
            more_primaries(self.map),
            more_capacity(self.map, self.controller.loans.unrelieved()),
            self.controller.releases.advice(self.map),
        ];
        advice.into_iter().flatten().collect()
    }
}

/// A cluster that has grown may have fewer primaries than a new one of its size would get.
fn more_primaries(map: &ClusterMap) -> Option<String> {
    let suitable = Settings::defaults(map.shape()).primaries;
    if map.settings.primaries >= suitable {
        return None;
    }
    let ranks = map.ranks().len();
    let unit = if ranks == map.nodes.len() { "nodes" } else { "machines" };
    Some(format!("with {ranks} {unit} the load spreads more evenly after `ecadmin ranks primaries {suitable}`"))
}

/// Says what would help the overloaded nodes that no loan can relieve.
fn more_capacity(map: &ClusterMap, overloaded: &[NodeId]) -> Option<String> {
    if overloaded.is_empty() {
        return None;
    }
    let has_sleepers = map.nodes.iter().any(|node| node.state.is_asleep());
    let has_extension_nodes = map.extra_nodes.iter().any(|node| node.class == NodeClass::Extension);
    let remedy = if has_sleepers && !has_extension_nodes {
        "raise the power level, or add an extension node"
    } else {
        "add an extension node"
    };
    Some(format!("the load on {} is above node_capacity: {remedy}", map.names(overloaded)))
}
