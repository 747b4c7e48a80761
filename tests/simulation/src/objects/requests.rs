//! Carries the requests of object clients and collectors to the nodes' state machines, and the replies back.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_common::{Epoch, NodeId, Time, Write};
use ebb_objects::names::INTENTS;
use ebb_replication::{Answer, ReplyId, Request};
use futures::channel::oneshot;
use rand::RngExt;

use super::{Delay, ObjectEvent, ProcessId};
use crate::World;
use crate::host::HostEvent;
use crate::world::Event;

/// The ids from here on are those of object requests. The lower ones are places in the history of plain requests.
const FIRST_ID: u64 = 1 << 32;
/// The chance that a collector's write of an intent wakes the clients that wait for a bad moment. Their commits then
/// race with that write.
const WAKING_CHANCE_AT_AN_INTENT: f64 = 0.8;
/// The same for any other request of a collector.
const WAKING_CHANCE: f64 = 0.02;

/// What comes back from a node.
pub(crate) enum Reply {
    /// What the node's store has of the key or the partition that was asked for, with tombstones.
    Records(Vec<Write>),
    /// Any answer of the state machine but a permission to read.
    Answer(Answer),
    /// The request has had no effect, since the node is not running or can no longer vouch for its store.
    Unserved,
}

struct Pending {
    request: Request,
    asker: oneshot::Sender<Reply>,
}

#[derive(Default)]
pub(super) struct Requests {
    /// The requests that no node has answered yet.
    pending: BTreeMap<ReplyId, Pending>,
    /// How many have been sent.
    sent: u64,
    delay: Option<Delay>,
    /// The clients that are frozen until a collector acts, each with the earliest time at which it may wake.
    waiting_for_a_collector: BTreeMap<ProcessId, Time>,
}

impl World {
    /// Holds up the requests of object clients and collectors from now on, or no longer with `None`. A request that
    /// is held up for long arrives after its sender has stopped waiting for it.
    pub fn delay_object_requests(&mut self, delay: Option<Delay>) {
        self.objects.requests.delay = delay;
    }

    pub(super) fn send_object_request(&mut self, node: NodeId, request: Request, asker: oneshot::Sender<Reply>) {
        if !self.is_running(node) {
            return self.reply(asker, Reply::Unserved);
        }

        let mut delay = self.trip_time();
        let requests = &mut self.objects.requests;
        if let Some(extra_delay) = &mut requests.delay {
            delay += extra_delay(&request);
        }
        let id = ReplyId(FIRST_ID + requests.sent);
        requests.sent += 1;
        requests.pending.insert(id, Pending { request: request.clone(), asker });
        self.schedule(delay, Event::Host(node, HostEvent::Request(id, request)));
    }

    pub(crate) fn is_object_request(id: ReplyId) -> bool {
        id.0 >= FIRST_ID
    }

    pub(crate) fn on_object_answer(&mut self, node: NodeId, id: ReplyId, answer: Answer) {
        let Some(Pending { request, asker }) = self.objects.requests.pending.remove(&id) else { return };
        let reply = match answer {
            Answer::Readable(generation) => self.read_store(node, generation, &request),
            other => Reply::Answer(other),
        };
        self.reply(asker, reply);
    }

    pub(super) fn freeze_until_a_collector_acts(&mut self, process: ProcessId, longest: Duration) {
        self.freeze_process(process, longest);
        let earliest = self.now + Duration::from_millis(self.map().settings.collect_after_ms);
        self.objects.requests.waiting_for_a_collector.insert(process, earliest);
    }

    /// A collector is sending a request, so this may be the moment for the waiting clients to wake.
    pub(super) fn notice_collector_at_work(&mut self, request: &Request) {
        self.objects.collectors.work += 1;
        let chance = match request {
            Request::Write(change) if change.key.bucket() == INTENTS => WAKING_CHANCE_AT_AN_INTENT,
            _ => WAKING_CHANCE,
        };
        if self.objects.rng.random_bool(chance) {
            let now = self.now;
            let waiting = &mut self.objects.requests.waiting_for_a_collector;
            let woken: Vec<_> = waiting.extract_if(.., |_, earliest| *earliest <= now).collect();
            for (process, _) in woken {
                self.freeze_process(process, Duration::ZERO);
            }
        }
    }

    /// Reads what the state machine has allowed to be read in `generation`.
    fn read_store(&self, node: NodeId, generation: Epoch, request: &Request) -> Reply {
        let records = &self.disk(node).records;
        let (token, found) = match request {
            Request::Read(key) if self.objects.collectors.unreadable.contains(key) => return Reply::Unserved,
            Request::Read(key) => (key.token(), Vec::from_iter(records.get(key).cloned())),
            Request::Scan(range) => {
                let in_range = records.values().filter(|write| range.contains(write.key.token()));
                (range.start, in_range.cloned().collect())
            }
            Request::ScanShare(_) | Request::Write(_) => return Reply::Answer(Answer::Unknown),
        };
        if self.generation_on(node, token) != Some(generation) {
            return Reply::Unserved;
        }
        Reply::Records(found)
    }

    fn reply(&mut self, asker: oneshot::Sender<Reply>, reply: Reply) {
        let delay = self.trip_time();
        self.schedule(delay, Event::Object(ObjectEvent::Reply(asker, reply)));
    }

    fn trip_time(&mut self) -> Duration {
        Duration::from_micros(self.objects.rng.random_range(50..2000))
    }
}
