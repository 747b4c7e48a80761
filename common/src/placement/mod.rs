//! The equal-work layout: where partitions live, who stands in, and who answers reads.

mod homes;
mod reads;
mod ring;

pub(crate) use homes::assign_homes;
pub use reads::ReadWeights;
pub(crate) use ring::Ring;

use crate::Node;

/// The inverse of a node's weight: p for a primary, and its rank for a secondary.
fn weight_divisor(index: usize, primaries: usize) -> u64 {
    primaries.max(index + 1) as u64
}

fn same_zone(one: &Node, other: &Node) -> bool {
    !one.zone.is_empty() && one.zone == other.zone
}

#[cfg(test)]
mod tests;
