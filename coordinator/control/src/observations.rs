//! The latest heartbeat from each node, and what its age means.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{ClusterMap, Node, NodeId, Outsider, Report, Time};

/// A node that works is heard from well within this.
const RECENT: Duration = Duration::from_millis(500);
/// The time that nodes get to find a leader that is new, or that was stalled or cut off.
const GRACE: Duration = Duration::from_secs(2);
const MOST_OUTSIDERS: usize = 256;

pub(crate) struct Observations {
    latest: BTreeMap<NodeId, (Report, Time)>,
    /// Nodes that report but are not members.
    outsiders: BTreeMap<NodeId, (Outsider, Time)>,
    /// Silence before this may have been the leader's own fault.
    trusted_from: Time,
    last_heard: Time,
}

impl Observations {
    pub fn new(now: Time) -> Observations {
        Observations { latest: BTreeMap::new(), outsiders: BTreeMap::new(), trusted_from: now + GRACE, last_heard: now }
    }

    pub fn record(&mut self, mut report: Report, now: Time) {
        if let Some((earlier, _)) = self.latest.get_mut(&report.node).filter(|_| report.keeps_usage) {
            (report.usage, report.keeps_usage) = (std::mem::take(&mut earlier.usage), earlier.keeps_usage);
        }
        if self.hears_nobody(now) {
            self.trusted_from = now + GRACE;
        }
        self.last_heard = now;
        self.latest.insert(report.node, (report, now));
    }

    pub fn record_outsider(&mut self, outsider: Outsider, now: Time) {
        self.outsiders.retain(|&id, (_, heard)| now < *heard + RECENT && id != outsider.node.id);
        if self.outsiders.len() < MOST_OUTSIDERS {
            self.outsiders.insert(outsider.node.id, (outsider, now));
        }
    }

    pub fn outsiders<'a>(&'a self, map: &'a ClusterMap, now: Time) -> impl Iterator<Item = &'a Outsider> {
        let recent = self.outsiders.values().filter(move |(_, heard)| now < *heard + RECENT);
        recent.map(|(outsider, _)| outsider).filter(|outsider| map.node(outsider.node.id).is_none())
    }

    pub fn report(&self, id: NodeId) -> Option<&Report> {
        self.latest.get(&id).map(|(report, _)| report)
    }

    /// Whether the node reports, but has not yet sent this leader the sizes of its partitions.
    pub fn owes_usage(&self, id: NodeId) -> bool {
        self.report(id).is_some_and(|report| report.keeps_usage)
    }

    pub fn report_since(&self, id: NodeId, since: Time) -> Option<&Report> {
        self.latest.get(&id).filter(|(_, heard)| *heard >= since).map(|(report, _)| report)
    }

    pub fn recent_report(&self, id: NodeId, now: Time) -> Option<&Report> {
        self.latest.get(&id).filter(|(_, heard)| now < *heard + RECENT).map(|(report, _)| report)
    }

    /// Whether the node, knowing its state, has shown that it can work with every node that is on.
    pub fn is_ready(&self, node: &Node, now: Time) -> bool {
        self.recent_report(node.id, now).is_some_and(|report| report.epoch >= node.since && report.reaches_all)
    }

    /// Whether the node has been silent for `timeout` while others were heard.
    pub fn is_silent(&self, id: NodeId, timeout: Duration, now: Time) -> bool {
        let heard = self.latest.get(&id).map_or(Time::default(), |(_, heard)| *heard);
        !self.hears_nobody(now) && now >= heard.max(self.trusted_from) + timeout
    }

    fn hears_nobody(&self, now: Time) -> bool {
        now >= self.last_heard + RECENT
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Usage;

    use super::*;

    #[test]
    fn usage_is_owed_until_it_has_come_once_and_then_stands() {
        let (now, node) = (Time::default(), NodeId(1));
        let mut observations = Observations::new(now);
        let seen = [true, true, false, true, true].map(|keeps_usage| {
            let usage = if keeps_usage { Vec::new() } else { vec![Usage::default()] };
            observations.record(Report { node, usage, keeps_usage, ..Report::default() }, now);
            (observations.owes_usage(node), observations.report(node).unwrap().usage.len())
        });
        assert_eq!(seen, [(true, 0), (true, 0), (false, 1), (false, 1), (false, 1)]);
    }
}
