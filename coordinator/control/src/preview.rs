//! Says what an order would do, for `--dry-run`.
//!
//! The order is applied to a copy of the map, and the planners that would carry it out are run on that
//! copy. See `docs/resizing.md`.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::map::Rejection;
use ebb_common::{ClusterMap, Epoch, Move, NodeId, Partition};
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_messages::v1::{Loss, NodeTransfer, Preview};

use crate::planners::balance::{self, Plan};
use crate::planners::{Loads, power};
use crate::state::State;
use crate::{Controller, operations_of};

/// The bytes that the moves would bring to one node, and take off it.
#[derive(Default)]
struct Transfer {
    bytes_in: u64,
    bytes_out: u64,
}

impl Controller {
    /// What the order would move, wake and lose.
    pub fn preview(&self, state: &State, order: &Order) -> Result<Preview, Rejection> {
        let loads = self.loads(&state.map);
        let after = self.map_after(&state.map, order)?;
        let plan = balance::plan_all_phases(&after, &loads);

        // The plan also has the moves of operations that were running before.
        let operations: BTreeSet<Epoch> = operations_of(&after, order).map(|operation| operation.id).collect();
        let moves: Vec<&Move> = plan.moves.iter().filter(|planned| operations.contains(&planned.operation)).collect();
        let urgent_moves = operations_of(&after, order).flat_map(|operation| &operation.urgent);

        // The nodes copy at the same time, so the one that receives the most sets the duration.
        let transfers = transfers(&moves, &loads);
        let most_bytes_in = transfers.values().map(|transfer| transfer.bytes_in).max().unwrap_or(0);

        Ok(Preview {
            operation: None,
            moves: moves.len() as u32,
            bytes: transfers.values().map(|transfer| transfer.bytes_in).sum(),
            urgent_bytes: urgent_moves.map(|planned| loads.of(planned.range).bytes).sum(),
            seconds: most_bytes_in as f64 / after.settings.copy_rate as f64,
            nodes: in_rank_order(&after, &transfers),
            wake: names_to_wake(&after, &plan),
            losses: losses(state, &after),
        })
    }

    /// The map once it has accepted the order, before any data has moved.
    fn map_after(&self, map: &ClusterMap, order: &Order) -> Result<ClusterMap, Rejection> {
        let mut map = map.clone();
        while let Some(change) = self.order(&map, order)? {
            map = map.apply(&change)?;
            // An accepted loss takes one change for each node. Every other order takes just one.
            if !matches!(order, Order::AcceptLoss(_)) {
                break;
            }
        }
        Ok(map)
    }
}

fn transfers(moves: &[&Move], loads: &Loads) -> BTreeMap<NodeId, Transfer> {
    let mut transfers = BTreeMap::<NodeId, Transfer>::new();
    for planned in moves {
        let bytes = loads.of(planned.range).bytes;
        transfers.entry(planned.to).or_default().bytes_in += bytes;
        transfers.entry(planned.from).or_default().bytes_out += bytes;
    }
    transfers
}

fn in_rank_order(map: &ClusterMap, transfers: &BTreeMap<NodeId, Transfer>) -> Vec<NodeTransfer> {
    let mut nodes = Vec::new();
    for node in &map.nodes {
        if let Some(&Transfer { bytes_in, bytes_out }) = transfers.get(&node.id) {
            nodes.push(NodeTransfer { name: node.name.clone(), bytes_in, bytes_out });
        }
    }
    nodes
}

fn names_to_wake(map: &ClusterMap, plan: &Plan) -> Vec<String> {
    let wanted = power::wanted(map, plan);
    let to_wake = map.nodes.iter().filter(|node| node.state.is_asleep() && wanted.contains(&node.id));
    to_wake.map(|node| node.name.clone()).collect()
}

/// The partitions that may lose writes on the way from the present state to the map `after`.
fn losses(state: &State, after: &ClusterMap) -> Vec<Loss> {
    let loss = |partition: &Partition| Loss {
        start: partition.range.start.0,
        end: partition.range.end.0,
        dirty_entries: state.dirty.entries_in(partition.range) as u64,
        copies_left: match state.map.partition(partition.range) {
            Some(before) => names_with_a_copy_left(before, after),
            None => Vec::new(),
        },
    };
    after.partitions.iter().filter(|partition| partition.loss_epoch > state.map.epoch).map(loss).collect()
}

/// The nodes that have a copy of the partition before the order, and are not given up by it.
fn names_with_a_copy_left(before: &Partition, after: &ClusterMap) -> Vec<String> {
    let left = after.nodes.iter().filter(|node| !after.is_lost(node.id) && before.has_copy_on(node.id));
    left.map(|node| node.name.clone()).collect()
}
