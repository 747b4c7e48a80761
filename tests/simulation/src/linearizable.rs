//! Checks a key's history for linearizability, with no search.
//!
//! The simulation sees the moment at which each write commits. If those moments explain all that
//! clients saw, they are a linearization. That is exact however many requests overlap.

use std::collections::BTreeMap;

use ebb_checker::{Action, Content, Operation, Outcome};
use ebb_common::Version;

/// A write that some node has settled.
#[derive(Clone, Copy, Debug)]
pub(crate) struct Commit {
    pub content: Content,
    /// When the first node settled it, in microseconds.
    pub at: u64,
}

/// The state of a key before its first write.
const ABSENT: Commit = Commit { content: None, at: 0 };

/// Checks one key, and returns what is wrong in words. Each of the `operations` that is an acknowledged write comes
/// with the version that it was given.
pub(crate) fn check(
    commits: &BTreeMap<Version, Commit>,
    operations: &[(Operation, Option<Version>)],
) -> Result<(), String> {
    match_commits_to_requests(commits, operations)?;

    let mut states = vec![ABSENT];
    states.extend(commits.values());
    for (operation, _) in operations {
        check_answer(operation, &states)?;
    }
    Ok(())
}

/// Every commit needs a request of its own that made it, and every acknowledged write needs its commit.
fn match_commits_to_requests(
    commits: &BTreeMap<Version, Commit>,
    operations: &[(Operation, Option<Version>)],
) -> Result<(), String> {
    let mut acknowledged = BTreeMap::new();
    let mut unanswered = Vec::new();
    for &(operation, version) in operations {
        if let Some(version) = version {
            acknowledged.insert(version, operation);
        }
        if operation.outcome == Outcome::Unknown {
            unanswered.push(operation);
        }
    }

    let mut before = &ABSENT;
    for (version, commit) in commits {
        let is_explained = match acknowledged.remove(version) {
            Some(write) => may_have_made(&write, commit, before) && commit.at <= write.returned,
            None => take_request_for(commit, before, &mut unanswered).is_some(),
        };
        if !is_explained || commit.at < before.at {
            return Err(format!("no request explains {commit:?} as version {version}, after {before:?}"));
        }
        before = commit;
    }

    match acknowledged.first_key_value() {
        Some((version, write)) => Err(format!("{write}, but version {version} never committed")),
        None => Ok(()),
    }
}

/// Whether `request` could have taken the key from the state `before` to `commit`.
fn may_have_made(request: &Operation, commit: &Commit, before: &Commit) -> bool {
    if request.invoked > commit.at {
        return false;
    }
    match request.action {
        Action::Read => false,
        Action::Write(new) => new == commit.content,
        Action::Swap { expected, new } => new == commit.content && expected == before.content,
    }
}

/// Removes from `unanswered` a request that may have made `commit`.
fn take_request_for(commit: &Commit, before: &Commit, unanswered: &mut Vec<Operation>) -> Option<Operation> {
    let fits = |request: &Operation| may_have_made(request, commit, before);
    // A swap fits fewer places than a plain write, so it is used up first.
    let swap = unanswered.iter().position(|request| matches!(request.action, Action::Swap { .. }) && fits(request));
    let index = swap.or_else(|| unanswered.iter().position(fits))?;
    Some(unanswered.swap_remove(index))
}

/// An answer must fit a state that the key had while the request was under way. `states` are in order of time.
fn check_answer(operation: &Operation, states: &[Commit]) -> Result<(), String> {
    let first = states.partition_point(|state| state.at < operation.invoked).saturating_sub(1);
    let end = states.partition_point(|state| state.at <= operation.returned);
    let during = &states[first..end];

    let is_right = match (operation.action, operation.outcome) {
        (_, Outcome::Saw(content)) => during.iter().any(|state| state.content == content),
        (Action::Swap { expected, .. }, Outcome::ConditionFailed) => {
            during.iter().any(|state| state.content != expected)
        }
        // Only a swap has a condition.
        (_, Outcome::ConditionFailed) => false,
        (_, Outcome::Written | Outcome::Failed | Outcome::Unknown) => true,
    };
    if !is_right {
        return Err(format!("{operation}, while the key held {during:?}"));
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
