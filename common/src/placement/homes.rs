//! Chooses the homes of a new cluster's partitions.
//!
//! Each node gets an exact quota by its weight. The quotas are cut, in rank order, into bands of one
//! home per partition: the primaries first, then the secondaries. With one home in every band, a
//! partition loses its copies evenly as ranks go to sleep, and reads can stay spread at every level.

use std::cmp::Reverse;
use std::collections::BinaryHeap;
use std::ops::Range;

use super::{Ring, same_zone, weight_divisor};
use crate::{Node, NodeId, TokenRange};

/// How many partitions to try for a swap that separates zones, before giving up an exact quota.
const ZONE_SWAP_TRIES: usize = 512;

/// How badly a node fits beside a partition's homes so far.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Clash {
    None,
    Zone,
    Node,
}

struct Layout<'a> {
    nodes: &'a [Node],
    ranges: &'a [TokenRange],
    primaries: usize,
    homes: Vec<Vec<usize>>,
}

/// The homes of each range, its primary first. Needs at least `replicas - 1` secondaries.
pub(crate) fn assign_homes(
    nodes: &[Node],
    ranges: &[TokenRange],
    primaries: usize,
    replicas: usize,
) -> Vec<Vec<NodeId>> {
    let mut layout = Layout { nodes, ranges, primaries, homes: vec![Vec::new(); ranges.len()] };
    let slots = if primaries == 0 {
        // With no order of sleep to serve, every band gets its part of every node.
        let slots = layout.slots(0..nodes.len(), replicas);
        (0..replicas).flat_map(|band| slots.iter().copied().skip(band).step_by(replicas)).collect()
    } else {
        [layout.slots(0..primaries, 1), layout.slots(primaries..nodes.len(), replicas - 1)].concat()
    };
    for band in slots.chunks(ranges.len()) {
        let mut picks = layout.walk_band(band);
        layout.swap_clashes(&mut picks);
        layout.add_homes(picks);
    }
    layout.homes.iter().map(|homes| homes.iter().map(|&index| nodes[index].id).collect()).collect()
}

impl Layout<'_> {
    /// Shares `copies` homes per partition among `group` by weight. Lists each node once per home.
    fn slots(&self, group: Range<usize>, copies: usize) -> Vec<usize> {
        // Sainte-Laguë's method, with no node getting more than one home per partition.
        let divisor = |index: usize| match self.primaries {
            0 => u128::from(u64::MAX / self.nodes[index].capacity.max(1)),
            primaries => u128::from(weight_divisor(index, primaries)),
        };
        let claim = |index, held: usize| Reverse(((2 * held as u128 + 1) * divisor(index), index, held));
        let mut claims: BinaryHeap<_> = group.map(|index| claim(index, 0)).collect();
        let mut slots = Vec::new();
        while slots.len() < copies * self.ranges.len()
            && let Some(Reverse((_, index, held))) = claims.pop()
        {
            slots.push(index);
            if held + 1 < self.ranges.len() {
                claims.push(claim(index, held + 1));
            }
        }
        slots.sort_unstable();
        slots
    }

    /// Gives each partition the first node on the ring that fits and has quota left in the band.
    fn walk_band(&self, band: &[usize]) -> Vec<usize> {
        let mut quota = vec![0_usize; self.nodes.len()];
        band.iter().for_each(|&index| quota[index] += 1);
        let ring = Ring::new(self.nodes, self.primaries, |index| quota[index] > 0);
        let pick = |(partition, range): (usize, &TokenRange)| {
            let open = || ring.walk(range.start).filter(|&index| quota[index] > 0);
            let index = open().find(|&index| self.clash(partition, index) == Clash::None).or_else(|| open().next())?;
            quota[index] -= 1;
            Some(index)
        };
        self.ranges.iter().enumerate().filter_map(pick).collect()
    }

    /// Mends clashes by swapping picks between partitions, which keeps the quotas.
    fn swap_clashes(&self, picks: &mut [usize]) {
        for one in 0..picks.len() {
            let clash = self.clash(one, picks[one]);
            let tries = match clash {
                Clash::None => continue,
                Clash::Zone => ZONE_SWAP_TRIES,
                Clash::Node => picks.len(),
            };
            let helps = |&other: &usize| self.clash(one, picks[other]).max(self.clash(other, picks[one])) < clash;
            if let Some(other) = (one + 1..picks.len()).chain(0..one).take(tries).find(helps) {
                picks.swap(one, other);
            }
        }
    }

    /// Where a clash is left, any secondary that fits better wins: zones matter more than quotas.
    fn add_homes(&mut self, picks: Vec<usize>) {
        let ring = Ring::new(self.nodes, self.primaries, |index| index >= self.primaries);
        for (partition, mut pick) in picks.into_iter().enumerate() {
            if self.clash(partition, pick) != Clash::None
                && let Some(other) = ring.next_beside(self.ranges[partition].start, &self.homes[partition])
                && self.clash(partition, other) < self.clash(partition, pick)
            {
                pick = other;
            }
            self.homes[partition].push(pick);
        }
    }

    fn clash(&self, partition: usize, index: usize) -> Clash {
        let homes = &self.homes[partition];
        if homes.contains(&index) {
            Clash::Node
        } else if homes.iter().any(|&home| same_zone(&self.nodes[home], &self.nodes[index])) {
            Clash::Zone
        } else {
            Clash::None
        }
    }
}
