//! Checks a key's history for linearizability, with no search.
//!
//! The simulation sees the moment at which each write commits. If those moments explain all that
//! clients saw, they are a linearization. That is exact however many requests overlap.

use std::collections::BTreeMap;

use ebb_checker::{Action, Content, Operation, Outcome};
use ebb_common::Version;

/// A write that some node has settled, and when the first did, in microseconds.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub content: Content,
    pub at: u64,
}

/// `operations` come with the version that an acknowledged write was given.
pub(crate) fn check(
    commits: &BTreeMap<Version, Commit>,
    operations: &[(Operation, Option<Version>)],
) -> Result<(), String> {
    let states: Vec<Commit> =
        std::iter::once(Commit { content: None, at: 0 }).chain(commits.values().copied()).collect();
    let mut acknowledged: BTreeMap<Version, Operation> =
        operations.iter().filter_map(|&(it, at)| Some((at?, it))).collect();
    let mut unanswered: Vec<Operation> =
        operations.iter().map(|it| it.0).filter(|it| it.outcome == Outcome::Unknown).collect();

    for ((version, commit), before) in commits.iter().zip(&states) {
        let explains = |operation: &Operation| {
            operation.invoked <= commit.at
                && match operation.action {
                    Action::Read => false,
                    Action::Write(new) => new == commit.content,
                    Action::Swap { expected, new } => new == commit.content && expected == before.content,
                }
        };
        let is_explained = match acknowledged.remove(version) {
            Some(write) => explains(&write) && commit.at <= write.returned,
            None => {
                // A swap fits fewer places than a plain write, so it is used up first.
                let fitting = (0..unanswered.len()).filter(|&index| explains(&unanswered[index]));
                let index = fitting.min_by_key(|&index| matches!(unanswered[index].action, Action::Write(_)));
                index.map(|index| unanswered.swap_remove(index)).is_some()
            }
        };
        if !is_explained || commit.at < before.at {
            return Err(format!("no request explains {commit:?} as version {version}, after {before:?}"));
        }
    }
    if let Some((version, write)) = acknowledged.first_key_value() {
        return Err(format!("{write}, but version {version} never committed"));
    }

    for (operation, _) in operations {
        let first = states.partition_point(|state| state.at < operation.invoked).saturating_sub(1);
        let during = &states[first..states.partition_point(|state| state.at <= operation.returned)];
        let is_right = match (operation.action, operation.outcome) {
            (_, Outcome::Saw(content)) => during.iter().any(|state| state.content == content),
            (Action::Swap { expected, .. }, Outcome::ConditionFailed) => {
                during.iter().any(|state| state.content != expected)
            }
            (_, outcome) => outcome != Outcome::ConditionFailed,
        };
        if !is_right {
            return Err(format!("{operation}, while the key held {during:?}"));
        }
    }
    Ok(())
}

#[cfg(test)]
mod tests {
    use super::*;

    /// The key holds 1 from time 10 and 2 from time 20. The second write is left to the caller.
    fn is_right(others: &[(Action, Outcome, u64, u64)]) -> bool {
        let commits = [1, 2].map(|n| (Version::new(1, n), Commit { content: Some(n), at: 10 * n }));
        let operation = |(action, outcome, invoked, returned)| Operation { action, outcome, invoked, returned };
        let mut operations = vec![(operation((Action::Write(Some(1)), Outcome::Written, 5, 15)), Some(commits[0].0))];
        operations.extend(others.iter().map(|&other| (operation(other), None)));
        check(&commits.into(), &operations).is_ok()
    }

    #[test]
    fn a_commit_needs_a_request_that_may_have_made_it() {
        assert!(is_right(&[(Action::Swap { expected: Some(1), new: Some(2) }, Outcome::Unknown, 16, 16)]));
        assert!(!is_right(&[(Action::Swap { expected: None, new: Some(2) }, Outcome::Unknown, 16, 16)]));
        assert!(!is_right(&[(Action::Write(Some(2)), Outcome::Failed, 16, 17)]));
    }

    #[test]
    fn an_answer_needs_a_state_from_its_own_time() {
        let second = (Action::Write(Some(2)), Outcome::Unknown, 16, 16);
        assert!(is_right(&[second, (Action::Read, Outcome::Saw(Some(1)), 19, 30)]));
        assert!(!is_right(&[second, (Action::Read, Outcome::Saw(Some(1)), 21, 30)]));
        assert!(!is_right(&[second, (Action::Read, Outcome::Saw(Some(2)), 11, 19)]));
        assert!(!is_right(&[
            second,
            (Action::Swap { expected: Some(2), new: None }, Outcome::ConditionFailed, 21, 30)
        ]));
    }
}
