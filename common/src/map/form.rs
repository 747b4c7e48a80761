//! Makes the first map of a cluster. See "Placement" in `docs/architecture.md`.

use super::Rejection;
use crate::limits::{MAX_NODES, MAX_REPLICAS};
use crate::placement::assign_homes;
use crate::settings::Shape;
use crate::{ClusterMap, Epoch, Layout, Node, NodeClass, NodeId, NodeState, Partition, Settings, TokenRange};

impl Settings {
    /// The settings of a new cluster: the defaults, with each `NAME=VALUE` applied.
    pub fn for_new_cluster(
        nodes: usize,
        replicas: u32,
        layout: Layout,
        assignments: &[String],
    ) -> Result<Settings, Rejection> {
        if !(1..=MAX_REPLICAS).contains(&replicas) {
            return Err(Rejection::Replicas);
        }
        if !(replicas as usize..=MAX_NODES).contains(&nodes) {
            return Err(Rejection::NodeCount { nodes, replicas });
        }
        let shape = Shape { nodes: nodes as u32, replicas, layout };
        Ok(Settings::defaults(shape).with(assignments, shape)?)
    }
}

impl ClusterMap {
    /// Makes the map of epoch 1. All of `nodes` are on, and those that have ranks get them in the order given.
    pub fn form(
        mut nodes: Vec<Node>,
        replicas: u32,
        layout: Layout,
        assignments: &[String],
    ) -> Result<ClusterMap, Rejection> {
        let epoch = Epoch::ZERO.next();
        for node in &mut nodes {
            if node.since != Epoch::ZERO {
                return Err(Rejection::UsedNode(node.name.clone()));
            }
            node.state = NodeState::On;
            node.since = epoch;
        }
        let (ranked_nodes, extra_nodes): (Vec<Node>, Vec<Node>) =
            nodes.into_iter().partition(|node| node.class == NodeClass::Ranked);

        let settings = Settings::for_new_cluster(ranked_nodes.len(), replicas, layout, assignments)?;
        let ranges: Vec<TokenRange> = TokenRange::equal_parts(settings.initial_partitions).collect();
        let homes = assign_homes(&ranked_nodes, &ranges, settings.primaries as usize, replicas as usize);
        let partitions = ranges.into_iter().zip(homes).map(|(range, homes)| empty_partition(range, homes, epoch));

        let mut map = ClusterMap {
            epoch,
            power_level: ranked_nodes.len() as u32,
            nodes: ranked_nodes,
            extra_nodes,
            partitions: partitions.collect(),
            replicas,
            settings,
            layout,
            ..ClusterMap::default()
        };
        map.reassign_extra_readers();
        map.check()?;
        Ok(map)
    }
}

/// An empty copy of an empty partition is current, so every home starts as a holder and a reader.
fn empty_partition(range: TokenRange, homes: Vec<NodeId>, generation: Epoch) -> Partition {
    Partition {
        range,
        generation,
        leader: homes.first().copied().unwrap_or_default(),
        write: homes.clone(),
        read: homes.clone(),
        homes,
        ..Partition::default()
    }
}
