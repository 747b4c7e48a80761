//! Records who made each change, in the same Raft entry as the change.

use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::{Act, Command, Epoch};
use ebb_net::Caller;
use jiff::Timestamp;
use tonic::Request;

use super::Shared;
use crate::raft::NotLeader;

const MOST_CHARACTERS: usize = 300;

pub(super) struct Author(String);

impl Author {
    pub fn of<T>(request: &Request<T>) -> Author {
        Author(request.extensions().get::<Caller>().map(Caller::to_string).unwrap_or_default())
    }
}

impl Shared {
    pub(super) async fn record(
        &self,
        author: &Author,
        what: String,
        kind: Kind,
    ) -> Result<Result<Epoch, Rejection>, NotLeader> {
        let [who, what] = [&author.0, &what].map(|text| format!("{text:.MOST_CHARACTERS$}"));
        let act = Act { unix_seconds: Timestamp::now().as_second(), who: who.clone(), what: what.clone() };
        let applied = self.consensus.propose(Command { kind: Some(kind), act: Some(act) }).await?;
        if let Ok(epoch) = applied {
            tracing::info!(%epoch, by = who, "{what}");
            self.wake.notify_one();
        }
        Ok(applied)
    }
}
