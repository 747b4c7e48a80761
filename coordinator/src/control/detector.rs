//! Decides which nodes have failed, and which are back.

use std::collections::BTreeMap;

use ebb_common::{Change, ClusterMap, NodeId, NodeState, Time};

use super::observations::Observations;
use super::set_states;

#[derive(Default)]
pub(super) struct Detector {
    /// Pairs of live nodes that cannot reach each other, and since when.
    broken_links: BTreeMap<[NodeId; 2], Time>,
}

impl Detector {
    pub fn plan(&mut self, map: &ClusterMap, seen: &Observations, now: Time) -> Vec<Change> {
        let timeout = map.settings.failure_timeout();
        let cut_off = self.cut_off(map, seen, now);
        let changes = [
            set_states(map, NodeState::Down, "no heartbeat", |node| {
                node.is_on() && seen.is_silent(node.id, timeout, now)
            }),
            set_states(map, NodeState::Down, "cut off from a peer", |node| Some(node.id) == cut_off),
            // Heartbeats alone would bring a node with a cut link straight back, again and again.
            set_states(map, NodeState::On, "back", |node| node.state() == NodeState::Down && seen.is_ready(node, now)),
        ];
        changes.into_iter().flatten().collect()
    }

    /// The node to give up so that leaders reach their holders again: the one in the most broken
    /// links, and of equals the one that matters least.
    fn cut_off(&mut self, map: &ClusterMap, seen: &Observations, now: Time) -> Option<NodeId> {
        let live = |id| seen.recent_report(id, now).filter(|_| map.is_on(id));
        let reports = map.nodes_on().filter_map(|node| live(node.id));
        let pairs =
            reports.flat_map(|report| report.unreachable.iter().map(|&id| [id.min(report.node), id.max(report.node)]));
        let since = |pair| (pair, self.broken_links.get(&pair).copied().unwrap_or(now));
        self.broken_links = pairs.filter(|pair| pair.iter().all(|&id| live(id).is_some())).map(since).collect();

        // Waiting lets every node's view arrive, so that a node cut off from all is told from its peers.
        let lasting = self.broken_links.iter().filter(|(_, since)| now >= **since + map.settings.failure_timeout() / 2);
        let blocks_writes = |pair: &&[NodeId; 2]| {
            map.partitions.iter().any(|it| pair.contains(&it.leader) && pair.iter().all(|id| it.write.contains(id)))
        };
        let suspects: Vec<NodeId> = lasting.map(|(pair, _)| pair).filter(blocks_writes).flatten().copied().collect();
        let links = |id: &NodeId| self.broken_links.keys().filter(|pair| pair.contains(id)).count();
        map.nodes.iter().map(|node| node.id).filter(|id| suspects.contains(id)).max_by_key(links)
    }
}
