//! The cluster's feature level: the highest that every server has reported. See `docs/upgrades.md`.

use super::Rejection;
use crate::change::Action;
use crate::{ClusterMap, FeatureLevel, NodeId, NodeState, Release, Releases, Upgrade};

impl Action {
    /// The level that the cluster must have reached before this change may enter the Raft log.
    ///
    /// There is no catch-all arm, so that whoever adds a kind of change has to give it its level.
    pub fn feature_level(&self) -> FeatureLevel {
        match self {
            Action::Renew(renew) if renew.also_followed.is_some() => FeatureLevel::RECORDED_RELEASES,
            Action::RecordProgress(progress) if progress.partitions.iter().any(|report| !report.behind.is_empty()) => {
                FeatureLevel::RECORDED_RELEASES
            }
            Action::AddNode(added) if added.node.machine.is_some() => FeatureLevel::MACHINES,
            Action::Replace(node) if node.machine.is_some() => FeatureLevel::MACHINES,
            Action::SetSettings(settings) if settings.power_by_disk.is_some() => FeatureLevel::MACHINES,
            Action::Form(_)
            | Action::SetStates(_)
            | Action::SetPowerLevel(_)
            | Action::SetSettings(_)
            | Action::SetAddress(_)
            | Action::RecordProgress(_)
            | Action::Renew(_)
            | Action::Reshard(_)
            | Action::AddNode(_)
            | Action::Decommission(_)
            | Action::Repair(_)
            | Action::Rebalance(_)
            | Action::BeginMoves(_)
            | Action::AbortMoves(_)
            | Action::Finish(_)
            | Action::Cancel(_)
            | Action::AcceptLoss(_)
            | Action::Replace(_)
            | Action::SetCoordinators(_)
            | Action::Restore(_)
            | Action::SetPowerPolicy(_)
            | Action::SteerPowerLevel(_)
            | Action::Lend(_) => FeatureLevel::FIRST,
            // This is how the level rises, so it cannot wait for that. It waits for the coordinators alone.
            Action::RecordReleases(_) => FeatureLevel::FIRST,
        }
    }
}

impl Releases {
    /// The release that this data node last reported, if it has reported any.
    pub fn of_node(&self, id: NodeId) -> Option<&Release> {
        let index = self.nodes.binary_search_by_key(&id, |entry| entry.node).ok()?;
        Some(&self.nodes[index].release)
    }

    /// The release that the coordinator at this address last reported, if it has reported any.
    pub fn of_coordinator(&self, address: &str) -> Option<&Release> {
        self.coordinators.get(address)
    }

    /// The names of the map's servers that are not known to support `level`, with the coordinators first.
    pub fn servers_below(&self, level: FeatureLevel, map: &ClusterMap) -> Vec<String> {
        let mut names = self.coordinators_below(level, map);
        for node in map.members() {
            // A lost node is never listened to again, so its release does not matter.
            if node.state != NodeState::Lost && level_of(self.of_node(node.id)) < level {
                names.push(node.name.clone());
            }
        }
        names
    }

    fn coordinators_below(&self, level: FeatureLevel, map: &ClusterMap) -> Vec<String> {
        let below = map.coordinators.iter().filter(|address| level_of(self.of_coordinator(address)) < level);
        below.map(|address| format!("the coordinator at {address}")).collect()
    }

    /// The highest level that all of the map's servers are known to support.
    fn common_level(&self, map: &ClusterMap) -> FeatureLevel {
        let coordinators = map.coordinators.iter().map(|address| self.of_coordinator(address));
        let nodes = map.members().filter(|node| node.state != NodeState::Lost).map(|node| self.of_node(node.id));
        coordinators.chain(nodes).map(level_of).min().unwrap_or(FeatureLevel::FIRST)
    }
}

/// A server that has not reported its release may be of the first.
fn level_of(release: Option<&Release>) -> FeatureLevel {
    release.map_or(FeatureLevel::FIRST, |release| release.feature_level)
}

fn refuse_unless_empty(level: FeatureLevel, servers: &[String]) -> Result<(), Rejection> {
    if servers.is_empty() {
        return Ok(());
    }
    Err(Rejection::NeedsUpgrade { level, servers: list_of_servers(servers) })
}

/// Joins names for a sentence, and counts those past the first ten.
pub fn list_of_servers(names: &[String]) -> String {
    const MOST_SHOWN: usize = 10;
    if names.len() <= MOST_SHOWN {
        return names.join(", ");
    }
    format!("{} and {} more", names[..MOST_SHOWN].join(", "), names.len() - MOST_SHOWN)
}

impl ClusterMap {
    /// The level whose features the cluster may use. It never falls.
    pub fn feature_level(&self) -> FeatureLevel {
        self.upgrade.as_ref().map_or(FeatureLevel::FIRST, |upgrade| upgrade.feature_level)
    }

    /// The level that a process needs in order to apply this map's changes and arrive at the same map.
    ///
    /// It is above the cluster's level only while releases are recorded and some data node is still of the first, or
    /// if the cluster was formed with a setting that the first does not know.
    pub fn level_to_apply(&self) -> FeatureLevel {
        match &self.upgrade {
            Some(upgrade) => upgrade.feature_level.max(FeatureLevel::RECORDED_RELEASES),
            None => self.settings.feature_level(),
        }
    }

    /// What each server last reported, which for a sleeping node is from before it went to sleep.
    pub fn releases(&self) -> Option<&Releases> {
        self.upgrade.as_ref().map(|upgrade| &upgrade.releases)
    }

    /// Refuses, naming the servers to upgrade, unless the cluster has reached `level`.
    pub fn require(&self, level: FeatureLevel) -> Result<(), Rejection> {
        if level <= self.feature_level() {
            return Ok(());
        }
        let nothing_recorded = Releases::default();
        let servers = self.releases().unwrap_or(&nothing_recorded).servers_below(level, self);
        Err(Rejection::NeedsUpgrade { level, servers: list_of_servers(&servers) })
    }

    /// Replaces the record of the releases. The level itself is raised afterwards, as after every change.
    pub(super) fn record_releases(&mut self, releases: &Releases) -> Result<(), Rejection> {
        if !releases.nodes.is_sorted_by(|one, next| one.node < next.node) {
            return Err(Rejection::Unfit("the releases are not in the order of their nodes"));
        }
        // A coordinator of the first release would skip this change, and go on with a different map.
        let level = FeatureLevel::RECORDED_RELEASES;
        refuse_unless_empty(level, &releases.coordinators_below(level, self))?;

        self.upgrade = Some(Upgrade { feature_level: self.feature_level(), releases: releases.clone() });
        Ok(())
    }

    /// Runs after every change, since the last old server may be upgraded, removed or given up.
    pub(super) fn raise_feature_level(&mut self) {
        let Some(reached) = self.releases().map(|releases| releases.common_level(self)) else { return };
        if let Some(upgrade) = &mut self.upgrade {
            upgrade.feature_level = upgrade.feature_level.max(reached);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::{Layout, Node, NodeRelease, SetStates};

    const COORDINATOR: &str = "c1:7400";

    fn four_nodes() -> ClusterMap {
        let node = |id| Node { id: NodeId(id), name: format!("n{id}"), capacity: 1 << 40, ..Node::default() };
        let map = ClusterMap::form((1..=4).map(node).collect(), 2, Layout::EqualWork, &[]).unwrap();
        ClusterMap { coordinators: vec![COORDINATOR.to_owned()], ..map }
    }

    fn apply(map: &ClusterMap, action: Action) -> Result<ClusterMap, Rejection> {
        map.apply(&map.change("", action))
    }

    /// Records these levels for the coordinator and for the nodes from n1 on.
    fn record(map: &ClusterMap, coordinator: u32, nodes: &[u32]) -> Result<ClusterMap, Rejection> {
        let release = |level| Release { version: format!("0.{level}.0"), feature_level: FeatureLevel(level) };
        let nodes = (1..).zip(nodes).map(|(id, &level)| NodeRelease { node: NodeId(id), release: release(level) });
        let coordinators = [(COORDINATOR.to_owned(), release(coordinator))].into();
        apply(map, Action::RecordReleases(Releases { nodes: nodes.collect(), coordinators }))
    }

    fn set_state(map: &ClusterMap, id: u64, state: NodeState) -> ClusterMap {
        apply(map, Action::SetStates(SetStates { nodes: vec![NodeId(id)], state })).unwrap()
    }

    #[test]
    fn the_level_waits_for_a_sleeper_and_names_it() {
        let map = set_state(&four_nodes(), 4, NodeState::Off);
        let map = record(&map, 2, &[2, 1, 2]).unwrap();
        assert_eq!(map.feature_level(), FeatureLevel(1));
        assert_eq!(
            map.require(FeatureLevel(2)).unwrap_err().to_string(),
            "this needs feature level 2; upgrade n2, n4, and wake any of them that sleeps"
        );

        let map = record(&map, 2, &[2, 2, 2, 2]).unwrap();
        assert_eq!(map.feature_level(), FeatureLevel(2));
        assert_eq!(map.require(FeatureLevel(2)), Ok(()));
    }

    #[test]
    fn the_level_waits_for_the_coordinators_and_never_falls() {
        let map = record(&four_nodes(), 2, &[3, 3, 3, 3]).unwrap();
        let servers = "the coordinator at c1:7400".to_owned();
        assert_eq!(map.require(FeatureLevel(3)), Err(Rejection::NeedsUpgrade { level: FeatureLevel(3), servers }));

        let map = record(&map, 3, &[3, 3, 3, 3]).unwrap();
        assert_eq!(record(&map, 3, &[3, 3, 3, 2]).unwrap().feature_level(), FeatureLevel(3));
    }

    #[test]
    fn nothing_is_recorded_while_a_coordinator_is_of_the_first_release() {
        let servers = "the coordinator at c1:7400".to_owned();
        let refusal = Rejection::NeedsUpgrade { level: FeatureLevel(2), servers };
        assert_eq!(record(&four_nodes(), 1, &[2, 2, 2, 2]), Err(refusal));
    }

    #[test]
    fn a_setting_that_the_first_release_lacks_waits_for_the_level() {
        let set = |map: &ClusterMap, assignment: &str| {
            apply(map, Action::SetSettings(map.settings.with(&[assignment.to_owned()], map.shape()).unwrap()))
        };
        let mixed = record(&four_nodes(), 2, &[2, 1, 2, 2]).unwrap();
        assert!(matches!(set(&mixed, "disk_timeout=2m"), Err(Rejection::NeedsUpgrade { .. })));
        assert_eq!(set(&mixed, "repair_after=2m").unwrap().settings.disk_timeout_ms, None);

        let upgraded = record(&mixed, 2, &[2, 2, 2, 2]).unwrap();
        assert_eq!(set(&upgraded, "disk_timeout=2m").unwrap().settings.disk_timeout().as_secs(), 120);
    }

    #[test]
    fn a_node_that_is_given_up_holds_nothing_back() {
        let map = set_state(&record(&four_nodes(), 2, &[2, 2, 2, 1]).unwrap(), 4, NodeState::Down);
        assert_eq!(map.feature_level(), FeatureLevel(1));
        assert_eq!(apply(&map, Action::AcceptLoss(NodeId(4))).unwrap().feature_level(), FeatureLevel(2));
    }
}
