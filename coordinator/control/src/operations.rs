//! Takes the long operations forward: starts those that are due, feeds them moves, and ends them.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Move, Moves, Node, NodeId, Operation, OperationKind, Rebalance, Time};

use crate::Controller;
use crate::planners::balance::{self, Plan};
use crate::planners::{Loads, sharding};

/// Moves in flight to one node. A partition has an extra holder while it moves, so they are few.
const MOVES_PER_TARGET: usize = 8;

/// How long a move waits for a target that is down, if another node would do.
const TARGET_PATIENCE: Duration = Duration::from_secs(30);

pub(crate) fn describe(map: &ClusterMap, operation: &Operation) -> String {
    let kind = operation.kind.word();
    operation.node.map_or(kind.to_owned(), |node| format!("{kind} of {}", map.name(node)))
}

/// Ends each decommission whose node has no copy left. That must come before any node goes back to
/// sleep, or the one that is leaving may have to stand in for it.
pub(crate) fn departures(map: &ClusterMap) -> impl Iterator<Item = Change> {
    let leaving = map.operations.iter().filter(|operation| operation.kind == OperationKind::Decommission);
    let empty = leaving.filter(|it| it.node.is_some_and(|node| !map.names_a_copy_on(node)));
    empty.map(|operation| map.change(format!("{} is over", describe(map, operation)), Action::Finish(operation.id)))
}

impl Controller {
    pub(crate) fn operation_changes(&self, map: &ClusterMap, loads: &Loads, plan: &Plan, now: Time) -> Vec<Change> {
        let mut changes = Vec::from_iter(self.due_to_start(map, loads, now));
        // A target takes every write, so one that is full would stop the partition's puts.
        let is_doomed = |moving: &Move| {
            loads.of_node(moving.to).is_full
                || self.is_given_up(map, moving.to, now)
                || self.has_a_better_target(map, moving, now)
        };
        let doomed: Vec<Move> = map.moves().filter(is_doomed).collect();
        if !doomed.is_empty() {
            // It changes nothing for a move that cannot be aborted, which must not make the loop spin.
            let abort = map.change(
                "moves to a node that is full or stays down are given up",
                Action::AbortMoves(Moves { moves: doomed }),
            );
            changes.extend(
                map.apply(&abort).is_ok_and(|next| next.moves().count() < map.moves().count()).then_some(abort),
            );
        }
        // Sizes that the nodes have not reported yet would be taken for zero.
        let knows_sizes =
            || map.partitions.iter().all(|it| loads.partitions.contains_key(&it.range) || !map.is_readable(it));
        for operation in
            map.operations.iter().filter(|operation| self.is_over(map, operation, plan, now) && knows_sizes())
        {
            let what = if operation.urgent.is_empty() { "is over" } else { "has done what is urgent" };
            changes.push(map.change(format!("{} {what}", describe(map, operation)), Action::Finish(operation.id)));
        }
        changes.extend(next_moves(map, plan, loads).filter(|_| knows_sizes()));
        let reshard = sharding::plan(map, loads);
        if !reshard.splits.is_empty() || !reshard.merges.is_empty() {
            let reason = format!("{} splits and {} merges", reshard.splits.len(), reshard.merges.len());
            changes.push(map.change(reason, Action::Reshard(reshard)));
        }
        changes
    }

    /// Only a bootstrap has to have one target.
    fn has_a_better_target(&self, map: &ClusterMap, moving: &Move, now: Time) -> bool {
        let is_late = |node: &Node| node.state.is_down() && self.switches.time_in_state(node, now) >= TARGET_PATIENCE;
        map.operation_on(moving.to, OperationKind::Bootstrap).is_none() && map.node(moving.to).is_some_and(is_late)
    }

    fn is_given_up(&self, map: &ClusterMap, id: NodeId, now: Time) -> bool {
        // A node that has just been added is down until it is heard, however short `repair_after` is.
        let patience = map.settings.repair_after().max(2 * map.settings.failure_timeout());
        let is_overdue = |node: &Node| node.state.is_down() && self.switches.time_in_state(node, now) >= patience;
        map.is_leaving(id) || map.node(id).is_some_and(is_overdue)
    }

    /// A repair of a node that has stayed down, or a rebalance for one that is back after its repair.
    pub(crate) fn due_to_start(&self, map: &ClusterMap, loads: &Loads, now: Time) -> Option<Change> {
        map.nodes.iter().filter(|node| !map.is_leaving(node.id)).find_map(|node| {
            if node.owed && !node.state.is_down() {
                return Some(
                    map.change(
                        format!("{} is due its quota again", node.name),
                        Action::Rebalance(Rebalance::default()),
                    ),
                );
            }
            if node.spared
                || !self.is_given_up(map, node.id, now)
                || map.operation_on(node.id, OperationKind::Repair).is_some()
            {
                return None;
            }
            let change = map.change(format!("{} stays down, so it is repaired", node.name), Action::Repair(node.id));
            let next = map.names_a_copy_on(node.id).then(|| map.apply(&change).ok())??;
            let plan = balance::plan(&next, loads);
            (plan.moves_of(next.epoch).next().is_some() || can_be_whole(&next, node.id)).then_some(change)
        })
    }

    fn is_over(&self, map: &ClusterMap, operation: &Operation, plan: &Plan, now: Time) -> bool {
        let has_moves =
            plan.moves_of(operation.id).next().is_some() || map.moves().any(|it| it.operation == operation.id);
        // A partition that another operation has now may still be wanted for this one.
        let others_move =
            map.moves().chain(plan.moves.iter().copied()).any(|it| it.operation != operation.id && !map.is_down(it.to));
        match (operation.kind, operation.node) {
            (OperationKind::Decommission, _) => false,
            (OperationKind::Repair, Some(node)) => !map.is_down(node) || !has_moves && !can_be_whole(map, node),
            (_, Some(node)) if self.is_given_up(map, node, now) => true,
            (_, Some(_)) if !operation.urgent.is_empty() => !has_moves,
            _ => !has_moves && !others_move,
        }
    }
}

/// Whether the node's copy as a stand-in waits only for homes that work.
fn can_be_whole(map: &ClusterMap, node: NodeId) -> bool {
    let stood_in = map.partitions.iter().filter(|it| it.parked.contains(&node) && map.is_readable(it));
    stood_in.into_iter().any(|partition| !partition.homes.iter().any(|&id| map.is_down(id)))
}

pub(crate) fn next_moves(map: &ClusterMap, plan: &Plan, loads: &Loads) -> Option<Change> {
    let mut in_flight = BTreeMap::<NodeId, usize>::new();
    map.moves().for_each(|moving| *in_flight.entry(moving.to).or_default() += 1);
    let (mut due_to_gain, mut due_to_lose) = (BTreeSet::new(), BTreeSet::new());
    let has_turn = |planned: &&Move| {
        // A new node's first partition has the node to itself, so that it serves soon.
        let is_first = map.operation_on(planned.to, OperationKind::Bootstrap).is_some_and(|it| it.moves_done == 0);
        let count = in_flight.entry(planned.to).or_default();
        // A move that makes up for one that waits would do harm by itself, and the next plan would undo it.
        let Move { operation, from, to, .. } = **planned;
        let makes_up = due_to_gain.contains(&(operation, from)) || due_to_lose.contains(&(operation, to));
        let goes = *count < if is_first { 1 } else { MOVES_PER_TARGET }
            && map.is_on(to)
            && loads.nodes.get(&to).is_some_and(|heard| !heard.is_full)
            && !makes_up;
        if goes {
            *count += 1;
        } else {
            due_to_gain.insert((operation, to));
            due_to_lose.insert((operation, from));
        }
        goes
    };
    let moves: Vec<Move> = plan.moves.iter().filter(has_turn).copied().collect();
    (!moves.is_empty()).then(|| map.change(format!("{} moves begin", moves.len()), Action::BeginMoves(Moves { moves })))
}
