//! Works out each node's quota, as a share of all the data.

use std::ops::Range;

use super::weight_divisor;

/// The share of all the data that each node should hold a copy of. The shares add up to `replicas`
/// if there are that many nodes. `capacities` are in rank order, and count only without primaries.
pub fn shares(capacities: &[u64], primaries: usize, replicas: usize) -> Vec<f64> {
    if primaries == 0 {
        let weights: Vec<f64> = capacities.iter().map(|&capacity| capacity.max(1) as f64).collect();
        return divide(replicas, &weights);
    }

    let weights_of = |indexes: Range<usize>| -> Vec<f64> {
        indexes.map(|index| 1.0 / weight_divisor(index, primaries) as f64).collect()
    };
    let first_secondary = primaries.min(capacities.len());
    let of_primaries = divide(1, &weights_of(0..first_secondary));
    let of_secondaries = divide(replicas - 1, &weights_of(first_secondary..capacities.len()));
    [of_primaries, of_secondaries].concat()
}

/// Divides `copies` among nodes by weight. A node holds a key only once, so what it would have over one copy goes to
/// the others.
fn divide(copies: usize, weights: &[f64]) -> Vec<f64> {
    let mut heaviest_first = weights.to_vec();
    heaviest_first.sort_by(|one, other| other.total_cmp(one));

    // Each node that is due a whole copy or more is set aside with one, until the heaviest that is left is due less.
    let mut copies_left = copies as f64;
    let mut weight_left: f64 = weights.iter().sum();
    for heaviest in heaviest_first {
        let is_due_less_than_one = heaviest * copies_left < weight_left;
        if is_due_less_than_one {
            return weights.iter().map(|weight| (weight * copies_left / weight_left).min(1.0)).collect();
        }
        copies_left -= 1.0;
        weight_left -= heaviest;
    }
    vec![1.0; weights.len()]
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
