//! Takes a client's write into the leader's log, if its conditions are met.
//! It implements the start of "A write" in `docs/protocol.md`.
//!
//! A write may have a condition on its own key, and a guard, which is a condition on a second key. Both are checked
//! against the key's last write in the log, so that a chain of conditional writes need not wait for each to commit.
//! The version of a key that is not in the log is looked up on the disk. The check and the logging happen in one
//! step, so no other write can come between them.

use std::mem::replace;

use ebb_common::{Key, Partition, RequestId, Token, Version, Write};
use tracing::debug;

use super::Ledger;
use super::admission::Admission;
use super::log::Log;
use super::requests::Attempt;
use crate::context::Outputs;
use crate::invariants::assert_invariant;
use crate::{Answer, Change, Condition, Query, Refusal};

/// Keys with the versions that the disk has for them. A key that is absent or deleted has `None`.
type StoredVersions = Vec<(Key, Option<Version>)>;

/// A write that is neither logged nor answered.
pub(super) struct PendingWrite {
    change: Change,
    state: State,
}

/// How far the check of a write's conditions has come.
enum State {
    /// Nothing is known yet. A write without conditions never leaves this state.
    Unchecked,
    /// The disk has been asked for the versions of the keys, in the lookup with this id.
    LookingUp(u64),
    /// The disk has answered, and the next attempt can make the check.
    LookedUp(StoredVersions),
    /// A condition has failed, and the answer waits until that is certain.
    Failed(Failure),
}

/// The verdict on a write's condition and its guard together.
enum Conditions {
    Met,
    /// The version of one of the keys is neither in the log nor looked up.
    Unknown,
    Failed(Failure),
}

/// What is known about a failed condition.
#[derive(Clone, Copy)]
struct Failure {
    /// The version of the written key, which the client is told. It is `None` if the key is absent.
    current: Option<Version>,
    /// The newest logged write that the verdict rests on, or zero if it rests on records alone.
    decided_by: Version,
}

/// What the leader knows about one key.
struct KeyState {
    /// The key's version, or `None` if it is absent or deleted.
    current: Option<Version>,
    /// The logged write that says so, or zero if the key's record does.
    decided_by: Version,
}

impl PendingWrite {
    pub fn new(change: Change) -> PendingWrite {
        PendingWrite { change, state: State::Unchecked }
    }

    /// Takes the write as far as it can go.
    pub fn attempt(
        &mut self,
        request: RequestId,
        admission: &Admission,
        partition: &Partition,
        ledger: &mut Ledger,
        out: &mut Outputs,
    ) -> Attempt {
        match self.state {
            State::LookingUp(_) => return Attempt::Blocked(Refusal::Backlog),
            State::Failed(failure) => return failure.answer_once_settled(ledger),
            State::Unchecked | State::LookedUp(_) => {}
        }

        // A lookup is good for this attempt only. If the write has to wait, another write to the same key may pass
        // through the log meanwhile and leave no trace there.
        let stored = match replace(&mut self.state, State::Unchecked) {
            State::LookedUp(stored) => stored,
            _ => Vec::new(),
        };

        let allowed = if needs_room(&self.change) { admission.write_needing_room } else { admission.write };
        if let Err(reason) = allowed {
            return Attempt::Blocked(reason);
        }

        if ledger.log().is_full() {
            return Attempt::Blocked(Refusal::Backlog);
        }

        match check_conditions(&self.change, ledger.log(), &stored) {
            Conditions::Met => self.append(request, partition, ledger, out),
            Conditions::Unknown => {
                debug!(%request, "write's condition needs a lookup on the disk");
                self.look_up(ledger.log(), out);
                Attempt::Blocked(Refusal::Backlog)
            }
            Conditions::Failed(failure) => {
                debug!(%request, decided_by = %failure.decided_by, "write's condition failed");
                self.state = State::Failed(failure);
                failure.answer_once_settled(ledger)
            }
        }
    }

    /// Gives the write the partition's next version, and logs it.
    fn append(&self, request: RequestId, partition: &Partition, ledger: &mut Ledger, out: &mut Outputs) -> Attempt {
        let Change { key, value, .. } = &self.change;
        let version = ledger.last().next_in(ledger.joined());
        assert_invariant!(
            UniqueVersions,
            version.generation == partition.generation,
            "the leader of generation {} gives out version {version}",
            partition.generation
        );

        ledger.append(Write { key: key.clone(), version, value: value.clone() }, Some(request), out);
        Attempt::Logged { version, token: key.token() }
    }

    /// Asks the disk for the versions of the written key and the guard's key.
    ///
    /// A key that is in the log is left out, because its record may be out of date. If its write has left the log
    /// by the time of the answer, the key is unknown again and is looked up then.
    fn look_up(&mut self, log: &Log, out: &mut Outputs) {
        let mut keys = vec![self.change.key.clone()];
        if let Some((guard_key, _)) = &self.change.guard {
            keys.push(guard_key.clone());
        }
        keys.retain(|key| log.latest_write_to(key).is_none());

        let id = out.new_id();
        out.query(Query::Lookup { id, token: self.token(), keys });
        self.state = State::LookingUp(id);
    }

    pub fn awaits_lookup(&self, lookup: u64) -> bool {
        matches!(self.state, State::LookingUp(id) if id == lookup)
    }

    pub fn on_lookup(&mut self, stored: StoredVersions) {
        self.state = State::LookedUp(stored);
    }

    /// Forgets all that the check has found so far.
    pub fn start_over(&mut self) {
        self.state = State::Unchecked;
    }

    /// The token of the written key, which the guard's key shares.
    pub fn token(&self) -> Token {
        self.change.key.token()
    }
}

impl Failure {
    /// The failure may rest on a logged write that never commits, so the answer waits until that write is settled:
    /// known here to have committed. If the generation changes first, the condition is checked anew.
    fn answer_once_settled(self, ledger: &Ledger) -> Attempt {
        if self.decided_by <= ledger.settled() {
            Attempt::Answered(Answer::ConditionFailed { current: self.current })
        } else {
            Attempt::Blocked(Refusal::Backlog)
        }
    }
}

fn check_conditions(change: &Change, log: &Log, stored: &StoredVersions) -> Conditions {
    if change.condition == Condition::Always && change.guard.is_none() {
        return Conditions::Met;
    }

    // The written key's version is needed even if only the guard has a condition, because a failure reports it.
    let Some(written) = key_state(&change.key, log, stored) else { return Conditions::Unknown };
    let mut decided_by = written.decided_by;
    let mut is_met = match change.condition {
        Condition::Always => true,
        Condition::At(expected) => written.current == expected,
    };

    if let Some((guard_key, expected)) = &change.guard {
        let Some(guard) = key_state(guard_key, log, stored) else { return Conditions::Unknown };
        decided_by = decided_by.max(guard.decided_by);
        is_met = is_met && guard.current == *expected;
    }

    if is_met { Conditions::Met } else { Conditions::Failed(Failure { current: written.current, decided_by }) }
}

/// Finds a key in the log, or else among the versions that were looked up. Returns `None` if it is in neither.
fn key_state(key: &Key, log: &Log, stored: &StoredVersions) -> Option<KeyState> {
    if let Some(write) = log.latest_write_to(key) {
        let current = if write.value.is_some() { Some(write.version) } else { None };
        return Some(KeyState { current, decided_by: write.version });
    }

    let (_, current) = stored.iter().find(|(stored_key, _)| stored_key == key)?;
    Some(KeyState { current: *current, decided_by: Version::ZERO })
}

/// Whether a holder that is short of disk space stops this write.
fn needs_room(change: &Change) -> bool {
    let is_delete = change.value.is_none();
    // A large object's upload is aborted by replacing its internal record, the intent. That frees its chunks, so a full
    // node must allow it. The internal records that are replaced on a condition are all small.
    let replaces_internal_record = change.key.is_internal() && matches!(change.condition, Condition::At(Some(_)));
    !is_delete && !replaces_internal_record
}
