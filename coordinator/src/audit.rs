//! Records who made each change, in the same Raft entry as the change.
//!
//! The record also names the call that made the change, so a call that is sent again can be told from a new one.

use std::sync::Arc;

use ebb_common::command::Kind;
use ebb_common::{Act, Command};
use ebb_net::CallId;
use ebb_server::Caller;
use jiff::Timestamp;
use tonic::Request;

use crate::leadership::Leadership;
use crate::raft::{Applied, Consensus, NotLeader};

/// The author's name and the description of an act are each cut to this length.
const MAX_CHARACTERS: usize = 300;

/// Who asks for a change.
pub(crate) struct Author {
    /// The caller, as the audit trail shows it.
    name: String,
    /// The id that every try of this call carries, if the caller sent one.
    call: Option<CallId>,
}

impl Author {
    pub fn of<T>(request: &Request<T>) -> Author {
        let name = request.extensions().get::<Caller>().map(Caller::to_string).unwrap_or_default();
        Author { name, call: CallId::of(request) }
    }
}

/// Writes to the replicated audit trail, and looks calls up in it.
pub(crate) struct AuditTrail {
    consensus: Consensus,
    leadership: Arc<Leadership>,
}

impl AuditTrail {
    pub fn new(consensus: Consensus, leadership: Arc<Leadership>) -> AuditTrail {
        AuditTrail { consensus, leadership }
    }

    /// The epoch that an earlier try of this call made, if it was committed.
    pub fn earlier_try(&self, author: &Author) -> Option<u64> {
        let CallId(call) = author.call?;
        let state = self.consensus.replicated.state();
        let act = state.audit.iter().rfind(|act| act.call == Some(call))?;
        act.epoch
    }

    /// Commits a command together with the record that `author` did `what`.
    pub async fn commit(&self, author: &Author, what: String, command: Kind) -> Result<Applied, NotLeader> {
        let who = shortened(&author.name);
        let what = shortened(&what);
        let act = Act {
            unix_seconds: Timestamp::now().as_second(),
            who: who.clone(),
            what: what.clone(),
            call: author.call.map(|call| call.0),
            epoch: None,
        };
        let applied = self.consensus.propose(Command { kind: Some(command), act: Some(act) }).await?;
        if let Ok(epoch) = applied {
            tracing::info!(%epoch, by = who, "{what}");
            self.leadership.wake_reconciler();
        }
        Ok(applied)
    }
}

fn shortened(text: &str) -> String {
    text.chars().take(MAX_CHARACTERS).collect()
}
