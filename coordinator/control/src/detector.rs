//! The failure detector, which decides which nodes are down and which are back.
//!
//! See "Failures" in `docs/architecture.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::limits::HEARTBEAT;
use ebb_common::{Change, ClusterMap, HandOver, Node, NodeId, NodeState, Report, Time};

use crate::observations::Observations;
use crate::set_states;

/// Marks nodes down when they are silent, cut off or handing over, and on again when they are back.
#[derive(Default)]
pub(crate) struct Detector {
    /// The links between running nodes that one end reports as broken, and when each was first seen so.
    /// It is brought up to date at every plan.
    broken_links: BTreeMap<Link, Time>,
}

/// The connection between two nodes, in either direction.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
struct Link {
    /// The lower id comes first.
    ends: [NodeId; 2],
}

impl Detector {
    /// The changes of state that are due, most urgent first.
    pub fn plan(&mut self, map: &ClusterMap, observations: &Observations, now: Time) -> Vec<Change> {
        self.update_broken_links(map, observations, now);
        let cut_off = self.cut_off_nodes(map, now);
        let handing_over = next_to_hand_over(map, observations, now);
        let timeout = map.settings.failure_timeout();
        let is_silent = |node: &Node| node.is_on() && observations.is_silent(node.id, timeout, now);

        // The disks of a machine that fails fall silent a heartbeat apart. They go down together, so that none is
        // made to stand in for another.
        let troubled: BTreeSet<&str> = map.members().filter(|node| is_silent(node)).map(Node::machine_name).collect();
        let fails_with_a_neighbour = |node: &Node| {
            let is_nearly_silent = || observations.is_silent(node.id, timeout.saturating_sub(2 * HEARTBEAT), now);
            node.is_on() && troubled.contains(node.machine_name()) && is_nearly_silent()
        };

        let changes = [
            set_states(map, NodeState::Down, "no heartbeat", |node| is_silent(node) || fails_with_a_neighbour(node)),
            set_states(map, NodeState::Down, "cut off from a peer", |node| cut_off.contains(&node.id)),
            set_states(map, NodeState::Down, "handed over", |node| Some(node.id) == handing_over),
            set_states(map, NodeState::On, "back", |node| is_back(map, observations, node, now)),
        ];
        changes.into_iter().flatten().collect()
    }

    /// Takes the broken links from the recent reports. Nodes that are down but running have a say too, or
    /// else one bad node could outlast its peers by having them marked down one at a time.
    fn update_broken_links(&mut self, map: &ClusterMap, observations: &Observations, now: Time) {
        let mut running: BTreeMap<NodeId, &Report> = BTreeMap::new();
        for node in map.members() {
            if let Some(report) = observations.recent_report(node.id, now) {
                running.insert(node.id, report);
            }
        }

        let mut broken_links = BTreeMap::new();
        for (&reporter, report) in &running {
            for &peer in report.unreachable.iter().filter(|peer| running.contains_key(peer)) {
                let link = Link::between(reporter, peer);
                let broken_since = self.broken_links.get(&link).copied().unwrap_or(now);
                broken_links.insert(link, broken_since);
            }
        }
        self.broken_links = broken_links;
    }

    /// The nodes to mark down for their broken links. There are several only if they are on one machine.
    fn cut_off_nodes(&self, map: &ClusterMap, now: Time) -> Vec<NodeId> {
        // A link to an extra node never costs a ranked node its place.
        let lasting: Vec<Link> =
            self.links_broken_for(link_patience(map), now).filter(|link| link.joins_ranked_nodes(map)).collect();

        match self.cut_off_ranked_node(map, &lasting) {
            Some(id) if self.keeps_others_out(map, id, &lasting) => counted_as_one_copy(map, id),
            Some(id) => vec![id],
            None => Vec::from_iter(self.cut_off_extra_node(map, now)),
        }
    }

    /// The ranked node to mark down so that writes can go on. Of those that are in the way, it is the one that is cut
    /// off from the most machines, and of equals the one with the highest rank, which matters least.
    fn cut_off_ranked_node(&self, map: &ClusterMap, lasting: &[Link]) -> Option<NodeId> {
        let blocks_writes = |id: NodeId| lasting.iter().any(|link| link.touches(id) && link.is_needed_for_writes(map));
        // Counting nodes would blame the small machines when a large one is cut off from them all.
        let machines_out_of_reach = |id: NodeId| {
            let links = self.broken_links.keys().filter(|link| link.touches(id) && link.joins_ranked_nodes(map));
            let far_ends = links.flat_map(|link| link.ends).filter(|&end| end != id);
            far_ends.filter_map(|end| map.node(end)).map(Node::machine_name).collect::<BTreeSet<_>>().len()
        };

        // The nodes come in the order of their ranks, and `max_by_key` picks the last of equals.
        map.nodes_on()
            .map(|node| node.id)
            .filter(|&id| blocks_writes(id) || self.keeps_others_out(map, id, lasting))
            .max_by_key(|&id| machines_out_of_reach(id))
    }

    /// An extra node to mark down. Any broken link to a node that is on is reason enough.
    fn cut_off_extra_node(&self, map: &ClusterMap, now: Time) -> Option<NodeId> {
        // This waits longer than for ranked nodes, in case it is the other end that is cut off from all.
        for link in self.links_broken_for(2 * link_patience(map), now) {
            let extra_end = link.ends.into_iter().find(|&id| map.is_extra(id));
            if extra_end.is_some() && link.has_both_ends_on(map) {
                return extra_end;
            }
        }
        None
    }

    /// Whether too few nodes are on to take a write, and the machine of `suspect` alone keeps out two that reach each
    /// other.
    /// `lasting` has the links between ranked nodes that have been broken for long enough to act on.
    fn keeps_others_out(&self, map: &ClusterMap, suspect: NodeId, lasting: &[Link]) -> bool {
        if lasting.is_empty() || map.are_enough_for_writes(map.nodes_on()) {
            return false;
        }

        let suspects = counted_as_one_copy(map, suspect);
        let mut kept_out = Vec::new();
        for node in map.nodes.iter().filter(|node| !node.is_on()) {
            if !lasting.contains(&Link::between(suspect, node.id)) {
                continue;
            }
            let mut others_on = map.nodes_on().filter(|other| !suspects.contains(&other.id));
            if others_on.all(|other| self.link_works(other.id, node.id)) {
                kept_out.push(node.id);
            }
        }

        let spread = map.spread();
        let are_two_copies = |one: NodeId, other: NodeId| one != other && spread.copies_on([one, other]) == 2;
        let reaches_another =
            |one: NodeId| kept_out.iter().any(|&other| are_two_copies(one, other) && self.link_works(one, other));
        kept_out.iter().copied().any(reaches_another)
    }

    fn links_broken_for(&self, at_least: Duration, now: Time) -> impl Iterator<Item = Link> {
        self.broken_links.iter().filter(move |(_, since)| now >= **since + at_least).map(|(&link, _)| link)
    }

    fn link_works(&self, one: NodeId, other: NodeId) -> bool {
        !self.broken_links.contains_key(&Link::between(one, other))
    }
}

/// The node, and those of its neighbours that are on and can hold no further copy beside it.
fn counted_as_one_copy(map: &ClusterMap, id: NodeId) -> Vec<NodeId> {
    let spread = map.spread();
    let on = map.nodes_on().map(|node| node.id);
    on.filter(|&other| other == id || spread.copies_on([id, other]) == 1).collect()
}

/// How long a link must stay broken before a ranked node is marked down for it. The wait lets every
/// node's view arrive, so that a node that is cut off from all can be told from its peers.
fn link_patience(map: &ClusterMap) -> Duration {
    map.settings.failure_timeout() / 2
}

/// A node that is ready to stop, and that the others can do without. Such nodes go one at a time, since
/// each may be what lets the other go.
fn next_to_hand_over(map: &ClusterMap, observations: &Observations, now: Time) -> Option<NodeId> {
    let may_go = |report: &&Report| {
        let has_handed_over = report.hand_over == Some(HandOver::Ready) && map.can_do_without(report.node);
        has_handed_over || must_go_though_writes_pause(map, report)
    };
    let mut reports = map.members_on().filter_map(|node| observations.recent_report(node.id, now));
    reports.find(may_go).map(|report| report.node)
}

/// Whether a node waits to give up its damaged store, in a cluster that is too small to take writes without it. Others
/// must have all its data. Writes then pause until it is back.
fn must_go_though_writes_pause(map: &ClusterMap, report: &Report) -> bool {
    let waits_to_be_rebuilt = report.damaged && report.hand_over.is_some();
    waits_to_be_rebuilt && !map.could_write_without(report.node) && map.others_have_all_of(report.node)
}

/// Whether a node that is down should be on again.
fn is_back(map: &ClusterMap, observations: &Observations, node: &Node, now: Time) -> bool {
    if !node.state.is_down() || node.state == NodeState::Lost {
        return false;
    }

    // Heartbeats alone would bring a node with a cut link straight back, again and again.
    if !observations.is_ready(node, now) {
        return false;
    }

    // A node that wants to stop comes back only if the others need it.
    let Some(report) = observations.recent_report(node.id, now) else { return false };
    let has_handed_over = report.hand_over.is_some() && map.can_do_without(node.id);
    !has_handed_over && !must_go_though_writes_pause(map, report)
}

impl Link {
    fn between(one: NodeId, other: NodeId) -> Link {
        Link { ends: [one.min(other), one.max(other)] }
    }

    fn touches(self, id: NodeId) -> bool {
        self.ends.contains(&id)
    }

    fn joins_ranked_nodes(self, map: &ClusterMap) -> bool {
        !self.ends.iter().any(|&id| map.is_extra(id))
    }

    fn has_both_ends_on(self, map: &ClusterMap) -> bool {
        self.ends.iter().all(|&id| map.is_on(id))
    }

    /// Whether both ends are on and holders of some partition that one of them leads.
    fn is_needed_for_writes(self, map: &ClusterMap) -> bool {
        if !self.has_both_ends_on(map) {
            return false;
        }
        let mut led_by_an_end = map.partitions.iter().filter(|partition| self.touches(partition.leader));
        led_by_an_end.any(|partition| self.ends.iter().all(|id| partition.write.contains(id)))
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Layout;

    use super::*;

    #[test]
    fn of_two_damaged_nodes_that_have_each_others_data_only_one_is_let_go() {
        let node = |id| Node { id: NodeId(id), name: format!("n{id}"), capacity: 1 << 40, ..Node::default() };
        let mut map = ClusterMap::form(vec![node(1), node(2)], 2, Layout::EqualWork, &[]).unwrap();
        let now = Time::default();
        let mut observations = Observations::new(now);
        let mut detector = Detector::default();

        for _ in 0..3 {
            for node in [NodeId(1), NodeId(2)] {
                let healthy = Report { node, epoch: map.epoch, reaches_all: true, ..Report::default() };
                observations.record(Report { damaged: true, hand_over: Some(HandOver::Wanted), ..healthy }, now);
            }
            if let Some(change) = detector.plan(&map, &observations, now).first() {
                map = map.apply(change).unwrap();
            }
            assert_eq!((map.is_on(NodeId(1)), map.is_on(NodeId(2))), (false, true));
        }
    }
}
