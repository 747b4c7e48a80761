//! Chooses the homes of a new cluster whose machines have several disks. See "Ranks" in `docs/machines.md`.

use rustc_hash::FxHashMap;
use xxhash_rust::xxh3::xxh3_64_with_seed;

use super::ranks::{size_of, size_of_all};
use super::{Group, Quota, Spread, assign_homes, machines, quotas, same_zone};
use crate::settings::PowerBy;
use crate::{Node, NodeId, Settings, TokenRange};

/// Returns the homes of each range, with its primary first. `nodes` are in rank order.
pub(crate) fn first_homes(
    nodes: &[Node],
    ranges: &[TokenRange],
    settings: &Settings,
    replicas: usize,
) -> Vec<Vec<NodeId>> {
    let primaries = settings.primaries as usize;
    let machines = machines(nodes);
    let has_neighbours = machines.len() < nodes.len();
    match settings.power_by() {
        PowerBy::Machine if has_neighbours => by_machine(&machines, ranges, primaries, replicas),
        PowerBy::Disk if has_neighbours && machines.len() > 1 => by_disk(nodes, ranges, primaries, replicas),
        // Either no node has a neighbour or all are neighbours, so any different nodes will do.
        _ => assign_homes(nodes, ranges, primaries, replicas),
    }
}

/// Places the partitions as if each machine were one node, and then divides a machine's homes among its disks.
fn by_machine(machines: &[Group], ranges: &[TokenRange], primaries: usize, replicas: usize) -> Vec<Vec<NodeId>> {
    // A machine goes by the id and the zone of its first disk.
    let as_one_node = |disks: &Group| Node {
        capacity: u64::try_from(size_of_all(disks)).unwrap_or(u64::MAX),
        ..Node::clone(disks[0])
    };
    let whole: Vec<Node> = machines.iter().map(as_one_node).collect();
    let mut homes = assign_homes(&whole, ranges, primaries, replicas);

    let mut homes_on: FxHashMap<NodeId, Vec<(TokenRange, &mut NodeId)>> = FxHashMap::default();
    for (&range, of_partition) in ranges.iter().zip(&mut homes) {
        for home in of_partition {
            homes_on.entry(*home).or_default().push((range, home));
        }
    }
    for disks in machines {
        divide_among(disks, homes_on.remove(&disks[0].id).unwrap_or_default());
    }
    homes
}

/// Gives each disk a part of its machine's homes, by capacity.
///
/// Each machine shuffles them in its own way, so that a disk's partitions have their other copies on many disks.
fn divide_among(disks: &Group, mut homes: Vec<(TokenRange, &mut NodeId)>) {
    homes.sort_by_key(|(range, _)| scatter(*range, disks[0].id));

    let count = homes.len() as u128;
    let total = size_of_all(disks);
    let mut size_so_far = 0;
    let mut start = 0;
    for disk in disks {
        size_so_far += size_of(disk);
        let end = ((count * size_so_far + total / 2) / total) as usize;
        for (_, home) in &mut homes[start..end] {
            **home = disk.id;
        }
        start = end;
    }
    assert_eq!(start, homes.len(), "every home of the machine is on one of its disks");
}

/// What speaks against a node as a partition's next home. The fields are compared in order, and less is better.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct HomeCost {
    /// How many of the homes so far are on the node's machine.
    neighbours: usize,
    /// The first home belongs on a primary, and the others on secondaries.
    breaks_layout: bool,
    shares_a_zone: bool,
    /// How many homes the node would have for each whole copy in its quota, in thousandths.
    quota_used: u64,
    /// This decides between equals differently for each partition.
    lot: u64,
}

/// Gives each partition in turn the nodes that are furthest from their quotas, of those that keep its homes apart.
fn by_disk(nodes: &[Node], ranges: &[TokenRange], primaries: usize, replicas: usize) -> Vec<Vec<NodeId>> {
    let spread = Spread::new(nodes, replicas, |_| false);
    let quotas = quotas(&Vec::from_iter(nodes), PowerBy::Disk, primaries, replicas);
    let mut held = vec![0_u32; quotas.len()];

    let mut all_homes = Vec::with_capacity(ranges.len());
    for &range in ranges {
        let mut homes: Vec<&Node> = Vec::new();
        for _ in 0..replicas {
            let cost = |index: usize| {
                let Quota { node, is_primary, share } = quotas[index];
                HomeCost {
                    neighbours: spread.neighbours(node.id, homes.iter().map(|home| home.id)),
                    breaks_layout: is_primary != (primaries > 0 && homes.is_empty()),
                    shares_a_zone: homes.iter().any(|home| same_zone(home, node)),
                    quota_used: (1e3 * (f64::from(held[index]) + 0.5) / share) as u64,
                    lot: scatter(range, node.id),
                }
            };
            let free = (0..quotas.len()).filter(|&index| homes.iter().all(|home| home.id != quotas[index].node.id));
            if let Some(best) = free.min_by_key(|&index| cost(index)) {
                held[best] += 1;
                homes.push(quotas[best].node);
            }
        }

        // The first home leads. Without primaries, any of them may.
        if primaries == 0 {
            homes.sort_by_key(|home| scatter(range, NodeId(!home.id.0)));
        }
        all_homes.push(homes.iter().map(|home| home.id).collect());
    }
    all_homes
}

/// A number that looks random, and depends only on the partition and the node.
fn scatter(range: TokenRange, node: NodeId) -> u64 {
    xxh3_64_with_seed(&range.start.0.to_le_bytes(), node.0)
}
