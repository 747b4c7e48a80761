//! Takes a client's write into the leader's log, if its conditions are met.
//! It implements the start of "A write" in `docs/protocol.md`.
//!
//! A write may have a condition on its own key, and a guard, which is a condition on a second key. Both are checked
//! against the key's last write in the log, so that a chain of conditional writes need not wait for each to commit.
//! The version of a key that is not in the log is looked up on the disk, as `key_states.rs` describes. The check and the
//! logging happen in one step, so no other write can come between them.

use ebb_common::{Key, Partition, RequestId, Token, Version, Write};
use tracing::debug;

use super::Ledger;
use super::admission::Admission;
use super::key_states::KeyStates;
use super::requests::Attempt;
use crate::context::Outputs;
use crate::invariants::assert_invariant;
use crate::{Answer, Change, Condition, Refusal};

/// A write that is neither logged nor answered.
pub(super) struct PendingWrite {
    change: Change,
    state: State,
}

/// How far the check of a write's conditions has come.
enum State {
    /// Nothing is known yet. A write without conditions never leaves this state.
    Unchecked,
    /// The write has been admitted once, and what its keys hold is being followed.
    Checking(KeyStates),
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
        match &mut self.state {
            State::Failed(failure) => return failure.answer_once_settled(admission, ledger),
            State::Checking(states) if states.can_follow(ledger) => states.follow(ledger),
            State::Checking(_) | State::Unchecked => self.state = State::Unchecked,
        }

        let allowed = if needs_room(&self.change) { admission.write_needing_room } else { admission.write };
        if let Err(reason) = allowed {
            return Attempt::Blocked(reason);
        }

        match self.check_conditions(ledger, out) {
            Conditions::Met if ledger.log().is_full() => Attempt::Blocked(Refusal::Backlog),
            Conditions::Met => self.append(request, partition, ledger, out),
            Conditions::Unknown => Attempt::Blocked(Refusal::Backlog),
            Conditions::Failed(failure) => {
                debug!(%request, decided_by = %failure.decided_by, "write's condition failed");
                self.state = State::Failed(failure);
                failure.answer_once_settled(admission, ledger)
            }
        }
    }

    /// Judges the conditions by what is known, and has the disk look up what is not.
    fn check_conditions(&mut self, ledger: &Ledger, out: &mut Outputs) -> Conditions {
        if !self.change.is_conditional() {
            return Conditions::Met;
        }

        if matches!(self.state, State::Unchecked) {
            self.state = State::Checking(KeyStates::new(&self.change, ledger));
        }
        let State::Checking(states) = &mut self.state else { return Conditions::Unknown };
        states.look_up_unknown(self.change.key.token(), out);
        judge(&self.change, states)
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

    pub fn awaits_lookup(&self, lookup: u64) -> bool {
        matches!(&self.state, State::Checking(states) if states.awaits_lookup(lookup))
    }

    pub fn on_lookup(&mut self, stored: Vec<(Key, Option<Version>)>) {
        if let State::Checking(states) = &mut self.state {
            states.on_lookup(&stored);
        }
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
    fn answer_once_settled(self, admission: &Admission, ledger: &Ledger) -> Attempt {
        if self.decided_by <= ledger.settled() {
            Attempt::Answered(Answer::ConditionFailed { current: self.current })
        } else {
            Attempt::Blocked(admission.write.err().unwrap_or(Refusal::Backlog))
        }
    }
}

fn judge(change: &Change, states: &KeyStates) -> Conditions {
    // The written key's version is needed even if only the guard has a condition, because a failure reports it.
    let Some(written) = states.of(&change.key) else { return Conditions::Unknown };
    let mut decided_by = written.decided_by;
    let mut is_met = match change.condition {
        Condition::Always => true,
        Condition::At(expected) => written.current == expected,
    };

    if let Some((guard_key, expected)) = &change.guard {
        let Some(guard) = states.of(guard_key) else { return Conditions::Unknown };
        decided_by = decided_by.max(guard.decided_by);
        is_met = is_met && guard.current == *expected;
    }

    if is_met { Conditions::Met } else { Conditions::Failed(Failure { current: written.current, decided_by }) }
}

/// Whether a holder that is short of disk space stops this write.
fn needs_room(change: &Change) -> bool {
    let is_delete = change.value.is_none();
    // A large object's upload is aborted by replacing its internal record, the intent. That frees its chunks, so a full
    // node must allow it. The internal records that are replaced on a condition are all small.
    let replaces_internal_record = change.key.is_internal() && matches!(change.condition, Condition::At(Some(_)));
    !is_delete && !replaces_internal_record
}
