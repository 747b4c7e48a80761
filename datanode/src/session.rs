//! One client's stream of requests: checks them, passes them on, and builds the responses.

use std::collections::VecDeque;
use std::sync::Arc;
use std::sync::atomic::Ordering;
use std::time::Instant;

use ebb_common::limits::BATCH_BYTES;
use ebb_common::{Epoch, InvalidInput, Key, Token, Write};
use ebb_disk::DiskError;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{self, Found, NotFound, Response, Responses};
use futures::Stream;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::Shared;
use crate::driver::Event;
use ebb_replication::{Answer, Change, Condition, Refusal, Request};
use ebb_store::Head;

/// Past this many unanswered requests a stream is not read further, which pushes back on the client.
const REQUESTS_IN_FLIGHT: usize = 1024;

/// Takes the state machine's answer to whoever asked. The queues are bounded by the requests in flight.
pub(crate) enum Responder {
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

pub(crate) struct Ticket {
    id: u64,
    read: Option<Read>,
    wants_gauges: bool,
    began: Instant,
    _slot: OwnedSemaphorePermit,
}

enum Read {
    Get(Key),
    Stat(Key),
}

/// The state machine's answer, or the outcome of a request that never reached it.
type Verdict = Result<Answer, Outcome>;

/// What the store has for a read.
type Finding = Result<Option<Found>, DiskError>;

pub(crate) struct Session {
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
                self.pass_on(&mut admitted).await;
            }
            let Ok(slot) = self.slots.clone().acquire_owned().await else { return };
            let mut ticket = Ticket {
                id: request.id,
                read: None,
                wants_gauges: request.wants_gauges,
                began: Instant::now(),
                _slot: slot,
            };
            let size = request.encoded_len();
            let (request, read) = match parse(request) {
                Ok(parsed) => parsed,
                Err(reason) => {
                    self.verdicts.send((ticket, Err(Outcome::Invalid(reason)))).ok();
                    continue;
                }
            };
            match self.reserve(&request, size, &mut admitted).await {
                Ok(memory) => {
                    ticket.read = read;
                    admitted.push((request, Responder::Session(ticket, self.verdicts.clone(), memory)));
                }
                Err(why) => drop(self.verdicts.send((ticket, Err(Outcome::Refused(self.shared.refused(why)))))),
            }
        }
        self.pass_on(&mut admitted).await;
    }

    async fn reserve(
        &self,
        request: &Request,
        size: usize,
        admitted: &mut Vec<(Request, Responder)>,
    ) -> Result<OwnedSemaphorePermit, &'static str> {
        if !matches!(request, Request::Write(_)) {
            return self.shared.read_slots.clone().try_acquire_owned().or(Err("has too many reads in hand"));
        }
        if let Some(memory) = self.shared.admission.at_once(size) {
            return Ok(memory);
        }
        self.pass_on(admitted).await;
        self.shared.admission.soon(size).await.ok_or("has too many writes in hand")
    }

    /// Comes before any wait, which may be for these to end.
    async fn pass_on(&self, admitted: &mut Vec<(Request, Responder)>) {
        if !admitted.is_empty() {
            self.shared.events.send(Event::Requests(std::mem::take(admitted))).await.ok();
        }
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
    let guard = request.guard.map(|guard| Ok((Key::new(&guard.bucket, &guard.key)?, guard.version))).transpose();
    let guard = guard.map_err(|error: InvalidInput| format!("in the guard, {error}"))?;
    if guard.as_ref().is_some_and(|(other, _)| other.token() != key.token()) {
        return Err("the guard's key has another token than the key".to_owned());
    }
    Ok((Request::Write(Change { key, value, condition, guard }), None))
}

type Responding = (Arc<Shared>, mpsc::UnboundedReceiver<(Ticket, Verdict)>, VecDeque<(Ticket, Verdict)>);

/// Reads that memory can answer are answered here, since a hand-off to another thread costs more than they do.
async fn next_responses((shared, mut queue, mut ready): Responding) -> Option<(Responses, Responding)> {
    if ready.is_empty() {
        ready.push_back(queue.recv().await?);
    }
    ready.extend(std::iter::from_fn(|| queue.try_recv().ok()));
    let responses = {
        let cached = shared.store.cached();
        respond(&shared, &mut ready, |read| match read {
            Read::Stat(key) => cached.head(key).map(|head| head.map(stat)),
            Read::Get(key) => cached.record(key).map(|record| record.map(get)),
        })
    };
    if !responses.is_empty() {
        return Some((Responses { responses }, (shared, queue, ready)));
    }
    let from_disk = move || {
        let responses = respond(&shared, &mut ready, |read| match read {
            Read::Stat(key) => Some(shared.store.head(key).map(stat)),
            Read::Get(key) => Some(shared.store.record(key).map(get)),
        });
        (Responses { responses }, (shared, queue, ready))
    };
    tokio::task::spawn_blocking(from_disk).await.ok()
}

/// Goes on until the batch is full, or `find` cannot say.
fn respond(
    shared: &Shared,
    ready: &mut VecDeque<(Ticket, Verdict)>,
    find: impl Fn(&Read) -> Option<Finding>,
) -> Vec<Response> {
    let (mut responses, mut bytes) = (Vec::with_capacity(ready.len()), 0);
    while bytes < BATCH_BYTES
        && let Some((ticket, verdict)) = ready.pop_front()
    {
        let outcome = match (verdict, &ticket.read) {
            (Ok(answer @ (Answer::Readable(generation) | Answer::Cached(generation))), Some(read)) => {
                let Some(found) = find(read) else {
                    ready.push_front((ticket, Ok(answer)));
                    break;
                };
                read_outcome(shared, read, found, generation, matches!(answer, Answer::Cached(_)))
            }
            (verdict, _) => verdict.map_or_else(|outcome| outcome, |answer| outcome(shared, answer)),
        };
        shared.requests.count(ticket.read.is_some(), &outcome, ticket.began.elapsed());
        let gauges = if ticket.wants_gauges { shared.gauges.with(*shared.gauge.borrow()) } else { Vec::new() };
        let response = Response { id: ticket.id, outcome: Some(outcome), gauges };
        bytes += response.encoded_len();
        responses.push(response);
    }
    responses
}

fn read_outcome(shared: &Shared, read: &Read, found: Finding, generation: Epoch, is_partial: bool) -> Outcome {
    let (Read::Get(key) | Read::Stat(key)) = read;
    if is_partial && matches!(read, Read::Get(_)) {
        shared.note_cached_read(key, matches!(found, Ok(Some(_))));
    }
    match found {
        Ok(None) if is_partial => {
            Outcome::Refused(v1::Refused { miss: true, ..shared.refused("does not hold the key") })
        }
        Ok(_) if !shared.is_still_in(generation, key.token()) => Outcome::Refused(shared.explain(Refusal::NotStarted)),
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

fn outcome(shared: &Shared, answer: Answer) -> Outcome {
    match answer {
        Answer::Written(version) => Outcome::Written(version),
        Answer::ConditionFailed { current } => Outcome::ConditionFailed(v1::Condition { version: current }),
        Answer::Refused(refusal) => Outcome::Refused(shared.explain(refusal)),
        Answer::Unknown | Answer::Readable(_) | Answer::Cached(_) => {
            Outcome::Unknown(format!("{} stopped leading the partition during the write", shared.identity.name))
        }
    }
}

fn stat(head: Option<Head>) -> Option<Found> {
    let Head { version, size, label } = head?;
    Some(Found { version: Some(version), size: size?, value: None, label })
}

fn get(record: Option<Write>) -> Option<Found> {
    let Write { version, value, .. } = record?;
    Some(Found { version: Some(version), size: value.as_ref()?.bytes.len() as u64, value, ..Found::default() })
}
