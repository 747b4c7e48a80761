//! The weighted hash rings. A node has points on a ring in proportion to its weight, and a partition looks for nodes
//! by walking round from its first token.

use std::collections::BTreeSet;

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ranks::{size_of, size_of_all};
use super::{ranks, same_zone, weight_divisor};
use crate::settings::PowerBy;
use crate::{Node, NodeId, Token};

/// The lightest rank has this many points for each node of the largest rank. The others have more, by weight.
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

/// How many points each of these ranked nodes has on a ring. A rank's points are divided among its nodes by capacity.
pub(crate) fn ring_points(nodes: &[Node], power_by: PowerBy, primaries: usize) -> Vec<u64> {
    let ranks = ranks(nodes, power_by);
    let most_nodes = ranks.iter().map(Vec::len).max().unwrap_or(1) as u64;
    let lightest = ranks.len().saturating_sub(1);

    let mut points_of = FxHashMap::default();
    for (index, rank) in ranks.iter().enumerate() {
        let of_rank =
            most_nodes * FEWEST_POINTS * weight_divisor(lightest, primaries) / weight_divisor(index, primaries);
        let total = size_of_all(rank);
        for node in rank {
            points_of.insert(node.id, (u128::from(of_rank) * size_of(node) / total).max(1) as u64);
        }
    }
    nodes.iter().map(|node| points_of[&node.id]).collect()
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
    /// Makes a ring of the nodes whose indexes `is_member` accepts. `counts` comes from [`ring_points`].
    pub(crate) fn new(nodes: &'a [Node], counts: &[u64], is_member: impl Fn(usize) -> bool) -> Self {
        let mut points = Vec::new();
        let mut members = 0;
        for (index, node) in nodes.iter().enumerate() {
            if !is_member(index) {
                continue;
            }
            points.extend((0..counts[index]).map(|number| Point { position: position(node, number), node: index }));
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

    /// The first member from `start` that `fits` and is not `taken`, from another zone than those if there is one.
    pub(crate) fn next_beside(&self, start: Token, taken: &[usize], fits: impl Fn(usize) -> bool) -> Option<usize> {
        let free = || self.walk(start).filter(|&node| !taken.contains(&node) && fits(node));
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
