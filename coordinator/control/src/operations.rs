//! Takes the long operations forward: starts those that are due, begins their moves, and ends them.
//!
//! The operations are bootstrap, decommission, repair and rebalance. [`balance`] picks their moves, and
//! this module decides when each may begin. See `docs/resizing.md`.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Epoch, Move, Moves, Node, NodeId, Operation, OperationKind, Rebalance, Time};

use crate::planners::balance::{self, Plan};
use crate::planners::{Loads, sharding};
use crate::power_phases::PowerPhases;

/// The most moves in flight to one node. A partition has an extra holder while it moves, so they are few.
const MOVES_PER_TARGET: usize = 8;

/// How long a move waits for a target that is down, if another node would do.
const TARGET_PATIENCE: Duration = Duration::from_secs(30);

/// Names an operation for a sentence, such as "repair of node-3".
pub(crate) fn describe(map: &ClusterMap, operation: &Operation) -> String {
    let kind = operation.kind.word();
    match operation.node {
        Some(node) => format!("{kind} of {}", map.name(node)),
        None => kind.to_owned(),
    }
}

/// The changes that end each decommission whose node has no copy left. They must come before any node
/// goes back to sleep, or the node that is leaving may have to stand in for it.
pub(crate) fn finished_decommissions(map: &ClusterMap) -> impl Iterator<Item = Change> {
    let decommissions = map.operations.iter().filter(|operation| operation.kind == OperationKind::Decommission);
    decommissions
        .filter(|operation| operation.node.is_some_and(|node| !map.has_copy_on(node)))
        .map(|operation| map.change(format!("{} is over", describe(map, operation)), Action::Finish(operation.id)))
}

/// All that the operations' next steps depend on, at one moment.
pub(crate) struct Operations<'a> {
    pub map: &'a ClusterMap,
    pub loads: &'a Loads,
    /// Tells for how long each node has been down.
    pub phases: &'a PowerPhases,
    pub now: Time,
}

impl Operations<'_> {
    /// The changes that are due, most urgent first. Splits and merges come last.
    pub fn changes(&self, plan: &Plan) -> Vec<Change> {
        let mut changes = Vec::new();
        if let Some(start) = self.due_to_start() {
            changes.push(start);
        }
        if let Some(abort) = self.abort_hopeless_moves() {
            changes.push(abort);
        }
        for operation in &self.map.operations {
            if self.is_phase_over(operation, plan) && self.knows_all_sizes() {
                changes.push(finish_phase(self.map, operation));
            }
        }
        if let Some(begin) = next_moves(self.map, plan, self.loads)
            && self.knows_all_sizes()
        {
            changes.push(begin);
        }
        if let Some(reshard) = reshard(self.map, self.loads) {
            changes.push(reshard);
        }
        changes
    }

    /// An operation that starts without an order: the repair of a node that has stayed down, or a
    /// rebalance, for one that is back after its repair or for copies that share a machine needlessly.
    pub fn due_to_start(&self) -> Option<Change> {
        for node in &self.map.nodes {
            if self.map.is_leaving(node.id) {
                continue;
            }
            if node.owed && !node.state.is_down() {
                let reason = format!("{} is due its quota again", node.name);
                return Some(self.map.change(reason, Action::Rebalance(Rebalance::default())));
            }
            if let Some(repair) = self.start_repair(node) {
                return Some(repair);
            }
        }

        // A new machine's bootstrap moves many copies apart by itself, so this waits for what is left.
        if self.map.operations.is_empty() && balance::can_move_copies_apart(self.map, self.loads) {
            let reason = "copies that share a machine are moved apart";
            return Some(self.map.change(reason, Action::Rebalance(Rebalance::default())));
        }
        None
    }

    fn start_repair(&self, node: &Node) -> Option<Change> {
        let map = self.map;
        // The operator has cancelled the repair for this outage.
        if node.spared {
            return None;
        }
        if !self.is_given_up(node.id) {
            return None;
        }
        let is_under_way = map.operation_on(node.id, OperationKind::Repair).is_some();
        if is_under_way || !map.has_copy_on(node.id) {
            return None;
        }

        // A repair with nothing to do would end at once, only to be started again.
        let change = map.change(format!("{} stays down, so it is repaired", node.name), Action::Repair(node.id));
        let repairing = map.apply(&change).ok()?;
        let repair_id = repairing.epoch;
        let has_moves = balance::plan(&repairing, self.loads).moves_of(repair_id).next().is_some();
        let has_work = has_moves || has_copy_that_catch_up_frees(&repairing, node.id);
        has_work.then_some(change)
    }

    /// Gives up the moves in flight whose target is full or stays down.
    fn abort_hopeless_moves(&self) -> Option<Change> {
        let map = self.map;
        let moves: Vec<Move> = map.moves().filter(|moving| self.is_hopeless_target(moving.to)).collect();
        if moves.is_empty() {
            return None;
        }
        let reason = "moves to a node that is full or stays down are given up";
        let abort = map.change(reason, Action::AbortMoves(Moves { moves }));

        // The map accepts the abort of a move that cannot be aborted, and keeps the move. Proposing an
        // abort that changes nothing would make the reconciler spin.
        let aborted = map.apply(&abort).ok()?;
        let ends_a_move = aborted.moves().count() < map.moves().count();
        ends_a_move.then_some(abort)
    }

    fn is_hopeless_target(&self, target: NodeId) -> bool {
        // A target takes every write, so one that is full would stop the partition's puts.
        if self.loads.of_node(target).is_full || self.is_given_up(target) {
            return true;
        }

        // A bootstrap's moves have to go to the new node. Any other move can be planned again with another target.
        let is_new_node = self.map.operation_on(target, OperationKind::Bootstrap).is_some();
        !is_new_node && self.has_been_down_for(target, TARGET_PATIENCE)
    }

    /// Whether nothing should wait for the node any more, because it is leaving or has stayed down.
    fn is_given_up(&self, id: NodeId) -> bool {
        // A node that has just been added is down until it is heard, however short `repair_after` is.
        let settings = &self.map.settings;
        let patience = settings.repair_after().max(2 * settings.failure_timeout());
        self.map.is_leaving(id) || self.has_been_down_for(id, patience)
    }

    fn has_been_down_for(&self, id: NodeId, at_least: Duration) -> bool {
        let Some(node) = self.map.node(id) else { return false };
        node.state.is_down() && self.phases.time_in_state(node, self.now) >= at_least
    }

    /// Whether the size of every readable partition has been reported. A plan takes the others for
    /// empty, so it is not acted on until then.
    fn knows_all_sizes(&self) -> bool {
        let mut unknown = self.map.partitions.iter().filter(|it| !self.loads.partitions.contains_key(&it.range));
        !unknown.any(|partition| self.map.is_readable(partition))
    }

    /// Whether the operation has nothing left to do, or, if it is in a bootstrap's urgent phase, that phase has not.
    fn is_phase_over(&self, operation: &Operation, plan: &Plan) -> bool {
        let map = self.map;
        let in_flight_and_planned = || map.moves().chain(plan.moves.iter().copied());
        let has_moves = in_flight_and_planned().any(|moving| moving.operation == operation.id);

        // A partition that another operation is moving may be wanted for this one afterwards.
        let others_have_moves =
            in_flight_and_planned().any(|moving| moving.operation != operation.id && !map.is_down(moving.to));

        match (operation.kind, operation.node) {
            // `finished_decommissions` ends these.
            (OperationKind::Decommission, _) => false,
            (OperationKind::Repair, Some(node)) if !map.is_down(node) => true,
            (OperationKind::Repair, Some(node)) => !has_moves && !has_copy_that_catch_up_frees(map, node),
            (_, Some(new_node)) if self.is_given_up(new_node) => true,
            (_, Some(_)) if !operation.urgent.is_empty() => !has_moves,
            _ => !has_moves && !others_have_moves,
        }
    }
}

/// The change that ends an operation, or only the urgent phase of a bootstrap that is in it.
fn finish_phase(map: &ClusterMap, operation: &Operation) -> Change {
    let outcome = if operation.urgent.is_empty() { "is over" } else { "has done what is urgent" };
    map.change(format!("{} {outcome}", describe(map, operation)), Action::Finish(operation.id))
}

fn reshard(map: &ClusterMap, loads: &Loads) -> Option<Change> {
    let reshard = sharding::plan(map, loads);
    if reshard.splits.is_empty() && reshard.merges.is_empty() {
        return None;
    }
    let reason = format!("{} splits and {} merges", reshard.splits.len(), reshard.merges.len());
    Some(map.change(reason, Action::Reshard(reshard)))
}

/// Whether the node has a copy from standing in that needs no move: the partition has a reader on and no
/// home that is down, so the copy goes once the homes have caught up.
fn has_copy_that_catch_up_frees(map: &ClusterMap, node: NodeId) -> bool {
    let mut stood_in_for = map.partitions.iter().filter(|partition| partition.parked.contains(&node));
    stood_in_for.any(|partition| map.is_readable(partition) && !partition.homes.iter().any(|&id| map.is_down(id)))
}

/// The change that begins those of the planned moves whose turn it is.
pub(crate) fn next_moves(map: &ClusterMap, plan: &Plan, loads: &Loads) -> Option<Change> {
    let mut in_flight_to = BTreeMap::<NodeId, usize>::new();
    for moving in map.moves() {
        *in_flight_to.entry(moving.to).or_default() += 1;
    }

    let mut waiting = WaitingMoves::default();
    let mut moves = Vec::new();
    for &planned in &plan.moves {
        let in_flight = in_flight_to.entry(planned.to).or_default();
        if can_take_a_move(map, loads, planned.to, *in_flight) && !waiting.are_offset_by(&planned) {
            *in_flight += 1;
            moves.push(planned);
        } else {
            waiting.add(&planned);
        }
    }

    if moves.is_empty() {
        return None;
    }
    Some(map.change(format!("{} moves begin", moves.len()), Action::BeginMoves(Moves { moves })))
}

/// Whether one more move may begin to a target that has `in_flight` moves coming to it.
fn can_take_a_move(map: &ClusterMap, loads: &Loads, target: NodeId, in_flight: usize) -> bool {
    // A new node's first partition has the node to itself, so that the node serves soon.
    let bootstrap = map.operation_on(target, OperationKind::Bootstrap);
    let awaits_first_partition = bootstrap.is_some_and(|bootstrap| bootstrap.moves_done == 0);
    let most_in_flight = if awaits_first_partition { 1 } else { MOVES_PER_TARGET };

    // A target that has not reported may be full.
    let has_space = loads.nodes.get(&target).is_some_and(|load| !load.is_full);

    in_flight < most_in_flight && map.is_on(target) && has_space
}

/// The ends of the planned moves that cannot begin yet. Each end is kept with the id of its move's operation.
#[derive(Default)]
struct WaitingMoves {
    targets: BTreeSet<(Epoch, NodeId)>,
    sources: BTreeSet<(Epoch, NodeId)>,
}

impl WaitingMoves {
    fn add(&mut self, planned: &Move) {
        self.targets.insert((planned.operation, planned.to));
        self.sources.insert((planned.operation, planned.from));
    }

    /// Whether the move takes from a node that a waiting move gives to, or gives to one that a waiting move
    /// takes from. By itself such a move would do harm, and the next plan would undo it.
    fn are_offset_by(&self, planned: &Move) -> bool {
        self.targets.contains(&(planned.operation, planned.from))
            || self.sources.contains(&(planned.operation, planned.to))
    }
}
