//! Decides which hook is due on a machine. See "Power" in `docs/machines.md`.
//!
//! A machine has one hook running at a time, so that its on and off hooks never race.

use std::cell::LazyCell;
use std::time::Duration;

use ebb_common::settings::PowerBy;
use ebb_common::{ClusterMap, Node, NodeState, Time, placement};

use super::PowerPhases;

/// How long after the last change on a machine its sleeping disks are spun down once more. By then the kernel has
/// written out what their nodes left in its cache, which spins a disk up. So does switching the machine on.
const SPIN_DOWN_AGAIN_AFTER: Duration = Duration::from_secs(60);

/// Which way a hook switches.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Switch {
    On,
    Off,
}

/// What a hook is to switch.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Scope {
    /// The whole machine.
    Machine,
    /// The disks of the hook's nodes, while their machine stays on.
    Disks,
    /// The whole machine if there is a command for that, and otherwise the disks of the hook's nodes.
    MachineOrDisks,
    /// Nothing, since the nodes have no switches of their own and their machine stays on.
    Nothing,
}

/// A request to run the operator's commands that switch some nodes of one machine on or off.
#[derive(Clone, Debug)]
pub struct Hook {
    pub machine: String,
    /// The nodes as the map had them when the hook became due. Their `since` tells which phase the hook is for.
    pub nodes: Vec<Node>,
    pub switch: Switch,
    pub scope: Scope,
}

impl Hook {
    /// Whether the hook may still run, or run again, now that there is this map.
    pub fn is_still_due(&self, map: &ClusterMap) -> bool {
        let is_in_the_same_phase = |then: &Node| map.node(then.id).is_some_and(|now| now.since == then.since);
        // A neighbour that was down may have come back.
        let cuts_the_power = self.switch == Switch::Off && matches!(self.scope, Scope::Machine | Scope::MachineOrDisks);
        let hits_a_neighbour = cuts_the_power && map.nodes_of_machine(&self.machine).any(Node::is_on);
        self.nodes.iter().all(is_in_the_same_phase) && !hits_a_neighbour
    }
}

impl PowerPhases {
    /// The hooks that are due, at most one for each machine that has none running.
    pub(super) fn due_hooks(&self, map: &ClusterMap, now: Time) -> Vec<Hook> {
        // This takes a look at every partition, and is needed only while some node is stopping.
        let awaited = LazyCell::new(|| map.awaited());
        // A node keeps its power for as long as some partition may still need an answer from it.
        let has_handed_over = |node: &Node| !awaited.contains(&node.id);

        let mut hooks = Vec::new();
        for nodes in placement::machines(map.members()) {
            let machine = Machine { phases: self, map, nodes: &nodes, now };
            if !self.switching.contains(machine.name()) {
                let for_a_phase = machine.on_hook().or_else(|| machine.off_hook(has_handed_over));
                hooks.extend(for_a_phase.or_else(|| machine.second_spin_down()));
            }
        }
        hooks
    }
}

/// One machine at one moment.
struct Machine<'a> {
    phases: &'a PowerPhases,
    map: &'a ClusterMap,
    /// All its members, of which there is at least one.
    nodes: &'a [&'a Node],
    now: Time,
}

impl Machine<'_> {
    fn name(&self) -> &str {
        self.nodes[0].machine_name()
    }

    fn has_a_node_in(&self, state: NodeState) -> bool {
        self.nodes.iter().any(|node| node.state == state)
    }

    /// The hook for those of the nodes that `is_chosen` picks and whose turn it is, if there are any.
    fn hook_for(&self, switch: Switch, scope: Scope, is_chosen: impl Fn(&Node) -> bool) -> Option<Hook> {
        self.hook_of(switch, scope, |node| is_chosen(node) && self.phases.is_hook_due(self.map, node, self.now))
    }

    fn hook_of(&self, switch: Switch, scope: Scope, is_due: impl Fn(&Node) -> bool) -> Option<Hook> {
        let nodes: Vec<Node> = self.nodes.iter().copied().filter(|node| is_due(node)).cloned().collect();
        if nodes.is_empty() {
            return None;
        }
        Some(Hook { machine: self.name().to_owned(), nodes, switch, scope })
    }

    fn on_hook(&self) -> Option<Hook> {
        let scope = match self.map.settings.power_by() {
            PowerBy::Machine => Scope::Machine,
            PowerBy::Disk if self.has_a_node_in(NodeState::On) => Scope::Disks,
            PowerBy::Disk => Scope::MachineOrDisks,
        };
        self.hook_for(Switch::On, scope, |node| match node.state {
            NodeState::Starting => true,
            NodeState::Unwoken => !has_woken_without(self.map, node),
            _ => false,
        })
    }

    fn off_hook(&self, has_handed_over: impl Fn(&Node) -> bool) -> Option<Hook> {
        let is_stopping = |node: &Node| node.state == NodeState::Stopping;
        let is_ready = |node: &Node| is_stopping(node) && has_handed_over(node);
        if !self.has_a_node_in(NodeState::Stopping) {
            return None;
        }

        let scope = match self.map.settings.power_by() {
            PowerBy::Machine if self.has_a_node_in(NodeState::On) || self.has_a_node_in(NodeState::Starting) => {
                Scope::Nothing
            }
            PowerBy::Machine if self.nodes.iter().any(|node| is_stopping(node) && !is_ready(node)) => return None,
            PowerBy::Machine => Scope::Machine,
            PowerBy::Disk if self.nodes.iter().all(|node| is_ready(node) || self.needs_no_power(node)) => {
                Scope::MachineOrDisks
            }
            PowerBy::Disk => Scope::Disks,
        };
        self.hook_for(Switch::Off, scope, is_ready)
    }

    /// The hook for the disks that sleep in a machine that is on, once the machine has been quiet for a while.
    fn second_spin_down(&self) -> Option<Hook> {
        if self.map.settings.power_by() != PowerBy::Disk || !self.has_a_node_in(NodeState::On) {
            return None;
        }

        let last_change =
            self.nodes.iter().filter_map(|node| self.phases.phase(node)).map(|phase| phase.seen_at).max()?;
        let due_at = last_change + SPIN_DOWN_AGAIN_AFTER;
        if self.now < due_at {
            return None;
        }

        let has_had_it = |node: &Node| self.phases.last_hook(node).is_some_and(|last| last.finished_at >= due_at);
        self.hook_of(Switch::Off, Scope::Disks, |node| node.state == NodeState::Off && !has_had_it(node))
    }

    /// Where power goes by disk, nothing would wake a machine for a node that is down, so such a node keeps it on
    /// until it is given up.
    fn needs_no_power(&self, node: &Node) -> bool {
        node.state == NodeState::Off || (node.state.is_down() && self.map.is_leaving(node.id))
    }
}

/// Whether the node did not wake although the machine that it is switched with did, so that no hook can help it.
pub(super) fn has_woken_without(map: &ClusterMap, node: &Node) -> bool {
    let has_woken = |neighbour: &Node| matches!(neighbour.state, NodeState::On | NodeState::Stopping | NodeState::Off);
    node.state == NodeState::Unwoken
        && map.settings.power_by() == PowerBy::Machine
        && map.nodes_of_machine(node.machine_name()).any(has_woken)
}

#[cfg(test)]
mod tests {
    use ebb_common::{Layout, NodeId};

    use super::*;
    use crate::planners::fixtures::{catch_up, machines, set_states};

    /// Runs the hooks that are due, with success, and says what they were.
    fn run_hooks(phases: &mut PowerPhases, map: &ClusterMap) -> Vec<(Switch, Scope, Vec<u64>)> {
        run_hooks_at(phases, map, Time::default())
    }

    fn run_hooks_at(phases: &mut PowerPhases, map: &ClusterMap, now: Time) -> Vec<(Switch, Scope, Vec<u64>)> {
        let hooks = phases.start_hooks(map, now);
        assert!(phases.start_hooks(map, now).is_empty(), "a machine has one hook at a time");
        for hook in &hooks {
            phases.hook_finished(hook, Some(Ok(())), now);
        }
        hooks.iter().map(|hook| (hook.switch, hook.scope, hook.nodes.iter().map(|node| node.id.0).collect())).collect()
    }

    #[test]
    fn a_machine_is_switched_once_and_off_only_when_all_its_nodes_have_handed_over() {
        let mut map = machines(4, 2, Layout::EqualWork);
        let mut phases = PowerPhases::default();
        set_states(&mut map, &[7], NodeState::Stopping);
        catch_up(&mut map);
        set_states(&mut map, &[8], NodeState::Stopping);
        assert!(map.awaited().contains(&NodeId(8)) && !map.awaited().contains(&NodeId(7)));
        assert_eq!(run_hooks(&mut phases, &map), []);

        catch_up(&mut map);
        assert_eq!(run_hooks(&mut phases, &map), [(Switch::Off, Scope::Machine, vec![7, 8])]);
        set_states(&mut map, &[7, 8], NodeState::Starting);
        assert_eq!(run_hooks(&mut phases, &map), [(Switch::On, Scope::Machine, vec![7, 8])]);

        set_states(&mut map, &[7], NodeState::Off);
        set_states(&mut map, &[8], NodeState::Unwoken);
        assert_eq!(run_hooks(&mut phases, &map), [], "a failed disk does not wake its sleeping machine");
    }

    #[test]
    fn a_sleeping_disk_is_spun_down_once_more_after_each_change_on_its_machine_while_that_is_on() {
        let mut map = machines(4, 2, Layout::EqualWork);
        map.settings.power_by_disk = Some(true);
        let mut phases = PowerPhases::default();
        let mut now = Time::default();
        let mut hooks_in_three_waits = |map: &ClusterMap| {
            [(); 3].map(|()| {
                now = now + SPIN_DOWN_AGAIN_AFTER;
                run_hooks_at(&mut phases, map, now)
            })
        };
        let once_after_a_wait = [vec![], vec![(Switch::Off, Scope::Disks, vec![8])], vec![]];

        for (id, expected) in [(8, once_after_a_wait.clone()), (7, Default::default())] {
            set_states(&mut map, &[id], NodeState::Stopping);
            catch_up(&mut map);
            set_states(&mut map, &[id], NodeState::Off);
            assert_eq!(hooks_in_three_waits(&map), expected);
        }
        set_states(&mut map, &[7], NodeState::Starting);
        set_states(&mut map, &[7], NodeState::On);
        assert_eq!(hooks_in_three_waits(&map), once_after_a_wait);
    }

    #[test]
    fn by_disk_a_machine_goes_off_with_its_last_disk_and_on_with_its_first() {
        let mut map = machines(4, 2, Layout::EqualWork);
        map.settings.power_by_disk = Some(true);
        let mut phases = PowerPhases::default();
        for (id, scope) in [(8, Scope::Disks), (7, Scope::MachineOrDisks)] {
            set_states(&mut map, &[id], NodeState::Stopping);
            catch_up(&mut map);
            assert_eq!(run_hooks(&mut phases, &map), [(Switch::Off, scope, vec![id])]);
            set_states(&mut map, &[id], NodeState::Off);
        }
        for (id, scope) in [(7, Scope::MachineOrDisks), (8, Scope::Disks)] {
            set_states(&mut map, &[id], NodeState::Starting);
            assert_eq!(run_hooks(&mut phases, &map), [(Switch::On, scope, vec![id])]);
            set_states(&mut map, &[id], NodeState::On);
        }
    }
}
