//! Walks nodes through the phases of sleep, and says when to run their power hooks.
//!
//! on → stopping → off → starting → on. The phases are in the map, so a new leader goes on where
//! the last one stopped, at worst running a hook once more.

use std::cell::LazyCell;
use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::{Change, ClusterMap, Epoch, Node, NodeClass, NodeId, NodeState, Time};

use crate::observations::Observations;
use crate::planners::power;
use crate::set_states;

const HOOK_RETRY: Duration = Duration::from_secs(3);
/// Lets writes from just before a power change become stable, so that stand-ins need not get them.
const SLEEP_DELAY: Duration = Duration::from_millis(100);
/// How long after its hook a node waits for the others that are waking, so that partitions change hands once.
const GATHERING: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    On,
    Off,
}

#[derive(Clone, Debug)]
pub struct Hook {
    pub node: Node,
    pub switch: Switch,
}

/// What this leader has tried during one phase of one node.
struct Phase {
    since: Epoch,
    seen_at: Time,
    outcome: Option<(Result<(), String>, Time)>,
}

#[derive(Default)]
pub(crate) struct Switches {
    phases: BTreeMap<NodeId, Phase>,
    /// A node's phase does not change while its hook runs, so on and off never race.
    running: BTreeSet<NodeId>,
    level: (u32, Time),
}

impl Switches {
    pub fn plan(&mut self, map: &ClusterMap, wanted: &BTreeSet<NodeId>, seen: &Observations, now: Time) -> Vec<Change> {
        use NodeState::{Off, On, Starting, Stopping, Unwoken};
        self.follow(map, now);

        let wants = |node: &Node| wanted.contains(&node.id);
        let idle_in = |node: &Node, state| node.state == state && !self.running.contains(&node.id);
        let is_up = |node: &Node| {
            let heard_since_hook = self.succeeded_at(node).and_then(|at| seen.report_since(node.id, at));
            heard_since_hook.is_some() && seen.is_ready(node, now)
        };
        let is_waking = |node: &&Node| node.state == Starting && wants(node);
        let has_waited = |node: &Node| is_up(node) && self.succeeded_at(node).is_some_and(|at| now >= at + GATHERING);
        let waking = || map.members().filter(is_waking);
        let are_gathered = waking().all(is_up) || waking().any(has_waited);
        let is_late = |node: &Node| self.phase(node).is_some_and(|it| now >= it.seen_at + map.settings.wake_timeout());
        // An earlier leader may be running the off hook, unless the node never got that far.
        let awaited = LazyCell::new(|| map.awaited());
        let is_still_running = |node: &Node| self.failure(node).is_some() || awaited.contains(&node.id);
        let may_sleep = now >= self.level.1 + SLEEP_DELAY && power::may_sleep(map);
        let is_needless = |node: &Node, may_go| !wants(node) && (idle_in(node, Starting) || node.is_on() && may_go);
        // An extension node first deletes the copies that it is to give up.
        let is_idle = |node: &Node| seen.report(node.id).is_some_and(|it| it.epoch == map.epoch && !it.sweeping);
        let level = format!("power level {}", map.power_level);

        let changes = [
            set_states(map, On, "woke", |node| are_gathered && idle_in(node, Starting) && wants(node) && is_up(node)),
            set_states(map, Off, "switched off", |node| idle_in(node, Stopping) && self.succeeded_at(node).is_some()),
            set_states(map, Starting, "waking", |node| {
                wants(node) && (idle_in(node, Off) || idle_in(node, Stopping) && is_still_running(node))
            }),
            set_states(map, Stopping, &level, |node| node.class == NodeClass::Ranked && is_needless(node, may_sleep)),
            set_states(map, Stopping, "no loans", |node| {
                node.class != NodeClass::Ranked && is_needless(node, is_idle(node))
            }),
            set_states(map, Unwoken, "did not wake", |node| {
                idle_in(node, Starting) && (is_late(node) || self.failure(node).is_some())
            }),
        ];
        changes.into_iter().flatten().collect()
    }

    pub fn start_hooks(&mut self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        self.follow(map, now);
        let (mut hooks, awaited) = (Vec::new(), LazyCell::new(|| map.awaited()));
        for node in map.members() {
            let switch = match node.state {
                NodeState::Starting | NodeState::Unwoken => Switch::On,
                NodeState::Stopping if !awaited.contains(&node.id) => Switch::Off,
                _ => continue,
            };
            let due = self.outcome(node).is_none_or(|(outcome, at)| match node.state {
                NodeState::Unwoken => now >= *at + map.settings.wake_timeout(),
                NodeState::Stopping => outcome.is_err() && now >= *at + HOOK_RETRY,
                _ => false,
            });
            if due && self.running.insert(node.id) {
                hooks.push(Hook { node: node.clone(), switch });
            }
        }
        hooks
    }

    pub fn hook_finished(&mut self, hook: &Hook, outcome: Option<Result<(), String>>, now: Time) {
        self.running.remove(&hook.node.id);
        let phase = self.phases.get_mut(&hook.node.id).filter(|phase| phase.since == hook.node.since);
        if let Some((phase, outcome)) = phase.zip(outcome) {
            phase.outcome = Some((outcome, now));
        }
    }

    /// How long this leader has seen the node in its state.
    pub fn time_in_state(&self, node: &Node, now: Time) -> Duration {
        self.phase(node).map_or(Duration::ZERO, |phase| now.since(phase.seen_at))
    }

    /// Why the node's hook last failed, if it did.
    pub fn failure(&self, node: &Node) -> Option<&str> {
        self.outcome(node)?.0.as_ref().err().map(String::as_str)
    }

    fn follow(&mut self, map: &ClusterMap, now: Time) {
        if self.level.0 != map.power_level {
            self.level = (map.power_level, now);
        }
        for node in map.members() {
            if self.phase(node).is_none() {
                self.phases.insert(node.id, Phase { since: node.since, seen_at: now, outcome: None });
            }
        }
    }

    fn phase(&self, node: &Node) -> Option<&Phase> {
        self.phases.get(&node.id).filter(|phase| phase.since == node.since)
    }

    fn outcome(&self, node: &Node) -> Option<&(Result<(), String>, Time)> {
        self.phase(node)?.outcome.as_ref()
    }

    fn succeeded_at(&self, node: &Node) -> Option<Time> {
        self.outcome(node).and_then(|(outcome, at)| outcome.is_ok().then_some(*at))
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Layout;

    use super::*;

    #[test]
    fn a_hook_that_was_called_off_is_started_again_and_is_no_failure() {
        let node = |id| Node { id: NodeId(id), name: format!("n{id}"), capacity: 1, ..Node::default() };
        let mut map = ClusterMap::form((1..=2).map(node).collect(), 1, Layout::EqualWork, &[]).unwrap();
        map.nodes[1].state = NodeState::Starting;
        let (mut switches, now) = (Switches::default(), Time::default());
        for outcome in [None, Some(Err("no power".to_owned()))] {
            let [hook] = switches.start_hooks(&map, now).try_into().unwrap();
            assert_eq!(switches.failure(&hook.node), None);
            switches.hook_finished(&hook, outcome, now);
        }
        assert_eq!(switches.failure(&map.nodes[1]), Some("no power"));
        assert!(switches.start_hooks(&map, now).is_empty());
    }
}
