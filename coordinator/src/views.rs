//! The state as operators see it, with nodes by name.

use std::collections::HashMap;

use ebb_common::{ClusterMap, Loan, MembershipTable, Node, NodeId, Partition, Token};
use ebb_proto::v1::{Dirty, DirtyEntry, EpochStatus, LoanStatus, PartitionStatus, PowerPlan};
use rustc_hash::FxHashSet;

use ebb_control::planners::Loads;
use ebb_control::state::State;

pub(crate) fn partitions(map: &ClusterMap, loads: &Loads, holding: Option<Token>) -> Vec<PartitionStatus> {
    let by_id: HashMap<NodeId, &str> = map.members().map(|node| (node.id, node.name.as_str())).collect();
    let name = |id: &NodeId| by_id.get(id).copied().unwrap_or_default().to_owned();
    let names = |ids: &[NodeId]| ids.iter().map(name).collect();
    let loan = |it: &Loan| LoanStatus {
        borrower: name(&it.borrower),
        lender: name(&it.lender),
        stage: it.stage.word().to_owned(),
    };
    let view = |partition: &Partition| PartitionStatus {
        start: partition.range.start.0,
        end: partition.range.end.0,
        bytes: loads.of(partition.range).bytes,
        generation: partition.generation.0,
        leader: name(&partition.leader),
        homes: partition.established_homes().map(|id| name(&id)).collect(),
        moving_to: partition.moving.map(|moving| name(&moving.to)),
        read: names(&partition.read),
        write: names(&partition.write),
        parked: names(&partition.parked),
        fast: partition.fast.as_ref().map(name),
        loans: partition.loans.iter().map(loan).collect(),
    };
    map.partitions
        .iter()
        .filter(|partition| holding.is_none_or(|token| partition.range.contains(token)))
        .map(view)
        .collect()
}

pub(crate) fn epoch(table: &MembershipTable) -> EpochStatus {
    let names = |word| table.members.iter().filter(|it| it.state.word() == word).map(|it| it.name.clone()).collect();
    EpochStatus {
        epoch: table.epoch.0,
        reason: table.reason.clone(),
        on: names("on"),
        asleep: names("asleep"),
        down: names("down"),
    }
}

pub(crate) fn dirty(state: &State, limit: usize) -> Dirty {
    let entries = state.dirty.oldest(limit).into_iter().map(|(version, range, key)| DirtyEntry {
        epoch: version.generation.0,
        partition: range.start.0,
        bucket: key.map(|key| key.bucket().into_owned()),
        key: key.map(|key| key.name().into_owned()),
    });
    Dirty { total: state.dirty.entries() as u64, entries: entries.collect() }
}

pub(crate) fn power_plan(state: &State, level: u32) -> PowerPlan {
    let map = &state.map;
    let kept: Vec<NodeId> = map.nodes_for_level(level).map(|node| node.id).collect();
    let waking: Vec<&Node> = map.nodes_for_level(level).filter(|node| !node.is_on()).collect();
    let ids: FxHashSet<NodeId> = waking.iter().map(|node| node.id).collect();
    let missed = map.partitions.iter().filter(|partition| partition.homes.iter().any(|id| ids.contains(id)));
    PowerPlan {
        level,
        sleep: map.nodes_on().filter(|node| !kept.contains(&node.id)).map(|node| node.name.clone()).collect(),
        dirty_entries: missed.map(|partition| state.dirty.entries_in(partition.range) as u64).sum(),
        wake: waking.iter().map(|node| node.name.clone()).collect(),
    }
}
