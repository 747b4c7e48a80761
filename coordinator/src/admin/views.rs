//! Puts the replicated state in the form that operators see, with nodes by name.

use std::collections::HashMap;

use ebb_common::{ClusterMap, Loan, MembershipTable, Node, NodeId, Partition, Token};
use ebb_control::planners::Loads;
use ebb_control::state::State;
use ebb_proto::v1::{Dirty, DirtyEntry, EpochStatus, LoanStatus, PartitionStatus, PowerPlan};
use rustc_hash::FxHashSet;

/// The names of a map's members.
struct NodeNames<'a>(HashMap<NodeId, &'a str>);

impl NodeNames<'_> {
    /// The node's name, which is empty if it is not a member.
    fn of(&self, id: NodeId) -> String {
        self.0.get(&id).copied().unwrap_or_default().to_owned()
    }

    fn of_all(&self, ids: &[NodeId]) -> Vec<String> {
        ids.iter().map(|&id| self.of(id)).collect()
    }
}

/// Every partition, or only the one that has the token `containing`.
pub(super) fn partitions(map: &ClusterMap, loads: &Loads, containing: Option<Token>) -> Vec<PartitionStatus> {
    let names = NodeNames(map.members().map(|node| (node.id, node.name.as_str())).collect());
    map.partitions
        .iter()
        .filter(|partition| containing.is_none_or(|token| partition.range.contains(token)))
        .map(|partition| partition_status(partition, loads, &names))
        .collect()
}

fn partition_status(partition: &Partition, loads: &Loads, names: &NodeNames) -> PartitionStatus {
    PartitionStatus {
        start: partition.range.start.0,
        end: partition.range.end.0,
        bytes: loads.of(partition.range).bytes,
        generation: partition.generation.0,
        leader: names.of(partition.leader),
        homes: partition.established_homes().map(|id| names.of(id)).collect(),
        moving_to: partition.moving.map(|moving| names.of(moving.to)),
        read: names.of_all(&partition.read),
        write: names.of_all(&partition.write),
        parked: names.of_all(&partition.parked),
        fast: partition.fast.map(|id| names.of(id)),
        loans: partition.loans.iter().map(|loan| loan_status(loan, names)).collect(),
    }
}

fn loan_status(loan: &Loan, names: &NodeNames) -> LoanStatus {
    LoanStatus { borrower: names.of(loan.borrower), lender: names.of(loan.lender), stage: loan.stage.word().to_owned() }
}

/// Which nodes were on, asleep and down in one epoch.
pub(super) fn epoch(table: &MembershipTable) -> EpochStatus {
    let names_in_state = |word| {
        let in_state = table.members.iter().filter(|member| member.state.word() == word);
        in_state.map(|member| member.name.clone()).collect()
    };
    EpochStatus {
        epoch: table.epoch.0,
        reason: table.reason.clone(),
        on: names_in_state("on"),
        asleep: names_in_state("asleep"),
        down: names_in_state("down"),
    }
}

/// The size of the dirty table, and up to `limit` of its oldest entries.
pub(super) fn dirty(state: &State, limit: usize) -> Dirty {
    let entries = state.dirty.oldest(limit).into_iter().map(|(version, range, key)| DirtyEntry {
        epoch: version.generation.0,
        partition: range.start.0,
        bucket: key.map(|key| key.bucket().into_owned()),
        key: key.map(|key| key.name().into_owned()),
    });
    Dirty { total: state.dirty.entries() as u64, entries: entries.collect() }
}

/// What going to this power level would do: who sleeps, who wakes, and how much those that wake have missed.
pub(super) fn power_plan(state: &State, level: u32) -> PowerPlan {
    let map = &state.map;
    let wanted: Vec<NodeId> = map.nodes_for_level(level).map(|node| node.id).collect();
    let sleeping = map.nodes_on().filter(|node| !wanted.contains(&node.id));
    let waking: Vec<&Node> = map.nodes_for_level(level).filter(|node| !node.is_on()).collect();

    let waking_ids: FxHashSet<NodeId> = waking.iter().map(|node| node.id).collect();
    let mut dirty_entries = 0;
    for partition in map.partitions.iter() {
        if partition.homes.iter().any(|home| waking_ids.contains(home)) {
            dirty_entries += state.dirty.entries_in(partition.range) as u64;
        }
    }

    PowerPlan {
        level,
        sleep: sleeping.map(|node| node.name.clone()).collect(),
        wake: waking.iter().map(|node| node.name.clone()).collect(),
        dirty_entries,
    }
}
