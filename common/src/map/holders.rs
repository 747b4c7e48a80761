//! Picks each partition's holders and leader, given which nodes are on. See "Placement" and "Sleep and wake" in
//! `docs/architecture.md`.
//!
//! Coordinators replay this from their logs, so for the same map it must always give the same result.

use rustc_hash::FxHashMap;

use super::machines::count_copies;
use crate::placement::{Ring, Spread, ring_points};
use crate::{ClusterMap, Epoch, Generation, Move, Node, NodeId, Partition};

/// Picks holders and leaders. It borrows the rest of a map while the map's partitions are being changed.
///
/// Where it names a node by a number, that is the node's index in `nodes`.
pub(super) struct Assigner<'a> {
    /// The epoch that is being made, which names every generation that begins.
    epoch: Epoch,
    /// The ranked nodes, in rank order.
    nodes: &'a [Node],
    /// The index of each node that is on.
    on: FxHashMap<NodeId, usize>,
    /// The same nodes, in rank order.
    on_in_order: Vec<NodeId>,
    spread: Spread,
    /// The nodes that can stand in, with a ring for each [`StandInGroup`], in order of preference.
    stand_in_rings: [Ring<'a>; 3],
    /// No partition gets new holders that count as fewer copies than this.
    min_copies: usize,
}

/// Stand-ins come from the secondaries, then from the primaries, and last from nodes that are leaving.
#[derive(Clone, Copy, PartialEq, Eq)]
enum StandInGroup {
    Secondaries,
    Primaries,
    Leaving,
}

impl ClusterMap {
    /// Returns an assigner for this map, and the partitions for it to work on.
    pub(super) fn assigner(&mut self) -> (Assigner<'_>, &mut [Partition]) {
        let nodes = &self.nodes[..];
        let primaries = self.settings.primaries as usize;

        let mut on = FxHashMap::default();
        for (index, node) in nodes.iter().enumerate() {
            if node.is_on() {
                on.insert(node.id, index);
            }
        }

        let primary_ids = self.primary_ids();
        let group_of = |id: NodeId| {
            if self.is_leaving(id) {
                StandInGroup::Leaving
            } else if primary_ids.contains(&id) {
                StandInGroup::Primaries
            } else {
                StandInGroup::Secondaries
            }
        };
        let points = ring_points(nodes, self.settings.power_by(), primaries);
        let ring_of =
            |group| Ring::new(nodes, &points, |index| nodes[index].is_on() && group_of(nodes[index].id) == group);
        let stand_in_rings = [StandInGroup::Secondaries, StandInGroup::Primaries, StandInGroup::Leaving].map(ring_of);

        let assigner = Assigner {
            epoch: self.epoch,
            nodes,
            on,
            on_in_order: self.nodes_on().map(|node| node.id).collect(),
            spread: self.spread(),
            stand_in_rings,
            min_copies: self.settings.min_copies as usize,
        };
        (assigner, &mut self.partitions)
    }

    /// Ends every move whose target is current, and starts a generation in this epoch for every
    /// partition whose holders or leader must change.
    pub(super) fn reassign_holders(&mut self) {
        let (assigner, partitions) = self.assigner();
        let mut completed: Vec<Move> = Vec::new();
        for partition in partitions {
            if let Some(moving) = partition.moving
                && assigner.is_complete(moving, partition)
            {
                let has_ended = assigner.end_move(partition, moving.from);
                if has_ended {
                    completed.push(moving);
                }
            }

            assigner.assign(partition);

            // The homes have every write, and no earlier generation is left to fence, so no other copy is needed.
            if partition.started && partition.all_homes_are_current() {
                partition.parked.clear();
            }
        }
        for moved in completed {
            self.note_moved(moved);
        }
    }
}

impl Assigner<'_> {
    fn is_on(&self, id: NodeId) -> bool {
        self.on.contains_key(&id)
    }

    /// Whether the partition can do without the move's source.
    fn is_complete(&self, moving: Move, partition: &Partition) -> bool {
        let target_serves = partition.read.contains(&moving.to) && self.is_on(moving.to);
        // A source that leads first hands that over and stays a holder, so that it learns the
        // fate of the writes that it has in hand.
        let source_has_handed_over = partition.started && partition.leader != moving.from;
        target_serves && source_has_handed_over
    }

    /// Ends a move by taking away one of its two homes: the source to complete it, or the target to abort it.
    ///
    /// Returns whether the move has ended. The partition stays as it is if it needs a new generation to do without
    /// that home, and none can begin.
    pub fn end_move(&self, partition: &mut Partition, dropped: NodeId) -> bool {
        let mut next = Partition { moving: None, ..partition.clone() };
        next.homes.retain(|&id| id != dropped);
        next.read.retain(|&id| id != dropped);
        // A holder's copy is parked later, by the first generation that goes without it.
        if !next.write.contains(&dropped) {
            next.parked.push(dropped);
        }
        self.assign(&mut next);

        let is_led_by_a_home = next.homes.contains(&next.leader);
        let has_too_many_holders = next.write.len() > next.homes.len();
        // Only the move says that two holders on one machine count as one copy.
        let counts_a_copy_twice = count_copies(&self.spread, &next.write, partition.moving) < next.write.len();
        if !is_led_by_a_home || has_too_many_holders || counts_a_copy_twice {
            return false;
        }
        *partition = next;
        true
    }

    /// Gives the partition the leader and the holders that it should have, in a new generation if they are others.
    fn assign(&self, partition: &mut Partition) {
        // With too few nodes on, or no home, the generation stays as it is and takes no writes.
        // A smaller one would put the only record of its start on too few disks.
        let holders = self.pick_holders(partition);
        if count_copies(&self.spread, &holders, partition.moving) < self.min_copies {
            return;
        }
        let Some(leader) = self.pick_leader(partition) else {
            return;
        };

        if leader == partition.leader && same_nodes(&holders, &partition.write) {
            // At most their order changes, which needs no new generation.
            partition.write = holders;
        } else {
            partition.begin_generation(self.epoch, leader, holders);
        }
    }

    fn homes_on(&self, partition: &Partition) -> impl Iterator<Item = NodeId> {
        partition.homes.iter().copied().filter(|&id| self.is_on(id))
    }

    /// Picks among the homes that are on, in their order. A current home that is not about to be replaced goes
    /// first, then any current home, and then any home.
    fn pick_leader(&self, partition: &Partition) -> Option<NodeId> {
        let is_current = |id: NodeId| partition.read.contains(&id);
        let is_replaced =
            |id: NodeId| partition.moving.is_some_and(|moving| moving.from == id && is_current(moving.to));

        let first_choice = self.homes_on(partition).find(|&id| is_current(id) && !is_replaced(id));
        first_choice
            .or_else(|| self.homes_on(partition).find(|&id| is_current(id)))
            .or_else(|| self.homes_on(partition).next())
    }

    /// Picks the homes that are on, and a stand-in for each that is not, as far as there are nodes for that.
    fn pick_holders(&self, partition: &Partition) -> Vec<NodeId> {
        // A move's target takes writes on top of the r holders, and needs no stand-in itself.
        let target_is_absent = partition.moving.is_some_and(|moving| !self.is_on(moving.to));
        let wanted = partition.homes.len() - usize::from(target_is_absent);

        let mut holders: Vec<NodeId> = self.homes_on(partition).collect();
        while holders.len() < wanted
            && let Some(stand_in) = self.next_stand_in(partition, &holders)
        {
            holders.push(stand_in);
        }
        holders
    }

    /// Picks a node from a machine with the fewest holders so far, unless that machine may have no more.
    fn next_stand_in(&self, partition: &Partition, holders: &[NodeId]) -> Option<NodeId> {
        let fewest = self.spread.fewest_neighbours(&self.on_in_order, holders)?;
        if fewest >= self.spread.most_per_machine() {
            return None;
        }
        let fits = |id: NodeId| self.spread.neighbours(id, holders.iter().copied()) == fewest;

        // A node that stands in already goes before one that would have to begin.
        let mut standing_in = partition.write.iter().copied().filter(|&id| self.is_on(id) && !holders.contains(&id));
        if let Some(id) = standing_in.find(|&id| fits(id)) {
            return Some(id);
        }

        let taken: Vec<usize> = holders.iter().map(|id| self.on[id]).collect();
        let next_on = |ring: &Ring| ring.next_beside(partition.range.start, &taken, |index| fits(self.nodes[index].id));
        self.stand_in_rings.iter().find_map(next_on).map(|index| self.nodes[index].id)
    }
}

/// Whether two lists without repeats name the same nodes, in any order.
pub(super) fn same_nodes(some: &[NodeId], others: &[NodeId]) -> bool {
    some.len() == others.len() && some.iter().all(|id| others.contains(id))
}

impl Partition {
    /// Names a new generation, and remembers what it must fence before it starts. See "A new generation" in
    /// `docs/protocol.md`.
    pub(super) fn begin_generation(&mut self, number: Epoch, leader: NodeId, holders: Vec<NodeId>) {
        let former_holders = std::mem::replace(&mut self.write, holders);
        // A node that is no longer sent the writes is no longer current.
        self.read.retain(|id| self.write.contains(id));
        self.park(&former_holders);

        // A generation that is replaced within its own epoch was never in any map, so it needs no fencing.
        if self.generation < number {
            self.remember_generation(Generation { number: self.generation, holders: former_holders });
            self.remember_readers(&self.extra_readers.clone());
        }

        self.generation = number;
        self.leader = leader;
        self.started = false;
    }

    /// Names a new generation with the same leader and the same holders.
    pub(super) fn renew_generation(&mut self, number: Epoch) {
        self.begin_generation(number, self.leader, self.write.clone());
    }

    /// Records that these nodes have parked copies, unless they are homes or holders.
    pub(super) fn park(&mut self, nodes: &[NodeId]) {
        self.parked.extend(nodes);
        self.tidy_parked();
    }

    /// Leaves each parked copy listed once, in order, and drops those whose nodes have become homes or holders.
    pub(super) fn tidy_parked(&mut self) {
        self.parked.retain(|id| !self.homes.contains(id) && !self.write.contains(id));
        self.parked.sort_unstable();
        self.parked.dedup();
    }

    /// Adds a generation to those that must be fenced. One promise fences every generation with the same holders,
    /// so one entry stands for them all.
    pub(super) fn remember_generation(&mut self, mut earlier: Generation) {
        earlier.holders.sort_unstable();
        self.history.retain(|known| known.holders != earlier.holders);
        self.history.push(earlier);
    }
}
