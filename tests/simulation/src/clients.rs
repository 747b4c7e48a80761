//! Clients' requests for plain keys, and the history of what they saw.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_checker::{Action, Content, Operation, Outcome};
use ebb_common::{Epoch, Key, NodeClass, NodeId, Time, Value, Version};
use ebb_replication::{Answer, Change, Condition, ReplyId, Request};
use rand::RngExt;

use crate::host::HostEvent;
use crate::oracle::Failure;
use crate::world::Event;
use crate::{Path, World, linearizable};

/// A node answers a request well within this, unless it is frozen or the write is stuck.
const ANSWER_TIME: Duration = Duration::from_millis(400);
/// The chance that a read is made as a listing, which makes the same promise for every key of its partition.
const SCAN_CHANCE: f64 = 0.1;
/// A content that no client writes.
const NEVER_WRITTEN: u64 = u64::MAX;

/// Names a request by its place in the history.
#[derive(Clone, Copy)]
pub struct Ticket(usize);

#[derive(Default)]
pub(crate) struct Clients {
    /// Every operation so far, with its key. Its outcome is unknown until it is answered.
    pub history: Vec<(Key, Operation)>,
    /// The version of each acknowledged write, by its place in the history.
    acknowledged: BTreeMap<usize, Version>,
    /// The version of each content that a client has seen.
    versions: BTreeMap<u64, Version>,
}

impl Clients {
    /// Takes back the acknowledgements of the writes above `kept`, which an accepted loss may have undone.
    pub fn forget_after(&mut self, kept: Version) {
        for (index, _) in self.acknowledged.extract_if(.., |_, version| *version > kept) {
            let (_, operation) = &mut self.history[index];
            operation.outcome = Outcome::Unknown;
        }
    }

    fn key(&self, ticket: Ticket) -> &Key {
        &self.history[ticket.0].0
    }

    fn operation(&self, ticket: Ticket) -> &Operation {
        &self.history[ticket.0].1
    }
}

/// A node reads its store for a client. That comes a little after its state machine has allowed it.
pub(crate) struct ClientEvent {
    ticket: Ticket,
    node: NodeId,
    /// The run of the node's process that allowed the read.
    run: u64,
    /// The generation that the read was allowed in.
    generation: Epoch,
    /// Whether the node is a fast one, where a key that is missing may yet exist.
    is_cached: bool,
}

/// The key with this name in the bucket that plain clients use.
pub fn key(name: &str) -> Key {
    Key::from_path(format!("test\0{name}").into())
}

/// The number that stands for a value in the checks. A plain client writes that number as text. The records of
/// objects hold other things, and go by their CRC.
pub(crate) fn content_of(value: Option<&Value>) -> Content {
    let value = value?;
    let number = std::str::from_utf8(&value.bytes).ok().and_then(|text| text.parse().ok());
    Some(number.unwrap_or(u64::from(value.crc)))
}

fn value_of(content: Content) -> Option<Value> {
    Value::new(content?.to_string().into()).ok()
}

pub(crate) fn micros(time: Time) -> u64 {
    time.as_nanos() / 1000
}

impl World {
    /// Sends a request to one node. A swap must expect a content that a client has seen.
    pub fn submit(&mut self, node: NodeId, key: &Key, action: Action) -> Ticket {
        self.submit_guarded(node, key, action, None)
    }

    /// Sends a request with a guard on another key. If there is a guard, the action must be a plain write.
    pub fn submit_guarded(
        &mut self,
        node: NodeId,
        key: &Key,
        action: Action,
        guard: Option<(Key, Option<Version>)>,
    ) -> Ticket {
        let write =
            |new, condition| Request::Write(Change { key: key.clone(), value: value_of(new), condition, guard });
        let request = match action {
            Action::Read => self.read_request(node, key),
            Action::Write(new) => write(new, Condition::Always),
            Action::Swap { expected, new } => {
                let version = expected.map(|content| self.clients.versions[&content]);
                write(new, Condition::At(version))
            }
        };

        let ticket = Ticket(self.clients.history.len());
        let outcome = if self.is_running(node) { Outcome::Unknown } else { Outcome::Failed };
        let now = micros(self.now);
        self.clients.history.push((key.clone(), Operation { action, outcome, invoked: now, returned: now }));
        if self.is_running(node) {
            let arrival = HostEvent::Request(ReplyId(ticket.0 as u64), request);
            self.schedule(Duration::from_micros(1), Event::Host(node, arrival));
        }
        ticket
    }

    fn read_request(&mut self, node: NodeId, key: &Key) -> Request {
        if self.is_fast(node) || !self.rng.random_bool(SCAN_CHANCE) {
            return Request::Read(key.clone());
        }

        let map = self.map();
        match map.partition_of(key.token()) {
            // As in the library, a listing of a share is only a first try, so some go to the lister by range too.
            Some(partition) if partition.lister() == node && !self.clients.history.len().is_multiple_of(4) => {
                Request::ScanShare(map.epoch)
            }
            Some(partition) => Request::Scan(partition.range),
            None => Request::Read(key.clone()),
        }
    }

    /// What has come of a request so far.
    pub fn outcome(&self, ticket: Ticket) -> Outcome {
        self.clients.operation(ticket).outcome
    }

    /// The versions of the key's writes that have committed, in order.
    pub fn committed_versions(&self, key: &Key) -> Vec<Version> {
        match self.oracle.committed.get(key) {
            Some(writes) => writes.keys().copied().collect(),
            None => Vec::new(),
        }
    }

    /// Makes one try on one node, and waits a while for the answer.
    pub fn ask(&mut self, node: NodeId, key: &Key, action: Action) -> Result<Outcome, Failure> {
        let ticket = self.submit(node, key, action);
        let deadline = self.now + ANSWER_TIME;
        self.run_until("an answer comes", |world| world.outcome(ticket) != Outcome::Unknown || world.now >= deadline)?;
        Ok(self.outcome(ticket))
    }

    /// Tries the leader again and again, for as long as the request surely fails.
    pub fn insist(&mut self, key: &Key, action: Action) -> Result<Outcome, Failure> {
        let mut last_try: Option<Ticket> = None;
        self.run_until("the leader answers", |world| {
            if last_try.is_none_or(|ticket| world.outcome(ticket) == Outcome::Failed) {
                let leader = world.map().partition_of(key.token()).map(|partition| partition.leader);
                last_try = leader.map(|leader| world.submit(leader, key, action));
            }
            last_try.is_some_and(|ticket| world.clients.operation(ticket).succeeded())
        })?;
        Ok(last_try.map_or(Outcome::Failed, |ticket| self.outcome(ticket)))
    }

    pub(crate) fn on_answer(&mut self, node: NodeId, id: ReplyId, answer: Answer) {
        if World::is_object_request(id) {
            return self.on_object_answer(node, id, answer);
        }

        let ticket = Ticket(id.0 as usize);
        match (answer, self.clients.operation(ticket).action) {
            (Answer::Readable(generation) | Answer::Cached(generation), _) => {
                let is_cached = matches!(answer, Answer::Cached(_));
                let read = ClientEvent { ticket, node, run: self.host(node).run, generation, is_cached };
                let delay = Duration::from_micros(self.rng.random_range(0..3000));
                self.schedule(delay, Event::Client(read));
            }
            (Answer::Written(version), Action::Write(new) | Action::Swap { new, .. }) => {
                self.clients.acknowledged.insert(ticket.0, version);
                if let Some(content) = new {
                    self.clients.versions.insert(content, version);
                }
                self.conclude(ticket, Outcome::Written);
            }
            // A plain write has no condition, so it was its guard that failed.
            (Answer::ConditionFailed { .. }, Action::Write(_)) => self.conclude(ticket, Outcome::Failed),
            (Answer::ConditionFailed { current }, _) => {
                self.conclude(ticket, Outcome::ConditionFailed);
                self.record_as_read(ticket, current);
            }
            (Answer::Refused(_), _) => self.conclude(ticket, Outcome::Failed),
            (Answer::Unknown | Answer::Written(_), _) => {}
        }
    }

    /// A failed swap names the key's `current` version, which counts as a read. A version that never committed reads
    /// as a content that no client wrote, and so fails the check.
    fn record_as_read(&mut self, swap: Ticket, current: Option<Version>) {
        let key = self.clients.key(swap).clone();
        let content = current.map(|version| self.oracle.content_at(&key, version).flatten().unwrap_or(NEVER_WRITTEN));
        let read = Operation { action: Action::Read, outcome: Outcome::Saw(content), ..*self.clients.operation(swap) };
        self.clients.history.push((key, read));
    }

    pub(crate) fn on_client_event(&mut self, event: ClientEvent) {
        let ClientEvent { ticket, node, run, generation, is_cached } = event;
        let key = self.clients.key(ticket).clone();
        // The node may have restarted since it allowed the read, or have dropped its copy in a later generation.
        // For a share, `generation` is the epoch of a map, and any generation that began after it is higher too.
        let has_moved_on = self.generation_on(node, key.token()).is_none_or(|current| current > generation);
        if run != self.host(node).run || has_moved_on {
            return self.conclude(ticket, Outcome::Failed);
        }

        let Ok(record) = self.host_mut(node).disk.read(&key) else { return self.conclude(ticket, Outcome::Failed) };
        let version = record.as_ref().map(|write| write.version);
        let content = record.and_then(|write| content_of(write.value.as_ref()));
        if is_cached && content.is_none() {
            self.schedule(Duration::ZERO, Event::Host(node, HostEvent::Promote(key)));
            return self.conclude(ticket, Outcome::Failed);
        }

        self.oracle.count(Path::ReadOnAFastNode, is_cached);
        self.oracle.count(Path::ReadOnLoan, !is_cached && self.host(node).class == NodeClass::Extension);
        if let (Some(content), Some(version)) = (content, version) {
            self.clients.versions.insert(content, version);
        }
        self.conclude(ticket, Outcome::Saw(content));
    }

    fn conclude(&mut self, ticket: Ticket, outcome: Outcome) {
        let (_, operation) = &mut self.clients.history[ticket.0];
        operation.outcome = outcome;
        operation.returned = micros(self.now);
    }

    /// Checks that what the clients saw of each key fits the order of the key's committed writes.
    pub fn check_linearizable(&self) -> Result<(), Failure> {
        let mut by_key: BTreeMap<&Key, Vec<_>> = BTreeMap::new();
        for (index, (key, operation)) in self.clients.history.iter().enumerate() {
            let acknowledged = self.clients.acknowledged.get(&index).copied();
            by_key.entry(key).or_default().push((*operation, acknowledged));
        }

        let no_writes = BTreeMap::new();
        for (key, operations) in by_key {
            let committed = self.oracle.committed.get(key).unwrap_or(&no_writes);
            if let Err(why) = linearizable::check(committed, &operations) {
                return Err(Failure::Broken(format!("the history of {} is not linearizable: {why}", key.name())));
            }
        }
        Ok(())
    }
}
