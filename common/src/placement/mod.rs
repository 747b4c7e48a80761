//! The layouts: where partitions live, who stands in, and who answers reads.

mod homes;
mod reads;
mod ring;
mod shares;

pub(crate) use homes::assign_homes;
pub use reads::ReadWeights;
pub(crate) use ring::{FastRing, Ring};
pub use shares::shares;

use crate::Node;

/// The inverse of a node's weight: p for a primary, and its rank for a secondary.
/// The uniform layout has no primaries, and there all nodes weigh the same on the ring.
fn weight_divisor(index: usize, primaries: usize) -> u64 {
    if primaries == 0 { 1 } else { primaries.max(index + 1) as u64 }
}

pub fn same_zone(one: &Node, other: &Node) -> bool {
    !one.zone.is_empty() && one.zone == other.zone
}

#[cfg(test)]
mod tests;
