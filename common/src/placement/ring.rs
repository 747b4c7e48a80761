//! The weighted hash rings. A node has points on a ring in proportion to its weight, and a partition looks for nodes
//! by walking round from its first token.

use std::collections::BTreeSet;

use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::{same_zone, weight_divisor};
use crate::{Node, NodeId, Token};

/// The lightest ranked node has this many points. The others have more, by weight.
const FEWEST_POINTS: u64 = 16;

/// A fast node has a point for each GiB of its capacity, within the two bounds below.
const BYTES_PER_FAST_POINT: u64 = 1 << 30;
const FEWEST_FAST_POINTS: u64 = 128;
const MOST_FAST_POINTS: u64 = 8192;

/// One of a node's places on a ring. Points sort by position, and then by node.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Point<N> {
    position: Token,
    node: N,
}

/// Where the node's point with this number lies. It depends on nothing but the node's id.
fn position(node: &Node, number: u64) -> Token {
    Token(xxh3_64_with_seed(&number.to_le_bytes(), node.id.0))
}

/// The points of a sorted ring in the order of a walk from `start`, once round.
fn points_from<N>(points: &[Point<N>], start: Token) -> impl Iterator<Item = &Point<N>> {
    let (before, from_start) = points.split_at(points.partition_point(|point| point.position < start));
    from_start.iter().chain(before)
}

/// A ring over some of a cluster's ranked nodes, which it names by their index in rank order.
pub(crate) struct Ring<'a> {
    /// All the ranked nodes, whether or not they are on the ring.
    nodes: &'a [Node],
    /// The points of the nodes that are on the ring, sorted.
    points: Vec<Point<usize>>,
    /// How many nodes are on the ring, so that a walk can stop when it has met them all.
    members: usize,
}

impl<'a> Ring<'a> {
    /// Makes a ring of the nodes whose indexes `is_member` accepts.
    pub(crate) fn new(nodes: &'a [Node], primaries: usize, is_member: impl Fn(usize) -> bool) -> Self {
        let mut points = Vec::new();
        let mut members = 0;
        for (index, node) in nodes.iter().enumerate() {
            if !is_member(index) {
                continue;
            }
            let lightest = nodes.len() - 1;
            let count = FEWEST_POINTS * weight_divisor(lightest, primaries) / weight_divisor(index, primaries);
            points.extend((0..count).map(|number| Point { position: position(node, number), node: index }));
            members += 1;
        }
        points.sort_unstable();
        Ring { nodes, points, members }
    }

    /// Gives each member once, in the order in which a walk from `start` meets them.
    pub(super) fn walk(&self, start: Token) -> impl Iterator<Item = usize> {
        let mut seen = BTreeSet::new();
        let met = points_from(&self.points, start).map(|point| point.node);
        met.filter(move |&node| seen.insert(node)).take(self.members)
    }

    /// The first member from `start` that is not `taken`, from another zone than those if there is one.
    pub(crate) fn next_beside(&self, start: Token, taken: &[usize]) -> Option<usize> {
        let free = || self.walk(start).filter(|node| !taken.contains(node));
        let shares_a_zone = |node: usize| taken.iter().any(|&other| same_zone(&self.nodes[node], &self.nodes[other]));
        free().find(|&node| !shares_a_zone(node)).or_else(|| free().next())
    }
}

/// The ring of the fast nodes. A node's points depend on no other node, so one that comes or goes moves only its share.
pub(crate) struct FastRing {
    /// The points of all its nodes, sorted.
    points: Vec<Point<NodeId>>,
}

impl FastRing {
    pub(crate) fn new<'a>(nodes: impl Iterator<Item = &'a Node>) -> FastRing {
        let mut points = Vec::new();
        for node in nodes {
            let count = (node.capacity / BYTES_PER_FAST_POINT).clamp(FEWEST_FAST_POINTS, MOST_FAST_POINTS);
            points.extend((0..count).map(|number| Point { position: position(node, number), node: node.id }));
        }
        points.sort_unstable();
        FastRing { points }
    }

    /// The first node that a walk from `token` meets. There is none only if the ring is empty.
    pub(crate) fn owner(&self, token: Token) -> Option<NodeId> {
        points_from(&self.points, token).next().map(|point| point.node)
    }
}
