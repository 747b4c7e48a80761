//! Has a sleeping node on for its scrub, when that cannot wait any longer. See "The scrub" in `docs/disk-faults.md`.
//!
//! The node scrubs by itself once it is on. All that this module decides is which one node is wanted for that.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::scrub::{Urgency, urgency};
use ebb_common::{ClusterMap, Epoch, Node, NodeClass, NodeId, NodeState, Tally, Time};

use crate::observations::Observations;
use crate::planners::wake_ups::WakeUps;

/// The scrubs of nodes that would otherwise sleep. One such *sitting* goes on at a time.
#[derive(Default)]
pub(crate) struct ScrubSittings {
    current: Option<Sitting>,
    /// When each node's last sitting ended. It gets no other soon, whatever its clock says of its scrub.
    ended_at: BTreeMap<NodeId, Time>,
    /// The wake-ups that this leader has seen, for whatever reason.
    wake_ups: WakeUps<NodeId>,
    /// The epoch in which each node last began to start, as far as this leader has seen.
    started_in: BTreeMap<NodeId, Epoch>,
}

#[derive(Clone, Copy)]
struct Sitting {
    node: NodeId,
    began: Time,
    /// When the node's scrub had last ended by then, in seconds since 1970.
    last_scrubbed: i64,
}

impl ScrubSittings {
    /// The node that is wanted on for its scrub, if there is one.
    pub fn wanted(&self) -> Option<NodeId> {
        self.current.map(|sitting| sitting.node)
    }

    /// Ends the sitting if it is over, and begins the next that is due. `tally_of` gives what is known of a node.
    pub fn plan(
        &mut self,
        map: &ClusterMap,
        tally_of: impl Fn(NodeId) -> Tally,
        observations: &Observations,
        unix_seconds: i64,
        now: Time,
    ) {
        self.count_wake_ups(map, now);

        if let Some(ended) = self.current.take_if(|sitting| sitting.is_over(map, observations, now)) {
            self.ended_at.insert(ended.node, now);
        }
        if self.current.is_some() {
            return;
        }

        let mut due = Vec::new();
        for node in nodes_that_may_sleep(map) {
            let tally = tally_of(node.id);
            let Some(last_scrubbed) = tally.scrubbed_unix_seconds else { continue };
            let cannot_wait = urgency(last_scrubbed, unix_seconds, tally.stored_bytes, &map.settings) == Urgency::Now;
            if cannot_wait && self.may_have_a_sitting(node, map, now) {
                due.push(Sitting { node: node.id, began: now, last_scrubbed });
            }
        }

        // A node that is still on goes first, which saves it a power cycle. That is also how a new leader takes over
        // a sitting.
        self.current = due.into_iter().min_by_key(|sitting| (!map.is_on(sitting.node), sitting.last_scrubbed));
    }

    fn may_have_a_sitting(&self, node: &Node, map: &ClusterMap, now: Time) -> bool {
        let pause = Duration::from_millis(map.settings.scrub_interval_ms) / 4;
        if self.ended_at.get(&node.id).is_some_and(|&ended_at| now < ended_at + pause) {
            return false;
        }

        match node.state {
            NodeState::On => true,
            NodeState::Off => !self.wake_ups.are_used_up(&node.id, &map.settings, now),
            _ => false,
        }
    }

    fn count_wake_ups(&mut self, map: &ClusterMap, now: Time) {
        for node in map.members().filter(|node| node.state == NodeState::Starting) {
            if self.started_in.insert(node.id, node.since) != Some(node.since) {
                self.wake_ups.record(node.id, now);
            }
        }
    }
}

impl Sitting {
    fn is_over(self, map: &ClusterMap, observations: &Observations, now: Time) -> bool {
        let Some(node) = map.node(self.node) else { return true };
        if node.state.is_down() || map.settings.scrub_rate == 0 {
            return true;
        }

        // A scrub that never ends must not keep the others waiting for ever. The node goes on from its place later.
        let longest = Duration::from_millis(map.settings.scrub_interval_ms) + map.settings.wake_timeout();
        if now >= self.began + longest {
            return true;
        }

        // A report from before the node came on says nothing about this sitting.
        let report = observations.report(node.id).filter(|report| node.is_on() && report.epoch >= node.since);
        let Some(scrub) = report.and_then(|report| report.scrub) else { return false };
        !scrub.is_due || scrub.finished_unix_seconds != self.last_scrubbed
    }
}

/// The ranked nodes above the power level, and the extension nodes.
fn nodes_that_may_sleep(map: &ClusterMap) -> impl Iterator<Item = &Node> {
    let in_level: Vec<NodeId> = map.nodes_for_level(map.power_level).map(|node| node.id).collect();
    map.members().filter(move |node| node.class != NodeClass::Fast && !in_level.contains(&node.id))
}

#[cfg(test)]
mod tests {
    use ebb_common::change::Action;
    use ebb_common::{Layout, Report, ScrubState, SetStates};

    use super::*;
    use crate::planners::fixtures::{apply, cluster};

    const DAY: i64 = 24 * 3600;

    /// Five nodes at power level 3, with a scrub every seven days. Node N was last scrubbed N seconds before day 0.
    struct Story {
        map: ClusterMap,
        sittings: ScrubSittings,
        observations: Observations,
        scrubbed: BTreeMap<NodeId, i64>,
    }

    impl Story {
        fn new() -> Story {
            let mut map = cluster(5, Layout::EqualWork);
            apply(&mut map, Action::SetPowerLevel(3));
            let scrubbed = (1..=5).map(|rank| (NodeId(rank), -(rank as i64))).collect();
            let observations = Observations::new(Time::default());
            let mut story = Story { map, sittings: ScrubSittings::default(), observations, scrubbed };
            story.set_state(4, NodeState::Off);
            story.set_state(5, NodeState::Off);
            story
        }

        fn set_state(&mut self, rank: u64, state: NodeState) {
            apply(&mut self.map, Action::SetStates(SetStates { nodes: vec![NodeId(rank)], state }));
        }

        fn report(&mut self, rank: u64, scrub: ScrubState) {
            let node = NodeId(rank);
            self.scrubbed.insert(node, scrub.finished_unix_seconds);
            let report = Report { node, epoch: self.map.epoch, scrub: Some(scrub), ..Report::default() };
            self.observations.record(report, Time::default());
        }

        fn wanted_on_day(&mut self, day: i64) -> Option<u64> {
            let tally_of = |id| Tally { scrubbed_unix_seconds: self.scrubbed.get(&id).copied(), ..Tally::default() };
            let now = Time::from_origin(Duration::from_secs((day * DAY) as u64));
            self.sittings.plan(&self.map, tally_of, &self.observations, day * DAY, now);
            self.sittings.wanted().map(|id| id.0)
        }
    }

    #[test]
    fn sleepers_are_woken_one_at_a_time_at_their_deadlines_and_until_they_are_done() {
        let mut story = Story::new();
        // What the node said before it slept must not end its sitting.
        story.report(5, ScrubState { finished_unix_seconds: -5, is_due: false });
        assert_eq!(story.wanted_on_day(6), None);
        assert_eq!(story.wanted_on_day(7), Some(5));
        story.set_state(5, NodeState::On);
        assert_eq!(story.wanted_on_day(7), Some(5));
        story.report(5, ScrubState { finished_unix_seconds: -5, is_due: true });
        assert_eq!(story.wanted_on_day(8), Some(5));

        story.report(5, ScrubState { finished_unix_seconds: 8 * DAY, is_due: false });
        assert_eq!(story.wanted_on_day(8), Some(4));
        story.set_state(4, NodeState::Unwoken);
        assert_eq!(story.wanted_on_day(8), None);
    }

    #[test]
    fn a_node_whose_clock_disagrees_is_let_go_and_not_woken_again_at_once() {
        let mut story = Story::new();
        story.scrubbed.remove(&NodeId(4));
        assert_eq!(story.wanted_on_day(7), Some(5));
        story.set_state(5, NodeState::On);
        story.report(5, ScrubState { finished_unix_seconds: -5, is_due: false });
        assert_eq!(story.wanted_on_day(7), None);
        story.set_state(5, NodeState::Off);
        assert_eq!([story.wanted_on_day(8), story.wanted_on_day(9)], [None, Some(5)]);
    }

    #[test]
    fn a_node_that_has_used_up_its_power_cycles_waits_for_the_next_day() {
        let mut story = Story::new();
        story.map.settings.max_daily_cycles = 1;
        story.scrubbed.remove(&NodeId(4));
        story.set_state(5, NodeState::Starting);
        assert_eq!(story.wanted_on_day(7), None);
        story.set_state(5, NodeState::Off);
        assert_eq!([story.wanted_on_day(7), story.wanted_on_day(8)], [None, Some(5)]);
    }

    #[test]
    fn a_new_leader_keeps_on_the_node_that_is_being_scrubbed() {
        let mut story = Story::new();
        story.set_state(4, NodeState::On);
        assert_eq!(story.wanted_on_day(7), Some(4));
    }
}
