//! Decides which nodes have failed, and which are back.

use std::collections::BTreeMap;

use ebb_common::{Change, ClusterMap, HandOver, NodeId, NodeState, Partition, Report, Time};

use crate::observations::Observations;
use crate::set_states;

/// The lower id first.
type Link = [NodeId; 2];

#[derive(Default)]
pub(crate) struct Detector {
    /// Pairs of live nodes that cannot reach each other, and since when.
    broken_links: BTreeMap<Link, Time>,
}

impl Detector {
    pub fn plan(&mut self, map: &ClusterMap, seen: &Observations, now: Time) -> Vec<Change> {
        let timeout = map.settings.failure_timeout();
        let cut_off = self.cut_off(map, seen, now);
        let hand_over = |id| seen.recent_report(id, now).and_then(|report| report.hand_over);
        let can_go = |&id: &NodeId| hand_over(id).is_some() && map.can_do_without(id);
        // One at a time, since each may be what lets the other go.
        let parting =
            map.members_on().map(|node| node.id).find(|id| can_go(id) && hand_over(*id) == Some(HandOver::Ready));
        let changes = [
            set_states(map, NodeState::Down, "no heartbeat", |node| {
                node.is_on() && seen.is_silent(node.id, timeout, now)
            }),
            set_states(map, NodeState::Down, "cut off from a peer", |node| Some(node.id) == cut_off),
            set_states(map, NodeState::Down, "handed over", |node| Some(node.id) == parting),
            // Heartbeats alone would bring a node with a cut link straight back, again and again.
            set_states(map, NodeState::On, "back", |node| {
                node.state.is_down() && node.state != NodeState::Lost && seen.is_ready(node, now) && !can_go(&node.id)
            }),
        ];
        changes.into_iter().flatten().collect()
    }

    /// The node to give up so that writes can go on: the one in the most broken links, and of
    /// equals the one that matters least. Nodes that are down but running have a say, or else one
    /// bad node could outlast its peers by losing them one at a time.
    fn cut_off(&mut self, map: &ClusterMap, seen: &Observations, now: Time) -> Option<NodeId> {
        let live: BTreeMap<NodeId, &Report> =
            map.members().filter_map(|node| Some((node.id, seen.recent_report(node.id, now)?))).collect();
        let pairs = live.values().flat_map(|report| report.unreachable.iter().map(|&id| link(id, report.node)));
        let since = |pair| (pair, self.broken_links.get(&pair).copied().unwrap_or(now));
        self.broken_links = pairs.filter(|pair| pair.iter().all(|id| live.contains_key(id))).map(since).collect();

        // Waiting lets every node's view arrive, so that a node cut off from all is told from its peers.
        let patience = map.settings.failure_timeout() / 2;
        let lasting = self.broken_links.iter().filter(|(_, since)| now >= **since + patience).map(|(&pair, _)| pair);
        // An extra node goes for any broken link, and never costs a ranked node its place.
        let is_ranked = |pair: &Link| !pair.iter().any(|&id| map.is_extra(id));
        let (lasting, of_extras): (Vec<Link>, Vec<Link>) = lasting.partition(is_ranked);
        // It waits longer, in case the other end is cut off from all.
        let is_due =
            |pair: &Link| pair.iter().all(|&id| map.is_on(id)) && now >= self.broken_links[pair] + 2 * patience;
        let mut extras = of_extras.into_iter().filter(is_due).flatten();
        let is_suspect = |&id: &NodeId| {
            lasting.iter().any(|pair| pair.contains(&id) && blocks_writes(map, pair))
                || self.blocks_returns(map, id, &lasting)
        };
        let links = |id: &NodeId| self.broken_links.keys().filter(|pair| pair.contains(id) && is_ranked(pair)).count();
        map.nodes_on()
            .map(|node| node.id)
            .filter(is_suspect)
            .max_by_key(links)
            .or_else(|| extras.find(|&id| map.is_extra(id)))
    }

    /// Too few nodes are on to take a write, and this one alone keeps out two that reach each other.
    fn blocks_returns(&self, map: &ClusterMap, id: NodeId, lasting: &[Link]) -> bool {
        if lasting.is_empty() || map.nodes_on().count() >= map.settings.min_copies as usize {
            return false;
        }
        let works = |one, other| !self.broken_links.contains_key(&link(one, other));
        let outsiders = map.nodes.iter().filter(|node| !node.is_on() && lasting.contains(&link(id, node.id)));
        let only_here = |&outsider: &NodeId| map.nodes_on().all(|node| node.id == id || works(node.id, outsider));
        let kept_out: Vec<NodeId> = outsiders.map(|node| node.id).filter(only_here).collect();
        kept_out.iter().any(|&one| kept_out.iter().any(|&other| one != other && works(one, other)))
    }
}

fn link(one: NodeId, other: NodeId) -> Link {
    [one.min(other), one.max(other)]
}

fn blocks_writes(map: &ClusterMap, pair: &Link) -> bool {
    let joins = |it: &Partition| pair.contains(&it.leader) && pair.iter().all(|id| it.write.contains(id));
    pair.iter().all(|&id| map.is_on(id)) && map.partitions.iter().any(joins)
}
