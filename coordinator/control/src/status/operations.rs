//! Says how far each long operation has come, and what it is waiting for.
//!
//! See "Watch and cancel" in `docs/resizing.md`.

use ebb_common::{ClusterMap, Move, NodeId, Operation, OperationKind};
use ebb_messages::v1::OperationStatus;

use crate::operations::describe;
use crate::planners::Loads;
use crate::planners::balance::Plan;

/// What is left of one operation.
pub(super) struct OperationProgress<'a> {
    operation: &'a Operation,
    /// Its moves that are in flight or planned.
    moves_left: Vec<Move>,
    awaited: Option<Awaited>,
}

/// The nodes that an operation cannot go on without.
enum Awaited {
    /// These targets of its moves are not on.
    Targets(Vec<NodeId>),
    /// No move is left, but the operation's node must keep a copy while these homes are behind or down.
    Homes(Vec<NodeId>),
}

#[derive(Clone, Copy)]
enum Phase {
    /// The first phase of a bootstrap.
    Urgent,
    /// The second phase of a bootstrap.
    Background,
    /// The only phase of any other operation.
    Moving,
}

impl<'a> OperationProgress<'a> {
    pub fn of(map: &ClusterMap, plan: &Plan, operation: &'a Operation) -> OperationProgress<'a> {
        let in_flight = map.moves().filter(|moving| moving.operation == operation.id);
        let moves_left: Vec<Move> = in_flight.chain(plan.moves_of(operation.id).copied()).collect();
        let awaited = Awaited::find(map, operation, &moves_left);
        OperationProgress { operation, moves_left, awaited }
    }

    /// The operation's line of `waiting`.
    pub fn line(&self, map: &ClusterMap) -> String {
        let name = describe(map, self.operation);
        let phase = Phase::of(self.operation).word();
        let done = self.operation.moves_done;
        let all = done + self.moves_left.len() as u32;

        let progress = format!("{name} ({phase}): {done} of {all} moves done");
        match &self.awaited {
            Some(awaited) => format!("{progress}, waiting for {}", awaited.words(map)),
            None => progress,
        }
    }

    pub fn status(&self, map: &ClusterMap, loads: &Loads) -> OperationStatus {
        let operation = self.operation;
        OperationStatus {
            id: operation.id.0,
            kind: operation.kind.word().to_owned(),
            node: operation.node.map(|id| map.name(id)),
            phase: Phase::of(operation).word().to_owned(),
            moves_done: operation.moves_done,
            moves_left: self.moves_left.len() as u32,
            bytes_left: self.moves_left.iter().map(|left| loads.of(left.range).bytes).sum(),
            waiting: self.awaited.as_ref().map(|awaited| awaited.words(map)).unwrap_or_default(),
        }
    }
}

impl Awaited {
    fn find(map: &ClusterMap, operation: &Operation, moves_left: &[Move]) -> Option<Awaited> {
        let absent_targets: Vec<NodeId> = moves_left.iter().map(|left| left.to).filter(|&id| !map.is_on(id)).collect();
        if !absent_targets.is_empty() {
            return Some(Awaited::Targets(absent_targets));
        }

        let empties_a_node = matches!(operation.kind, OperationKind::Decommission | OperationKind::Repair);
        if !empties_a_node || !moves_left.is_empty() {
            return None;
        }

        let node = operation.node?;
        let mut homes = Vec::new();
        for partition in map.partitions.iter().filter(|partition| partition.has_copy_on(node)) {
            let is_behind_or_down = |id: &NodeId| !partition.read.contains(id) || map.is_down(*id);
            homes.extend(partition.homes.iter().copied().filter(is_behind_or_down));
        }
        if homes.is_empty() { None } else { Some(Awaited::Homes(homes)) }
    }

    /// The words that follow "waiting for".
    fn words(&self, map: &ClusterMap) -> String {
        match self {
            Awaited::Targets(nodes) => format!("{} to come on", map.names(nodes)),
            Awaited::Homes(nodes) => format!("{} to be current, or replaced", map.names(nodes)),
        }
    }
}

impl Phase {
    fn of(operation: &Operation) -> Phase {
        match operation.kind {
            OperationKind::Bootstrap if operation.urgent.is_empty() => Phase::Background,
            OperationKind::Bootstrap => Phase::Urgent,
            _ => Phase::Moving,
        }
    }

    fn word(self) -> &'static str {
        match self {
            Phase::Urgent => "urgent",
            Phase::Background => "background",
            Phase::Moving => "moving",
        }
    }
}
