//! Takes clients' requests from arrival to answer.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::{Epoch, Key, Time, Token, TokenRange, Version, Write};

use super::Ledger;
use super::rate::Rate;
use crate::{Answer, Change, Condition, Context, Outputs, Query, Refusal, ReplyId, Request};

/// How long a request that has had no effect yet is held. It spans a planned change of generation.
const PATIENCE: Duration = Duration::from_millis(250);

/// What a replica can do at one moment.
#[derive(Clone, Copy)]
pub(super) struct Standing {
    pub read: Result<(), Refusal>,
    pub write: Result<(), Refusal>,
    /// For a write that needs room.
    pub put: Result<(), Refusal>,
    pub is_holder: bool,
    /// It is the fast node, so a key that it lacks may exist.
    pub is_partial: bool,
}

enum Stage {
    New,
    /// A read waits for the writes that were in flight when it was admitted.
    Applying(Version),
    LookingUp(u64),
    LookedUp(Vec<(Key, Option<Version>)>),
    /// A condition failed against a write in flight, which must commit for that to be true.
    Settling {
        version: Version,
        current: Option<Version>,
    },
}

struct Waiting {
    id: ReplyId,
    request: Request,
    give_up_at: Time,
    stage: Stage,
}

#[derive(Clone, Copy)]
struct Writer {
    id: ReplyId,
    version: Version,
    token: Token,
}

enum Next {
    Answer(Answer),
    /// With what to say if the wait is too long.
    Wait(Refusal),
    Logged(Version, Token),
}

#[derive(Default)]
pub(crate) struct Requests {
    waiting: Vec<Waiting>,
    /// Writes in the log, in order.
    writers: VecDeque<Writer>,
    /// Of all requests, and of the reads among them.
    pub hits: Rate,
    pub reads: Rate,
    /// The generation whose log `writers` were last found in.
    joined: Epoch,
}

impl Requests {
    pub fn add(&mut self, id: ReplyId, request: Request, now: Time) {
        self.hits.count(1);
        self.reads.count(matches!(request, Request::Read(_)).into());
        self.waiting.push(Waiting { id, request, give_up_at: now + PATIENCE, stage: Stage::New });
    }

    pub fn has_writes_in_flight(&self) -> bool {
        !self.writers.is_empty()
    }

    pub fn add_all(&mut self, other: Requests) {
        self.waiting.extend(other.waiting);
        self.writers.extend(other.writers);
    }

    /// Takes out the requests for the keys of a range.
    pub fn take(&mut self, range: TokenRange) -> Requests {
        let is_inside = |waiting: &mut Waiting| match &waiting.request {
            Request::Read(key) | Request::Write(Change { key, .. }) => range.contains(key.token()),
            Request::Scan(scanned) => *scanned == range,
        };
        let (mut writers, others): (Vec<_>, Vec<_>) = self.writers.drain(..).partition(|it| range.contains(it.token));
        writers.sort_by_key(|writer| writer.version);
        self.writers = others.into();
        Requests {
            waiting: self.waiting.extract_if(.., is_inside).collect(),
            writers: writers.into(),
            ..Requests::default()
        }
    }

    pub fn on_lookup(&mut self, lookup: u64, versions: Vec<(Key, Option<Version>)>) {
        if let Some(waiting) =
            self.waiting.iter_mut().find(|it| matches!(it.stage, Stage::LookingUp(id) if id == lookup))
        {
            waiting.stage = Stage::LookedUp(versions);
        }
    }

    /// What was learnt in one generation does not hold in the next.
    pub(super) fn start_over(&mut self) {
        self.waiting.iter_mut().for_each(|waiting| waiting.stage = Stage::New);
    }

    pub fn abandon(&mut self, out: &mut Outputs) {
        out.answers.extend(self.waiting.drain(..).map(|waiting| (waiting.id, Answer::Refused(Refusal::NotReader))));
        out.answers.extend(self.writers.drain(..).map(|writer| (writer.id, Answer::Unknown)));
    }

    /// Returns whether any request is left that may run out of patience.
    pub(super) fn advance(&mut self, standing: Standing, ledger: &mut Ledger, cx: &mut Context) -> bool {
        self.answer_writers(standing, ledger, cx.out);
        self.waiting.retain_mut(|waiting| {
            let answer = match waiting.step(standing, ledger, cx.out) {
                Next::Logged(version, token) => {
                    self.writers.push_back(Writer { id: waiting.id, version, token });
                    return false;
                }
                Next::Answer(answer) => answer,
                // Waiting brings neither a token nor room.
                Next::Wait(
                    refusal @ (Refusal::NotReader | Refusal::NotLeader | Refusal::HandingOver | Refusal::Full(_)),
                ) => Answer::Refused(refusal),
                Next::Wait(refusal) if cx.now >= waiting.give_up_at => Answer::Refused(refusal),
                Next::Wait(_) => return true,
            };
            cx.out.answers.push((waiting.id, answer));
            false
        });
        !self.waiting.is_empty()
    }

    /// A write that a new generation rolled forward is answered like any other, whoever leads now.
    fn answer_writers(&mut self, standing: Standing, ledger: &Ledger, out: &mut Outputs) {
        if std::mem::replace(&mut self.joined, ledger.joined()) != ledger.joined() {
            let is_logged = |writer: &Writer| ledger.has_logged(writer.token, writer.version);
            out.answers
                .extend(self.writers.iter().filter(|it| !is_logged(it)).map(|writer| (writer.id, Answer::Unknown)));
            self.writers.retain(is_logged);
        }
        let settled = ledger.settled();
        while let Some(Writer { id, version, .. }) = self.writers.pop_front_if(|writer| writer.version <= settled) {
            out.answers.push((id, Answer::Written(version)));
        }
        if !standing.is_holder {
            out.answers.extend(self.writers.drain(..).map(|writer| (writer.id, Answer::Unknown)));
        }
    }
}

impl Waiting {
    fn step(&mut self, standing: Standing, ledger: &mut Ledger, out: &mut Outputs) -> Next {
        match &self.request {
            Request::Read(key) => self.stage.read(standing, ledger.latest(key).map(|write| write.version), ledger),
            Request::Scan(_) if standing.is_partial => Next::Wait(Refusal::NotReader),
            Request::Scan(_) => self.stage.read(standing, Some(ledger.last()), ledger),
            Request::Write(change) => self.stage.write(standing, change, ledger, out),
        }
    }
}

impl Stage {
    /// Under its leases this holder has logged every committed write, so the read is right once the
    /// store shows the last one that it concerns.
    fn read(&mut self, standing: Standing, last_logged: Option<Version>, ledger: &Ledger) -> Next {
        if let Stage::New = self {
            if let Err(refusal) = standing.read {
                return Next::Wait(refusal);
            }
            *self = Stage::Applying(last_logged.unwrap_or(ledger.stable()));
        }
        match *self {
            Stage::Applying(version) if version <= ledger.applied.settled => {
                Next::Answer(if standing.is_partial { Answer::Cached } else { Answer::Readable }(ledger.joined()))
            }
            _ => Next::Wait(Refusal::Backlog),
        }
    }

    fn write(&mut self, standing: Standing, change: &Change, ledger: &mut Ledger, out: &mut Outputs) -> Next {
        match *self {
            Stage::Settling { version, current } if version <= ledger.settled() => {
                return Next::Answer(Answer::ConditionFailed { current });
            }
            Stage::Settling { .. } | Stage::LookingUp(_) => return Next::Wait(Refusal::Backlog),
            _ => {}
        }
        // A lookup is good only at once: a write may pass through the log while this one waits.
        let stored =
            if let Stage::LookedUp(stored) = std::mem::replace(self, Stage::New) { stored } else { Vec::new() };
        let allowed = if change.needs_room() { standing.put } else { standing.write };
        if let Err(refusal) = allowed.and(if ledger.is_full() { Err(Refusal::Backlog) } else { Ok(()) }) {
            return Next::Wait(refusal);
        }
        let Change { key, value, condition, guard } = change;
        if *condition != Condition::Always || guard.is_some() {
            // A key's version, after that of the logged write that says so.
            let state = |key: &Key| match ledger.latest(key) {
                Some(write) => Some((write.version, write.value.is_some().then_some(write.version))),
                None => stored.iter().find(|(it, _)| it == key).map(|&(_, version)| (Version::ZERO, version)),
            };
            let guarding = guard.as_ref().map_or(Some((Version::ZERO, None)), |(key, _)| state(key));
            let Some(((logged, current), (guard_logged, guard_current))) = state(key).zip(guarding) else {
                // The store may be behind for a key that is in the log now, even if it has left by the answer.
                let keys = [key].into_iter().chain(guard.iter().map(|(key, _)| key));
                let (id, keys) = (out.new_id(), keys.filter(|key| ledger.latest(key).is_none()).cloned().collect());
                out.disk.queries.push(Query::Lookup { id, token: key.token(), keys });
                *self = Stage::LookingUp(id);
                return Next::Wait(Refusal::Backlog);
            };
            let is_met = [Condition::Always, Condition::At(current)].contains(condition);
            if !is_met || guard.as_ref().is_some_and(|&(_, expected)| expected != guard_current) {
                *self = Stage::Settling { version: logged.max(guard_logged), current };
                return self.write(standing, change, ledger, out);
            }
        }
        let version = ledger.last().next_in(ledger.joined());
        ledger.append(Write { key: key.clone(), version, value: value.clone() }, out);
        Next::Logged(version, key.token())
    }
}

impl Change {
    /// An upload is aborted by replacing its intent, which a full node must allow in order to get room.
    fn needs_room(&self) -> bool {
        self.value.is_some() && !(self.key.is_internal() && matches!(self.condition, Condition::At(Some(_))))
    }
}
