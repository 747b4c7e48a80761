//! The latest heartbeat from each node, and what its age means.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Node, NodeId, Report, Time};

/// A node that works is heard from well within this.
const RECENT: Duration = Duration::from_millis(500);
/// The time that nodes get to find a leader that is new, or that was stalled or cut off.
const GRACE: Duration = Duration::from_secs(2);

pub(super) struct Observations {
    latest: BTreeMap<NodeId, (Report, Time)>,
    /// When a node that is not a member last reported from a member's address.
    strangers: BTreeMap<NodeId, Time>,
    /// Silence before this may have been the leader's own fault.
    trusted_from: Time,
    last_heard: Time,
}

impl Observations {
    pub fn new(now: Time) -> Observations {
        Observations { latest: BTreeMap::new(), strangers: BTreeMap::new(), trusted_from: now + GRACE, last_heard: now }
    }

    pub fn record(&mut self, report: Report, now: Time) {
        if self.hears_nobody(now) {
            self.trusted_from = now + GRACE;
        }
        self.last_heard = now;
        self.latest.insert(report.node, (report, now));
    }

    pub fn record_stranger(&mut self, in_place_of: NodeId, now: Time) {
        self.strangers.insert(in_place_of, now);
    }

    pub fn has_stranger_at(&self, id: NodeId, now: Time) -> bool {
        self.strangers.get(&id).is_some_and(|&heard| now < heard + RECENT)
    }

    pub fn report(&self, id: NodeId) -> Option<&Report> {
        self.latest.get(&id).map(|(report, _)| report)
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
