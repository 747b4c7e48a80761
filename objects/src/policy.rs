//! What makes one place for a chunk better than another. `docs/objects.md` describes the policies.

use std::fmt;
use std::str::FromStr;

use crate::error::{Error, invalid};

/// How far a node is from this client.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
#[non_exhaustive]
pub enum Distance {
    /// It is on the same machine.
    Host,
    /// It is in the same zone.
    Zone,
    /// It is elsewhere, or that is not known.
    #[default]
    Far,
}

/// A node that would hold a copy of a chunk, now or when it wakes.
#[derive(Clone, Debug, Default, PartialEq)]
#[non_exhaustive]
pub struct Holder<'a> {
    /// The node's name, as `ecadmin status` shows it.
    pub name: &'a str,
    /// The node's zone, which is empty if it has none.
    pub zone: &'a str,
    /// How far the node is from this client.
    pub distance: Distance,
    /// Whether the chunk could be read from it now.
    pub serves_reads: bool,
    /// How much of its space is used, from 0 to 1. For a node that has not been heard of, it is the others' mean.
    pub fill: f64,
    /// How much of its memory is used, in the same way.
    pub memory_use: f64,
}

/// Picks among the candidate partitions of each chunk. `Bucket::with_policy` has an example.
pub trait Policy: Send + Sync + 'static {
    /// The cost of a candidate that has these nodes. The lowest wins. It must not block.
    fn cost(&self, holders: &[Holder]) -> f64;

    /// Whether reads go to the nearest copy. If not, they are spread evenly over the nodes.
    fn reads_nearby(&self) -> bool {
        false
    }
}

/// The policies that a bucket can be given by name.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum StandardPolicy {
    /// The candidate whose fullest node is the least full.
    #[default]
    Space,
    /// One that can be read on this host, or else in this zone. Reads go to the nearest copy.
    Local,
    /// The one whose nodes use the least of their memory.
    Memory,
}

fn mean(holders: &[Holder], of: fn(&Holder) -> f64) -> f64 {
    holders.iter().map(of).sum::<f64>() / holders.len().max(1) as f64
}

/// How full a candidate is, from 0 to just over 1. Its fullest node counts most. Candidates often share that node,
/// and then the mean of all their nodes decides.
fn fullness(holders: &[Holder]) -> f64 {
    let fullest = holders.iter().map(|holder| holder.fill).fold(0.0, f64::max);
    fullest + mean(holders, |holder| holder.fill) / 1000.0
}

/// The distance to the nearest copy that can be read.
fn reading_distance(holders: &[Holder]) -> Distance {
    let readable = holders.iter().filter(|holder| holder.serves_reads);
    readable.map(|holder| holder.distance).min().unwrap_or(Distance::Far)
}

impl Policy for StandardPolicy {
    fn cost(&self, holders: &[Holder]) -> f64 {
        match self {
            StandardPolicy::Space => fullness(holders),
            // A step in distance costs 2, so it outweighs any difference in fullness.
            StandardPolicy::Local => 2.0 * f64::from(reading_distance(holders) as u8) + fullness(holders),
            StandardPolicy::Memory => mean(holders, |holder| holder.memory_use),
        }
    }

    fn reads_nearby(&self) -> bool {
        *self == StandardPolicy::Local
    }
}

impl fmt::Display for StandardPolicy {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        formatter.write_str(match self {
            StandardPolicy::Space => "space",
            StandardPolicy::Local => "local",
            StandardPolicy::Memory => "memory",
        })
    }
}

impl FromStr for StandardPolicy {
    type Err = Error;

    fn from_str(text: &str) -> Result<StandardPolicy, Error> {
        let all = [StandardPolicy::Space, StandardPolicy::Local, StandardPolicy::Memory];
        let policy = all.into_iter().find(|policy| policy.to_string().eq_ignore_ascii_case(text));
        policy.ok_or_else(|| invalid(format!("{text:?} is not a policy; the policies are space, local and memory")))
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn space_goes_by_the_fullest_node() {
        let cost =
            |fills: [f64; 2]| StandardPolicy::Space.cost(&fills.map(|fill| Holder { fill, ..Holder::default() }));
        assert!(cost([0.6, 0.6]) < cost([0.0, 0.7]));
        assert!(cost([0.1, 0.7]) < cost([0.2, 0.7]));
    }

    #[test]
    fn local_goes_by_the_nearest_copy_that_can_be_read() {
        let cost = |distance, serves_reads, fill| {
            StandardPolicy::Local.cost(&[Holder { distance, serves_reads, fill, ..Holder::default() }])
        };
        assert!(cost(Distance::Host, true, 1.0) < cost(Distance::Zone, true, 0.0));
        assert!(cost(Distance::Zone, true, 1.0) < cost(Distance::Host, false, 0.0));
    }
}
