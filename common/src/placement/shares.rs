//! Works out each node's quota, as a share of all the data.

use std::ops::Range;

use rustc_hash::FxHashMap;

use super::ranks::{size_of, size_of_all};
use super::{Group, machines, ranks, weight_divisor};
use crate::settings::PowerBy;
use crate::{Node, NodeId};

/// What the layout asks of one node.
#[derive(Clone, Copy)]
pub struct Quota<'a> {
    pub node: &'a Node,
    pub is_primary: bool,
    /// The share of all the data that it should hold a copy of.
    pub share: f64,
}

/// The quotas of these nodes, which are in rank order. The result is in rank order too.
pub fn quotas<'a>(nodes: &[&'a Node], power_by: PowerBy, primaries: usize, replicas: usize) -> Vec<Quota<'a>> {
    let ranks = ranks(nodes.iter().copied(), power_by);
    let capacity = |rank: &Group| u64::try_from(size_of_all(rank)).unwrap_or(u64::MAX);
    let capacities: Vec<u64> = ranks.iter().map(capacity).collect();

    let mut quotas = Vec::new();
    for (index, (rank, of_rank)) in ranks.iter().zip(shares(&capacities, primaries, replicas)).enumerate() {
        for &node in rank {
            let part = size_of(node) as f64 / size_of_all(rank) as f64;
            quotas.push(Quota { node, is_primary: index < primaries, share: of_rank * part });
        }
    }

    let machines = machines(nodes.iter().copied());
    if machines.len() < ranks.len() {
        fit_to_machines(&mut quotas, &machines, replicas);
    }
    quotas
}

/// Where disks have ranks of their own, a machine's disks may together be due more copies than it can have. This gives
/// what is over to the secondaries of the other machines.
fn fit_to_machines(quotas: &mut [Quota], machines: &[Group], replicas: usize) {
    let fitting = |most: usize| machines.iter().map(|disks| disks.len().min(most)).sum::<usize>();
    let most_per_machine = (1..replicas).find(|&most| fitting(most) >= replicas).unwrap_or(replicas);
    let index_of: FxHashMap<NodeId, usize> = quotas.iter().enumerate().map(|(index, it)| (it.node.id, index)).collect();

    let mut secondaries_by_machine = Vec::new();
    let mut claims = Vec::new();
    for disks in machines {
        let (primaries, secondaries): (Vec<usize>, Vec<usize>) =
            disks.iter().map(|node| index_of[&node.id]).partition(|&index| quotas[index].is_primary);
        let sum_of = |indexes: &[usize]| indexes.iter().map(|&index| quotas[index].share).sum::<f64>();
        let room = (most_per_machine as f64 - sum_of(&primaries)).min(secondaries.len() as f64);
        if room > ROUNDING {
            claims.push(Claim { weight: sum_of(&secondaries), limit: room });
            secondaries_by_machine.push(secondaries);
        } else {
            for index in secondaries {
                quotas[index].share = 0.0;
            }
        }
    }

    let has_primaries = quotas.iter().any(|quota| quota.is_primary);
    let copies = replicas - usize::from(has_primaries);
    for (secondaries, of_machine) in secondaries_by_machine.iter().zip(divide_within(copies as f64, &claims)) {
        let weights: Vec<f64> = secondaries.iter().map(|&index| quotas[index].share).collect();
        for (&index, share) in secondaries.iter().zip(divide(of_machine, &weights)) {
            quotas[index].share = share;
        }
    }
}

/// The share of all the data that each rank should hold a copy of. The shares add up to `replicas`
/// if there are that many ranks. `capacities` are in rank order, and count only without primaries.
pub fn shares(capacities: &[u64], primaries: usize, replicas: usize) -> Vec<f64> {
    if primaries == 0 {
        let weights: Vec<f64> = capacities.iter().map(|&capacity| capacity.max(1) as f64).collect();
        return divide(replicas as f64, &weights);
    }

    let weights_of = |indexes: Range<usize>| -> Vec<f64> {
        indexes.map(|index| 1.0 / weight_divisor(index, primaries) as f64).collect()
    };
    let first_secondary = primaries.min(capacities.len());
    let of_primaries = divide(1.0, &weights_of(0..first_secondary));
    let of_secondaries = divide((replicas - 1) as f64, &weights_of(first_secondary..capacities.len()));
    [of_primaries, of_secondaries].concat()
}

/// A share below this comes from rounding alone.
const ROUNDING: f64 = 1e-9;

/// What a node or a machine asks of the copies that are divided.
#[derive(Clone, Copy)]
struct Claim {
    weight: f64,
    /// The most copies that it can hold, which is above zero.
    limit: f64,
}

/// Divides `copies` among nodes by weight. A node holds a key only once.
fn divide(copies: f64, weights: &[f64]) -> Vec<f64> {
    divide_within(copies, &Vec::from_iter(weights.iter().map(|&weight| Claim { weight, limit: 1.0 })))
}

/// Divides `copies` by weight. What a claim would get over its limit goes to the others.
fn divide_within(copies: f64, claims: &[Claim]) -> Vec<f64> {
    if copies == 0.0 {
        return vec![0.0; claims.len()];
    }
    let mut fullest_first = claims.to_vec();
    fullest_first.sort_by(|one, other| (other.weight / other.limit).total_cmp(&(one.weight / one.limit)));

    // Each claim that is due its limit or more is set aside with that, until the fullest that is left is due less.
    let mut copies_left = copies;
    let mut weight_left: f64 = claims.iter().map(|claim| claim.weight).sum();
    for fullest in fullest_first {
        let is_due_less_than_its_limit = fullest.weight * copies_left < weight_left * fullest.limit;
        if is_due_less_than_its_limit {
            return claims.iter().map(|claim| (claim.weight * copies_left / weight_left).min(claim.limit)).collect();
        }
        copies_left -= fullest.limit;
        weight_left -= fullest.weight;
    }
    claims.iter().map(|claim| claim.limit).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    fn percent(capacities: &[u64], primaries: usize, replicas: usize) -> Vec<u32> {
        shares(capacities, primaries, replicas).into_iter().map(|share| (100.0 * share).round() as u32).collect()
    }

    #[test]
    fn equal_work_goes_by_rank_and_uniform_by_capacity() {
        assert_eq!(percent(&[1; 10], 2, 3), [50, 50, 47, 35, 28, 23, 20, 17, 16, 14]);
        assert_eq!(percent(&[2, 2, 1, 1, 2], 0, 3), [75, 75, 38, 38, 75]);
    }

    #[test]
    fn no_node_gets_more_than_one_copy() {
        assert_eq!(percent(&[100, 1, 1, 2], 0, 3), [100, 50, 50, 100]);
        assert_eq!(percent(&[1; 3], 1, 3), [100; 3]);
        assert_eq!(percent(&[1; 2], 0, 3), [100; 2]);
    }
}
