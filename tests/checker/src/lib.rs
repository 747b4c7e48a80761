//! Checks what clients saw of one key against a register with compare-and-set.

use std::collections::BTreeSet;
use std::fmt;
use std::time::Duration;

use porcupine_rs::{CheckResult, Model, check_operations_timeout};
use serde::{Deserialize, Serialize};

/// A number that only one write ever stores, or `None` for an absent key.
pub type Content = Option<u64>;

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Action {
    Read,
    /// A put, or a delete of `None`.
    Write(Content),
    Swap {
        expected: Content,
        new: Content,
    },
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Outcome {
    Saw(Content),
    Written,
    ConditionFailed,
    /// It surely had no effect.
    Failed,
    /// It may take effect at any later time.
    Unknown,
}

/// Times are in microseconds, on one clock for all clients.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub struct Operation {
    pub action: Action,
    pub outcome: Outcome,
    pub invoked: u64,
    pub returned: u64,
}

#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Verdict {
    Linearizable,
    /// With a few operations that are enough to show it.
    Violation(Vec<Operation>),
    /// Not a pass.
    TimedOut,
}

impl Operation {
    pub fn succeeded(&self) -> bool {
        !matches!(self.outcome, Outcome::Failed | Outcome::Unknown)
    }

    fn may_write(&self) -> bool {
        self.action != Action::Read && matches!(self.outcome, Outcome::Written | Outcome::Unknown)
    }
}

impl fmt::Display for Operation {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let [from, to] = [self.invoked, self.returned].map(|micros| micros as f64 / 1e6);
        write!(formatter, "{from:.6}s to {to:.6}s: {:?} -> {:?}", self.action, self.outcome)
    }
}

#[derive(Clone)]
struct Register;

impl Model for Register {
    type State = Content;
    type Op = (Action, Outcome);
    type Metadata = ();

    fn init() -> Content {
        None
    }

    fn step(&state: &Content, &(action, outcome): &Self::Op) -> (bool, Content) {
        match (action, outcome) {
            (Action::Read, outcome) => (outcome == Outcome::Saw(state), state),
            (Action::Write(new), _) => (true, new),
            (Action::Swap { expected, new }, outcome) if expected == state => {
                (outcome != Outcome::ConditionFailed, new)
            }
            (Action::Swap { .. }, outcome) => (outcome != Outcome::Written, state),
        }
    }
}

fn run(operations: &[Operation], timeout: Duration) -> CheckResult {
    let entry = |operation: &Operation| porcupine_rs::Operation::<Register> {
        client_id: None,
        call_time: operation.invoked as i64,
        return_time: if operation.outcome == Outcome::Unknown { i64::MAX } else { operation.returned as i64 },
        op: (operation.action, operation.outcome),
        metadata: None,
    };
    check_operations_timeout(&operations.iter().map(entry).collect::<Vec<_>>(), timeout)
}

/// Checks every operation on one key that was absent at first.
pub fn check(operations: &[Operation], timeout: Duration) -> Verdict {
    let mut operations: Vec<Operation> =
        operations.iter().filter(|it| it.succeeded() || it.may_write()).copied().collect();
    operations.sort_by_key(|operation| operation.invoked);

    // Each unknown write doubles the search. Most never happened, and a history that is right with
    // some of them left out is right, so the likely ones are tried first.
    let seen: BTreeSet<Content> = operations.iter().filter_map(content_shown).collect();
    let is_likely = |operation: &&Operation| match operation.action {
        Action::Write(new) | Action::Swap { new, .. } if operation.outcome == Outcome::Unknown => seen.contains(&new),
        _ => true,
    };
    if run(&operations.iter().filter(is_likely).copied().collect::<Vec<_>>(), timeout) == CheckResult::Ok {
        return Verdict::Linearizable;
    }
    match run(&operations, timeout) {
        CheckResult::Ok => Verdict::Linearizable,
        CheckResult::Unknown => Verdict::TimedOut,
        CheckResult::Illegal => Verdict::Violation(shrink(operations)),
    }
}

/// What an operation shows that the key held.
fn content_shown(operation: &Operation) -> Option<Content> {
    match (operation.action, operation.outcome) {
        (_, Outcome::Saw(content)) | (Action::Swap { expected: content, .. }, Outcome::Written) => Some(content),
        _ => None,
    }
}

/// Drops operations for as long as the rest stays illegal, but never a write that another may have seen.
fn shrink(mut operations: Vec<Operation>) -> Vec<Operation> {
    const TIMEOUT: Duration = Duration::from_millis(200);
    let is_needed = |write: &Operation, rest: &[Operation]| {
        let (Action::Write(new) | Action::Swap { new, .. }) = write.action else { return false };
        let may_have_seen = |it: &Operation| content_shown(it) == Some(new) || it.outcome == Outcome::ConditionFailed;
        write.may_write() && rest.iter().any(|it| it.returned >= write.invoked && may_have_seen(it))
    };
    loop {
        let before = operations.len();
        for index in (0..operations.len()).rev() {
            let dropped = operations.remove(index);
            if is_needed(&dropped, &operations) || run(&operations, TIMEOUT) != CheckResult::Illegal {
                operations.insert(index, dropped);
            }
        }
        if operations.len() == before {
            return operations;
        }
    }
}

#[cfg(test)]
mod tests {
    use super::Action::{Read, Swap, Write};
    use super::Outcome::{ConditionFailed, Failed, Saw, Unknown, Written};
    use super::*;

    /// One after the other.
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
