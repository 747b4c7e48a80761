//! The invariants of a formed map.
//!
//! A broken one is an error and not an assertion, since maps and changes arrive from the network and from disks.

use std::collections::HashSet;
use std::hash::Hash;

use rustc_hash::FxHashMap;

use crate::limits::MAX_NAME_BYTES;
use crate::{ClusterMap, Node, NodeClass, NodeId, Partition, Schedule, Token, TokenRange};

/// The first invariant that a map was found to break.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("the map is invalid: {0}")]
    Map(Fault),
    #[error(
        "{0:?} is not a name for a node or zone: use 1 to {MAX_NAME_BYTES} of A-Z, a-z, 0-9, '.', '-' and '_', starting with a letter or digit"
    )]
    Name(String),
    /// The token is the first of the partition that is at fault.
    #[error("the map is invalid at partition {0}: {1}")]
    Partition(Token, Fault),
}

/// Says for a message what is wrong. No caller tells one fault from another.
type Fault = &'static str;

/// The class of each member.
type Classes = FxHashMap<NodeId, NodeClass>;

fn ensure(holds: bool, otherwise: Fault) -> Result<(), Fault> {
    if holds { Ok(()) } else { Err(otherwise) }
}

fn all_distinct<T: Eq + Hash>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    items.all(|item| seen.insert(item))
}

/// Does the job of [`all_distinct`] for the short lists of a partition, without allocating.
fn has_no_repeats(ids: &[NodeId]) -> bool {
    ids.iter().enumerate().all(|(index, id)| !ids[..index].contains(id))
}

/// Whether the text may name a node or a zone. Node names are passed to power hooks, so none may read as an option, a
/// path or shell syntax.
pub fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

impl ClusterMap {
    /// Checks all the invariants. It is run on every map that a change makes, and on every one that arrives from
    /// outside.
    pub fn check(&self) -> Result<(), Violation> {
        self.check_names()?;
        self.check_cluster().map_err(Violation::Map)?;

        let classes: Classes = self.members().map(|node| (node.id, node.class)).collect();
        for partition in &self.partitions {
            let violation = |fault| Violation::Partition(partition.range.start, fault);
            partition.check_classes(&classes).map_err(violation)?;
            self.check_homes(partition).map_err(violation)?;
            partition.check_holders().map_err(violation)?;
            self.check_generations(partition).map_err(violation)?;
        }
        Ok(())
    }

    fn check_names(&self) -> Result<(), Violation> {
        let node_names = self.members().map(|node| &node.name);
        let zones = self.members().map(|node| &node.zone).filter(|zone| !zone.is_empty());
        let machines = self.members().filter_map(|node| node.machine.as_ref());
        match node_names.chain(zones).chain(machines).find(|name| !is_name(name)) {
            Some(name) => Err(Violation::Name(name.clone())),
            None => Ok(()),
        }
    }

    /// Checks all that is not about a single partition.
    fn check_cluster(&self) -> Result<(), Fault> {
        ensure(self.partitions_cover_the_space(), "the partitions do not cover the hash space")?;

        ensure(all_distinct(self.members().map(|node| node.id)), "a node is listed twice")?;
        ensure(all_distinct(self.members().map(|node| &node.name)), "two nodes have one name")?;

        let is_ranked = |node: &Node| node.class == NodeClass::Ranked;
        let lists_match_classes = self.nodes.iter().all(is_ranked) && !self.extra_nodes.iter().any(is_ranked);
        ensure(lists_match_classes, "a node is in the wrong list")?;

        let is_alone = |node: &Node| node.machine.is_none() && self.nodes_of_machine(&node.name).count() == 1;
        ensure(self.extra_nodes.iter().all(is_alone), "a fast or an extension node must be a machine by itself")?;

        ensure(self.schedule().is_none_or(Schedule::is_sound), "the schedule's shifts are not in the order of a week")?;

        let mut nodes_of_operations = self.operations.iter().filter_map(|operation| operation.node);
        ensure(nodes_of_operations.all(|id| self.node(id).is_some()), "an operation is on an unknown node")?;

        ensure(self.settings.check(self.shape()).is_ok(), "a setting is out of bounds")?;

        let levels = self.power_floor()..=self.shape().nodes;
        ensure(levels.contains(&self.power_level), "the power level is out of bounds")
    }

    /// Whether the partitions follow each other from the lowest token to the highest, and meet at the edges of cells.
    fn partitions_cover_the_space(&self) -> bool {
        // This becomes `None` after a partition that ends at the highest token.
        let mut next_start = Some(Token(0));
        for partition in &self.partitions {
            let TokenRange { start, end } = partition.range;
            let starts_a_cell = start == Token::first_of_cell(start.cell());
            if next_start != Some(start) || end < start || !starts_a_cell {
                return false;
            }
            next_start = end.0.checked_add(1).map(Token);
        }
        next_start.is_none()
    }

    /// A partition has r homes, and one more during a move.
    fn check_homes(&self, partition: &Partition) -> Result<(), Fault> {
        let homes = &partition.homes;
        if let Some(moving) = partition.moving {
            let joins_two_homes =
                moving.from != moving.to && homes.contains(&moving.from) && homes.contains(&moving.to);
            ensure(moving.range == partition.range && joins_two_homes, "a move is not between homes")?;
        }

        let expected = self.replicas as usize + usize::from(partition.moving.is_some());
        ensure(homes.len() == expected && has_no_repeats(homes), "the homes are not r different nodes")
    }

    /// The history lists what is left to fence, and only that.
    fn check_generations(&self, partition: &Partition) -> Result<(), Fault> {
        let Partition { generation, started, history, .. } = partition;
        ensure(partition.earlier_holders().all(|id| partition.has_copy_on(id)), "an unfenced holder has no copy")?;
        ensure(!started || history.is_empty(), "a started generation has a history")?;
        ensure(history.iter().all(|earlier| earlier.number < *generation), "the history is not earlier")?;
        ensure(*generation <= self.epoch, "the generation is in the future")
    }
}

impl Partition {
    /// Every node that the partition names is a member, of the class that its role needs.
    fn check_classes(&self, classes: &Classes) -> Result<(), Fault> {
        let is_of_class = |id, class| classes.get(&id) == Some(&class);
        ensure(self.copies().all(|id| is_of_class(id, NodeClass::Ranked)), "a copy is on an unknown node")?;
        ensure(self.fast.is_none_or(|id| is_of_class(id, NodeClass::Fast)), "its fast node is not one")?;

        let mut borrowers = self.loans.iter().map(|loan| loan.borrower);
        ensure(borrowers.all(|id| is_of_class(id, NodeClass::Extension)), "a borrower is no extension node")?;

        ensure(self.extra_readers.iter().all(|&id| self.has_records_on(id)), "an extra reader has no role")
    }

    /// Only a home that is a holder leads or reads, and the leader is current if any holder is.
    fn check_holders(&self) -> Result<(), Fault> {
        let Partition { homes, write: holders, read: readers, parked, leader, .. } = self;
        ensure(holders.len() <= homes.len() && has_no_repeats(holders), "there are too many holders")?;

        let is_home_and_holder = |id: &NodeId| homes.contains(id) && holders.contains(id);
        ensure(is_home_and_holder(leader), "the leader is not both a home and a holder")?;
        ensure(readers.iter().all(is_home_and_holder), "a reader is not both a home and a holder")?;
        ensure(readers.is_empty() || readers.contains(leader), "the leader is behind another holder")?;

        let has_another_role = |id: &NodeId| homes.contains(id) || holders.contains(id);
        ensure(!parked.iter().any(has_another_role), "a parked copy has another role")
    }
}
