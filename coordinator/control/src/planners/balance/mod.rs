//! The planner of moves, for bootstrap, decommission, repair and rebalance.
//!
//! A move gives one of a partition's homes to another node. No plan is kept: every call works out from
//! the map and the load which moves are left. See `docs/resizing.md`.

mod distribution;
mod first_phase;
#[cfg(test)]
mod machine_tests;
#[cfg(test)]
mod tests;

use std::cmp::Reverse;
use std::collections::BTreeSet;

use bytesize::ByteSize;
use distribution::{Distribution, Replica};
use ebb_common::map::Rejection;
use ebb_common::{ClusterMap, Epoch, Move, NodeId, Operation, OperationKind, Partition};
pub use first_phase::urgent;

use super::Loads;

/// What the running operations have left to do, beyond the moves in flight.
#[derive(Default)]
pub struct Plan {
    /// The moves, in the order to begin them. A partition is in at most one, and any more come in a later plan.
    pub moves: Vec<Move>,
    /// The homes that must be on and catch up before a stand-in's copy can go.
    pub wake: BTreeSet<NodeId>,
}

impl Plan {
    /// The planned moves of the operation with this id.
    pub fn moves_of(&self, operation: Epoch) -> impl Iterator<Item = &Move> {
        self.moves.iter().filter(move |planned| planned.operation == operation)
    }
}

/// Plans every operation in the map.
pub fn plan(map: &ClusterMap, loads: &Loads) -> Plan {
    if map.operations.is_empty() {
        return Plan::default();
    }
    let mut operations: Vec<&Operation> = map.operations.iter().collect();
    operations.sort_by_key(|operation| Priority::of(operation));

    let mut planner = Planner { distribution: Distribution::new(map, loads), plan: Plan::default() };
    for operation in operations {
        match (operation.kind, operation.node) {
            (OperationKind::Bootstrap, Some(_)) if !operation.urgent.is_empty() => planner.replay(&operation.urgent),
            (OperationKind::Bootstrap, Some(node)) => planner.fill(node, operation.id),
            // Besides a bootstrap, only a decommission and a repair name a node.
            (_, Some(node)) => planner.empty(node, operation),
            (_, None) => planner.rebalance(operation.id),
        }
    }
    planner.plan
}

/// Like [`plan`], but a bootstrap in its first phase also gets the moves of its second. This shows an
/// operator all that is left to do.
pub(crate) fn plan_all_phases(map: &ClusterMap, loads: &Loads) -> Plan {
    let mut whole = plan(map, loads);
    if map.operations.iter().all(|operation| operation.urgent.is_empty()) {
        return whole;
    }

    // The second phase is planned on a map in which the first is over, and the moves so far are in flight.
    let mut later = map.clone();
    for operation in &mut later.operations {
        operation.urgent.clear();
    }
    for partition in &mut later.partitions {
        if let Some(&planned) = whole.moves.iter().find(|planned| planned.range == partition.range) {
            partition.homes.push(planned.to);
            partition.moving = Some(planned);
        }
    }
    whole.moves.extend(plan(&later, loads).moves);
    whole
}

/// Whether some partition has homes on one machine that a rebalance could move apart at this moment.
pub(crate) fn can_move_copies_apart(map: &ClusterMap, loads: &Loads) -> bool {
    if !map.has_machines() {
        return false;
    }
    let spread = map.spread();
    let is_crowded = |it: &Partition| it.homes.iter().any(|&home| spread.is_crowded(&it.homes, home));
    if !map.partitions.iter().any(is_crowded) {
        return false;
    }
    let distribution = Distribution::new(map, loads);
    (0..map.partitions.len()).any(|partition| distribution.move_apart(partition).is_some())
}

/// Refuses a map in which some node's quota of today's data is more than it can store.
pub fn check_room(map: &ClusterMap, loads: &Loads) -> Result<(), Rejection> {
    for share in Distribution::new(map, loads).nodes.values() {
        if share.quota > share.node.capacity as f64 {
            return Err(Rejection::NoRoom {
                name: share.node.name.clone(),
                needed: ByteSize(share.quota as u64),
                capacity: ByteSize(share.node.capacity),
            });
        }
    }
    Ok(())
}

/// The order in which operations get to pick their moves. Those of one priority go in the map's order.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
enum Priority {
    UrgentPhase,
    Repair,
    JoinOrLeave,
    Rebalance,
}

impl Priority {
    fn of(operation: &Operation) -> Priority {
        if !operation.urgent.is_empty() {
            return Priority::UrgentPhase;
        }
        match operation.kind {
            OperationKind::Repair => Priority::Repair,
            OperationKind::Bootstrap | OperationKind::Decommission => Priority::JoinOrLeave,
            OperationKind::Rebalance => Priority::Rebalance,
        }
    }
}

/// A plan in the making.
struct Planner<'a> {
    /// Where the data will be once the moves in `plan` are done.
    distribution: Distribution<'a>,
    plan: Plan,
}

impl Planner<'_> {
    fn add_move(&mut self, replica: Replica, target: NodeId, operation: Epoch) {
        let planned = self.distribution.plan_move(replica, target, operation);
        self.plan.moves.push(planned);
    }

    /// Plans those of a bootstrap's recorded urgent moves that still make sense.
    fn replay(&mut self, recorded: &[Move]) {
        let partitions = &self.distribution.map.partitions;
        for urgent in recorded {
            // The partition may have split or merged since.
            let Ok(partition) = partitions.binary_search_by_key(&urgent.range, |it| it.range) else { continue };

            let replica = Replica { partition, home: urgent.from };
            let still_applies = self.distribution.is_movable(partition)
                && self.distribution.is_home(partition, urgent.from)
                && self.distribution.may_go_to(replica, urgent.to);
            if still_applies {
                self.add_move(replica, urgent.to, urgent.operation);
            }
        }
    }

    /// Brings a node up to its quota, with replicas from the nodes that are over theirs.
    fn fill(&mut self, target: NodeId, operation: Epoch) {
        // At first a donor gives only replicas of which over half is surplus. It thus does not fall short
        // itself, and the busiest donors do not take all the relief. Then any surplus will do.
        for least_surplus in [0.5, 0.0] {
            for donor in self.distribution.donors() {
                for replica in self.distribution.movable_from_the_middle(donor) {
                    if self.improves_balance(replica, target, least_surplus)
                        && self.distribution.is_harmless(replica, target)
                    {
                        self.add_move(replica, target, operation);
                    }
                }
            }
        }
    }

    /// Whether a move would leave its two ends closer to their quotas. The donor must be over its quota
    /// by more than `least_surplus` times the replica's weight.
    fn improves_balance(&self, replica: Replica, target: NodeId, least_surplus: f64) -> bool {
        let weight = self.distribution.weight(replica);
        let surplus = self.distribution.surplus(replica.home);
        let deficit = -self.distribution.surplus(target);

        let target_gets_closer = deficit > weight / 2.0;
        let donor_can_spare_it = surplus > weight * least_surplus;
        let gap_between_them_narrows = surplus + deficit > weight;
        target_gets_closer && donor_can_spare_it && gap_between_them_narrows
    }

    /// Takes every copy off a node, starting with the partitions that have the fewest copies left, and of
    /// those the largest.
    fn empty(&mut self, node: NodeId, operation: &Operation) {
        let mut replicas = self.distribution.movable_on(node);
        self.release_stand_in(node, &mut replicas);
        replicas.sort_by_key(|&replica| {
            let working_homes = self.distribution.working_homes(replica.partition);
            let weight = self.distribution.weight(replica) as u64;
            (working_homes, Reverse(weight))
        });

        let replacement = self.replacement(operation);
        for replica in replicas {
            if !self.distribution.is_movable(replica.partition) {
                continue;
            }
            let target = match replacement {
                Some(id) if replica.home == node && self.distribution.may_go_to(replica, id) => Some(id),
                _ => self.distribution.best_target(replica),
            };
            if let Some(target) = target {
                self.add_move(replica, target, operation.id);
            }
        }
    }

    /// What a node holds as a stand-in belongs on the partition's homes. This wakes the homes that work, and
    /// adds the replicas of those that are down to `to_move`.
    fn release_stand_in(&mut self, stand_in: NodeId, to_move: &mut Vec<Replica>) {
        let map = self.distribution.map;
        for (index, partition) in map.partitions.iter().enumerate() {
            let stands_in = partition.has_copy_on(stand_in) && !partition.homes.contains(&stand_in);
            if !stands_in {
                continue;
            }
            for home in partition.homes.iter().filter_map(|&id| map.node(id)) {
                if home.state.is_down() {
                    to_move.push(Replica { partition: index, home: home.id });
                } else {
                    self.plan.wake.insert(home.id);
                }
            }
        }
    }

    /// The node that is to take the place of the operation's node, if there is one that can take its homes.
    fn replacement(&self, operation: &Operation) -> Option<NodeId> {
        let node = self.distribution.nodes.get(&operation.heir?)?.node;
        // A new node is down until it is first heard.
        let is_new = node.since == operation.id;
        if node.state.is_down() && !is_new {
            return None;
        }
        Some(node.id)
    }

    /// Puts each partition's homes on different machines and one of them on a primary, and then gives each node its
    /// quota.
    fn rebalance(&mut self, operation: Epoch) {
        for partition in 0..self.distribution.partitions.len() {
            if let Some((replica, target)) = self.distribution.move_apart(partition) {
                self.add_move(replica, target, operation);
            }
        }

        if self.distribution.map.settings.primaries > 0 {
            for partition in 0..self.distribution.partitions.len() {
                self.restore_layout(partition, operation);
            }
        }

        let nodes = self.distribution.nodes.values().map(|share| share.node);
        let working: Vec<NodeId> = nodes.filter(|node| !node.state.is_down()).map(|node| node.id).collect();
        for target in working {
            self.fill(target, operation);
        }
    }

    /// Moves one home of a partition that has none on a primary, or more than one.
    fn restore_layout(&mut self, partition: usize, operation: Epoch) {
        let distribution = &self.distribution;
        let homes = &distribution.partitions[partition].homes;
        let on_primaries = homes.iter().filter(|&&id| distribution.is_primary(id)).count();
        if on_primaries == 1 || !distribution.is_movable(partition) {
            return;
        }

        // Of the homes of the kind that there are too many of, the one furthest over its quota goes. Another goes in
        // its place if the machines of the remaining homes have every node of the needed kind.
        let needs_a_primary = on_primaries == 0;
        let is_of_needed_kind = |id: NodeId| distribution.is_primary(id) == needs_a_primary;
        let mut too_many: Vec<NodeId> = homes.iter().copied().filter(|&id| !is_of_needed_kind(id)).collect();
        too_many.sort_by(|&one, &other| distribution.surplus(one).total_cmp(&distribution.surplus(other)));

        for home in too_many.into_iter().rev() {
            let replica = Replica { partition, home };
            if let Some(target) = distribution.best_target(replica)
                && is_of_needed_kind(target)
            {
                return self.add_move(replica, target, operation);
            }
        }
    }
}
