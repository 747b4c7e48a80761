//! Holds the clients' requests to one partition, from their arrival until their answer.
//! See "A write" and "A read" in `docs/protocol.md`.
//!
//! A request is first *waiting*. It has had no effect, so it can be refused at any time. Each time that the replica
//! advances, `read.rs` or `write.rs` takes it as far as it can go. A write that gets into the log is then *in flight*.
//! It can no longer be refused, and ends as either written or unknown.

use std::collections::VecDeque;

use ebb_common::{Epoch, Key, Partition, RequestId, Time, Token, TokenRange, Version};
use tracing::debug;

use super::Ledger;
use super::admission::Admission;
use super::patience::{Stake, patience, underlying};
use super::rate::Rate;
use super::read::{PendingRead, Scope};
use super::write::PendingWrite;
use crate::context::{Caller, Context, Outputs};
use crate::{Answer, Refusal, Request};

/// The most scans that wait long for a disk. A listing that its client has given up is still here, so nothing else
/// bounds their number.
const MAX_PATIENT_SCANS: usize = 64;

/// What came of trying to move a waiting request on.
pub(super) enum Attempt {
    /// The request is over.
    Answered(Answer),
    /// The request cannot go on at the moment. If it is given up, the client is told this reason.
    Blocked(Refusal),
    /// The request is a write, and is in the log with this version. `token` is that of its key.
    Logged { version: Version, token: Token },
}

/// A request that has had no effect yet.
struct Waiting {
    caller: Caller,
    pending: Pending,
    arrived: Time,
    /// Why the request was blocked at the last attempt. It is kept so that only a change of reason is logged.
    blocked_by: Option<Refusal>,
}

enum Pending {
    Read(PendingRead),
    Write(PendingWrite),
}

/// A write that is in the log, and whose client waits for it to commit.
struct WriteInFlight {
    caller: Caller,
    version: Version,
    /// The token of its key. It says which half the write belongs to after a split, and tells apart two writes with
    /// the same version after a merge.
    token: Token,
}

/// The unanswered requests to one partition.
#[derive(Default)]
pub(crate) struct Requests {
    /// The requests that have had no effect yet, in the order of their arrival.
    waiting: Vec<Waiting>,
    /// The writes that are logged and not yet known to have committed, in the order of their versions.
    in_flight: VecDeque<WriteInFlight>,
    /// The generation in whose log the writes in flight were last found.
    checked_in: Epoch,
    /// How many requests of any kind arrive each second.
    pub request_rate: Rate,
    /// How many reads of single keys arrive each second.
    pub read_rate: Rate,
}

impl Requests {
    /// Takes in a request. Nothing is done about it until `advance`.
    pub fn add(&mut self, caller: Caller, request: Request, now: Time) {
        self.request_rate.count();
        let pending = match request {
            Request::Read(key) => {
                self.read_rate.count();
                Pending::Read(PendingRead::new(Scope::Key(key)))
            }
            Request::Scan(range) => Pending::Read(PendingRead::new(Scope::Partition(range))),
            Request::ScanShare(_) => unreachable!("the node splits the scan of a share into scans of partitions"),
            Request::Write(change) => Pending::Write(PendingWrite::new(change)),
        };
        self.waiting.push(Waiting { caller, pending, arrived: now, blocked_by: None });
    }

    /// Answers the writes that have ended, and tries each waiting request. Returns whether any is still waiting.
    pub(super) fn advance(
        &mut self,
        admission: &Admission,
        partition: &Partition,
        ledger: &mut Ledger,
        cx: &mut Context,
    ) -> bool {
        self.give_up_dropped_writes(ledger, cx.out);
        self.answer_committed_writes(ledger, cx.out);
        if !admission.is_in_generation {
            self.give_up_all_writes(cx.out);
        }

        let mut scans = 0;
        self.waiting.retain_mut(|waiting| {
            let caller = waiting.caller;
            let stake = match &waiting.pending {
                Pending::Read(read) if read.is_scan() => {
                    scans += 1;
                    if scans <= MAX_PATIENT_SCANS { Stake::ItsTurn } else { Stake::Nothing }
                }
                // The leader can answer a read without waiting for any disk but its own.
                Pending::Read(_) if !admission.is_leading => Stake::Nothing,
                Pending::Read(_) | Pending::Write(_) => Stake::ItsTurn,
            };
            let attempt = match &mut waiting.pending {
                Pending::Read(read) => read.attempt(admission, partition, ledger, cx),
                Pending::Write(write) => write.attempt(caller.request, admission, partition, ledger, cx.out),
            };
            match attempt {
                Attempt::Blocked(reason) if cx.now < waiting.arrived + patience(reason, stake, cx) => {
                    waiting.note_blocked(reason);
                    return true;
                }
                Attempt::Blocked(reason) => {
                    let reason = underlying(reason, partition, cx);
                    cx.out.answer(caller, Answer::Refused(reason));
                }
                Attempt::Answered(answer) => cx.out.answer(caller, answer),
                Attempt::Logged { version, token } => {
                    self.in_flight.push_back(WriteInFlight { caller, version, token })
                }
            }
            false
        });
        !self.waiting.is_empty()
    }

    /// Joining a generation replaces the log. A write that is in the new log stays in flight and is answered like any
    /// other, whoever leads now. Of a write that is not, this node cannot tell whether it has committed.
    fn give_up_dropped_writes(&mut self, ledger: &Ledger, out: &mut Outputs) {
        if self.checked_in == ledger.joined() {
            return;
        }
        self.checked_in = ledger.joined();

        self.in_flight.retain(|write| {
            let is_logged = ledger.log().contains(write.token, write.version);
            if !is_logged {
                write.give_up("it is not in the new generation's log", out);
            }
            is_logged
        });
    }

    /// A write that this node has settled has committed.
    fn answer_committed_writes(&mut self, ledger: &Ledger, out: &mut Outputs) {
        let settled = ledger.settled();
        while let Some(write) = self.in_flight.pop_front_if(|write| write.version <= settled) {
            debug!(request = %write.caller.request, version = %write.version, "write committed");
            out.answer(write.caller, Answer::Written(write.version));
        }
    }

    fn give_up_all_writes(&mut self, out: &mut Outputs) {
        for write in self.in_flight.drain(..) {
            write.give_up("this node is no longer a holder", out);
        }
    }

    /// Gives the versions that the disk has looked up to the conditional write that asked, if it is still waiting.
    pub fn on_lookup(&mut self, lookup: u64, versions: Vec<(Key, Option<Version>)>) {
        for waiting in &mut self.waiting {
            if let Pending::Write(write) = &mut waiting.pending
                && write.awaits_lookup(lookup)
            {
                write.on_lookup(versions);
                return;
            }
        }
    }

    pub fn has_writes_in_flight(&self) -> bool {
        !self.in_flight.is_empty()
    }

    /// The id of the request that made the write with this version, if that write is in flight.
    pub(super) fn request_of(&self, version: Version) -> Option<RequestId> {
        let index = self.in_flight.binary_search_by_key(&version, |write| write.version).ok()?;
        Some(self.in_flight[index].caller.request)
    }

    /// Sends every waiting request back to its first step, since what it learnt in one generation does not hold in
    /// the next.
    pub(super) fn start_over(&mut self) {
        for waiting in &mut self.waiting {
            match &mut waiting.pending {
                Pending::Read(read) => read.start_over(),
                Pending::Write(write) => write.start_over(),
            }
        }
    }

    /// Takes over the requests of a replica that is being taken apart.
    pub fn add_all(&mut self, other: Requests) {
        self.waiting.extend(other.waiting);
        self.in_flight.extend(other.in_flight);
    }

    /// Takes out the requests that belong to a new replica with this range.
    pub fn take(&mut self, range: TokenRange) -> Requests {
        let (mut inside, outside): (Vec<_>, Vec<_>) =
            self.in_flight.drain(..).partition(|write| range.contains(write.token));
        self.in_flight = outside.into();
        // After a merge they come from two logs.
        inside.sort_by_key(|write| write.version);

        let waiting = self.waiting.extract_if(.., |waiting| waiting.belongs_to(range)).collect();
        Requests { waiting, in_flight: inside.into(), ..Requests::default() }
    }

    /// Ends every request, because this node has no replica for it any more.
    pub fn abandon(&mut self, out: &mut Outputs) {
        for waiting in self.waiting.drain(..) {
            out.answer(waiting.caller, Answer::Refused(Refusal::NotReader));
        }
        self.give_up_all_writes(out);
    }
}

impl Waiting {
    fn belongs_to(&self, range: TokenRange) -> bool {
        match &self.pending {
            Pending::Read(read) => read.belongs_to(range),
            Pending::Write(write) => range.contains(write.token()),
        }
    }

    fn note_blocked(&mut self, reason: Refusal) {
        if self.blocked_by != Some(reason) {
            self.blocked_by = Some(reason);
            debug!(request = %self.caller.request, ?reason, "request waits");
        }
    }
}

impl WriteInFlight {
    /// Tells the client that this node will not learn the write's fate.
    fn give_up(&self, reason: &str, out: &mut Outputs) {
        debug!(request = %self.caller.request, version = %self.version, reason, "write's outcome is unknown");
        out.answer(self.caller, Answer::Unknown);
    }
}
