//! Spreads reads so that powered nodes do equal work.

use std::collections::HashMap;

use crate::{ClusterMap, NodeId, Partition};

const ROUNDS: usize = 64;

/// A weight for each powered node. A read goes to a read-token holder in proportion to its weight.
///
/// Low ranks hold more partitions, so an even pick among holders would overload them. Each round
/// here divides a node's weight by the load that the weights give it, which converges on the most
/// even load that the tokens allow.
#[derive(Debug)]
pub struct ReadWeights(HashMap<NodeId, f64>);

impl ReadWeights {
    pub fn new(map: &ClusterMap) -> ReadWeights {
        let on: Vec<NodeId> = map.nodes_on().map(|node| node.id).collect();
        let index: HashMap<NodeId, usize> = on.iter().copied().zip(0..).collect();
        let holders = |partition: &Partition| partition.read.iter().filter_map(|id| index.get(id).copied()).collect();
        let readers: Vec<Vec<usize>> = map.partitions.iter().map(holders).collect();

        let mut weights = vec![1.0; on.len()];
        for _ in 0..ROUNDS {
            let mut loads = vec![0.0; on.len()];
            for (partition, readers) in map.partitions.iter().zip(&readers) {
                // In units of the mean load, so that the weights stay near one.
                let demand = partition.share_of_keys() * on.len() as f64;
                let total: f64 = readers.iter().map(|&node| weights[node]).sum();
                readers.iter().for_each(|&node| loads[node] += demand * weights[node] / total);
            }
            for (weight, load) in weights.iter_mut().zip(loads) {
                *weight /= f64::clamp(load, 0.25, 4.0);
            }
        }
        ReadWeights(on.into_iter().zip(weights).collect())
    }

    /// Each powered read-token holder of the partition, with its share of the reads.
    pub fn shares<'a>(&'a self, partition: &'a Partition) -> impl Iterator<Item = (NodeId, f64)> + 'a {
        let weighted = || partition.read.iter().filter_map(|id| Some((*id, *self.0.get(id)?)));
        let total: f64 = weighted().map(|(_, weight)| weight).sum();
        weighted().map(move |(id, weight)| (id, weight / total))
    }

    /// The node to read from, for a `dice` drawn evenly from 0 to 1.
    pub fn pick(&self, partition: &Partition, mut dice: f64) -> Option<NodeId> {
        let mut picked = None;
        for (id, share) in self.shares(partition) {
            picked = Some(id);
            dice -= share;
            if dice < 0.0 {
                break;
            }
        }
        picked
    }
}
