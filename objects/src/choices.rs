//! Chooses where a chunk goes, among a few candidate partitions. See "Choosing where chunks go" in `docs/objects.md`.

use ebb_common::{ClusterMap, Partition};

use crate::ChunkId;

/// The number of candidates, unless the bucket or the request says otherwise.
pub const DEFAULT_CHOICES: u8 = 2;

struct Candidate<'a> {
    /// The number that the chunk's token is derived from, and that the manifest keeps.
    choice: u8,
    partition: &'a Partition,
    cost: f64,
}

/// Takes the first `count` of a chunk's choices that lie in different partitions, and gives each with its partition,
/// the cheapest first.
pub fn rank(map: &ClusterMap, chunk: ChunkId, count: u8, cost: impl Fn(&Partition) -> f64) -> Vec<(u8, &Partition)> {
    let wanted = map.partitions.len().min(count.into());
    let mut candidates: Vec<Candidate> = Vec::new();
    for choice in 0..=u8::MAX {
        if candidates.len() == wanted {
            break;
        }
        let Some(partition) = map.partition_of(chunk.token(choice)) else { continue };
        let is_taken = candidates.iter().any(|other| other.partition.range == partition.range);
        if !is_taken {
            candidates.push(Candidate { choice, partition, cost: cost(partition) });
        }
    }

    candidates.sort_by(|one, other| one.cost.total_cmp(&other.cost));
    candidates.into_iter().map(|candidate| (candidate.choice, candidate.partition)).collect()
}

#[cfg(test)]
mod tests {
    use std::collections::BTreeSet;

    use ebb_common::{NodeId, Token, TokenRange};

    use super::*;
    use crate::{Holder, Policy, StandardPolicy, UploadId};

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
        for (partitions, count, expected) in [(4, 3, 3), (2, 16, 2)] {
            let map = map(partitions, 4);
            for index in 0..100 {
                let ranked = rank(&map, chunk(index), count, |_| 0.0);
                let ranges: BTreeSet<_> = ranked.iter().map(|(_, partition)| partition.range).collect();
                assert_eq!(ranked.len(), expected);
                assert_eq!(ranges.len(), expected);
            }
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
