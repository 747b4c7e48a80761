//! Turns a session's decided requests into responses, and reads the store for those that are reads.
//!
//! The store is read only as the client takes its responses, so a slow client holds few values in memory. Reads that
//! need the disk go to `disk_reads`, and hold up no other response.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Instant;

use ebb_common::limits::BATCH_BYTES;
use ebb_common::{Epoch, RequestId, Write};
use ebb_disk::DiskError;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{self, Found, NotFound, Response, Responses};
use ebb_replication::{Answer, Refusal};
use ebb_store::Head;
use futures::Stream;
use prost::Message;
use tokio::sync::mpsc;

use crate::disk_reads::{DiskReads, SpareReaders};
use crate::fast::FastTier;
use crate::gauges::Gauges;
use crate::monitoring::{RequestKind, RequestTimes};
use crate::parse::{InvalidRequest, Read};
use crate::refusals::{self, ServerRefusal};
use crate::session::Slot;
use crate::storage::Storage;
use crate::view::View;
use crate::vitals::Vitals;

/// What is kept of a request in order to respond to it.
pub(crate) struct Ticket {
    /// The client's number for the request within its session, which the response repeats.
    pub number: u64,
    /// Names the request in the logs.
    pub request: RequestId,
    /// What to read from the store. It is set only for a get or a stat that has been admitted.
    pub read: Option<Read>,
    pub wants_gauges: bool,
    pub arrived: Instant,
    pub slot: Slot,
}

/// What has been decided about a request.
pub(crate) enum Verdict {
    /// The request reached the state machine, and this is its answer.
    Answered(Answer),
    Invalid(InvalidRequest),
    /// The node had no room for the request.
    NotAdmitted(ServerRefusal),
}

/// A request that only waits for its response to be built.
pub(crate) struct Decided {
    pub ticket: Ticket,
    pub verdict: Verdict,
}

/// The state machine's permission to read the store.
#[derive(Clone, Copy)]
struct Permission {
    /// What is read counts only if the partition is still in this generation afterwards.
    generation: Epoch,
    /// This is a fast node, which holds only some of the partition's records.
    is_partial: bool,
}

impl Verdict {
    fn permission_to_read(&self) -> Option<Permission> {
        match *self {
            Verdict::Answered(Answer::Readable(generation)) => Some(Permission { generation, is_partial: false }),
            Verdict::Answered(Answer::Cached(generation)) => Some(Permission { generation, is_partial: true }),
            _ => None,
        }
    }
}

/// What the store has for a read: `None` if the key is absent or deleted.
type Finding = Result<Option<Found>, DiskError>;

/// Builds the responses of all sessions, and counts them.
pub(crate) struct ResponseBuilder {
    pub view: Arc<View>,
    pub store: Storage,
    pub vitals: Arc<Vitals>,
    pub gauges: Arc<Gauges>,
    pub fast_tier: Arc<FastTier>,
    pub request_times: RequestTimes,
    pub spare_readers: SpareReaders,
}

/// The responses of one session, in batches. The stream ends when `queue` closes.
pub(crate) fn stream(
    builder: Arc<ResponseBuilder>,
    queue: mpsc::UnboundedReceiver<Decided>,
) -> impl Stream<Item = Responses> + Send + 'static {
    let backlog = Backlog { disk_reads: DiskReads::new(builder.clone()), builder, queue, ready: VecDeque::new() };
    futures::stream::unfold(backlog, Backlog::next_batch)
}

/// The decided requests of one session that have no response yet.
struct Backlog {
    builder: Arc<ResponseBuilder>,
    queue: mpsc::UnboundedReceiver<Decided>,
    /// The requests that have been taken from the queue, oldest first.
    ready: VecDeque<Decided>,
    disk_reads: DiskReads,
}

/// The responses that are sent together.
#[derive(Default)]
struct Batch {
    responses: Vec<Response>,
    bytes: usize,
}

impl Batch {
    fn add(&mut self, response: Response) {
        self.bytes += response.encoded_len();
        self.responses.push(response);
    }

    fn has_room(&self) -> bool {
        self.bytes < BATCH_BYTES
    }
}

impl Backlog {
    async fn next_batch(mut self) -> Option<(Responses, Backlog)> {
        let mut batch = Batch::default();
        loop {
            self.fill(&mut batch);
            if !batch.responses.is_empty() {
                return Some((Responses { responses: batch.responses }, self));
            }

            tokio::select! {
                Some(decided) = self.queue.recv() => self.ready.push_back(decided),
                Some(response) = self.disk_reads.next() => batch.add(response),
                else => return None,
            }
        }
    }

    /// Adds the responses that can be had without waiting, and starts the reads that need the disk.
    fn fill(&mut self, batch: &mut Batch) {
        while batch.has_room()
            && let Some(response) = self.disk_reads.take_finished()
        {
            batch.add(response);
        }

        while let Ok(decided) = self.queue.try_recv() {
            self.ready.push_back(decided);
        }

        // Reads that memory can answer are answered here, since a hand-off to another thread costs more than they do.
        let cached = self.builder.store.cached();
        let find_in_memory = |read: &Read| match read {
            Read::Stat(key) => Some(cached.head(key)?.map(found_by_stat)),
            Read::Get(key) => Some(cached.record(key)?.map(found_by_get)),
        };
        while batch.has_room()
            && let Some(decided) = self.ready.pop_front()
        {
            match self.builder.respond(decided, find_in_memory) {
                Attempt::Responded(response) => batch.add(response),
                Attempt::NeedsDisk(read) => self.disk_reads.add(read),
            }
        }
        self.disk_reads.start_readers();
    }
}

/// A read that the state machine has allowed, and that memory cannot answer.
pub(crate) struct DiskRead {
    ticket: Ticket,
    read: Read,
    permission: Permission,
}

/// What came of trying to respond to a request without the disk.
enum Attempt {
    Responded(Response),
    NeedsDisk(DiskRead),
}

impl ResponseBuilder {
    /// Responds to a request, unless it is a read for which `find` returns `None`.
    fn respond(&self, decided: Decided, find: impl Fn(&Read) -> Option<Finding>) -> Attempt {
        let Decided { ticket, verdict } = decided;
        let (Some(read), Some(permission)) = (&ticket.read, verdict.permission_to_read()) else {
            return Attempt::Responded(self.finish(&ticket, self.outcome_of_verdict(verdict)));
        };
        let Some(finding) = find(read) else {
            return Attempt::NeedsDisk(DiskRead { read: read.clone(), ticket, permission });
        };
        Attempt::Responded(self.finish(&ticket, self.outcome_of_read(ticket.request, read, permission, finding)))
    }

    /// Blocks the thread while it reads.
    pub fn respond_from_disk(&self, DiskRead { ticket, read, permission }: DiskRead) -> Response {
        let finding = match &read {
            Read::Stat(key) => self.store.head(key).map(found_by_stat),
            Read::Get(key) => self.store.record(key).map(found_by_get),
        };
        self.finish(&ticket, self.outcome_of_read(ticket.request, &read, permission, finding))
    }

    /// Turns a read away because the disk has not finished those before it.
    pub fn refuse_behind_stalled_reads(&self, read: DiskRead) -> Response {
        self.finish(&read.ticket, Outcome::Refused(refusals::by_server(&self.view, &ServerRefusal::StalledReads)))
    }

    fn outcome_of_read(&self, id: RequestId, read: &Read, permission: Permission, finding: Finding) -> Outcome {
        let key = read.key();
        if permission.is_partial && matches!(read, Read::Get(_)) {
            match finding {
                Ok(Some(_)) => self.fast_tier.note_hit(key),
                Ok(None) | Err(_) => self.fast_tier.note_miss(key),
            }
        }

        let found = match finding {
            Ok(found) => found,
            Err(error) => {
                tracing::debug!(request = %id, token = %key.token(), "refused: the store cannot be read: {error}");
                self.store.note(&error);
                return Outcome::Refused(refusals::by_server(&self.view, &ServerRefusal::Unreadable(error)));
            }
        };

        if permission.is_partial && found.is_none() {
            tracing::debug!(request = %id, token = %key.token(), "missed: this fast node does not hold the key");
            return Outcome::Refused(refusals::by_server(&self.view, &ServerRefusal::Miss));
        }

        if !self.view.is_still_in(permission.generation, key.token()) {
            tracing::debug!(request = %id, token = %key.token(), "refused: the generation ended during the read");
            return Outcome::Refused(refusals::by_protocol(&self.view, Refusal::NotStarted));
        }

        self.vitals.count_read();
        match found {
            Some(found) => Outcome::Found(found),
            None => Outcome::NotFound(NotFound {}),
        }
    }

    /// The outcome of a request that needs nothing from the store.
    fn outcome_of_verdict(&self, verdict: Verdict) -> Outcome {
        let answer = match verdict {
            Verdict::Answered(answer) => answer,
            Verdict::Invalid(invalid) => return Outcome::Invalid(invalid.to_string()),
            Verdict::NotAdmitted(refusal) => return Outcome::Refused(refusals::by_server(&self.view, &refusal)),
        };
        match answer {
            Answer::Written(version) => Outcome::Written(version),
            Answer::ConditionFailed { current } => Outcome::ConditionFailed(v1::Condition { version: current }),
            Answer::Refused(refusal) => Outcome::Refused(refusals::by_protocol(&self.view, refusal)),
            // Only a read is told that the store is readable. If a write were, its fate would be unknown too.
            Answer::Unknown | Answer::Readable(_) | Answer::Cached(_) => {
                Outcome::Unknown(format!("{} stopped leading the partition during the write", self.view.identity.name))
            }
        }
    }

    /// Counts the request in the metrics, and adds the gauges to its response if the client asked for them.
    fn finish(&self, ticket: &Ticket, outcome: Outcome) -> Response {
        let kind = if ticket.read.is_some() { RequestKind::Read } else { RequestKind::Write };
        self.request_times.observe(kind, &outcome, ticket.arrived.elapsed());
        let gauges = if ticket.wants_gauges { self.gauges.all() } else { Vec::new() };
        Response { id: ticket.number, outcome: Some(outcome), gauges }
    }
}

/// A tombstone has no size, and is not found.
fn found_by_stat(head: Option<Head>) -> Option<Found> {
    let Head { version, size, label } = head?;
    Some(Found { version: Some(version), size: size?, value: None, label })
}

/// A tombstone has no value, and is not found.
fn found_by_get(record: Option<Write>) -> Option<Found> {
    let Write { version, value, .. } = record?;
    let value = value?;
    Some(Found { version: Some(version), size: value.bytes.len() as u64, value: Some(value), ..Found::default() })
}
