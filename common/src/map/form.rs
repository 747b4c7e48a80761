//! Makes the first map of a cluster.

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
    /// The map of epoch 1, with `nodes` ranked in the order given and all on.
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
        let extra_nodes = nodes.extract_if(.., |node| node.class != NodeClass::Ranked).collect();
        let settings = Settings::for_new_cluster(nodes.len(), replicas, layout, assignments)?;
        let ranges: Vec<_> = TokenRange::equal_parts(settings.initial_partitions).collect();
        let homes = assign_homes(&nodes, &ranges, settings.primaries as usize, replicas as usize);
        // An empty copy of an empty partition is current, so every home starts with both tokens.
        let partition = |(range, homes): (TokenRange, Vec<NodeId>)| Partition {
            range,
            generation: epoch,
            leader: homes.first().copied().unwrap_or_default(),
            write: homes.clone(),
            read: homes.clone(),
            homes,
            ..Partition::default()
        };
        let partitions = ranges.into_iter().zip(homes).map(partition).collect();
        let mut map = ClusterMap {
            extra_nodes,
            epoch,
            power_level: nodes.len() as u32,
            nodes,
            partitions,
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
