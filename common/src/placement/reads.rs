//! Spreads reads so that the nodes that are on do equal work.

use std::collections::HashMap;

use crate::{ClusterMap, NodeId, Partition};

/// How many times the weights are corrected.
const ROUNDS: usize = 64;
/// One round multiplies or divides a weight by no more than this.
const MAX_CORRECTION: f64 = 4.0;

/// A weight for each ranked node that is on. A read goes to one of its partition's readers, in proportion to these.
///
/// Low ranks hold more partitions, so an even pick among readers would overload them. Each round
/// here divides a node's weight by the load that the weights give it, which converges on the most
/// even load that the readers allow.
#[derive(Debug)]
pub struct ReadWeights(HashMap<NodeId, f64>);

impl ReadWeights {
    /// Works out the weights for a map. That takes many passes over its partitions, so callers keep the result.
    pub fn new(map: &ClusterMap) -> ReadWeights {
        let on: Vec<NodeId> = map.nodes_on().map(|node| node.id).collect();
        let index_of: HashMap<NodeId, usize> = on.iter().enumerate().map(|(index, &id)| (id, index)).collect();
        let readers_on = |partition: &Partition| -> Vec<usize> {
            partition.read.iter().filter_map(|id| index_of.get(id).copied()).collect()
        };
        let readers: Vec<Vec<usize>> = map.partitions.iter().map(readers_on).collect();

        let mut weights = vec![1.0; on.len()];
        for _ in 0..ROUNDS {
            let loads = loads_under(&weights, &map.partitions, &readers);
            for (weight, load) in weights.iter_mut().zip(loads) {
                *weight /= load.clamp(1.0 / MAX_CORRECTION, MAX_CORRECTION);
            }
        }
        ReadWeights(on.into_iter().zip(weights).collect())
    }

    /// Each reader of the partition that is on, with its share of the partition's reads. The shares add up to one.
    pub fn shares<'a>(&'a self, partition: &'a Partition) -> impl Iterator<Item = (NodeId, f64)> + 'a {
        let weighted = || partition.read.iter().filter_map(|&id| self.0.get(&id).map(|&weight| (id, weight)));
        let total: f64 = weighted().map(|(_, weight)| weight).sum();
        weighted().map(move |(id, weight)| (id, weight / total))
    }

    /// The node to read from, for a `dice` drawn evenly from 0 to 1. There is none if no reader is on.
    pub fn pick(&self, partition: &Partition, mut dice: f64) -> Option<NodeId> {
        // Rounding can leave a little of `dice` after the last share, and then the last reader is picked.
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

/// The load that `weights` give each node, if all keys are read equally. `readers` lists each partition's readers by
/// their indexes in `weights`.
///
/// A load of one is the mean, so that dividing by the loads keeps the weights near one.
fn loads_under(weights: &[f64], partitions: &[Partition], readers: &[Vec<usize>]) -> Vec<f64> {
    let mut loads = vec![0.0; weights.len()];
    for (partition, readers) in partitions.iter().zip(readers) {
        let demand = partition.share_of_keys() * weights.len() as f64;
        let total: f64 = readers.iter().map(|&node| weights[node]).sum();
        for &node in readers {
            loads[node] += demand * weights[node] / total;
        }
    }
    loads
}
