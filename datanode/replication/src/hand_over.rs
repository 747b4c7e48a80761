//! Gives up a node's tokens before it stops, so that no request fails and no lease is waited out.
//!
//! The node serves on until others can do without it, for which the coordinators may wake some. It
//! then takes no new write, finishes those in hand, and says so. The coordinators mark it down.

use ebb_common::{ClusterMap, HandOver, NodeId, Partition};

use crate::replica::Replicas;

#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Stage {
    Staying,
    Needed,
    Draining,
}

impl Stage {
    /// For a node that is to stop.
    pub fn of(map: &ClusterMap, me: NodeId) -> Stage {
        if map.can_do_without(me) { Stage::Draining } else { Stage::Needed }
    }

    pub fn report(self, replicas: &Replicas) -> Option<HandOver> {
        let is_drained =
            || !replicas.values().any(|it| it.requests.has_writes_in_flight() || it.has_dirty_writes_to_ship());
        match self {
            Stage::Staying => None,
            Stage::Draining if is_drained() => Some(HandOver::Ready),
            Stage::Needed | Stage::Draining => Some(HandOver::Wanted),
        }
    }
}

/// How far a hand-over has come.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Parting {
    UnderWay,
    /// Nobody relies on the node.
    Done,
    /// The nodes that could take over are down.
    Impossible,
}

impl Parting {
    pub fn of(map: &ClusterMap, me: NodeId) -> Parting {
        let is_able = |&id: &NodeId| id != me && !map.is_down(id);
        let has_no_heir = |it: &Partition| it.write.contains(&me) && !it.homes.iter().any(is_able);
        let able = map.nodes.iter().filter(|node| is_able(&node.id)).count();
        if !map.is_on(me) && !map.awaited().contains(&me) {
            Parting::Done
        } else if map.is_extra(me) {
            Parting::UnderWay
        } else if able < map.settings.min_copies as usize || map.partitions.iter().any(has_no_heir) {
            Parting::Impossible
        } else {
            Parting::UnderWay
        }
    }
}
