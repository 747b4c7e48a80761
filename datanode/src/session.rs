//! Takes in one client's stream of requests: checks each, admits it, and passes it to the state machine.

use std::sync::Arc;
use std::time::Instant;

use ebb_proto::v1;
use ebb_replication::Request;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::admission::Admission;
use crate::inbox::{Event, Inbox, Responder, Submission};
use crate::parse::{Parsed, parse, request_id};
use crate::refusals::ServerRefusal;
use crate::responses::{Decided, Ticket, Verdict};

/// Past this many unanswered requests a stream is not read further, which pushes back on the client.
const REQUESTS_IN_FLIGHT: usize = 1024;

/// The way into the state machine, which all sessions share.
pub(crate) struct Intake {
    pub inbox: Inbox,
    pub admission: Admission,
}

/// The receiving half of one client's stream.
pub(crate) struct Session {
    intake: Arc<Intake>,
    /// One permit for each further request that the client may have in flight.
    slots: Arc<Semaphore>,
    /// Where each request goes once it is decided, to be turned into a response.
    decided: mpsc::UnboundedSender<Decided>,
}

impl Session {
    /// Also returns the queue of the session's decided requests. It closes once the session is dropped and all its
    /// requests are decided.
    pub fn open(intake: Arc<Intake>) -> (Session, mpsc::UnboundedReceiver<Decided>) {
        let (decided, queue) = mpsc::unbounded_channel();
        let slots = Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT));
        (Session { intake, slots, decided }, queue)
    }

    /// Returns once each request is with the state machine, or has been turned away.
    pub async fn submit(&self, requests: Vec<v1::Request>) {
        let mut admitted = Vec::with_capacity(requests.len().min(REQUESTS_IN_FLIGHT));
        for request in requests {
            if self.slots.available_permits() == 0 {
                self.pass_on(&mut admitted).await;
            }
            let Ok(slot) = self.slots.clone().acquire_owned().await else { return };
            self.take_in(request, slot, &mut admitted).await;
        }
        self.pass_on(&mut admitted).await;
    }

    /// Adds the request to `admitted`, unless it is invalid or the node has no room for it.
    async fn take_in(&self, request: v1::Request, slot: OwnedSemaphorePermit, admitted: &mut Vec<Submission>) {
        let id = request_id(request.request_id);
        let size = request.encoded_len();
        let mut ticket = Ticket {
            number: request.id,
            request: id,
            read: None,
            wants_gauges: request.wants_gauges,
            arrived: Instant::now(),
            _slot: slot,
        };

        let Parsed { request, read } = match parse(request) {
            Ok(parsed) => parsed,
            Err(invalid) => {
                tracing::debug!(request = %id, "the request is invalid: {invalid}");
                return self.turn_away(ticket, Verdict::Invalid(invalid));
            }
        };

        let admission = match self.admit(&request, size, admitted).await {
            Ok(permit) => permit,
            Err(refusal) => {
                tracing::debug!(request = %id, "refused: this node {refusal}");
                return self.turn_away(ticket, Verdict::NotAdmitted(refusal));
            }
        };

        ticket.read = read;
        let responder = Responder::Session { ticket, queue: self.decided.clone(), admission };
        admitted.push(Submission { id, request, responder });
    }

    /// Takes the request's share of the node's limits. A write of `size` bytes may wait a little for it.
    async fn admit(
        &self,
        request: &Request,
        size: usize,
        admitted: &mut Vec<Submission>,
    ) -> Result<OwnedSemaphorePermit, ServerRefusal> {
        let admission = &self.intake.admission;
        if !matches!(request, Request::Write(_)) {
            return admission.read().ok_or(ServerRefusal::TooManyReads);
        }

        if let Some(permit) = admission.write_at_once(size) {
            return Ok(permit);
        }

        self.pass_on(admitted).await;
        admission.write_soon(size).await.ok_or(ServerRefusal::TooManyWrites)
    }

    fn turn_away(&self, ticket: Ticket, verdict: Verdict) {
        self.decided.send(Decided { ticket, verdict }).ok();
    }

    /// Sends the admitted requests to the state machine. This must come before any wait for room, since it may be
    /// these very requests that have to end first.
    async fn pass_on(&self, admitted: &mut Vec<Submission>) {
        if !admitted.is_empty() {
            self.intake.inbox.send(Event::Requests(std::mem::take(admitted))).await.ok();
        }
    }
}
