//! Makes the first map of a cluster. See "Placement" in `docs/architecture.md`.

use super::Rejection;
use super::machines::check_enough_machines;
use crate::limits::{MAX_NODES, MAX_REPLICAS};
use crate::placement::{first_homes, in_first_order, machines};
use crate::settings::{PowerBy, Shape};
use crate::{
    ClusterMap, Epoch, FeatureLevel, Layout, Node, NodeClass, NodeId, NodeState, Partition, Settings, TokenRange,
    Upgrade,
};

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

    /// The settings of a new cluster whose `nodes` are the disks of so many `machines`. By default power goes by
    /// machine, unless there is only one, or there are fewer than copies.
    pub fn for_new_machines(
        machines: usize,
        nodes: usize,
        replicas: u32,
        layout: Layout,
        assignments: &[String],
    ) -> Result<Settings, Rejection> {
        let mut assignments = assignments.to_vec();
        if machines < nodes && machines < replicas.max(2) as usize {
            assignments.insert(0, "power_by=disk".to_owned());
        }

        let by_disk = Settings::for_new_cluster(nodes, replicas, layout, &assignments)?;
        check_enough_machines(machines, replicas, by_disk.power_by())?;
        match by_disk.power_by() {
            PowerBy::Disk => Ok(by_disk),
            PowerBy::Machine => Settings::for_new_cluster(machines, replicas, layout, &assignments),
        }
    }
}

impl ClusterMap {
    /// Makes the map of epoch 1. All of `nodes` are on, and those that have ranks get them in the order given,
    /// or in that of their machines.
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

        let machines = machines(&ranked_nodes).len();
        let settings = Settings::for_new_machines(machines, ranked_nodes.len(), replicas, layout, assignments)?;
        let ranked_nodes = in_first_order(&ranked_nodes, settings.power_by(), replicas as usize);
        let ranges: Vec<TokenRange> = TokenRange::equal_parts(settings.initial_partitions).collect();
        let homes = first_homes(&ranked_nodes, &ranges, &settings, replicas as usize);
        let partitions = ranges.into_iter().zip(homes).map(|(range, homes)| empty_partition(range, homes, epoch));

        let mut map = ClusterMap {
            epoch,
            nodes: ranked_nodes,
            extra_nodes,
            partitions: partitions.collect(),
            replicas,
            settings,
            layout,
            ..ClusterMap::default()
        };
        map.power_level = map.shape().nodes;
        // No server of an earlier level could follow this map, so the cluster begins at the level that it uses.
        if map.has_machines() || settings.power_by_disk.is_some() {
            map.upgrade = Some(Upgrade { feature_level: FeatureLevel::MACHINES, ..Upgrade::default() });
        }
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
