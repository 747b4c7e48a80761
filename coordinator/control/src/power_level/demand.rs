//! Measures the demand on the cluster, one step of the autopilot at a time.
//!
//! This is the first point under "How it decides" in `docs/autopilot.md`.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::limits::HEARTBEAT;
use ebb_common::{ClusterMap, Node, NodeClass, NodeId, Report, Time};

use crate::observations::Observations;

/// A node that uses this share of its processors counts as one node's worth of demand, whatever it serves.
const BUSY_CPU_PERCENT: f64 = 70.0;

/// Turns the nodes' running counts of requests into the demand of each step.
#[derive(Default)]
pub(super) struct DemandMeter {
    /// The count in each node's last report.
    counts: BTreeMap<NodeId, RequestCount>,
    /// The requests so far in this step, on all but the fast nodes. Reads on loan count, since they are
    /// the homes' work.
    requests: u64,
}

#[derive(Clone, Copy)]
struct RequestCount {
    /// Identifies the run of the node's process.
    boot: u64,
    /// The requests that the node has had during that run.
    requests: u64,
    heard_at: Time,
}

impl DemandMeter {
    /// Adds the requests that are new in a report. `step_began` is `None` until the autopilot has started.
    pub fn count(&mut self, node: &Node, report: &Report, step_began: Option<Time>, now: Time) {
        let latest = RequestCount { boot: report.counters.boot, requests: report.requests, heard_at: now };
        let previous = self.counts.insert(node.id, latest);

        if node.class == NodeClass::Fast {
            return;
        }
        let Some(step_began) = step_began else { return };

        // The requests of a node that this leader hears for the first time may be of any age.
        let Some(previous) = previous else { return };

        self.requests = self.requests.saturating_add(requests_in_step(previous, latest, step_began));
    }

    /// Forgets the requests of the present step.
    pub fn reset(&mut self) {
        self.requests = 0;
    }

    /// Ends a step that lasted for `step`, and returns its demand in ranks' worth.
    pub fn take(&mut self, map: &ClusterMap, observations: &Observations, step: Duration, now: Time) -> f64 {
        let requests_per_second = self.requests as f64 / step.as_secs_f64();
        let by_requests = requests_per_second / f64::from(map.settings.node_capacity) / nodes_per_rank(map);
        self.reset();

        let reports = map.nodes_on().filter_map(|node| observations.recent_report(node.id, now));
        let cpu_percent: f64 = reports.map(|report| f64::from(report.cpu_percent)).sum();
        let by_processors = cpu_percent / BUSY_CPU_PERCENT;

        by_requests.max(by_processors)
    }
}

/// How many nodes a rank has on average. It is above one where machines of several disks are switched whole.
pub(super) fn nodes_per_rank(map: &ClusterMap) -> f64 {
    map.nodes.len() as f64 / map.ranks().len() as f64
}

/// How many of the requests between two reports of a node belong to the present step.
fn requests_in_step(previous: RequestCount, latest: RequestCount, step_began: Time) -> u64 {
    let has_restarted = previous.boot != latest.boot;
    if has_restarted {
        return latest.requests;
    }

    // After a gap in the heartbeats, the requests of earlier steps would pass for a spike in this one.
    // So they are spread evenly over the gap, and only this step and one heartbeat before it count.
    let gap = latest.heard_at.since(previous.heard_at);
    let counted_time = latest.heard_at.since(step_began) + HEARTBEAT;
    let share = counted_time.div_duration_f64(gap.max(counted_time));

    let new_requests = latest.requests.saturating_sub(previous.requests);
    (new_requests as f64 * share) as u64
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The requests counted in a step that began at 4000 ms, of a node that gets one each millisecond.
    fn counted(heartbeats_at_millis: &[u64]) -> u64 {
        let at = |millis| Time::from_origin(Duration::from_millis(millis));
        let mut meter = DemandMeter::default();
        for &millis in heartbeats_at_millis {
            let report = Report { requests: millis, ..Report::default() };
            meter.count(&Node::default(), &report, Some(at(4000)), at(millis));
        }
        meter.requests
    }

    #[test]
    fn the_requests_from_a_gap_in_the_heartbeats_count_only_for_their_part_of_a_step() {
        assert_eq!(counted(&[3850, 4050, 4250]), 400);
        assert_eq!(counted(&[50, 4050, 4250]), 450);
    }
}
