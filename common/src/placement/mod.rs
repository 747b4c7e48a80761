//! The layouts: where partitions live, who stands in, and who answers reads. See "Placement" in
//! `docs/architecture.md`.
//!
//! A node is often named here by its index in the list of ranked nodes. A count of zero primaries means the uniform
//! layout.

mod disks;
mod homes;
mod ranks;
mod reads;
mod ring;
mod shares;
mod spread;

pub(crate) use disks::first_homes;
use homes::assign_homes;
pub(crate) use ranks::in_first_order;
pub use ranks::{Group, machines, ranks};
pub use reads::ReadWeights;
pub(crate) use ring::{FastRing, Ring, ring_points};
pub use shares::{Quota, quotas, shares};
pub use spread::Spread;

use crate::Node;

/// The inverse of the weight of the rank with this index: the number of primaries for a primary, and its rank for a secondary.
/// The uniform layout has no primaries, and there all nodes weigh the same on the ring.
fn weight_divisor(index: usize, primaries: usize) -> u64 {
    if primaries == 0 {
        return 1;
    }
    let rank = index + 1;
    primaries.max(rank) as u64
}

/// Whether two nodes may fail together. A node without a zone shares one with no other.
pub fn same_zone(one: &Node, other: &Node) -> bool {
    !one.zone.is_empty() && one.zone == other.zone
}

#[cfg(test)]
mod machine_tests;
#[cfg(test)]
mod tests;
