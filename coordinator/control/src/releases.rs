//! Learns which release each server runs, and has the map record it. See `docs/upgrades.md`.
//!
//! The map raises its feature level by itself once the records allow that.

use std::collections::BTreeMap;

use ebb_common::change::Action;
use ebb_common::limits::MAX_NODES;
use ebb_common::map::{Rejection, list_of_servers};
use ebb_common::{Change, ClusterMap, FeatureLevel, Node, NodeId, NodeRelease, Release, Releases};

/// Nodes that are not members are remembered too, so that an old one can be refused before it is added.
const MOST_NODES_REMEMBERED: usize = 2 * MAX_NODES;

/// The releases that servers have reported to this leader. For any other server, the map's record stands.
#[derive(Default)]
pub(crate) struct HeardReleases {
    nodes: BTreeMap<NodeId, Release>,
    /// The coordinators that answer, by their addresses.
    coordinators: BTreeMap<String, Release>,
}

impl HeardReleases {
    /// Takes the release from a data node's heartbeat.
    pub fn note_node(&mut self, map: &ClusterMap, id: NodeId, release: Release) {
        if self.nodes.len() >= MOST_NODES_REMEMBERED {
            self.nodes.retain(|&id, _| map.node(id).is_some());
        }
        self.nodes.insert(id, release);
    }

    /// Takes the releases of the coordinators that answered the latest survey.
    pub fn set_coordinators(&mut self, coordinators: BTreeMap<String, Release>) {
        self.coordinators = coordinators;
    }

    /// What this leader has heard of the node, or else what the map has on record.
    pub fn of_node<'a>(&'a self, map: &'a ClusterMap, id: NodeId) -> Option<&'a Release> {
        self.nodes.get(&id).or_else(|| map.releases()?.of_node(id))
    }

    pub fn of_coordinator<'a>(&'a self, map: &'a ClusterMap, address: &str) -> Option<&'a Release> {
        self.coordinators.get(address).or_else(|| map.releases()?.of_coordinator(address))
    }

    /// All that is known of the map's servers.
    fn known(&self, map: &ClusterMap) -> Releases {
        let mut known = Releases::default();
        for node in map.members() {
            if let Some(release) = self.of_node(map, node.id) {
                known.nodes.push(NodeRelease { node: node.id, release: release.clone() });
            }
        }
        known.nodes.sort_unstable_by_key(|entry| entry.node);

        for address in &map.coordinators {
            if let Some(release) = self.of_coordinator(map, address) {
                known.coordinators.insert(address.clone(), release.clone());
            }
        }
        known
    }

    /// The change that brings the map's records up to date, if one is due and every coordinator can apply it.
    pub fn plan(&self, map: &ClusterMap) -> Option<Change> {
        let can_apply = |address: &String| {
            let release = self.of_coordinator(map, address);
            release.is_some_and(|release| release.feature_level >= FeatureLevel::RECORDED_RELEASES)
        };
        if !map.is_formed() || !map.coordinators.iter().all(can_apply) {
            return None;
        }
        let known = self.known(map);
        if known.nodes.is_empty() || map.releases() == Some(&known) {
            return None;
        }
        Some(map.change("the servers' releases are recorded", Action::RecordReleases(known)))
    }

    /// Refuses a node that is known to be too old for the cluster. One that has not been heard yet passes here, and
    /// stays down if its heartbeats turn out to be refused.
    pub fn check_joining(&self, map: &ClusterMap, node: &Node) -> Result<(), Rejection> {
        let Some(release) = self.of_node(map, node.id) else { return Ok(()) };
        let level = map.feature_level();
        release.supports(level).map_err(|_| Rejection::NeedsUpgrade { level, servers: node.name.clone() })
    }

    /// Tells the operator which servers keep the cluster below this release's level.
    pub fn advice(&self, map: &ClusterMap) -> Option<String> {
        let level = FeatureLevel::CURRENT;
        if map.feature_level() >= level {
            return None;
        }
        let servers = self.known(map).servers_below(level, map);
        if servers.is_empty() {
            return None;
        }
        let servers = list_of_servers(&servers);
        Some(format!("to reach feature level {level}, upgrade {servers}, and wake any of them that sleeps"))
    }

    /// One warning for each member whose heartbeats are refused because its release is too old.
    pub fn warnings(&self, map: &ClusterMap) -> Vec<String> {
        let warning = |node: &Node| {
            let too_old = self.of_node(map, node.id)?.supports(map.feature_level()).err()?;
            Some(format!("{} is refused: {too_old}", node.name))
        };
        map.members().filter(|node| !map.is_lost(node.id)).filter_map(warning).collect()
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Layout;

    use super::*;

    fn node(id: u64) -> Node {
        Node { id: NodeId(id), name: format!("n{id}"), capacity: 1 << 40, ..Node::default() }
    }

    fn two_nodes_and_two_coordinators() -> ClusterMap {
        let map = ClusterMap::form(vec![node(1), node(2)], 2, Layout::EqualWork, &[]).unwrap();
        ClusterMap { coordinators: vec!["c1".into(), "c2".into()], ..map }
    }

    /// A leader that has heard these nodes and both coordinators, all of this release.
    fn leader_that_heard(map: &ClusterMap, nodes: &[u64]) -> HeardReleases {
        let mut heard = HeardReleases::default();
        heard.set_coordinators(map.coordinators.iter().map(|address| (address.clone(), Release::this())).collect());
        for &id in nodes {
            heard.note_node(map, NodeId(id), Release::this());
        }
        heard
    }

    #[test]
    fn nothing_is_proposed_while_a_coordinator_is_old_or_silent() {
        let map = two_nodes_and_two_coordinators();
        let mut heard = leader_that_heard(&map, &[1, 2]);
        for second in [Some(Release::reported(None)), None] {
            let second = second.map(|release| ("c2".to_owned(), release));
            heard.set_coordinators([("c1".to_owned(), Release::this())].into_iter().chain(second).collect());
            assert_eq!(heard.plan(&map), None);
            assert!(heard.advice(&map).unwrap().contains("upgrade the coordinator at c2, and"));
        }
    }

    #[test]
    fn a_later_leader_goes_by_the_record_of_a_node_that_sleeps() {
        let map = two_nodes_and_two_coordinators();
        let map = map.apply(&leader_that_heard(&map, &[2]).plan(&map).unwrap()).unwrap();
        assert_eq!(map.feature_level(), FeatureLevel::FIRST);

        let later_leader = leader_that_heard(&map, &[1]);
        let map = map.apply(&later_leader.plan(&map).unwrap()).unwrap();
        assert_eq!(map.feature_level(), FeatureLevel::CURRENT);
        assert_eq!(later_leader.plan(&map), None);
        assert_eq!(later_leader.advice(&map), None);
    }

    #[test]
    fn an_old_node_may_join_only_until_the_level_has_risen() {
        let map = two_nodes_and_two_coordinators();
        let mut heard = leader_that_heard(&map, &[1, 2]);
        heard.note_node(&map, NodeId(3), Release::reported(None));
        assert_eq!(heard.check_joining(&map, &node(3)), Ok(()));

        let map = map.apply(&heard.plan(&map).unwrap()).unwrap();
        let refusal = Rejection::NeedsUpgrade { level: FeatureLevel::CURRENT, servers: "n3".into() };
        assert_eq!(heard.check_joining(&map, &node(3)), Err(refusal));
    }
}
