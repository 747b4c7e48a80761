//! What the parts of the state machine share during a step: a view of the node, and a place to put their effects.

use std::hash::{DefaultHasher, Hash, Hasher};
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{ClusterMap, NodeId, Partition, Replication, RequestId, Time};
use tracing::debug;

use crate::disk_batches::STALL;
use crate::hand_over::HandOverPhase;
use crate::leases::Leases;
use crate::restart::Restart;
use crate::{Answer, Call, DiskBatch, Operation, Query, ReplyId};

/// What every part of the state machine may see and do during one step.
pub(crate) struct Context<'a> {
    pub now: Time,
    pub me: NodeId,
    /// The map that the node acts on. It is on disk already.
    pub map: &'a ClusterMap,
    pub restart: &'a Restart,
    pub leases: &'a Leases,
    pub hand_over: HandOverPhase,
    /// How long the oldest batch that the disk has not finished has waited.
    pub disk_lag: Duration,
    pub out: &'a mut Outputs,
}

impl Context<'_> {
    /// Whether `id` is another node, from which this one holds no lease at the moment.
    pub fn lacks_lease_from(&self, id: NodeId) -> bool {
        id != self.me && !self.leases.holds_one_from(id, self.now)
    }

    /// Whether `id`, which may be this node, is alive and its disk is stalled.
    pub fn has_stalled_disk(&self, id: NodeId) -> bool {
        if id == self.me { self.disk_lag >= STALL } else { self.leases.has_stalled_disk(id) }
    }
}

/// The two names of a client's request.
#[derive(Clone, Copy)]
pub(crate) struct Caller {
    /// Says where the answer goes.
    pub reply: ReplyId,
    /// Names the request in the logs of all servers.
    pub request: RequestId,
}

/// The effects that have been asked for since the last flush.
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    pub messages: Vec<(NodeId, Body)>,
    pub answers: Vec<(ReplyId, Answer)>,
    pub calls: Vec<Call>,
    /// The disk batch that is being gathered. It gets its ticket when it is flushed.
    pub disk: DiskBatch,
    /// Something has happened that the coordinators should hear of before the next heartbeat is due.
    pub has_news: bool,
    /// The last id that `new_id` gave out.
    last_id: u64,
    /// The last number that `random` gave out.
    last_random: u64,
}

impl Outputs {
    /// Ids count on from the random number `boot`, so that an answer meant for an earlier run matches nothing.
    pub fn new(boot: u64) -> Outputs {
        Outputs { last_id: boot, last_random: boot, ..Outputs::default() }
    }

    /// Returns an id by which to match an answer to its fetch, lookup or query of the dirty table.
    pub fn new_id(&mut self) -> u64 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    /// Draws a number with which to vary a pause. It follows from `boot`, so that a simulation replays exactly.
    pub fn random(&mut self) -> u64 {
        let mut hasher = DefaultHasher::new();
        self.last_random.hash(&mut hasher);
        self.last_random = hasher.finish();
        self.last_random
    }

    pub fn send(&mut self, to: NodeId, body: Body) {
        self.messages.push((to, body));
    }

    /// Sends a message that is valid only within the partition's present generation.
    pub fn send_step(&mut self, to: NodeId, partition: &Partition, step: Step) {
        let message =
            Replication { partition: partition.range.start, generation: partition.generation, step: Some(step) };
        self.send(to, Body::Replication(message));
    }

    /// Ends a client's request.
    pub fn answer(&mut self, caller: Caller, answer: Answer) {
        match answer {
            Answer::Refused(reason) => debug!(request = %caller.request, ?reason, "request refused"),
            _ => debug!(request = %caller.request, ?answer, "request answered"),
        }
        self.answers.push((caller.reply, answer));
    }

    /// Adds an operation to the disk batch. It is synced soon, but not at once unless `sync` is called too.
    pub fn write(&mut self, operation: Operation) {
        self.disk.operations.push(operation);
    }

    /// Has the disk batch synced without delay, because something waits for it.
    pub fn sync(&mut self) {
        self.disk.sync = true;
    }

    /// Adds a query to the disk batch.
    pub fn query(&mut self, query: Query) {
        self.disk.queries.push(query);
    }
}
