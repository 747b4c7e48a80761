//! The weighted hash rings.

use std::collections::BTreeSet;
use std::ops::RangeInclusive;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{same_zone, weight_divisor};
use crate::{Node, NodeId, Token};

/// The points of the lightest node. The others have more, by weight.
const FEWEST_POINTS: u64 = 16;
const FAST_POINTS: RangeInclusive<u64> = 128..=8192;
const BYTES_PER_FAST_POINT: u64 = 1 << 30;

fn position(node: &Node, point: u64) -> Token {
    Token(xxh3_64_with_seed(&point.to_le_bytes(), node.id.0))
}

/// A ring over some of a cluster's nodes, which it names by their index in rank order.
pub(crate) struct Ring<'a> {
    nodes: &'a [Node],
    points: Vec<(Token, usize)>,
    members: usize,
}

impl<'a> Ring<'a> {
    pub(crate) fn new(nodes: &'a [Node], primaries: usize, member: impl Fn(usize) -> bool) -> Self {
        let mut ring = Ring { nodes, points: Vec::new(), members: 0 };
        for (index, node) in nodes.iter().enumerate().filter(|&(index, _)| member(index)) {
            let count = FEWEST_POINTS * weight_divisor(nodes.len() - 1, primaries) / weight_divisor(index, primaries);
            ring.points.extend((0..count).map(|point| (position(node, point), index)));
            ring.members += 1;
        }
        ring.points.sort_unstable();
        ring
    }

    /// Each member once, in the order that a walk from `start` meets them.
    pub(super) fn walk(&self, start: Token) -> impl Iterator<Item = usize> {
        let (before, after) = self.points.split_at(self.points.partition_point(|point| point.0 < start));
        let mut seen = BTreeSet::new();
        let met = after.iter().chain(before).map(|point| point.1);
        met.filter(move |&index| seen.insert(index)).take(self.members)
    }

    /// The first member from `start` that is not `taken`, from another zone than those if there is one.
    pub(crate) fn next_beside(&self, start: Token, taken: &[usize]) -> Option<usize> {
        let free = || self.walk(start).filter(|index| !taken.contains(index));
        let apart = |&index: &usize| !taken.iter().any(|&other| same_zone(&self.nodes[index], &self.nodes[other]));
        free().find(apart).or_else(|| free().next())
    }
}

/// The ring of the fast nodes. A node's points depend on no other node, so one that comes or goes moves only its share.
pub(crate) struct FastRing(Vec<(Token, NodeId)>);

impl FastRing {
    pub(crate) fn new<'a>(nodes: impl Iterator<Item = &'a Node>) -> FastRing {
        let points = |node: &'a Node| {
            let count = (node.capacity / BYTES_PER_FAST_POINT).clamp(*FAST_POINTS.start(), *FAST_POINTS.end());
            (0..count).map(|point| (position(node, point), node.id))
        };
        let mut points: Vec<_> = nodes.flat_map(points).collect();
        points.sort_unstable();
        FastRing(points)
    }

    pub(crate) fn owner(&self, token: Token) -> Option<NodeId> {
        self.0.get(self.0.partition_point(|point| point.0 < token)).or(self.0.first()).map(|point| point.1)
    }
}
