//! Reads one node's copy of a partition, directly from that node.

use std::time::Duration;

use anyhow::{Context, Result, anyhow, bail};
use ebb_common::{Key, TokenRange, Version};
use ebb_net::{Link, cause, sized};
use ebb_proto::internal::peer_client::PeerClient;
use ebb_proto::internal::{InspectRequest, Inspection};
use ebb_proto::v1::data_client::DataClient;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{Request, Stat};

/// How often a read is tried while the node refuses it, as a node does during a change of the map.
const READ_ATTEMPTS: usize = 20;
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// One node's copy of the partition that is being checked.
pub struct Replica<'a> {
    pub node_name: String,
    pub link: &'a Link,
    /// A current copy must have every key. Any other copy only has to be right about the keys that it has.
    pub is_current: bool,
}

impl Replica<'_> {
    /// Has the node check its next page of records in `range`, and returns their keys, versions and CRCs.
    pub async fn read_page(&self, range: TokenRange, after: Option<Key>) -> Result<Inspection> {
        let mut peer = sized!(PeerClient::new(self.link.clone()));
        match peer.inspect(InspectRequest { range: Some(range), after }).await {
            Ok(page) => Ok(page.into_inner()),
            Err(status) => bail!("cannot read the copy on {}: {}", self.node_name, cause(&status)),
        }
    }

    /// Makes a linearizable read from this one copy. Returns `None` if the key has no value.
    pub async fn read_version(&self, key: &Key) -> Result<Option<Version>> {
        let request = Request {
            bucket: key.bucket().into(),
            key: key.name().into(),
            operation: Some(Operation::Stat(Stat {})),
            ..Request::default()
        };

        let mut last_refusal = String::new();
        for _ in 0..READ_ATTEMPTS {
            match self.execute(request.clone()).await? {
                Some(Outcome::Found(found)) => return Ok(found.version),
                Some(Outcome::NotFound(_)) => return Ok(None),
                Some(Outcome::Refused(refused)) => last_refusal = refused.reason,
                other => bail!("{} gave an answer that does not fit a read: {other:?}", self.node_name),
            }
            tokio::time::sleep(RETRY_PAUSE).await;
        }
        bail!("cannot finish while the cluster changes: {last_refusal}")
    }

    async fn execute(&self, request: Request) -> Result<Option<Outcome>> {
        let answer = DataClient::new(self.link.clone()).execute(request).await;
        let response = answer
            .map_err(|status| anyhow!(cause(&status)))
            .with_context(|| format!("cannot reach {}", self.node_name))?;
        Ok(response.into_inner().outcome)
    }
}
