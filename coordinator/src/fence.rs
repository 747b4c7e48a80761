//! Shuts out a coordinator that must not act for the cluster: one that was removed from the group, or whose data is an
//! old copy. See `docs/coordinators.md`.

use std::sync::OnceLock;

use crate::raft::Consensus;

/// Whether this coordinator is fenced. Once it is, it stays so until the process ends.
pub(crate) struct Fence {
    consensus: Consensus,
    /// The message for the operator. It is set once, when the coordinator is fenced.
    message: OnceLock<String>,
}

impl Fence {
    pub fn new(consensus: Consensus) -> Fence {
        Fence { consensus, message: OnceLock::new() }
    }

    /// Fences this coordinator, so that it answers nobody and never leads. Only the first reason is kept.
    pub fn raise(&self, reason: &str) {
        let message = format!("this coordinator is fenced: {reason}");
        if self.message.set(message.clone()).is_ok() {
            tracing::error!("{message}");
            self.consensus.withdraw();
        }
    }

    pub fn is_raised(&self) -> bool {
        self.message.get().is_some()
    }

    /// Says why this coordinator is fenced, if it is.
    pub fn message(&self) -> Option<String> {
        self.message.get().cloned()
    }
}
