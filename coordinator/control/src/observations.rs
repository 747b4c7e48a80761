//! The latest heartbeat from each node, and what its age means.
//!
//! Heartbeats go only to the Raft leader and are not replicated. See "Failures" in `docs/architecture.md`.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{ClusterMap, Node, NodeId, Outsider, Report, Time};

use crate::unusable_disks::UnusableDisks;

/// A report younger than this is *recent*. A node that works is heard from well within this time.
const RECENT: Duration = Duration::from_millis(500);
/// The time that nodes get to find a leader that is new, or that was stalled or cut off.
const GRACE: Duration = Duration::from_secs(2);
/// Bounds the memory that nodes which are not members can take up.
const MOST_OUTSIDERS: usize = 256;

/// What this leader has heard from the data nodes.
pub(crate) struct Observations {
    /// The latest report of each node that was a member when it reported.
    reports: BTreeMap<NodeId, Heard<Report>>,
    /// The *outsiders*, which are nodes that report but are not members.
    outsiders: BTreeMap<NodeId, Heard<Outsider>>,
    pub unusable_disks: UnusableDisks,
    /// A node's silence counts only from this time on, since before it the leader itself may have been at fault.
    silence_counts_from: Time,
    /// When any member was last heard.
    last_heard: Time,
}

/// A message, and when it arrived.
struct Heard<T> {
    message: T,
    at: Time,
}

impl<T> Heard<T> {
    fn is_recent(&self, now: Time) -> bool {
        now < self.at + RECENT
    }
}

impl Observations {
    pub fn new(now: Time) -> Observations {
        Observations {
            reports: BTreeMap::new(),
            outsiders: BTreeMap::new(),
            unusable_disks: UnusableDisks::default(),
            silence_counts_from: now + GRACE,
            last_heard: now,
        }
    }

    /// Takes a member's report in place of its last one.
    pub fn record(&mut self, mut report: Report, now: Time) {
        // A report may leave out the partitions' usage, and then takes over that of the one before. In a
        // stored report `keeps_usage` thus stays set only for as long as no usage has come at all.
        if report.keeps_usage
            && let Some(earlier) = self.reports.get_mut(&report.node)
        {
            report.usage = std::mem::take(&mut earlier.message.usage);
            report.keeps_usage = earlier.message.keeps_usage;
        }

        if self.hears_nobody(now) {
            self.silence_counts_from = now + GRACE;
        }
        self.last_heard = now;
        self.reports.insert(report.node, Heard { message: report, at: now });
    }

    pub fn record_outsider(&mut self, outsider: Outsider, now: Time) {
        self.outsiders.remove(&outsider.node.id);
        self.outsiders.retain(|_, heard| heard.is_recent(now));
        if self.outsiders.len() < MOST_OUTSIDERS {
            self.outsiders.insert(outsider.node.id, Heard { message: outsider, at: now });
        }
    }

    /// The outsiders that have been heard recently, and have not become members since.
    pub fn outsiders<'a>(&'a self, map: &'a ClusterMap, now: Time) -> impl Iterator<Item = &'a Outsider> {
        let recent = self.outsiders.values().filter(move |heard| heard.is_recent(now));
        recent.map(|heard| &heard.message).filter(|outsider| map.node(outsider.node.id).is_none())
    }

    /// The node's latest report, however old it is.
    pub fn report(&self, id: NodeId) -> Option<&Report> {
        Some(&self.reports.get(&id)?.message)
    }

    /// The node's latest report, if it arrived at `since` or later.
    pub fn report_since(&self, id: NodeId, since: Time) -> Option<&Report> {
        let heard = self.reports.get(&id)?;
        (heard.at >= since).then_some(&heard.message)
    }

    /// The node's latest report, if it is recent enough to show that the node is running.
    pub fn recent_report(&self, id: NodeId, now: Time) -> Option<&Report> {
        let heard = self.reports.get(&id)?;
        heard.is_recent(now).then_some(&heard.message)
    }

    /// Why the node cannot use its disk, if it has just said so and has not been heard running since.
    pub fn disk_trouble(&self, node: &Node, now: Time) -> Option<&str> {
        if self.recent_report(node.id, now).is_some() {
            return None;
        }
        self.unusable_disks.cause(&node.name, now)
    }

    /// Whether the node reports, but has not yet sent this leader the sizes of its partitions.
    pub fn owes_usage(&self, id: NodeId) -> bool {
        self.report(id).is_some_and(|report| report.keeps_usage)
    }

    /// Whether the node knows of its present state, and has shown that it can work with every node that is on.
    pub fn is_ready(&self, node: &Node, now: Time) -> bool {
        let Some(report) = self.recent_report(node.id, now) else { return false };
        report.epoch >= node.since && report.reaches_all
    }

    /// Whether the node has been silent for `timeout` while others were heard.
    pub fn is_silent(&self, id: NodeId, timeout: Duration, now: Time) -> bool {
        // A leader that hears nobody suspects itself.
        if self.hears_nobody(now) {
            return false;
        }
        let silent_since = match self.reports.get(&id) {
            Some(heard) => heard.at.max(self.silence_counts_from),
            None => self.silence_counts_from,
        };
        now >= silent_since + timeout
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
        let now = Time::default();
        let node = NodeId(1);
        let without_usage = Report { node, keeps_usage: true, ..Report::default() };
        let with_usage = Report { node, usage: vec![Usage::default()], ..Report::default() };
        let mut observations = Observations::new(now);

        for report in [&without_usage, &without_usage] {
            observations.record(report.clone(), now);
            assert!(observations.owes_usage(node));
            assert!(observations.report(node).unwrap().usage.is_empty());
        }
        for report in [&with_usage, &without_usage, &without_usage] {
            observations.record(report.clone(), now);
            assert!(!observations.owes_usage(node));
            assert_eq!(observations.report(node).unwrap().usage.len(), 1);
        }
    }
}
