//! Hands a node's partitions over to other nodes before it stops, so that no request fails and nobody has to wait for
//! a lease to run out. See "Starting and stopping" in `docs/servers.md`.
//!
//! The node keeps serving until the others can do without it, for which the coordinators may wake some. It then takes
//! no new writes, finishes those in hand, and reports that it is ready. The coordinators mark it down.

use ebb_common::{ClusterMap, HandOver, NodeId, Partition};

use crate::replica::{Replica, Replicas};

/// What the state machine does about stopping. It is worked out again from each new map.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum HandOverPhase {
    /// The node has not been asked to stop.
    Staying,
    /// The node is to stop, but serves as usual because the cluster cannot do without it yet.
    Needed,
    /// The cluster can do without the node. It refuses new writes and finishes those in hand.
    Draining,
}

impl HandOverPhase {
    /// The phase of a node that has been asked to stop.
    pub fn when_stopping(map: &ClusterMap, me: NodeId) -> HandOverPhase {
        if map.can_do_without(me) { HandOverPhase::Draining } else { HandOverPhase::Needed }
    }

    /// What the node's heartbeat says about the hand-over.
    pub fn report(self, replicas: &Replicas) -> Option<HandOver> {
        match self {
            HandOverPhase::Staying => None,
            HandOverPhase::Draining if replicas.values().all(is_drained) => Some(HandOver::Ready),
            HandOverPhase::Needed | HandOverPhase::Draining => Some(HandOver::Wanted),
        }
    }
}

/// Whether stopping now would neither leave a client's write unknown nor lose dirty keys.
fn is_drained(replica: &Replica) -> bool {
    !replica.requests.has_writes_in_flight() && !replica.has_dirty_writes_to_ship()
}

/// How far a hand-over has come. The server looks at this to decide when to exit.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum HandOverStatus {
    /// The cluster still relies on the node, and waiting can change that.
    UnderWay,
    /// Nobody relies on the node, so it can stop without harm.
    Done,
    /// The nodes that could take over are down, so there is no point in waiting.
    Impossible,
}

impl HandOverStatus {
    /// How far the hand-over of the node `me` has come, according to this map.
    pub fn of(map: &ClusterMap, me: NodeId) -> HandOverStatus {
        if !map.is_on(me) && !map.awaited().contains(&me) {
            return HandOverStatus::Done;
        }

        // An extra reader never counts as a copy, so nobody has to take its place.
        if map.is_extra(me) {
            return HandOverStatus::UnderWay;
        }

        if !map.could_write_without(me) {
            return HandOverStatus::Impossible;
        }

        // A node that is asleep can take over too, since the coordinators can wake it.
        let can_take_over = |id: NodeId| id != me && !map.is_down(id);
        let would_have_no_leader = |partition: &Partition| {
            partition.write.contains(&me) && !partition.homes.iter().any(|&home| can_take_over(home))
        };
        if map.partitions.iter().any(would_have_no_leader) {
            HandOverStatus::Impossible
        } else {
            HandOverStatus::UnderWay
        }
    }
}
