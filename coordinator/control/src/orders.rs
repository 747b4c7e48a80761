//! Turns an operator's order, such as to add or remove a node, into changes of the map.
//!
//! `docs/resizing.md` describes each order.

use ebb_common::change::Action;
use ebb_common::map::Rejection;
use ebb_common::settings::PowerBy;
use ebb_common::{AddNode, Change, ClusterMap, Node, NodeClass, NodeId, Operation, OperationKind, Rebalance, Settings};
use ebb_messages::v1::operate_request::Operation as Order;

use crate::Controller;
use crate::planners::{Loads, balance};

impl Controller {
    /// The next change that an order needs, or `None` once the map has it all.
    ///
    /// Ordering what is under way already thus changes nothing, so a call can be repeated.
    pub fn order(&self, map: &ClusterMap, order: &Order) -> Result<Option<Change>, Rejection> {
        if let Order::Bootstrap(node) | Order::Replace(node) = order {
            self.releases.check_joining(map, node)?;
        }

        let loads = self.loads(map);
        let change = match order {
            Order::Bootstrap(node) => bootstrap(map, &loads, node)?,
            Order::Replace(node) => replace(map, node)?,
            Order::Decommission(name) => decommission(map, name)?,
            Order::Rerank(order) => Some(rerank(map, &order.node, order.rank)?),
            Order::Primaries(primaries) => Some(set_primaries(map, *primaries)),
            Order::Rebalance(_) => Some(rebalance(map)),
            // The nodes are gone already, so this is not refused for lack of room.
            Order::AcceptLoss(lost) => return accept_loss(map, &lost.names),
        };
        let Some(change) = change else { return Ok(None) };
        let next = map.apply(&change)?;

        // A new node only ever makes more room. An extra node has no quota, and leaves without an operation.
        let may_need_room = !matches!(order, Order::Bootstrap(_)) && next.operations != map.operations;
        if may_need_room {
            self.check_sizes_are_known(map)?;
            balance::check_room(&next, &loads)?;
        }
        Ok(Some(change))
    }

    fn check_sizes_are_known(&self, map: &ClusterMap) -> Result<(), Rejection> {
        match map.nodes_on().find(|node| self.observations.owes_usage(node.id)) {
            Some(node) => Err(Rejection::SizesUnknown(node.name.clone())),
            None => Ok(()),
        }
    }
}

/// The operations in the map that carry out an order.
pub fn operations_of<'a>(map: &'a ClusterMap, order: &'a Order) -> impl Iterator<Item = &'a Operation> {
    map.operations.iter().filter(move |operation| carries_out(map, operation, order))
}

fn carries_out(map: &ClusterMap, operation: &Operation, order: &Order) -> bool {
    match order {
        Order::Bootstrap(node) => operation.node == Some(node.id),
        Order::Replace(node) => operation.heir == Some(node.id),
        Order::Decommission(name) => operation.node.is_some_and(|id| map.name(id) == *name),
        Order::AcceptLoss(lost) => operation.node.is_some_and(|id| lost.names.contains(&map.name(id))),
        // Each of these leads to a rebalance, which is the only operation without a node.
        Order::Rerank(_) | Order::Primaries(_) | Order::Rebalance(_) => operation.node.is_none(),
    }
}

fn bootstrap(map: &ClusterMap, loads: &Loads, node: &Node) -> Result<Option<Change>, Rejection> {
    // An extra node is added in one step, with no operation.
    let is_added = map.operation_on(node.id, OperationKind::Bootstrap).is_some() || map.is_extra(node.id);
    if is_added {
        return Ok(None);
    }

    let add_with = |urgent| {
        let added = AddNode { node: node.clone(), urgent };
        map.change(format!("{} joins", node.name), Action::AddNode(added))
    };
    if node.class != NodeClass::Ranked {
        return Ok(Some(add_with(Vec::new())));
    }

    // The urgent moves depend on the new quotas, so they are planned on a trial map that has the node.
    let trial = map.apply(&add_with(Vec::new()))?;
    Ok(Some(add_with(balance::urgent(&trial, loads, node.id))))
}

/// Has `node` take the place of the member with the same name.
fn replace(map: &ClusterMap, node: &Node) -> Result<Option<Change>, Rejection> {
    let is_under_way = map.operations.iter().any(|operation| operation.heir == Some(node.id));
    if is_under_way || map.is_extra(node.id) {
        return Ok(None);
    }
    if map.node_named(&node.name)?.is_on() {
        return Err(Rejection::Running(node.name.clone()));
    }
    Ok(Some(map.change(format!("{} is replaced", node.name), Action::Replace(node.clone()))))
}

fn decommission(map: &ClusterMap, name: &str) -> Result<Option<Change>, Rejection> {
    let id = map.node_named(name)?.id;
    if map.is_leaving(id) {
        return Ok(None);
    }
    Ok(Some(map.change(format!("{name} leaves"), Action::Decommission(id))))
}

/// Puts a node or a machine at another rank. The others keep their order.
fn rerank(map: &ClusterMap, name: &str, rank: u32) -> Result<Change, Rejection> {
    let mut groups = map.ranks();
    let ranks_are_machines = map.settings.power_by() == PowerBy::Machine;
    let is_named = |node: &&Node| node.name == name || (ranks_are_machines && node.machine_name() == name);
    let Some(index) = groups.iter().position(|group| group.iter().any(is_named)) else {
        map.node_named(name)?;
        return Err(Rejection::Unranked(name.to_owned()));
    };

    if !(1..=groups.len()).contains(&(rank as usize)) {
        return Err(Rejection::Rank(groups.len()));
    }
    let moved = groups.remove(index);
    groups.insert(rank as usize - 1, moved);
    let ranks: Vec<NodeId> = groups.into_iter().flatten().map(|node| node.id).collect();
    Ok(map.change(format!("{name} takes rank {rank}"), Action::Rebalance(Rebalance { ranks })))
}

/// Changing the number of primaries begins a rebalance. If the number stays, only the rebalance is left.
fn set_primaries(map: &ClusterMap, primaries: u32) -> Change {
    if primaries == map.settings.primaries {
        return rebalance(map);
    }
    map.change(format!("primaries set to {primaries}"), Action::SetSettings(Settings { primaries, ..map.settings }))
}

fn rebalance(map: &ClusterMap) -> Change {
    map.change("a rebalance is asked for", Action::Rebalance(Rebalance::default()))
}

/// Gives up the first of the named nodes that has not been given up yet.
fn accept_loss(map: &ClusterMap, names: &[String]) -> Result<Option<Change>, Rejection> {
    // Every name is checked before any node is given up.
    let mut nodes = Vec::new();
    for name in names {
        nodes.push(map.node_named(name)?);
    }
    let Some(node) = nodes.into_iter().find(|node| !map.is_lost(node.id)) else { return Ok(None) };
    Ok(Some(map.change(format!("the loss of {} is accepted", node.name), Action::AcceptLoss(node.id))))
}
