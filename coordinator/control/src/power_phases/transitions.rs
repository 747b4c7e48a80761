//! Decides when a node passes from one phase of sleep to the next. Each transition has its own function.
//!
//! This is the table under "Sleep and wake" in `docs/architecture.md`.

use std::cell::LazyCell;
use std::collections::BTreeSet;
use std::time::Duration;

use ebb_common::{Change, ClusterMap, Node, NodeClass, NodeId, NodeState, Time};

use super::PowerPhases;
use super::hooks::has_woken_without;
use crate::observations::Observations;
use crate::planners::power;
use crate::set_states;

/// How long after a change of the power level nodes begin to stop. The pause lets the writes from just
/// before the change become stable, so that stand-ins need not get them.
const PAUSE_BEFORE_STOPPING: Duration = Duration::from_millis(100);

/// How long after its hook a node waits for the others that are waking, so that partitions change hands once.
const WAIT_FOR_OTHERS: Duration = Duration::from_secs(1);

/// All that the transitions depend on, at one moment.
pub(super) struct Transitions<'a> {
    pub phases: &'a PowerPhases,
    pub map: &'a ClusterMap,
    /// The nodes that should be on.
    pub wanted: &'a BTreeSet<NodeId>,
    pub observations: &'a Observations,
    pub now: Time,
}

impl Transitions<'_> {
    /// One change for each transition that some node is due for, most urgent first.
    pub fn due(&self) -> Vec<Change> {
        let changes = [
            self.finish_waking(),
            self.finish_stopping(),
            self.begin_waking(),
            self.stop_ranked_nodes(),
            self.stop_extra_nodes(),
            self.give_up_waking(),
            self.give_up_failed_disks(),
        ];
        changes.into_iter().flatten().collect()
    }

    /// Starting nodes that have come up go on, together if they can.
    fn finish_waking(&self) -> Option<Change> {
        let waking = || self.map.members().filter(|node| node.state == NodeState::Starting && self.is_wanted(node));
        let all_are_up = waking().all(|node| self.has_come_up(node));
        if !all_are_up && !waking().any(|node| self.has_waited_for_others(node)) {
            return None;
        }

        set_states(self.map, NodeState::On, "woke", |node| {
            self.can_leave(node, NodeState::Starting) && self.is_wanted(node) && self.has_come_up(node)
        })
    }

    /// Stopping nodes are off once their off hook has succeeded.
    fn finish_stopping(&self) -> Option<Change> {
        set_states(self.map, NodeState::Off, "switched off", |node| {
            self.can_leave(node, NodeState::Stopping) && self.phases.hook_succeeded_at(node).is_some()
        })
    }

    /// Sleeping nodes that are wanted begin to start.
    fn begin_waking(&self) -> Option<Change> {
        // This takes a look at every partition, and is needed only if a stopping node is wanted again.
        let awaited = LazyCell::new(|| self.map.awaited());

        set_states(self.map, NodeState::Starting, "waking", |node| {
            if !self.is_wanted(node) {
                return false;
            }
            if self.can_leave(node, NodeState::Stopping) {
                // An earlier leader may be running the off hook, so the node must usually finish stopping first.
                // It can turn back if the hook has failed, or if it is still awaited and so never got that far.
                return self.phases.hook_failure(node).is_some() || awaited.contains(&node.id);
            }
            self.can_leave(node, NodeState::Off)
        })
    }

    /// Ranked nodes that are not wanted begin to stop.
    fn stop_ranked_nodes(&self) -> Option<Change> {
        let has_paused = self.now >= self.phases.level_seen_at + PAUSE_BEFORE_STOPPING;
        let may_sleep = has_paused && power::may_sleep(self.map);

        let reason = format!("power level {}", self.map.power_level);
        set_states(self.map, NodeState::Stopping, &reason, |node| {
            if node.class != NodeClass::Ranked || self.is_wanted(node) {
                return false;
            }
            if node.is_on() { may_sleep } else { self.can_leave(node, NodeState::Starting) }
        })
    }

    /// Extra nodes that are not wanted begin to stop.
    fn stop_extra_nodes(&self) -> Option<Change> {
        set_states(self.map, NodeState::Stopping, "no loans", |node| {
            if node.class == NodeClass::Ranked || self.is_wanted(node) {
                return false;
            }
            if node.is_on() { self.has_deleted_leftovers(node) } else { self.can_leave(node, NodeState::Starting) }
        })
    }

    /// Starting nodes count as down if their on hook has failed, if they cannot use their disks, or if they take too
    /// long.
    fn give_up_waking(&self) -> Option<Change> {
        set_states(self.map, NodeState::Unwoken, "did not wake", |node| {
            if !self.can_leave(node, NodeState::Starting) {
                return false;
            }
            self.is_past_wake_timeout(node) || self.phases.hook_failure(node).is_some() || self.lacks_its_disk(node)
        })
    }

    /// A node that did not wake with its machine is down as after a crash, and no hook is run for it again.
    fn give_up_failed_disks(&self) -> Option<Change> {
        set_states(self.map, NodeState::Down, "its machine woke without it", |node| {
            self.can_leave(node, NodeState::Unwoken) && has_woken_without(self.map, node)
        })
    }

    fn is_wanted(&self, node: &Node) -> bool {
        self.wanted.contains(&node.id)
    }

    /// Whether the node is in `state`, and no running hook keeps it there.
    fn can_leave(&self, node: &Node, state: NodeState) -> bool {
        node.state == state && !self.phases.running_hooks.contains(&node.id)
    }

    /// Whether a starting node has reported since its on hook succeeded, and can work with every node that is on.
    fn has_come_up(&self, node: &Node) -> bool {
        let Some(switched_on_at) = self.phases.hook_succeeded_at(node) else { return false };
        let has_reported = self.observations.report_since(node.id, switched_on_at).is_some();
        has_reported && self.observations.is_ready(node, self.now)
    }

    /// Whether a starting node has come up, and should wait no longer for those that have not.
    fn has_waited_for_others(&self, node: &Node) -> bool {
        let Some(switched_on_at) = self.phases.hook_succeeded_at(node) else { return false };
        self.has_come_up(node) && self.now >= switched_on_at + WAIT_FOR_OTHERS
    }

    /// Whether a starting node still cannot use its disk, which has had the time to spin up and be mounted.
    fn lacks_its_disk(&self, node: &Node) -> bool {
        let Some(switched_on_at) = self.phases.hook_succeeded_at(node) else { return false };
        let has_had_its_time = self.now >= switched_on_at + self.map.settings.disk_timeout();
        has_had_its_time && self.observations.disk_trouble(node, self.now).is_some()
    }

    fn is_past_wake_timeout(&self, node: &Node) -> bool {
        let Some(phase) = self.phases.phase(node) else { return false };
        self.now >= phase.seen_at + self.map.settings.wake_timeout()
    }

    /// Whether the node has this map, and has deleted the copies that it is to give up under it.
    fn has_deleted_leftovers(&self, node: &Node) -> bool {
        let Some(report) = self.observations.report(node.id) else { return false };
        report.epoch == self.map.epoch && !report.sweeping
    }
}
