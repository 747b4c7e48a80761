//! Each node's quota.

use super::weight_divisor;

/// The share of all the data that each node should hold a copy of. The shares add up to `replicas`
/// if there are that many nodes. `capacities` are in rank order, and count only without primaries.
pub fn shares(capacities: &[u64], primaries: usize, replicas: usize) -> Vec<f64> {
    if primaries == 0 {
        return divide(replicas, capacities.iter().map(|&capacity| capacity.max(1) as f64).collect());
    }
    let weights =
        |ranks: std::ops::Range<usize>| ranks.map(|index| 1.0 / weight_divisor(index, primaries) as f64).collect();
    let primaries = primaries.min(capacities.len());
    [divide(1, weights(0..primaries)), divide(replicas - 1, weights(primaries..capacities.len()))].concat()
}

/// Divides `copies` by weight. A node holds a key only once, so what it has over one goes to the others.
fn divide(copies: usize, weights: Vec<f64>) -> Vec<f64> {
    let mut heaviest_first = weights.clone();
    heaviest_first.sort_by(|one, other| other.total_cmp(one));
    let (mut copies, mut total) = (copies as f64, weights.iter().sum::<f64>());
    for weight in heaviest_first {
        if weight * copies < total {
            return weights.iter().map(|weight| (weight * copies / total).min(1.0)).collect();
        }
        (copies, total) = (copies - 1.0, total - weight);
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
