//! One client's stream of requests: checks them, passes them on, and builds the responses.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use ebb_common::limits::BATCH_BYTES;
use ebb_common::{Key, Token, Version};
use ebb_disk::DiskError;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{self, Found, NotFound, Response, Responses};
use futures::Stream;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use super::Shared;
use super::driver::Event;
use crate::protocol::{Answer, Condition, Refusal, Request};

/// Past this many unanswered requests a stream is not read further, which pushes back on the client.
const REQUESTS_IN_FLIGHT: usize = 1024;
/// What a smaller write counts as, so that their number is bounded too.
const LEAST_WRITE_BYTES: usize = 4 << 10;

/// Takes the state machine's answer to whoever asked. The queues are bounded by the requests in flight.
pub(super) enum Responder {
    Session(Ticket, mpsc::UnboundedSender<(Ticket, Verdict)>, OwnedSemaphorePermit),
    /// With the first token of its partition.
    Scan(Token, mpsc::UnboundedSender<(Token, Answer)>),
}

impl Responder {
    /// A client that has gone needs no answer.
    pub fn respond(self, answer: Answer) {
        match self {
            Responder::Session(ticket, queue, _memory) => queue.send((ticket, Ok(answer))).ok(),
            Responder::Scan(start, queue) => queue.send((start, answer)).ok(),
        };
    }
}

pub(super) struct Ticket {
    id: u64,
    read: Option<Read>,
    began: Instant,
    _slot: OwnedSemaphorePermit,
}

enum Read {
    Get(Key),
    Stat(Key),
}

/// The state machine's answer, or the outcome of a request that never reached it.
type Verdict = Result<Answer, Outcome>;

pub(super) struct Session {
    shared: Arc<Shared>,
    slots: Arc<Semaphore>,
    verdicts: mpsc::UnboundedSender<(Ticket, Verdict)>,
}

impl Session {
    /// The store is read only as the responses are taken, so a slow client holds no values in memory.
    pub fn open(shared: Arc<Shared>) -> (Session, impl Stream<Item = Responses> + Send + 'static) {
        let (verdicts, queue) = mpsc::unbounded_channel();
        let responses = futures::stream::unfold((shared.clone(), queue, VecDeque::new()), next_responses);
        (Session { shared, slots: Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT)), verdicts }, responses)
    }

    pub async fn submit(&self, requests: Vec<v1::Request>) {
        let mut admitted = Vec::with_capacity(requests.len().min(REQUESTS_IN_FLIGHT));
        for request in requests {
            if self.slots.available_permits() == 0 {
                self.shared.events.send(Event::Requests(std::mem::take(&mut admitted))).await.ok();
            }
            let Ok(slot) = self.slots.clone().acquire_owned().await else { return };
            let mut ticket = Ticket { id: request.id, read: None, began: Instant::now(), _slot: slot };
            let size = request.encoded_len();
            let checked = parse(request).map_err(Outcome::Invalid);
            match checked.and_then(|(request, read)| Ok((self.reserve(&request, size)?, request, read))) {
                Ok((memory, request, read)) => {
                    ticket.read = read;
                    admitted.push((request, Responder::Session(ticket, self.verdicts.clone(), memory)));
                }
                Err(outcome) => drop(self.verdicts.send((ticket, Err(outcome)))),
            }
        }
        self.shared.events.send(Event::Requests(admitted)).await.ok();
    }

    fn reserve(&self, request: &Request, size: usize) -> Result<OwnedSemaphorePermit, Outcome> {
        let (pool, cost, refusal) = match request {
            Request::Write { .. } => {
                (&self.shared.write_bytes, size.max(LEAST_WRITE_BYTES), "has too many writes in hand")
            }
            _ => (&self.shared.read_slots, 1, "has too many reads in hand"),
        };
        let permit = pool.clone().try_acquire_many_owned(cost.try_into().unwrap_or(u32::MAX));
        permit.map_err(|_| Outcome::Refused(self.shared.refused(refusal)))
    }
}

fn parse(request: v1::Request) -> Result<(Request, Option<Read>), String> {
    let key = Key::new(&request.bucket, &request.key).map_err(|error| error.to_string())?;
    let (value, condition) = match request.operation.ok_or("the request has no operation that this release knows")? {
        Operation::Get(_) => return Ok((Request::Read(key.clone()), Some(Read::Get(key)))),
        Operation::Stat(_) => return Ok((Request::Read(key.clone()), Some(Read::Stat(key)))),
        Operation::Delete(delete) => (None, delete.condition),
        Operation::Put(put) => {
            let value = put.value.ok_or("the put has no value")?;
            value.check().map_err(|error| error.to_string())?;
            (Some(value), put.condition)
        }
    };
    let condition = condition.map_or(Condition::Always, |condition| Condition::At(condition.version));
    Ok((Request::Write { key, value, condition }, None))
}

type Responding = (Arc<Shared>, mpsc::UnboundedReceiver<(Ticket, Verdict)>, VecDeque<(Ticket, Verdict)>);

async fn next_responses((shared, mut queue, mut ready): Responding) -> Option<(Responses, Responding)> {
    if ready.is_empty() {
        ready.push_back(queue.recv().await?);
    }
    ready.extend(std::iter::from_fn(|| queue.try_recv().ok()));
    let reads_store = ready.iter().any(|(_, verdict)| matches!(verdict, Ok(Answer::Readable(_))));
    let build = move || {
        let (mut responses, mut bytes) = (Vec::new(), 0);
        while bytes < BATCH_BYTES
            && let Some((ticket, verdict)) = ready.pop_front()
        {
            let is_read = ticket.read.is_some();
            let outcome = verdict.map_or_else(|outcome| outcome, |answer| outcome(&shared, ticket.read, answer));
            shared.requests.count(is_read, &outcome, ticket.began.elapsed());
            bytes += outcome.encoded_len();
            responses.push(Response { id: ticket.id, outcome: Some(outcome) });
        }
        (Responses { responses }, (shared, queue, ready))
    };
    if reads_store { tokio::task::spawn_blocking(build).await.ok() } else { Some(build()) }
}

fn outcome(shared: &Shared, read: Option<Read>, answer: Answer) -> Outcome {
    match (answer, read) {
        (Answer::Readable(generation), Some(ref read @ (Read::Get(ref key) | Read::Stat(ref key)))) => {
            match found(shared, read) {
                Ok(_) if !shared.is_still_in(generation, key.token()) => {
                    Outcome::Refused(shared.explain(Refusal::NotStarted))
                }
                Ok(found) => {
                    shared.reads.fetch_add(1, Ordering::Relaxed);
                    found.map_or(Outcome::NotFound(NotFound {}), Outcome::Found)
                }
                Err(error) => {
                    shared.store.note(&error);
                    Outcome::Refused(shared.refused(&format!("cannot read its copy: {error}")))
                }
            }
        }
        (Answer::Written(version), _) => Outcome::Written(version),
        (Answer::ConditionFailed { current }, _) => Outcome::ConditionFailed(v1::Condition { version: current }),
        (Answer::Refused(refusal), _) => Outcome::Refused(shared.explain(refusal)),
        (Answer::Unknown | Answer::Readable(_), _) => {
            Outcome::Unknown(format!("{} stopped leading the partition during the write", shared.identity.name))
        }
    }
}

fn found(shared: &Shared, read: &Read) -> Result<Option<Found>, DiskError> {
    let found = |version: Version, size: u64, value| Found { version: Some(version), size, value };
    Ok(match read {
        Read::Stat(key) => shared.store.head(key)?.and_then(|head| Some(found(head.version, head.size?, None))),
        Read::Get(key) => shared
            .store
            .record(key)?
            .and_then(|write| write.value.map(|value| found(write.version, value.bytes.len() as u64, Some(value)))),
    })
}
