//! Takes in one client's stream of requests: checks each, admits it, and passes it to the state machine.

use std::sync::Arc;
use std::time::Instant;

use ebb_proto::v1;
use ebb_replication::Request;
use prost::Message;
use tokio::sync::{OwnedSemaphorePermit, Semaphore, mpsc};

use crate::admission::{Admission, HolderSet, Permit};
use crate::inbox::{Event, Inbox, Responder, Submission};
use crate::parse::{Parsed, parse, request_id};
use crate::refusals::ServerRefusal;
use crate::responses::{Decided, Ticket, Verdict};
use crate::view::View;

/// Past this many unanswered requests a stream is not read further, which pushes back on the client.
const REQUESTS_IN_FLIGHT: usize = 1024;
/// So many more may be unanswered if they are held up. It is as many as the node admits from all its sessions.
const HELD_UP_REQUESTS: usize = 48 << 10;

/// A request's place among those that its session may have in flight. It is kept until the response is built.
pub(crate) struct Slot {
    _permit: OwnedSemaphorePermit,
    /// The session's room for requests that are held up, unless this one has moved there already.
    held_up_slots: Option<Arc<Semaphore>>,
}

impl Slot {
    /// Counts the request as held up, if there is room for that, so that the session can take another.
    pub fn make_way(&mut self) {
        if let Some(slots) = &self.held_up_slots
            && let Ok(permit) = slots.clone().try_acquire_owned()
        {
            *self = Slot { _permit: permit, held_up_slots: None };
        }
    }
}

/// The way into the state machine, which all sessions share.
pub(crate) struct Intake {
    pub view: Arc<View>,
    pub inbox: Inbox,
    pub admission: Admission,
}

/// The receiving half of one client's stream.
#[derive(Clone)]
pub(crate) struct Session {
    intake: Arc<Intake>,
    /// One permit for each further request that the client may have in flight.
    slots: Arc<Semaphore>,
    /// One permit for each further request that may be held up.
    held_up_slots: Arc<Semaphore>,
    /// Where each request goes once it is decided, to be turned into a response.
    decided: mpsc::UnboundedSender<Decided>,
}

impl Session {
    /// Also returns the queue of the session's decided requests. It closes once the session is dropped and all its
    /// requests are decided.
    pub fn open(intake: Arc<Intake>) -> (Session, mpsc::UnboundedReceiver<Decided>) {
        let (decided, queue) = mpsc::unbounded_channel();
        let slots = Arc::new(Semaphore::new(REQUESTS_IN_FLIGHT));
        let held_up_slots = Arc::new(Semaphore::new(HELD_UP_REQUESTS));
        (Session { intake, slots, held_up_slots, decided }, queue)
    }

    /// Returns once each request is with the state machine, waits for room by itself, or has been turned away.
    pub async fn submit(&self, requests: Vec<v1::Request>) {
        let mut admitted = Vec::with_capacity(requests.len().min(REQUESTS_IN_FLIGHT));
        for request in requests {
            if self.slots.available_permits() == 0 {
                self.pass_on(&mut admitted).await;
            }
            let Ok(permit) = self.slots.clone().acquire_owned().await else { return };
            let slot = Slot { _permit: permit, held_up_slots: Some(self.held_up_slots.clone()) };
            self.take_in(request, slot, &mut admitted);
        }
        self.pass_on(&mut admitted).await;
    }

    /// Adds the request to `admitted`, unless it is invalid or the node has no room for it.
    fn take_in(&self, request: v1::Request, slot: Slot, admitted: &mut Vec<Submission>) {
        let id = request_id(request.request_id);
        let size = request.encoded_len();
        let mut ticket = Ticket {
            number: request.id,
            request: id,
            read: None,
            wants_gauges: request.wants_gauges,
            arrived: Instant::now(),
            slot,
        };

        let Parsed { request, read } = match parse(request) {
            Ok(parsed) => parsed,
            Err(invalid) => {
                tracing::debug!(request = %id, "the request is invalid: {invalid}");
                return self.turn_away(ticket, Verdict::Invalid(invalid));
            }
        };

        let admission = &self.intake.admission;
        let Request::Write(change) = &request else {
            let Some(permit) = admission.read() else { return self.refuse(ticket, ServerRefusal::TooManyReads) };
            ticket.read = read;
            return admitted.push(self.submission(request, ticket, permit));
        };

        let holders = self.intake.view.holders_of(change.key.token());
        match admission.write_at_once(holders, size) {
            Some(permit) => admitted.push(self.submission(request, ticket, permit)),
            None => self.wait_for_room(request, ticket, holders, size),
        }
    }

    /// Lets a write wait a little for room, in a task of its own so that the session's other requests go on.
    fn wait_for_room(&self, request: Request, ticket: Ticket, holders: HolderSet, size: usize) {
        let Some(wait) = self.intake.admission.write_soon(holders, size) else {
            return self.refuse(ticket, ServerRefusal::TooManyWrites);
        };
        let session = self.clone();
        tokio::spawn(async move {
            match wait.await {
                Some(permit) => session.pass_on(&mut vec![session.submission(request, ticket, permit)]).await,
                None => session.refuse(ticket, ServerRefusal::TooManyWrites),
            }
        });
    }

    fn submission(&self, request: Request, ticket: Ticket, admission: Permit) -> Submission {
        let id = ticket.request;
        Submission { id, request, responder: Responder::Session { ticket, queue: self.decided.clone(), admission } }
    }

    fn refuse(&self, ticket: Ticket, refusal: ServerRefusal) {
        tracing::debug!(request = %ticket.request, "refused: this node {refusal}");
        self.turn_away(ticket, Verdict::NotAdmitted(refusal));
    }

    fn turn_away(&self, ticket: Ticket, verdict: Verdict) {
        self.decided.send(Decided { ticket, verdict }).ok();
    }

    /// Sends the admitted requests to the state machine. This must come before any wait for a slot, since it may be
    /// these very requests that have to end first.
    async fn pass_on(&self, admitted: &mut Vec<Submission>) {
        if !admitted.is_empty() {
            self.intake.inbox.send(Event::Requests(std::mem::take(admitted))).await.ok();
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_request_makes_way_only_while_there_is_room_for_those_that_are_held_up() {
        let [slots, held_up_slots] = [2, 1].map(|permits| Arc::new(Semaphore::new(permits)));
        let take_slot =
            || Slot { _permit: slots.clone().try_acquire_owned().unwrap(), held_up_slots: Some(held_up_slots.clone()) };
        let mut first = take_slot();
        let mut second = take_slot();
        first.make_way();
        second.make_way();
        assert_eq!(slots.available_permits(), 1);

        drop(first);
        second.make_way();
        assert_eq!((slots.available_permits(), held_up_slots.available_permits()), (2, 0));
    }
}
