//! Checks what clients saw of one key against a register with compare-and-set. This is the first promise of
//! `docs/testing.md`: that a key is linearizable.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use serde::{Deserialize, Serialize};

/// How long each search may take while a violation is cut down to a few operations.
const SHRINK_TIMEOUT: Duration = Duration::from_millis(200);

/// A number that only one write ever stores, or `None` for an absent key.
pub type Content = Option<u64>;

/// What a client asked for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Read,
    /// A put, or a delete if the content is `None`.
    Write(Content),
    /// A write of `new` on the condition that the key holds `expected`.
    Swap {
        expected: Content,
        new: Content,
    },
}

/// What a client was told.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    /// A read found this content.
    Saw(Content),
    Written,
    /// The key did not hold what a swap expected.
    ConditionFailed,
    /// The request surely had no effect.
    Failed,
    /// The request may take effect at any later time, or never.
    Unknown,
}

/// One request and its answer. Times are in microseconds, on one clock for all clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    pub action: Action,
    pub outcome: Outcome,
    pub invoked: u64,
    pub returned: u64,
}

/// What [`check`] makes of a history.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    /// The history is not linearizable, and these few operations are enough to show it.
    Violation(Vec<Operation>),
    /// The search did not end in time. This does not count as a pass.
    TimedOut,
}

impl Operation {
    /// Whether the store gave a definite answer. A failed condition is one.
    pub fn succeeded(&self) -> bool {
        !matches!(self.outcome, Outcome::Failed | Outcome::Unknown)
    }

    /// The content that the operation asks to store, unless it is a read.
    fn new_content(&self) -> Option<Content> {
        match self.action {
            Action::Read => None,
            Action::Write(new) | Action::Swap { new, .. } => Some(new),
        }
    }

    /// Whether the operation has changed the key, or may yet.
    fn may_write(&self) -> bool {
        self.action != Action::Read && matches!(self.outcome, Outcome::Written | Outcome::Unknown)
    }

    /// The content that the operation proves the key to have held.
    fn content_shown(&self) -> Option<Content> {
        match (self.action, self.outcome) {
            (_, Outcome::Saw(content)) => Some(content),
            (Action::Swap { expected, .. }, Outcome::Written) => Some(expected),
            _ => None,
        }
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let from = self.invoked as f64 / 1e6;
        let to = self.returned as f64 / 1e6;
        write!(formatter, "{from:.6}s to {to:.6}s: {:?} -> {:?}", self.action, self.outcome)
    }
}

/// How one key behaves when its requests come one at a time.
#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Content;
    type Op = (Action, Outcome);
    type Metadata = ();

    fn init() -> Content {
        None
    }

    /// Returns whether the outcome is possible in this state, and the state that follows.
    fn step(&state: &Content, &(action, outcome): &Self::Op) -> (bool, Content) {
        match action {
            Action::Read => (outcome == Outcome::Saw(state), state),
            Action::Write(new) => (true, new),
            Action::Swap { expected, new } if expected == state => (outcome != Outcome::ConditionFailed, new),
            Action::Swap { .. } => (outcome != Outcome::Written, state),
        }
    }
}

/// Checks every operation on one key that was absent at first.
pub fn check(operations: &[Operation], timeout: Duration) -> Verdict {
    let mut operations = operations.to_vec();
    operations.retain(|operation| operation.succeeded() || operation.may_write());
    operations.sort_by_key(|operation| operation.invoked);

    // Each unknown write doubles the search. Most never happened, and a history that is right with
    // some of them left out is right, so the likely ones are tried first.
    if search(&without_unseen_unknown_writes(&operations), timeout) == CheckResult::Ok {
        return Verdict::Linearizable;
    }
    match search(&operations, timeout) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Unknown => Verdict::TimedOut,
        CheckResult::Illegal => Verdict::Violation(shrink(operations)),
    }
}

/// Searches for an order of the operations that a register allows.
fn search(operations: &[Operation], timeout: Duration) -> CheckResult {
    let entry = |operation: &Operation| porcupine_rs::Operation::<Register> {
        client_id: None,
        call_time: operation.invoked as i64,
        return_time: if operation.outcome == Outcome::Unknown { i64::MAX } else { operation.returned as i64 },
        op: (operation.action, operation.outcome),
        metadata: None,
    };
    let entries: Vec<_> = operations.iter().map(entry).collect();
    check_operations_timeout(&entries, timeout)
}

/// Leaves out each write with an unknown outcome whose content no client has seen.
fn without_unseen_unknown_writes(operations: &[Operation]) -> Vec<Operation> {
    let seen: BTreeSet<Content> = operations.iter().filter_map(Operation::content_shown).collect();
    let is_unseen = |operation: &Operation| {
        operation.outcome == Outcome::Unknown && operation.new_content().is_some_and(|new| !seen.contains(&new))
    };
    operations.iter().copied().filter(|operation| !is_unseen(operation)).collect()
}

/// Drops operations for as long as the rest stays illegal, but never a write that another may have seen.
fn shrink(mut operations: Vec<Operation>) -> Vec<Operation> {
    loop {
        let before = operations.len();
        for index in (0..operations.len()).rev() {
            let dropped = operations.remove(index);
            let is_needed = may_have_been_seen(&dropped, &operations)
                || search(&operations, SHRINK_TIMEOUT) != CheckResult::Illegal;
            if is_needed {
                operations.insert(index, dropped);
            }
        }
        if operations.len() == before {
            return operations;
        }
    }
}

/// Whether the answer to one of the `others` may rest on `write`.
fn may_have_been_seen(write: &Operation, others: &[Operation]) -> bool {
    if !write.may_write() {
        return false;
    }
    let mut later = others.iter().filter(|other| other.returned >= write.invoked);
    later.any(|other| other.content_shown() == write.new_content() || other.outcome == Outcome::ConditionFailed)
}

#[cfg(test)]
mod tests {
    use super::Action::{Read, Swap, Write};
    use super::Outcome::{ConditionFailed, Failed, Saw, Unknown, Written};
    use super::*;

    /// A history in which each step has returned before the next is invoked.
    fn history(steps: &[(Action, Outcome)]) -> Vec<Operation> {
        let operation = |(at, &(action, outcome))| Operation { action, outcome, invoked: at, returned: at + 1 };
        (0..).step_by(2).zip(steps).map(operation).collect()
    }

    fn verdict(steps: &[(Action, Outcome)]) -> Verdict {
        check(&history(steps), Duration::from_secs(60))
    }

    #[test]
    fn a_stale_read_is_shown_by_three_operations() {
        let steps = [
            (Write(Some(1)), Written),
            (Read, Saw(Some(1))),
            (Write(Some(2)), Written),
            (Read, Saw(Some(1))),
            (Write(Some(3)), Written),
            (Read, Saw(Some(3))),
        ];
        assert_eq!(verdict(&steps), Verdict::Violation([0, 2, 3].map(|index| history(&steps)[index]).to_vec()));
    }

    #[test]
    fn an_unknown_write_may_happen_late_but_only_once() {
        let mut steps =
            vec![(Write(Some(1)), Unknown), (Read, Saw(None)), (Read, Saw(Some(1))), (Write(None), Written)];
        assert_eq!(verdict(&steps), Verdict::Linearizable);
        steps.push((Read, Saw(Some(1))));
        assert!(matches!(verdict(&steps), Verdict::Violation(_)));
    }

    #[test]
    fn an_unknown_write_that_nobody_read_can_explain_a_failed_condition() {
        let swap = (Swap { expected: None, new: Some(2) }, ConditionFailed);
        assert_eq!(verdict(&[(Write(Some(1)), Unknown), swap]), Verdict::Linearizable);
        assert!(matches!(verdict(&[(Write(Some(1)), Failed), swap]), Verdict::Violation(_)));
    }

    #[test]
    fn two_swaps_cannot_both_win() {
        let swap = |new| (Swap { expected: None, new: Some(new) }, Written);
        assert!(matches!(verdict(&[swap(1), swap(2)]), Verdict::Violation(_)));
    }
}
