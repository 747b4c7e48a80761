//! The one queue through which everything reaches the state machine, and the way back for its answers.

use std::time::Instant;

use ebb_common::{NodeId, PeerMessage, RequestId, Token, TooOld};
use ebb_disk::DiskError;
use ebb_replication::{Answer, DiskDone, Input, Request};
use tokio::sync::mpsc;
use tonic::Status;

use crate::admission::Permit;
use crate::responses::{Decided, Ticket, Verdict};

/// How many events may wait for the state machine. Senders wait when the queue is full.
pub(crate) const CAPACITY: usize = 256;

/// Something for the driver to hand to the state machine.
#[allow(clippy::large_enum_variant, reason = "the queue is short, and a box would cost an allocation each")]
pub(crate) enum Event {
    Input(Input),
    /// The messages of one frame from another data node.
    Peer(NodeId, Vec<PeerMessage>),
    Requests(Vec<Submission>),
    /// The disk thread has finished some batches, or has failed.
    Disk(Result<DiskDone, DiskError>),
    /// The coordinators refuse this node's release, so it must stop.
    TooOld(TooOld),
}

/// A client's request on its way to the state machine.
pub(crate) struct Submission {
    pub id: RequestId,
    pub request: Request,
    pub responder: Responder,
}

/// Takes the state machine's answer to whoever asked. The queues are bounded by the requests in flight.
pub(crate) enum Responder {
    /// For a request on one key.
    Session {
        ticket: Ticket,
        queue: mpsc::UnboundedSender<Decided>,
        /// The request's share of the node's limits, which is given back with the answer.
        admission: Permit,
    },
    /// For one partition of a listing.
    Scan { partition: Token, queue: mpsc::UnboundedSender<ScanAnswer> },
}

/// The state machine's answer about one partition of a listing.
pub(crate) struct ScanAnswer {
    /// The first token of the partition.
    pub partition: Token,
    pub answer: Answer,
}

impl Responder {
    /// Lets the request's session take another in its place, if it arrived before this time.
    pub fn free_slot_if_from_before(&mut self, time: Instant) {
        if let Responder::Session { ticket, .. } = self
            && ticket.arrived < time
        {
            ticket.slot.make_way();
        }
    }

    /// A client that has gone needs no answer, so a closed queue is no error.
    pub fn respond(self, answer: Answer) {
        match self {
            Responder::Session { ticket, queue, admission } => {
                queue.send(Decided { ticket, verdict: Verdict::Answered(answer) }).ok();
                drop(admission);
            }
            Responder::Scan { partition, queue } => {
                queue.send(ScanAnswer { partition, answer }).ok();
            }
        }
    }
}

/// The driver has ended, so the node is about to stop.
pub(crate) struct Stopping;

impl From<Stopping> for Status {
    fn from(_: Stopping) -> Status {
        Status::unavailable("stopping")
    }
}

/// The sending end of the state machine's queue.
#[derive(Clone)]
pub(crate) struct Inbox(mpsc::Sender<Event>);

impl Inbox {
    /// Also returns the receiving end, which is the driver's.
    pub fn new() -> (Inbox, mpsc::Receiver<Event>) {
        let (sender, receiver) = mpsc::channel(CAPACITY);
        (Inbox(sender), receiver)
    }

    /// Waits for room in the queue.
    pub async fn send(&self, event: Event) -> Result<(), Stopping> {
        self.0.send(event).await.map_err(|_| Stopping)
    }

    /// Like [`Inbox::send`], for a thread outside the runtime.
    pub fn send_blocking(&self, event: Event) -> Result<(), Stopping> {
        self.0.blocking_send(event).map_err(|_| Stopping)
    }

    /// Like [`Inbox::send`], for a caller that has nothing else to do if the node is stopping.
    pub async fn tell(&self, input: Input) {
        self.send(Event::Input(input)).await.ok();
    }

    /// Never waits: the input is dropped if the queue is full.
    pub fn offer(&self, input: Input) {
        self.0.try_send(Event::Input(input)).ok();
    }
}
