//! Takes nodes through the phases of sleep, and says when to run their power hooks.
//!
//! A node goes from on to stopping, off, starting, and on again. Its phase is its state in the map, so a
//! new leader goes on where the last one stopped, and at worst runs a hook once more. This file keeps
//! track of the hooks, [`hooks`] picks those that are due, and [`transitions`] decides when a phase ends.
//!
//! See "Sleep and wake" in `docs/architecture.md`, and `docs/power-hooks.md`.

mod hooks;
mod transitions;

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::{Change, ClusterMap, Epoch, Node, NodeId, NodeState, Time};
pub use hooks::{Hook, Scope, Switch};
use transitions::Transitions;

use crate::observations::Observations;

/// How long after an off hook has failed it is run again.
const OFF_HOOK_RETRY: Duration = Duration::from_secs(3);

/// What this leader knows of each node's present phase, beyond what the map says.
#[derive(Default)]
pub(crate) struct PowerPhases {
    /// The last phase in which each node was seen. An entry is replaced once the node's state has changed.
    phases: BTreeMap<NodeId, Phase>,
    /// The nodes whose hook is running. Their phases do not end meanwhile, so on and off hooks never race.
    running_hooks: BTreeSet<NodeId>,
    /// The machines of those nodes, by name.
    switching: BTreeSet<String>,
    /// The power level in the last map that was seen.
    level: u32,
    /// When this leader first saw that level.
    level_seen_at: Time,
}

/// One stretch of time that a node spends in one state.
struct Phase {
    /// The epoch in which the node entered the state. It tells this phase from others in the same state.
    since: Epoch,
    /// When this leader first saw the node in this phase.
    seen_at: Time,
    /// The last hook that ran to its end during this phase.
    last_hook: Option<FinishedHook>,
}

struct FinishedHook {
    /// The error is the text that the operator is shown.
    result: Result<(), String>,
    finished_at: Time,
}

impl PowerPhases {
    /// The changes of phase that are due, most urgent first. `wanted` names the nodes that should be on.
    pub fn plan(
        &mut self,
        map: &ClusterMap,
        wanted: &BTreeSet<NodeId>,
        observations: &Observations,
        now: Time,
    ) -> Vec<Change> {
        self.follow(map, now);
        Transitions { phases: self, map, wanted, observations, now }.due()
    }

    /// Returns the hooks that are due, and counts them as running until [`Self::hook_finished`] is called.
    pub fn start_hooks(&mut self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        self.follow(map, now);

        let hooks = self.due_hooks(map, now);
        for hook in &hooks {
            self.switching.insert(hook.machine.clone());
            self.running_hooks.extend(hook.nodes.iter().map(|node| node.id));
        }
        hooks
    }

    /// Records how a hook ended. Without a `result` it was called off, and so is due again.
    pub fn hook_finished(&mut self, hook: &Hook, result: Option<Result<(), String>>, now: Time) {
        self.switching.remove(&hook.machine);
        for node in &hook.nodes {
            self.running_hooks.remove(&node.id);

            let Some(result) = &result else { continue };
            let Some(phase) = self.phases.get_mut(&node.id) else { continue };

            // A hook that was started for an earlier phase says nothing about this one.
            if phase.since == node.since {
                phase.last_hook = Some(FinishedHook { result: result.clone(), finished_at: now });
            }
        }
    }

    /// How long this leader has seen the node in its present state.
    pub fn time_in_state(&self, node: &Node, now: Time) -> Duration {
        match self.phase(node) {
            Some(phase) => now.since(phase.seen_at),
            None => Duration::ZERO,
        }
    }

    /// Why the last hook of the node's present phase failed, if it did.
    pub fn hook_failure(&self, node: &Node) -> Option<&str> {
        match &self.last_hook(node)?.result {
            Ok(()) => None,
            Err(failure) => Some(failure),
        }
    }

    /// Notes the time of any change of the power level, or of a node's state, that is new to this leader.
    fn follow(&mut self, map: &ClusterMap, now: Time) {
        if self.level != map.power_level {
            self.level = map.power_level;
            self.level_seen_at = now;
        }
        for node in map.members() {
            if self.phase(node).is_none() {
                self.phases.insert(node.id, Phase { since: node.since, seen_at: now, last_hook: None });
            }
        }
    }

    /// Whether a node that is in a phase with a hook should have that hook started.
    fn is_hook_due(&self, map: &ClusterMap, node: &Node, now: Time) -> bool {
        if self.running_hooks.contains(&node.id) {
            return false;
        }
        let Some(last) = self.last_hook(node) else { return true };
        match node.state {
            NodeState::Unwoken => now >= last.finished_at + map.settings.wake_timeout(),
            NodeState::Stopping => last.result.is_err() && now >= last.finished_at + OFF_HOOK_RETRY,
            // A starting node gets one try. If that does not bring it up, it becomes unwoken.
            _ => false,
        }
    }

    /// The node's present phase, unless this leader has yet to note it.
    fn phase(&self, node: &Node) -> Option<&Phase> {
        self.phases.get(&node.id).filter(|phase| phase.since == node.since)
    }

    fn last_hook(&self, node: &Node) -> Option<&FinishedHook> {
        self.phase(node)?.last_hook.as_ref()
    }

    fn hook_succeeded_at(&self, node: &Node) -> Option<Time> {
        let last = self.last_hook(node)?;
        last.result.is_ok().then_some(last.finished_at)
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::{Layout, UnusableDisk};

    use super::*;
    use crate::planners::fixtures::{catch_up, machines, set_states};

    #[test]
    fn a_disk_that_is_not_there_yet_has_disk_timeout_to_spin_up() {
        let mut map = machines(4, 2, Layout::EqualWork);
        set_states(&mut map, &[8], NodeState::Stopping);
        catch_up(&mut map);
        set_states(&mut map, &[8], NodeState::Starting);
        let wanted = map.members().map(|node| node.id).collect();

        let mut phases = PowerPhases::default();
        let switched_on_at = Time::default();
        let [hook] = phases.start_hooks(&map, switched_on_at).try_into().unwrap();
        phases.hook_finished(&hook, Some(Ok(())), switched_on_at);

        let mut observations = Observations::new(switched_on_at);
        let mut reasons_after = |time: Duration| {
            let now = switched_on_at + time;
            let complaint = UnusableDisk { name: hook.nodes[0].name.clone(), cause: "it is not mounted".to_owned() };
            observations.unusable_disks.record(complaint, now);
            Vec::from_iter(phases.plan(&map, &wanted, &observations, now).into_iter().map(|change| change.reason))
        };
        assert!(reasons_after(Duration::from_secs(30)).is_empty());
        let reasons = reasons_after(map.settings.disk_timeout());
        assert!(reasons.len() == 1 && reasons[0].contains("did not wake"), "{reasons:?}");
    }

    #[test]
    fn a_hook_that_was_called_off_is_started_again_and_is_no_failure() {
        let node = |id| Node { id: NodeId(id), name: format!("n{id}"), capacity: 1, ..Node::default() };
        let mut map = ClusterMap::form((1..=2).map(node).collect(), 1, Layout::EqualWork, &[]).unwrap();
        map.nodes[1].state = NodeState::Starting;
        let mut phases = PowerPhases::default();
        let now = Time::default();

        let called_off = None;
        let failed = Some(Err("no power".to_owned()));
        for result in [called_off, failed] {
            let [hook] = phases.start_hooks(&map, now).try_into().unwrap();
            assert_eq!(phases.hook_failure(&hook.nodes[0]), None);
            phases.hook_finished(&hook, result, now);
        }
        assert_eq!(phases.hook_failure(&map.nodes[1]), Some("no power"));
        assert!(phases.start_hooks(&map, now).is_empty());
    }
}
