//! Finds the partitions that are held up, and the nodes that each is waiting for.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::{ClusterMap, NodeId, Partition};

use super::partition_count;

/// What holds a partition up. The gravest comes first, and `status` lists them in this order.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Cause {
    /// A holder does not answer, or there are fewer holders than `min_copies`.
    MissingHolders,
    /// No holder of an earlier generation answers, and that generation may have the last writes.
    MissingEarlierHolders,
    /// The partition has no reader, so one is being rebuilt from all the copies.
    Rebuilding,
    /// The holders have yet to start the present generation.
    Starting,
    /// The partition serves, but a home still lacks earlier writes.
    CatchingUp,
}

impl Cause {
    fn makes_unavailable(self) -> bool {
        matches!(self, Cause::MissingHolders | Cause::MissingEarlierHolders | Cause::Rebuilding)
    }

    /// The words between a number of partitions and the names of nodes.
    fn words(self) -> &'static str {
        match self {
            Cause::MissingHolders => "unavailable, waiting for",
            Cause::MissingEarlierHolders => "unavailable, since the last writes may be only on",
            Cause::Rebuilding => "unavailable while being rebuilt from the copies on",
            Cause::Starting => "starting a new generation on",
            Cause::CatchingUp => "catching up on",
        }
    }
}

/// Why one partition is held up, and for which nodes.
struct HoldUp {
    cause: Cause,
    nodes: Vec<NodeId>,
}

/// The partitions that are held up, grouped by cause.
pub(super) struct HeldUpPartitions {
    groups: BTreeMap<Cause, Group>,
}

#[derive(Default)]
struct Group {
    partitions: usize,
    /// Every node that one of those partitions is waiting for.
    nodes: BTreeSet<NodeId>,
}

impl HeldUpPartitions {
    /// Looks at every partition. `answering` names the nodes that are on and have reported recently.
    pub fn find(map: &ClusterMap, answering: &BTreeSet<NodeId>) -> HeldUpPartitions {
        let mut groups = BTreeMap::<Cause, Group>::new();
        for partition in &map.partitions {
            if let Some(hold_up) = hold_up(map, partition, answering) {
                let group = groups.entry(hold_up.cause).or_default();
                group.partitions += 1;
                group.nodes.extend(hold_up.nodes);
            }
        }
        HeldUpPartitions { groups }
    }

    /// How many partitions cannot be served.
    pub fn unavailable(&self) -> usize {
        self.groups.iter().filter(|(cause, _)| cause.makes_unavailable()).map(|(_, group)| group.partitions).sum()
    }

    /// One line of `waiting` for each cause.
    pub fn lines(&self, map: &ClusterMap) -> Vec<String> {
        let mut lines = Vec::new();
        for (cause, group) in &self.groups {
            let nodes: Vec<NodeId> = group.nodes.iter().copied().collect();
            lines.push(format!("{} {} {}", partition_count(group.partitions), cause.words(), map.names(&nodes)));
        }
        lines
    }
}

/// The gravest thing that holds the partition up, if anything does.
fn hold_up(map: &ClusterMap, partition: &Partition, answering: &BTreeSet<NodeId>) -> Option<HoldUp> {
    let is_absent = |id: &NodeId| !answering.contains(id);

    let absent_holders: Vec<NodeId> = partition.write.iter().copied().filter(is_absent).collect();
    if !absent_holders.is_empty() {
        return Some(HoldUp { cause: Cause::MissingHolders, nodes: absent_holders });
    }
    if !map.has_enough_holders(partition) {
        let absent_homes = partition.homes.iter().copied().filter(is_absent).collect();
        return Some(HoldUp { cause: Cause::MissingHolders, nodes: absent_homes });
    }
    if let Some(earlier) = partition.history.iter().find(|earlier| earlier.holders.iter().all(is_absent)) {
        return Some(HoldUp { cause: Cause::MissingEarlierHolders, nodes: earlier.holders.clone() });
    }
    if partition.read.is_empty() {
        return Some(HoldUp { cause: Cause::Rebuilding, nodes: partition.copies().collect() });
    }
    if !partition.started {
        return Some(HoldUp { cause: Cause::Starting, nodes: partition.write.clone() });
    }
    let behind: Vec<NodeId> = partition.catching_up().collect();
    if !behind.is_empty() {
        return Some(HoldUp { cause: Cause::CatchingUp, nodes: behind });
    }
    None
}
