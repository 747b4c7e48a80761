//! The invariants of `docs/protocol.md`, by name, and the macros that assert them.
//!
//! An invariant spans several nodes, so no single node can check the whole of it. Each assertion checks the part
//! that this node is responsible for, either where the invariant is kept or where the code relies on it. Search for
//! an invariant's name to find those places. The simulation checks the cluster as a whole.
//!
//! A failed assertion aborts the server, so it must mean a bug in this crate. It may rest only on what this node has
//! worked out itself, or on a message that has passed the checks in `replica/validate.rs`.

use ebb_common::planted::Bug;

/// A rule that must hold for the protocol to be safe.
#[derive(Clone, Copy, Debug)]
pub(crate) enum Invariant {
    /// A version names one write of a partition.
    UniqueVersions,
    /// No generation commits a write after a later generation has started.
    NoLateCommit,
    /// A committed write is in the first log of every later generation, or at or below that log's stable version.
    CommitsSurvive,
    /// Records hold only committed writes.
    CommittedRecords,
    /// A holder of a started generation covers all from that generation's first stable version to the next one's.
    UnbrokenCoverage,
    /// No node admits a read in a generation after a later generation has started.
    NoLateRead,
    /// A read sees every write that committed before it began.
    FreshReads,
    /// A deleted key does not come back.
    NoResurrection,
    /// A record that a fast node serves is the latest of its key.
    FreshCache,
}

impl Invariant {
    /// Whether a planted bug is breaking this invariant. Its assertions then stay quiet, because the point of
    /// planting a bug is to prove that the tests notice the harm from outside.
    pub fn is_broken_on_purpose(self) -> bool {
        let bugs: &[Bug] = match self {
            Invariant::NoLateCommit => &[Bug::SkipFence],
            Invariant::NoLateRead => &[Bug::ReadWithoutLease, Bug::ForgetExtraReaders],
            Invariant::FreshReads => &[Bug::ReaderBeforeCatchUp],
            Invariant::NoResurrection => &[Bug::PurgeTombstoneEarly],
            Invariant::FreshCache => &[Bug::PromoteOverAWrite, Bug::ReaderBeforeCatchUp],
            Invariant::UniqueVersions
            | Invariant::CommitsSurvive
            | Invariant::CommittedRecords
            | Invariant::UnbrokenCoverage => &[],
        };
        bugs.iter().any(|bug| bug.is_planted())
    }
}

/// Panics unless the condition holds. It takes the invariant's name, the condition, and a message that says what
/// has gone wrong.
macro_rules! assert_invariant {
    ($name:ident, $condition:expr, $($message:tt)+) => {{
        let invariant = $crate::invariants::Invariant::$name;
        let holds: bool = $condition;
        assert!(
            holds || invariant.is_broken_on_purpose(),
            "the invariant {invariant:?} is broken: {}",
            format_args!($($message)+)
        );
    }};
}

/// Like `assert_invariant!`, for a condition that costs too much to check in a release build.
macro_rules! debug_assert_invariant {
    ($($arguments:tt)+) => {
        if cfg!(debug_assertions) {
            $crate::invariants::assert_invariant!($($arguments)+);
        }
    };
}

pub(crate) use {assert_invariant, debug_assert_invariant};
