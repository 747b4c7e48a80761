//! Has the disks that a request will need spin up side by side. See "Slow disks" in `docs/protocol.md`.
//!
//! A plain write reaches all its holders at once. But a conditional write first reads the leader's disk, and a large
//! object writes its intent, and then chunks all over the cluster. Each step would wait for its own disks to spin up,
//! so the leader that sees the first step tells the others what is coming.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{NodeId, Partition, SpinUp, Time};

use crate::Change;
use crate::context::Context;

/// No disk spins down this soon after it was used.
pub(crate) const STAYS_UP: Duration = Duration::from_secs(5);

/// The hints that this node has sent.
#[derive(Default)]
pub(crate) struct SpinUpHints {
    /// When each peer may be sent another.
    next_hint: BTreeMap<NodeId, Time>,
    /// When every node may next be sent one.
    next_hint_to_all: Time,
}

impl SpinUpHints {
    /// Sends the hints that are due for a write which has just arrived.
    pub fn on_write(&mut self, change: &Change, partition: &Partition, cx: &mut Context) {
        if partition.leader != cx.me {
            return;
        }

        let is_part_of_an_object = change.key.is_internal() && change.value.is_some();
        if is_part_of_an_object && cx.now >= self.next_hint_to_all {
            self.next_hint_to_all = cx.now + STAYS_UP;
            for node in cx.map.nodes_on() {
                self.hint(node.id, cx);
            }
        }

        if change.is_conditional() {
            for follower in partition.followers() {
                self.hint(follower, cx);
            }
        }
    }

    fn hint(&mut self, to: NodeId, cx: &mut Context) {
        let next_hint = self.next_hint.entry(to).or_default();
        // A hint to a node that shares no partition with this one would open a connection just for that.
        if cx.now >= *next_hint && cx.leases.is_answering(to) {
            *next_hint = cx.now + STAYS_UP;
            cx.out.send(to, Body::SpinUp(SpinUp {}));
        }
    }
}
