//! The planner of moves, for bootstrap, decommission, repair and rebalance.

use std::collections::BTreeSet;

use bytesize::ByteSize;
use ebb_common::map::Rejection;
use ebb_common::{ClusterMap, Epoch, Move, NodeId, Operation, OperationKind};

use super::Loads;
use super::seats::{Seat, Seats};

/// What the running operations have left to do, beyond the moves in flight.
#[derive(Default)]
pub struct Plan {
    /// In the order to start them. A partition is in at most one; any more come in a later plan.
    pub moves: Vec<Move>,
    /// Sleepers that must catch up before a stand-in's copy can go.
    pub wake: BTreeSet<NodeId>,
}

impl Plan {
    pub fn moves_of(&self, operation: Epoch) -> impl Iterator<Item = &Move> {
        self.moves.iter().filter(move |planned| planned.operation == operation)
    }
}

pub fn plan(map: &ClusterMap, loads: &Loads) -> Plan {
    let mut plan = Plan::default();
    if map.operations.is_empty() {
        return plan;
    }
    let mut seats = Seats::new(map, loads);
    let mut operations: Vec<&Operation> = map.operations.iter().collect();
    operations.sort_by_key(|it| {
        (it.urgent.is_empty(), it.kind != OperationKind::Repair, it.kind == OperationKind::Rebalance)
    });
    for operation in operations {
        match (operation.kind, operation.node) {
            (OperationKind::Bootstrap, Some(_)) if !operation.urgent.is_empty() => {
                seats.replay(&operation.urgent, &mut plan.moves)
            }
            (OperationKind::Bootstrap, Some(node)) => seats.fill(node, operation.id, &mut plan.moves),
            (_, Some(node)) => seats.vacate(node, operation, &mut plan),
            (_, None) => seats.rebalance(operation.id, &mut plan.moves),
        }
    }
    plan
}

/// The first phase of a bootstrap, for a map that has the new node already: a small partition to
/// start on, then those that are short of a copy, then a part of each heavily loaded node's.
pub fn urgent(map: &ClusterMap, loads: &Loads, node: NodeId) -> Vec<Move> {
    let (mut seats, mut moves) = (Seats::new(map, loads), Vec::new());
    let mut wanted: Vec<(usize, NodeId)> = Vec::new();
    for home in map.nodes.iter().map(|home| home.id).filter(|&id| map.is_down(id)) {
        wanted.extend(seats.free_on(home).into_iter().map(|index| (index, home)));
    }
    wanted.sort_by_key(|&(index, _)| seats.working_homes(index));
    for donor in heavily_loaded(map, loads) {
        let held = seats.middle_first(donor);
        let share = (held.len() * map.settings.urgent_share_percent as usize).div_ceil(100);
        wanted.extend(
            held.into_iter()
                .filter(|&index| seats.is_harmless(index, donor, node))
                .take(share)
                .map(|index| (index, donor)),
        );
    }
    let spare =
        seats.donors().into_iter().flat_map(|donor| seats.free_on(donor).into_iter().map(move |index| (index, donor)));
    let openers = wanted.iter().copied().chain(spare).filter(|&(index, from)| seats.is_harmless(index, from, node));
    let smallest = openers.min_by(|one, other| seats.weights[one.0].total_cmp(&seats.weights[other.0]));

    for (index, from) in smallest.into_iter().chain(wanted) {
        let has_room = moves.is_empty() || seats.surplus(node) + seats.weights[index] / 2.0 <= 0.0;
        if has_room && seats.is_free[index] && seats.is_harmless(index, from, node) {
            moves.push(seats.plan_move(index, from, node, Epoch::ZERO));
        }
    }
    moves
}

/// Busy in itself, and well above the mean.
fn heavily_loaded(map: &ClusterMap, loads: &Loads) -> impl Iterator<Item = NodeId> {
    let mean = loads.nodes.values().map(|load| f64::from(load.cpu_percent)).sum::<f64>() / loads.nodes.len() as f64;
    let above = mean * (1.0 + f64::from(map.settings.heavy_margin_percent) / 100.0);
    let threshold = above.max(f64::from(map.settings.heavy_load_percent));
    loads.nodes.iter().filter(move |(_, load)| f64::from(load.cpu_percent) > threshold).map(|(&id, _)| id)
}

/// Refuses a map in which some node's quota of today's data is more than it can store.
pub fn check_room(map: &ClusterMap, loads: &Loads) -> Result<(), Rejection> {
    let seats = Seats::new(map, loads);
    let short = seats.seats.values().find(|seat| seat.quota > seat.node.capacity as f64);
    short.map_or(Ok(()), |seat| {
        let (needed, capacity) = (ByteSize(seat.quota as u64), ByteSize(seat.node.capacity));
        Err(Rejection::NoRoom { name: seat.node.name.clone(), needed, capacity })
    })
}

impl Seats<'_> {
    fn working_homes(&self, index: usize) -> usize {
        self.homes[index].iter().filter(|&&id| self.map.node(id).is_some_and(|node| !node.state.is_down())).count()
    }

    /// The nodes that are over their quota, busiest first.
    fn donors(&self) -> Vec<NodeId> {
        let mut donors: Vec<NodeId> = self.seats.keys().copied().filter(|&id| self.surplus(id) > 0.0).collect();
        let urgency = |id: NodeId| (self.loads.of_node(id).hits as u64, self.surplus(id) as u64);
        donors.sort_by_key(|&id| std::cmp::Reverse(urgency(id)));
        donors
    }

    /// A node's partitions from the middle of their order by hits outwards. Taking the hottest would
    /// only move a hot spot, and taking the coldest would relieve nothing.
    fn middle_first(&self, id: NodeId) -> Vec<usize> {
        let mut held = self.free_on(id);
        let hits = |index: usize| self.loads.of(self.map.partitions[index].range).hits;
        held.sort_by(|&one, &other| hits(one).total_cmp(&hits(other)));
        let mut places: Vec<usize> = (0..held.len()).collect();
        places.sort_by_key(|place| place.abs_diff(held.len() / 2));
        places.into_iter().map(|place| held[place]).collect()
    }

    /// Those of the recorded moves that still make sense.
    fn replay(&mut self, recorded: &[Move], moves: &mut Vec<Move>) {
        for planned in recorded {
            let found = self.map.partitions.binary_search_by_key(&planned.range, |partition| partition.range).ok();
            let fits = |&index: &usize| {
                self.is_free[index]
                    && self.homes[index].contains(&planned.from)
                    && !self.homes[index].contains(&planned.to)
            };
            if let Some(index) = found.filter(fits) {
                moves.push(self.plan_move(index, planned.from, planned.to, planned.operation));
            }
        }
    }

    /// Brings a node up to its quota. Each move leaves its two ends closer to theirs.
    fn fill(&mut self, to: NodeId, operation: Epoch, moves: &mut Vec<Move>) {
        // A donor first gives what it can without falling short itself, so that the busiest do not take all the relief.
        for most_overshoot in [0.5, 1.0] {
            for from in self.donors() {
                for index in self.middle_first(from) {
                    let (weight, surplus, deficit) = (self.weights[index], self.surplus(from), -self.surplus(to));
                    let helps = deficit > weight / 2.0
                        && surplus > weight * (1.0 - most_overshoot)
                        && surplus + deficit > weight;
                    if helps && self.is_harmless(index, from, to) {
                        moves.push(self.plan_move(index, from, to, operation));
                    }
                }
            }
        }
    }

    /// Takes every copy off a node, starting where the fewest are left.
    fn vacate(&mut self, node: NodeId, operation: &Operation, plan: &mut Plan) {
        // A new node is down until it is first heard.
        let is_able = |seat: &&Seat| !seat.node.state.is_down() || seat.node.since == operation.id;
        let named = operation.heir.and_then(|id| self.seats.get(&id)).filter(is_able).map(|seat| seat.node.id);
        let mut doomed: Vec<(usize, NodeId)> = self.free_on(node).into_iter().map(|index| (index, node)).collect();
        for (index, partition) in self.map.partitions.iter().enumerate() {
            if !partition.has_copy_on(node) || partition.homes.contains(&node) {
                continue;
            }
            // What it holds as a stand-in belongs on the absent homes, or on nodes that replace them.
            for home in partition.homes.iter().filter_map(|&id| self.map.node(id)) {
                if home.state.is_down() {
                    doomed.push((index, home.id));
                } else {
                    plan.wake.insert(home.id);
                }
            }
        }
        doomed.sort_by_key(|&(index, _)| (self.working_homes(index), std::cmp::Reverse(self.weights[index] as u64)));
        for (index, from) in doomed {
            let heir = named.filter(|id| from == node && !self.homes[index].contains(id));
            if self.is_free[index]
                && let Some(to) = heir.or_else(|| self.best_heir(index, from))
            {
                plan.moves.push(self.plan_move(index, from, to, operation.id));
            }
        }
    }

    /// Gives each partition one home on a primary, and then each node its quota.
    fn rebalance(&mut self, operation: Epoch, moves: &mut Vec<Move>) {
        for index in 0..self.homes.len() {
            let primaries = self.homes[index].iter().filter(|&&id| self.is_primary(id)).count();
            if self.map.settings.primaries == 0 || primaries == 1 || !self.is_free[index] {
                continue;
            }
            let misfits = self.homes[index].iter().copied().filter(|&id| self.is_primary(id) == (primaries > 1));
            if let Some(from) = misfits.max_by(|&one, &other| self.surplus(one).total_cmp(&self.surplus(other)))
                && let Some(to) = self.best_heir(index, from).filter(|&to| self.is_primary(to) == (primaries == 0))
            {
                moves.push(self.plan_move(index, from, to, operation));
            }
        }
        let working: Vec<NodeId> =
            self.seats.values().filter(|seat| !seat.node.state.is_down()).map(|seat| seat.node.id).collect();
        working.into_iter().for_each(|to| self.fill(to, operation, moves));
    }
}
