//! The invariants of a formed map.

use std::collections::HashSet;
use std::hash::Hash;

use rustc_hash::FxHashMap;

use crate::limits::MAX_NAME_BYTES;
use crate::{ClusterMap, Node, NodeClass, NodeId, Partition, Schedule, Token};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Violation {
    #[error("the map is invalid: {0}")]
    Map(&'static str),
    #[error(
        "{0:?} is not a name for a node or zone: use 1 to {MAX_NAME_BYTES} of A-Z, a-z, 0-9, '.', '-' and '_', starting with a letter or digit"
    )]
    Name(String),
    #[error("the map is invalid at partition {0}: {1}")]
    Partition(Token, &'static str),
}

fn distinct<T: Eq + Hash>(mut items: impl Iterator<Item = T>) -> bool {
    let mut seen = HashSet::new();
    items.all(|item| seen.insert(item))
}

fn first_broken<const N: usize>(rules: [(bool, &'static str); N]) -> Result<(), &'static str> {
    rules.into_iter().find(|(holds, _)| !holds).map_or(Ok(()), |(_, fault)| Err(fault))
}

/// Node names are passed to power hooks, so none may read as an option, a path or shell syntax.
pub fn is_name(name: &str) -> bool {
    name.len() <= MAX_NAME_BYTES
        && name.starts_with(|first: char| first.is_ascii_alphanumeric())
        && name.bytes().all(|byte| byte.is_ascii_alphanumeric() || b".-_".contains(&byte))
}

impl ClusterMap {
    /// Run on every map that a change makes, and on every one that arrives from outside.
    pub fn check(&self) -> Result<(), Violation> {
        let zones = self.members().map(|node| &node.zone).filter(|zone| !zone.is_empty());
        if let Some(name) = self.members().map(|node| &node.name).chain(zones).find(|name| !is_name(name)) {
            return Err(Violation::Name(name.clone()));
        }
        let is_ranked = |node: &Node| node.class == NodeClass::Ranked;
        let mut next_start = Some(0);
        let gapless = self.partitions.iter().all(|partition| {
            let fits = next_start == Some(partition.range.start.0)
                && partition.range.start <= partition.range.end
                && partition.range.start == Token::first_of_cell(partition.range.start.cell());
            next_start = partition.range.end.0.checked_add(1);
            fits
        });
        first_broken([
            (gapless && next_start.is_none(), "the partitions do not cover the hash space"),
            (distinct(self.members().map(|node| node.id)), "a node is listed twice"),
            (distinct(self.members().map(|node| &node.name)), "two nodes have one name"),
            (
                self.nodes.iter().all(is_ranked) && !self.extra_nodes.iter().any(is_ranked),
                "a node is in the wrong list",
            ),
            (self.schedule().is_none_or(Schedule::is_sound), "the schedule's shifts are not in the order of a week"),
            (
                self.operations.iter().flat_map(|it| it.node).all(|id| self.node(id).is_some()),
                "an operation is on an unknown node",
            ),
            (self.settings.check(self.shape()).is_ok(), "a setting is out of bounds"),
            ((self.power_floor()..=self.shape().nodes).contains(&self.power_level), "the power level is out of bounds"),
        ])
        .map_err(Violation::Map)?;

        let known = self.members().map(|node| (node.id, node.class)).collect();
        self.partitions.iter().try_for_each(|partition| {
            self.check_partition(partition, &known).map_err(|fault| Violation::Partition(partition.range.start, fault))
        })
    }

    fn check_partition(&self, partition: &Partition, known: &FxHashMap<NodeId, NodeClass>) -> Result<(), &'static str> {
        let Partition { homes, write, read, parked, history, leader, generation, moving, .. } = partition;
        let is_a = |class, id| known.get(&id) == Some(&class);
        let holds_as_home = |id: &NodeId| homes.contains(id) && write.contains(id);
        let no_repeats = |ids: &[NodeId]| ids.iter().enumerate().all(|(index, id)| !ids[..index].contains(id));
        first_broken([
            (partition.copies().all(|id| is_a(NodeClass::Ranked, id)), "a copy is on an unknown node"),
            (partition.fast.is_none_or(|id| is_a(NodeClass::Fast, id)), "its fast node is not one"),
            (
                partition.loans.iter().all(|it| is_a(NodeClass::Extension, it.borrower)),
                "a borrower is no extension node",
            ),
            (partition.extra_readers.iter().all(|&id| partition.has_records_on(id)), "an extra reader has no role"),
            (
                moving.iter().all(|it| {
                    it.range == partition.range
                        && it.from != it.to
                        && homes.contains(&it.from)
                        && homes.contains(&it.to)
                }),
                "a move is not between homes",
            ),
            (
                homes.len() == self.replicas as usize + moving.iter().count() && no_repeats(homes),
                "the homes are not r different nodes",
            ),
            (write.len() <= homes.len() && no_repeats(write), "there are too many write tokens"),
            (holds_as_home(leader), "the leader is not a home with a write token"),
            (read.iter().all(holds_as_home), "a reader is not a home with a write token"),
            (read.is_empty() || read.contains(leader), "the leader is behind another holder"),
            (parked.iter().all(|id| !homes.contains(id) && !write.contains(id)), "a parked copy has another role"),
            (partition.earlier_holders().all(|id| partition.has_copy_on(id)), "an unfenced holder has no copy"),
            (!partition.started || history.is_empty(), "a started generation has a history"),
            (history.iter().all(|earlier| earlier.number < *generation), "the history is not earlier"),
            (*generation <= self.epoch, "the generation is in the future"),
        ])
    }
}
