//! Errors, sorted by what the caller can do next. The `ebbstore` library exports them, and `docs/client.md` lists them.

use std::fmt::Display;

use crate::Version;

/// Why a call failed. After any but [`Error::OutcomeUnknown`], nothing was written and nothing will be.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
#[non_exhaustive]
pub enum Error {
    /// The arguments or the configuration are wrong. Repeating the call will not help.
    #[error("{0}")]
    Invalid(String),
    /// The key is not as the condition demands.
    #[error("the condition is not met: {}", describe(*.current))]
    ConditionFailed {
        /// The key's version, or `None` if it is absent.
        current: Option<Version>,
    },
    /// The cluster could not serve the request in time. It is safe to repeat.
    #[error("{0}")]
    Unavailable(String),
    /// A node that would hold the value is short of disk space. Reads and deletes go on.
    #[error("{0}")]
    Full(String),
    /// The write was sent but not answered. It may have taken effect, or may yet.
    #[error("the write may or may not have happened: {0}")]
    OutcomeUnknown(String),
    /// The source of an upload gave an error.
    #[error("cannot read the source: {0}")]
    Source(String),
    /// The upload was given up by the cluster, or aborted by someone else, before it was committed.
    #[error("the upload has been aborted, or has been silent for longer than collect_after")]
    Aborted,
    /// A chunk of the object is gone, most likely because the object was replaced or deleted during the read.
    #[error("the object cannot be read to its end: {0}")]
    Incomplete(String),
}

fn describe(current: Option<Version>) -> String {
    match current {
        Some(version) => format!("the key is at version {version}"),
        None => "the key is absent".to_owned(),
    }
}

pub(crate) fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}

pub(crate) fn malformed(cause: impl Display) -> Error {
    invalid(format!("an internal record is malformed: {cause}"))
}

pub(crate) fn too_large() -> Error {
    invalid("the object is too large: the limit is 5 TiB")
}

impl Error {
    /// Restates the failure of a write that only leads up to the one that the caller asked for. Whatever became of
    /// it, the caller's key has not changed.
    pub(crate) fn of_preparation(self) -> Error {
        match self {
            Error::OutcomeUnknown(cause) => Error::Unavailable(format!("unavailable: {cause}")),
            other => other,
        }
    }

    /// Restates the failure of a step that follows a write of the same call. That write has taken effect, so the
    /// caller must not be told that nothing was written.
    pub(crate) fn after_a_write(self) -> Error {
        match self {
            Error::OutcomeUnknown(_) => self,
            other => Error::OutcomeUnknown(other.to_string()),
        }
    }
}
