//! Chooses the homes of a new cluster's partitions.
//!
//! Each node gets an exact quota by its weight. The quotas are cut, in rank order, into bands of one
//! home per partition: the primaries first, then the secondaries. With one home in every band, a
//! partition loses its copies evenly as ranks go to sleep, and reads can stay spread at every level.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::{Ring, ring_points, same_zone, weight_divisor};
use crate::settings::PowerBy;
use crate::{Node, NodeId, TokenRange};

/// How many partitions to try for a swap that separates zones, before giving up an exact quota.
const ZONE_SWAP_TRIES: usize = 512;

/// Returns the homes of each range, with its primary first. There must be at least `replicas - 1` secondaries, or
/// `replicas` nodes in the uniform layout. Each node has a rank of its own here, and machines play no part.
pub(super) fn assign_homes(
    nodes: &[Node],
    ranges: &[TokenRange],
    primaries: usize,
    replicas: usize,
) -> Vec<Vec<NodeId>> {
    let points = ring_points(nodes, PowerBy::Disk, primaries);
    let mut draft = Draft { nodes, points, ranges, primaries, homes: vec![Vec::new(); ranges.len()] };
    let slots = draft.slots_in_band_order(replicas);
    assert_eq!(slots.len(), replicas * ranges.len(), "the quotas add up to r homes for each partition");

    for band in slots.chunks(ranges.len()) {
        let mut picks = draft.pick_from_band(band);
        draft.swap_away_clashes(&mut picks);
        draft.add_homes(picks);
    }

    let ids = |homes: &Vec<usize>| homes.iter().map(|&node| nodes[node].id).collect();
    draft.homes.iter().map(ids).collect()
}

/// How badly a node fits beside a partition's homes so far, from best to worst.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Clash {
    None,
    /// The node is in the zone of one of the homes.
    Zone,
    /// The node is one of the homes.
    Node,
}

/// A node's claim to the next home that is shared out. The least claim wins, so a tie goes to the lower rank.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Claim {
    /// Grows with the homes that the node has, and more slowly for a heavier node.
    cost: u128,
    node: usize,
    /// How many homes the node has been given so far.
    homes: usize,
}

/// The homes that have been chosen so far. Nodes and partitions are named by their indexes in `nodes` and `ranges`.
///
/// A *slot* is one home in a node's quota, and is written as that node's index.
struct Draft<'a> {
    nodes: &'a [Node],
    /// How many points each node has on a ring.
    points: Vec<u64>,
    ranges: &'a [TokenRange],
    primaries: usize,
    /// The homes of each partition. Every band adds one to each.
    homes: Vec<Vec<usize>>,
}

impl Draft<'_> {
    /// Lists all the slots of the cluster, one band after another.
    fn slots_in_band_order(&self, replicas: usize) -> Vec<usize> {
        if self.primaries == 0 {
            // With no order of sleep to serve, the slots are dealt out so that every band gets its part of every node.
            let slots = self.share_out(0..self.nodes.len(), replicas);
            let band = |number: usize| slots.iter().copied().skip(number).step_by(replicas);
            return (0..replicas).flat_map(band).collect();
        }
        let on_primaries = self.share_out(0..self.primaries, 1);
        let on_secondaries = self.share_out(self.primaries..self.nodes.len(), replicas - 1);
        [on_primaries, on_secondaries].concat()
    }

    /// Shares `copies` homes per partition among a group of nodes by weight, and returns the slots in rank order.
    ///
    /// This is Sainte-Laguë's method, except that no node gets more than one home per partition.
    fn share_out(&self, group: Range<usize>, copies: usize) -> Vec<usize> {
        let partitions = self.ranges.len();
        let mut claims: BinaryHeap<Reverse<Claim>> = group.map(|node| Reverse(self.claim(node, 0))).collect();
        let mut slots = Vec::new();
        while slots.len() < copies * partitions
            && let Some(Reverse(winner)) = claims.pop()
        {
            slots.push(winner.node);
            let homes = winner.homes + 1;
            if homes < partitions {
                claims.push(Reverse(self.claim(winner.node, homes)));
            }
        }
        slots.sort_unstable();
        slots
    }

    fn claim(&self, node: usize, homes: usize) -> Claim {
        let inverse_weight = if self.primaries == 0 {
            u64::MAX / self.nodes[node].capacity.max(1)
        } else {
            weight_divisor(node, self.primaries)
        };
        Claim { cost: (2 * homes as u128 + 1) * u128::from(inverse_weight), node, homes }
    }

    /// Picks a node of the band for each partition: the first on the ring that has a slot left and does not clash,
    /// or else the first that has a slot left.
    fn pick_from_band(&self, band: &[usize]) -> Vec<usize> {
        let mut slots_left = vec![0_usize; self.nodes.len()];
        for &node in band {
            slots_left[node] += 1;
        }
        let ring = Ring::new(self.nodes, &self.points, |node| slots_left[node] > 0);

        let mut picks = Vec::with_capacity(self.ranges.len());
        for (partition, range) in self.ranges.iter().enumerate() {
            let candidates = || ring.walk(range.start).filter(|&node| slots_left[node] > 0);
            let fitting = candidates().find(|&node| self.clash(partition, node) == Clash::None);
            if let Some(pick) = fitting.or_else(|| candidates().next()) {
                slots_left[pick] -= 1;
                picks.push(pick);
            }
        }
        assert_eq!(picks.len(), self.ranges.len(), "a band has a slot for each partition");
        picks
    }

    /// Mends clashes by swapping picks between partitions, which keeps the quotas.
    fn swap_away_clashes(&self, picks: &mut [usize]) {
        for partition in 0..picks.len() {
            let clash = self.clash(partition, picks[partition]);
            let tries = match clash {
                Clash::None => continue,
                Clash::Zone => ZONE_SWAP_TRIES,
                Clash::Node => picks.len(),
            };

            let clash_after_swap_with =
                |other: usize| self.clash(partition, picks[other]).max(self.clash(other, picks[partition]));
            let others = (partition + 1..picks.len()).chain(0..partition);
            if let Some(other) = others.take(tries).find(|&other| clash_after_swap_with(other) < clash) {
                picks.swap(partition, other);
            }
        }
    }

    /// Makes each pick a home. Where a clash is left, a secondary that fits better takes the pick's place, since zones
    /// matter more than quotas.
    fn add_homes(&mut self, picks: Vec<usize>) {
        let secondaries = Ring::new(self.nodes, &self.points, |node| node >= self.primaries);
        for (partition, pick) in picks.into_iter().enumerate() {
            let clash = self.clash(partition, pick);
            let mut home = pick;
            if clash != Clash::None
                && let Some(other) =
                    secondaries.next_beside(self.ranges[partition].start, &self.homes[partition], |_| true)
                && self.clash(partition, other) < clash
            {
                home = other;
            }
            self.homes[partition].push(home);
        }
    }

    fn clash(&self, partition: usize, node: usize) -> Clash {
        let homes = &self.homes[partition];
        if homes.contains(&node) {
            Clash::Node
        } else if homes.iter().any(|&home| same_zone(&self.nodes[home], &self.nodes[node])) {
            Clash::Zone
        } else {
            Clash::None
        }
    }
}
