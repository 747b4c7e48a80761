//! Admits a listing of this node's whole share, at a cost that does not grow with the number of partitions.
//! It implements "A listing" in `docs/protocol.md`.
//!
//! A node's *share* is the partitions whose [lister](ebb_common::Partition::lister) it is. A listing needs of each what
//! a scan needs. Most are *idle* at any moment: a scan of one would be answered at once. A replica stops being idle
//! only when something happens to it, or when a lease runs out. So the node keeps track of the replicas that are not
//! idle, and a listing checks each lease once and scans only those.

use std::collections::{BTreeMap, BTreeSet};
use std::mem::take;

use ebb_common::{ClusterMap, Epoch, NodeId, Token};
use tracing::debug;

use crate::agenda::Agenda;
use crate::context::{Caller, Context, Outputs};
use crate::invariants::debug_assert_invariant;
use crate::replica::{Replica, Replicas};
use crate::{Answer, Refusal, ReplyId, Request};

/// This node's share in one map. Each partition is named by its first token.
struct Share {
    epoch: Epoch,
    partitions: Vec<Token>,
    /// The holders of all those partitions, from each of which a listing needs a lease.
    holders: BTreeSet<NodeId>,
    /// The partitions whose replicas were not idle when they were last looked at.
    busy: BTreeSet<Token>,
}

impl Share {
    fn in_map(map: &ClusterMap, me: NodeId) -> Share {
        let mut partitions = Vec::new();
        let mut holders = BTreeSet::new();
        for partition in map.partitions.iter().filter(|partition| partition.lister() == me) {
            partitions.push(partition.range.start);
            holders.extend(&partition.write);
        }
        Share { epoch: map.epoch, busy: partitions.iter().copied().collect(), partitions, holders }
    }

    /// Leaves in `busy` exactly the partitions that are not idle at this moment.
    fn refresh(&mut self, replicas: &Replicas, cx: &Context) {
        if self.holders.iter().any(|&holder| cx.lacks_lease_from(holder)) {
            self.busy.extend(&self.partitions);
        }

        let is_idle = |start: &Token| replicas.get(start).is_some_and(|replica| replica.is_idle(cx));
        self.busy.retain(|start| !is_idle(start));
        debug_assert_invariant!(
            FreshReads,
            self.partitions.iter().all(|start| self.busy.contains(start) || is_idle(start)),
            "a listing passes over a partition that is not idle"
        );
    }
}

/// A listing that has been split into scans of the busy partitions.
struct Scans {
    caller: Caller,
    /// How many of the scans have not been answered.
    unanswered: usize,
    /// What the listing is to be answered with, unless a scan is refused.
    answer: Answer,
}

/// The listings of this node's share that have not been answered.
#[derive(Default)]
pub(crate) struct ShareListings {
    /// It is worked out at the first listing in each map.
    share: Option<Share>,
    /// The listings that have arrived since the last flush, each with the epoch that it names.
    arrived: Vec<(Caller, Epoch)>,
    /// The listings that wait for their scans. Each scan carries the id of its listing.
    waiting: BTreeMap<ReplyId, Scans>,
}

impl ShareListings {
    /// Takes in a listing of the share that this node has in the map of `epoch`.
    pub fn add(&mut self, caller: Caller, epoch: Epoch) {
        self.arrived.push((caller, epoch));
    }

    /// Must be called for each replica that has been advanced.
    pub fn note_advanced(&mut self, replica: &Replica, cx: &Context) {
        let Some(share) = &mut self.share else { return };
        if share.epoch != cx.map.epoch || replica.partition.lister() != cx.me {
            return;
        }

        let start = replica.partition.range.start;
        if replica.is_idle(cx) {
            share.busy.remove(&start);
        } else {
            share.busy.insert(start);
        }
    }

    /// Admits the listings that have arrived, and touches the replicas that they must scan. Every replica that was
    /// touched before must have been advanced.
    pub fn admit(&mut self, replicas: &mut Replicas, agenda: &mut Agenda, cx: &mut Context) {
        for (caller, epoch) in take(&mut self.arrived) {
            if epoch != cx.map.epoch {
                cx.out.answer(caller, Answer::Refused(Refusal::NotReader));
                continue;
            }

            self.share.take_if(|share| share.epoch != epoch);
            let share = self.share.get_or_insert_with(|| Share::in_map(cx.map, cx.me));
            share.refresh(replicas, cx);
            debug!(request = %caller.request, busy = share.busy.len(), "listing admitted");

            let mut scans = Scans { caller, unanswered: 0, answer: Answer::Readable(epoch) };
            for &start in &share.busy {
                let Some(replica) = replicas.get_mut(&start) else {
                    scans.answer = Answer::Refused(Refusal::NotReader);
                    break;
                };
                replica.requests.add(caller, Request::Scan(replica.partition.range), cx.now);
                agenda.touch(start);
                scans.unanswered += 1;
            }

            if scans.unanswered == 0 {
                cx.out.answer(caller, scans.answer);
            } else {
                self.waiting.insert(caller.reply, scans);
            }
        }
    }

    /// Takes the answers to scans out of `out`, and answers each listing that has all of its own.
    pub fn gather_answers(&mut self, out: &mut Outputs) {
        if self.waiting.is_empty() {
            return;
        }

        for (reply, answer) in take(&mut out.answers) {
            let Some(scans) = self.waiting.get_mut(&reply) else {
                out.answers.push((reply, answer));
                continue;
            };

            scans.unanswered -= 1;
            if !matches!(answer, Answer::Readable(_)) {
                scans.answer = answer;
            }
            if scans.unanswered == 0 {
                out.answer(scans.caller, scans.answer);
                self.waiting.remove(&reply);
            }
        }
    }
}
