//! Records who made each change, in the same Raft entry as the change.

use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{Act, Command, Epoch};
use ebb_net::CallId;
use ebb_server::Caller;
use jiff::Timestamp;
use tonic::Request;

use crate::Shared;
use crate::raft::NotLeader;

const MOST_CHARACTERS: usize = 300;

pub(crate) struct Author {
    name: String,
    call: Option<CallId>,
}

impl Author {
    pub fn of<T>(request: &Request<T>) -> Author {
        let name = request.extensions().get::<Caller>().map(Caller::to_string).unwrap_or_default();
        Author { name, call: CallId::of(request) }
    }
}

impl Shared {
    /// The epoch that an earlier try of this call made, if it was committed.
    pub(crate) fn earlier_try(&self, author: &Author) -> Option<u64> {
        let CallId(call) = author.call?;
        self.consensus.replicated.state().audit.iter().rfind(|act| act.call == Some(call))?.epoch
    }

    pub(crate) async fn record(
        &self,
        author: &Author,
        what: String,
        kind: Kind,
    ) -> Result<Result<Epoch, Rejection>, NotLeader> {
        let [who, what] = [&author.name, &what].map(|text| format!("{text:.MOST_CHARACTERS$}"));
        let (unix_seconds, call) = (Timestamp::now().as_second(), author.call.map(|call| call.0));
        let act = Act { unix_seconds, who: who.clone(), what: what.clone(), call, epoch: None };
        let applied = self.consensus.propose(Command { kind: Some(kind), act: Some(act) }).await?;
        if let Ok(epoch) = applied {
            tracing::info!(%epoch, by = who, "{what}");
            self.wake.notify_one();
        }
        Ok(applied)
    }
}
