//! Clients' requests, and the history of what they saw.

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

/// Names a request in the history.
#[derive(Clone, Copy)]
pub struct Ticket(usize);

/// What all the simulated clients have asked and been told.
#[derive(Default)]
pub(crate) struct Clients {
    /// Every request, in the order of submission. Its outcome is `Unknown` until it is answered.
    pub history: Vec<(Key, Operation)>,
    /// The version of each acknowledged write, by its place in the history.
    acknowledged: BTreeMap<usize, Version>,
    /// The version of each content that a client has seen.
    versions: BTreeMap<u64, Version>,
}

impl Clients {
    /// Makes the outcome of every acknowledged write after `kept` unknown, since an accepted loss may have taken it.
    pub fn forget_after(&mut self, kept: Version) {
        for (index, _) in self.acknowledged.extract_if(.., |_, version| *version > kept) {
            self.history[index].1.outcome = Outcome::Unknown;
        }
    }
}

pub(crate) enum ClientEvent {
    /// The store is read a little after the state machine has allowed it.
    ReadStore { node: NodeId, run: u64, generation: Epoch, is_cached: bool, ticket: Ticket },
}

/// The key of this name in the bucket `test`.
pub fn key(name: &str) -> Key {
    Key::from_path(format!("test\0{name}").into())
}

/// The number that a simulated value holds, as the checker knows it.
pub(crate) fn content_of(value: Option<&Value>) -> Content {
    value.and_then(|value| std::str::from_utf8(&value.bytes).ok()?.parse().ok())
}

pub(crate) fn micros(time: Time) -> u64 {
    time.as_nanos() / 1000
}

impl World {
    /// Sends a request to one node. A swap must expect a content that a client has seen.
    pub fn submit(&mut self, node: NodeId, key: &Key, action: Action) -> Ticket {
        self.submit_guarded(node, key, action, None)
    }

    /// Like `submit`, for a write that also requires the key in `guard` to be at the given version. With a guard, the
    /// action must be a plain write.
    pub fn submit_guarded(
        &mut self,
        node: NodeId,
        key: &Key,
        action: Action,
        guard: Option<(Key, Option<Version>)>,
    ) -> Ticket {
        let write = |content: Content, condition| {
            let value = content.and_then(|content| Value::new(content.to_string().into()).ok());
            Request::Write(Change { key: key.clone(), value, condition, guard: guard.clone() })
        };
        let range = self.map().partition_of(key.token()).map(|partition| partition.range);
        let request = match action {
            Action::Read => match range {
                // A listing makes the same promise as a read, for every key of the partition.
                Some(range) if !self.is_fast(node) && self.rng.random_bool(0.1) => Request::Scan(range),
                _ => Request::Read(key.clone()),
            },
            Action::Write(content) => write(content, Condition::Always),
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
            let event = HostEvent::Request(ReplyId(ticket.0 as u64), request);
            self.schedule(Duration::from_micros(1), Event::Host(node, event));
        }
        ticket
    }

    pub fn outcome(&self, ticket: Ticket) -> Outcome {
        self.clients.history[ticket.0].1.outcome
    }

    /// The versions of the key's committed writes, in order.
    pub fn committed_versions(&self, key: &Key) -> Vec<Version> {
        self.oracle.committed.get(key).into_iter().flat_map(|writes| writes.keys().copied()).collect()
    }

    /// Sends a request to one node, once, and runs until it is answered or `ANSWER_TIME` has passed.
    pub fn ask(&mut self, node: NodeId, key: &Key, action: Action) -> Result<Outcome, Failure> {
        let ticket = self.submit(node, key, action);
        let deadline = self.now + ANSWER_TIME;
        self.run_until("an answer comes", |world| world.outcome(ticket) != Outcome::Unknown || world.now >= deadline)?;
        Ok(self.outcome(ticket))
    }

    /// Sends a request to the key's leader, and again whenever it has certainly failed, until it succeeds.
    pub fn insist(&mut self, key: &Key, action: Action) -> Result<Outcome, Failure> {
        let mut last: Option<Ticket> = None;
        self.run_until("the leader answers", |world| {
            if last.is_none_or(|ticket| world.outcome(ticket) == Outcome::Failed) {
                let leader = world.map().partition_of(key.token()).map(|partition| partition.leader);
                last = leader.map(|node| world.submit(node, key, action));
            }
            last.is_some_and(|ticket| world.clients.history[ticket.0].1.succeeded())
        })?;
        Ok(last.map_or(Outcome::Failed, |ticket| self.outcome(ticket)))
    }

    /// Records a node's answer in the history. If the answer allows a read, it schedules the read of the store.
    pub(crate) fn on_answer(&mut self, node: NodeId, id: ReplyId, answer: Answer) {
        let ticket = Ticket(id.0 as usize);
        match (answer, self.clients.history[ticket.0].1.action) {
            (Answer::Readable(generation) | Answer::Cached(generation), _) => {
                let is_cached = matches!(answer, Answer::Cached(_));
                let delay = Duration::from_micros(self.rng.random_range(0..3000));
                let run = self.host(node).run;
                self.schedule(
                    delay,
                    Event::Client(ClientEvent::ReadStore { node, run, generation, is_cached, ticket }),
                );
            }
            (Answer::Written(version), Action::Write(new) | Action::Swap { new, .. }) => {
                self.clients.acknowledged.insert(ticket.0, version);
                if let Some(content) = new {
                    self.clients.versions.insert(content, version);
                }
                self.finish(ticket, Outcome::Written);
            }
            (Answer::ConditionFailed { .. }, Action::Write(_)) => self.finish(ticket, Outcome::Failed),
            (Answer::ConditionFailed { current }, _) => {
                self.finish(ticket, Outcome::ConditionFailed);
                // The refusal names the current version, so it counts as a read too. A version that never committed
                // is recorded as a content that nobody wrote, which fails the check of the history.
                let (key, swap) = self.clients.history[ticket.0].clone();
                let content =
                    current.map(|version| self.oracle.content_at(&key, version).flatten().unwrap_or(u64::MAX));
                let read = Operation { action: Action::Read, outcome: Outcome::Saw(content), ..swap };
                self.clients.history.push((key, read));
            }
            (Answer::Refused(_), _) => self.finish(ticket, Outcome::Failed),
            (Answer::Unknown | Answer::Written(_), _) => {}
        }
    }

    pub(crate) fn on_client_event(&mut self, event: ClientEvent) {
        let ClientEvent::ReadStore { node, run, generation, is_cached, ticket } = event;
        let token = self.clients.history[ticket.0].0.token();
        let process = self.host(node).process.as_ref();
        let partition = process.and_then(|process| process.map().partition_of(token));
        let current_generation = partition.map(|partition| partition.generation);
        if run != self.host(node).run || current_generation != Some(generation) {
            return self.finish(ticket, Outcome::Failed);
        }

        let record = self.disk(node).records.get(&self.clients.history[ticket.0].0);
        let seen = record.and_then(|write| Some((content_of(write.value.as_ref())?, write.version)));
        if is_cached && seen.is_none() {
            let key = self.clients.history[ticket.0].0.clone();
            self.schedule(Duration::ZERO, Event::Host(node, HostEvent::Promote(key)));
            return self.finish(ticket, Outcome::Failed);
        }

        self.oracle.count(Path::ReadOnAFastNode, is_cached);
        self.oracle.count(Path::ReadOnLoan, !is_cached && self.host(node).class == NodeClass::Extension);
        if let Some((content, version)) = seen {
            self.clients.versions.insert(content, version);
        }
        self.finish(ticket, Outcome::Saw(seen.map(|(content, _)| content)));
    }

    fn finish(&mut self, ticket: Ticket, outcome: Outcome) {
        let operation = &mut self.clients.history[ticket.0].1;
        operation.outcome = outcome;
        operation.returned = micros(self.now);
    }

    /// Checks what the clients saw of each key against the order in which its writes committed.
    pub fn check_linearizable(&self) -> Result<(), Failure> {
        let mut by_key: BTreeMap<&Key, Vec<_>> = BTreeMap::new();
        for (index, (key, operation)) in self.clients.history.iter().enumerate() {
            by_key.entry(key).or_default().push((*operation, self.clients.acknowledged.get(&index).copied()));
        }
        by_key.into_iter().try_for_each(|(key, operations)| {
            linearizable::check(self.oracle.committed.get(key).unwrap_or(&BTreeMap::new()), &operations)
                .map_err(|why| Failure::Broken(format!("the history of {} is not linearizable: {why}", key.name())))
        })
    }
}
