//! What an operator can order, and the preview of it, which the planners themselves work out.

use std::collections::{BTreeMap, BTreeSet};

use ebb_common::change::Action;
use ebb_common::map::Rejection;
use ebb_common::{
    AddNode, Change, ClusterMap, Move, Node, NodeClass, NodeId, Operation, OperationKind, Rebalance, Settings,
};
use ebb_messages::v1::operate_request::Operation as Order;
use ebb_messages::v1::{Loss, NodeTransfer, OperationStatus, Preview};

use crate::Controller;
use crate::planners::balance::{self, Plan};
use crate::planners::{Loads, power};
use crate::state::State;

impl Controller {
    /// The next change that an order needs, or `None` once the map has it all.
    /// Ordering what is under way already thus changes nothing, so a call can be repeated.
    pub fn order(&self, map: &ClusterMap, order: &Order) -> Result<Option<Change>, Rejection> {
        if let Order::Bootstrap(node) | Order::Replace(node) = order {
            self.releases.check_joining(map, node)?;
        }
        let loads = self.loads(map);
        let change = match order {
            Order::Bootstrap(node) if map.operation_on(node.id, OperationKind::Bootstrap).is_some() => return Ok(None),
            Order::Bootstrap(node) | Order::Replace(node) if map.is_extra(node.id) => return Ok(None),
            Order::Bootstrap(node) if node.class != NodeClass::Ranked => {
                let added = AddNode { node: node.clone(), urgent: Vec::new() };
                map.change(format!("{} joins", node.name), Action::AddNode(added))
            }
            Order::Bootstrap(node) => {
                let add = |urgent| {
                    map.change(format!("{} joins", node.name), Action::AddNode(AddNode { node: node.clone(), urgent }))
                };
                add(balance::urgent(&map.apply(&add(Vec::new()))?, &loads, node.id))
            }
            Order::Replace(_) if operations_of(map, order).next().is_some() => return Ok(None),
            Order::Replace(node) if map.node_named(&node.name)?.is_on() => {
                return Err(Rejection::Running(node.name.clone()));
            }
            Order::Replace(node) => map.change(format!("{} is replaced", node.name), Action::Replace(node.clone())),
            Order::Decommission(name) if map.is_leaving(map.node_named(name)?.id) => return Ok(None),
            Order::Decommission(name) => {
                map.change(format!("{name} leaves"), Action::Decommission(map.node_named(name)?.id))
            }
            Order::Rerank(rerank) if map.is_extra(map.node_named(&rerank.node)?.id) => {
                return Err(Rejection::Unranked(rerank.node.clone()));
            }
            Order::Rerank(rerank) => {
                let id = map.node_named(&rerank.node)?.id;
                let mut ranks: Vec<NodeId> =
                    map.nodes.iter().map(|node| node.id).filter(|&other| other != id).collect();
                let index = (rerank.rank as usize).checked_sub(1).filter(|&index| index <= ranks.len());
                ranks.insert(index.ok_or(Rejection::Rank(map.nodes.len()))?, id);
                map.change(
                    format!("{} takes rank {}", rerank.node, rerank.rank),
                    Action::Rebalance(Rebalance { ranks }),
                )
            }
            Order::Primaries(primaries) if *primaries != map.settings.primaries => map.change(
                format!("primaries set to {primaries}"),
                Action::SetSettings(Settings { primaries: *primaries, ..map.settings }),
            ),
            Order::Primaries(_) | Order::Rebalance(_) => {
                map.change("a rebalance is asked for", Action::Rebalance(Rebalance::default()))
            }
            Order::AcceptLoss(lost) => {
                let nodes: Vec<&Node> = lost.names.iter().map(|name| map.node_named(name)).collect::<Result<_, _>>()?;
                let Some(node) = nodes.into_iter().find(|node| !map.is_lost(node.id)) else { return Ok(None) };
                return Ok(Some(
                    map.change(format!("the loss of {} is accepted", node.name), Action::AcceptLoss(node.id)),
                ));
            }
        };
        // A new node only ever makes more room, and an extra one has no quota.
        let next = map.apply(&change)?;
        if !matches!(order, Order::Bootstrap(_)) && next.operations != map.operations {
            if let Some(node) = map.nodes_on().find(|node| self.observations.owes_usage(node.id)) {
                return Err(Rejection::SizesUnknown(node.name.clone()));
            }
            balance::check_room(&next, &loads)?;
        }
        Ok(Some(change))
    }

    /// What the order would move, wake and lose.
    pub fn preview(&self, state: &State, order: &Order) -> Result<Preview, Rejection> {
        let (mut map, loads) = (ClusterMap::clone(&state.map), self.loads(&state.map));
        while let Some(change) = self.order(&map, order)? {
            map = map.apply(&change)?;
            if !matches!(order, Order::AcceptLoss(_)) {
                break;
            }
        }
        let ids: BTreeSet<_> = operations_of(&map, order).map(|operation| operation.id).collect();
        let plan = whole_plan(&map, &loads);
        let moves: Vec<&Move> = plan.moves.iter().filter(|planned| ids.contains(&planned.operation)).collect();
        let mut transfers = BTreeMap::<NodeId, [u64; 2]>::new();
        for planned in &moves {
            transfers.entry(planned.to).or_default()[0] += loads.of(planned.range).bytes;
            transfers.entry(planned.from).or_default()[1] += loads.of(planned.range).bytes;
        }
        let transfer = |node: &Node| {
            transfers.get(&node.id).map(|&[bytes_in, bytes_out]| NodeTransfer {
                name: node.name.clone(),
                bytes_in,
                bytes_out,
            })
        };
        let (wanted, urgent) =
            (power::wanted(&map, &plan), operations_of(&map, order).flat_map(|operation| &operation.urgent));
        let loss_epoch = map.partitions.iter().filter(|partition| partition.loss_epoch > state.map.epoch);
        let loss = |partition: &ebb_common::Partition| Loss {
            start: partition.range.start.0,
            end: partition.range.end.0,
            dirty_entries: state.dirty.entries_in(partition.range) as u64,
            copies_left: map
                .nodes
                .iter()
                .filter(|node| {
                    !map.is_lost(node.id)
                        && state.map.partition(partition.range).is_some_and(|old| old.has_copy_on(node.id))
                })
                .map(|node| node.name.clone())
                .collect(),
        };
        Ok(Preview {
            operation: None,
            moves: moves.len() as u32,
            bytes: transfers.values().map(|[bytes_in, _]| bytes_in).sum(),
            urgent_bytes: urgent.map(|planned| loads.of(planned.range).bytes).sum(),
            seconds: transfers.values().map(|[bytes_in, _]| *bytes_in).max().unwrap_or(0) as f64
                / map.settings.copy_rate as f64,
            nodes: map.nodes.iter().filter_map(transfer).collect(),
            wake: map
                .nodes
                .iter()
                .filter(|node| node.state.is_asleep() && wanted.contains(&node.id))
                .map(|node| node.name.clone())
                .collect(),
            losses: loss_epoch.map(loss).collect(),
        })
    }
}

/// The operations in the map that carry out an order.
pub fn operations_of<'a>(map: &'a ClusterMap, order: &'a Order) -> impl Iterator<Item = &'a Operation> {
    map.operations.iter().filter(move |operation| {
        let name = operation.node.map(|id| map.name(id));
        match order {
            Order::Bootstrap(node) => operation.node == Some(node.id),
            Order::Replace(node) => operation.heir == Some(node.id),
            Order::Decommission(leaving) => name.as_ref() == Some(leaving),
            Order::AcceptLoss(lost) => name.is_some_and(|name| lost.names.contains(&name)),
            Order::Rerank(_) | Order::Primaries(_) | Order::Rebalance(_) => name.is_none(),
        }
    })
}

/// The plan, with each bootstrap's second phase planned as if its first were done.
pub(crate) fn whole_plan(map: &ClusterMap, loads: &Loads) -> Plan {
    let mut plan = balance::plan(map, loads);
    if map.operations.iter().any(|operation| !operation.urgent.is_empty()) {
        let mut later = map.clone();
        later.operations.iter_mut().for_each(|operation| operation.urgent.clear());
        for partition in &mut later.partitions {
            if let Some(&planned) = plan.moves.iter().find(|planned| planned.range == partition.range) {
                partition.homes.push(planned.to);
                partition.moving = Some(planned);
            }
        }
        plan.moves.extend(balance::plan(&later, loads).moves);
    }
    plan
}

pub(crate) fn operation_status(map: &ClusterMap, loads: &Loads, plan: &Plan, operation: &Operation) -> OperationStatus {
    let in_flight = map.moves().filter(|moving| moving.operation == operation.id);
    let left: Vec<Move> = in_flight.chain(plan.moves_of(operation.id).copied()).collect();
    let absent: Vec<NodeId> = left.iter().map(|planned| planned.to).filter(|&id| !map.is_on(id)).collect();
    let held = map.partitions.iter().filter(|it| operation.node.is_some_and(|node| it.has_copy_on(node)));
    let waiting = match operation.kind {
        _ if !absent.is_empty() => format!("{} to come on", map.names(&absent)),
        OperationKind::Decommission | OperationKind::Repair if left.is_empty() => {
            let behind =
                held.flat_map(|it| it.homes.iter().copied().filter(|id| !it.read.contains(id) || map.is_down(*id)));
            let behind: Vec<NodeId> = behind.collect();
            if behind.is_empty() { String::new() } else { format!("{} to be current, or replaced", map.names(&behind)) }
        }
        _ => String::new(),
    };
    let phase = match operation.kind {
        OperationKind::Bootstrap if operation.urgent.is_empty() => "background",
        OperationKind::Bootstrap => "urgent",
        _ => "moving",
    };
    OperationStatus {
        id: operation.id.0,
        kind: operation.kind.word().to_owned(),
        node: operation.node.map(|id| map.name(id)),
        phase: phase.to_owned(),
        moves_done: operation.moves_done,
        moves_left: left.len() as u32,
        bytes_left: left.iter().map(|planned| loads.of(planned.range).bytes).sum(),
        waiting,
    }
}
