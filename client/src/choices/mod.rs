//! Chooses where a chunk goes, among a few partitions, from what the nodes have said of themselves.

mod gauges;
mod policy;

use ebb_common::objects::ChunkId;
use ebb_common::{ClusterMap, Partition};
pub(crate) use gauges::Gauges;
pub use policy::{Distance, Holder, Policy, StandardPolicy};

/// The number of candidates, unless the bucket or the request says otherwise.
pub const DEFAULT_CHOICES: u8 = 2;

/// The first `count` of a chunk's choices that lie in different partitions, the cheapest first.
pub fn rank(map: &ClusterMap, chunk: ChunkId, count: u8, cost: impl Fn(&Partition) -> f64) -> Vec<(u8, &Partition)> {
    let (mut candidates, count) = (Vec::<(f64, u8, &Partition)>::new(), map.partitions.len().min(count.into()));
    for (choice, partition) in (0..=u8::MAX).filter_map(|it| Some((it, map.partition_of(chunk.token(it))?))) {
        if candidates.len() == count {
            break;
        } else if candidates.iter().all(|(_, _, other)| other.range != partition.range) {
            candidates.push((cost(partition), choice, partition));
        }
    }
    candidates.sort_by(|one, other| one.0.total_cmp(&other.0));
    candidates.into_iter().map(|(_, choice, partition)| (choice, partition)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use ebb_common::objects::UploadId;
    use ebb_common::{NodeId, Token, TokenRange};

    use super::*;

    /// Each partition is on one disk, and they go round the disks in turn.
    fn map(partitions: u32, disks: u64) -> ClusterMap {
        let partition =
            |(index, range)| Partition { range, homes: vec![NodeId(index % disks)], ..Partition::default() };
        ClusterMap {
            partitions: (0..).zip(TokenRange::equal_parts(partitions)).map(partition).collect(),
            ..Default::default()
        }
    }

    fn chunk(index: u64) -> ChunkId {
        ChunkId { upload: UploadId { began_ms: 0, nonce: 0, token: Token(0) }, run: 0, index }
    }

    #[test]
    fn candidates_are_in_different_partitions_while_there_are_enough() {
        for (index, (partitions, count, expected)) in (0..100).flat_map(|it| [(it, (4, 3, 3)), (it, (2, 16, 2))]) {
            let map = map(partitions, 4);
            let ranges: Vec<_> = rank(&map, chunk(index), count, |_| 0.0).iter().map(|(_, it)| it.range).collect();
            assert_eq!((ranges.len(), BTreeSet::from_iter(&ranges).len()), (expected, expected));
        }
    }

    #[test]
    fn two_choices_by_space_fill_disks_that_one_choice_leaves_uneven() {
        const ROOM: u32 = 200;
        let map = map(1000, 100);
        let fill_when_the_first_is_full = |count| {
            let mut disks = [0; 100];
            for index in 0.. {
                let disk = |partition: &Partition| partition.homes[0].0 as usize;
                let holder =
                    |it: &Partition| Holder { fill: f64::from(disks[disk(it)]) / f64::from(ROOM), ..Holder::default() };
                let chosen = disk(rank(&map, chunk(index), count, |it| StandardPolicy::Space.cost(&[holder(it)]))[0].1);
                disks[chosen] += 1;
                if disks[chosen] == ROOM {
                    break;
                }
            }
            disks.iter().sum::<u32>() / ROOM
        };
        assert!(fill_when_the_first_is_full(1) < 90);
        assert!(fill_when_the_first_is_full(2) >= 96);
    }
}
