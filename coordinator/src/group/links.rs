//! Connections to other coordinators, for every call but Raft's own.

use std::collections::HashMap;
use std::time::Duration;

use ebb_net::{Dialer, Link};
use ebb_proto::internal::coordinator_client::CoordinatorClient;
use ebb_proto::internal::{DescribeRequest, Description};
use tokio::sync::Mutex;
use tokio::time::timeout;
use tonic::Status;

use super::MAX_COORDINATORS;

/// A cache that has grown past this is emptied, so that the links to former addresses do not pile up.
const MAX_CACHED: usize = 2 * MAX_COORDINATORS;

/// A cache of links to coordinators.
pub(crate) struct Links {
    dialer: Dialer,
    by_address: Mutex<HashMap<String, Link>>,
}

impl Links {
    pub fn new(dialer: Dialer) -> Links {
        Links { dialer, by_address: Mutex::default() }
    }

    /// The link to this address, which is made on first use.
    pub async fn to(&self, address: &str) -> Result<Link, Status> {
        let mut links = self.by_address.lock().await;
        if let Some(link) = links.get(address) {
            return Ok(link.clone());
        }

        if links.len() > MAX_CACHED {
            links.clear();
        }
        let link = self.dialer.link(address)?;
        links.insert(address.to_owned(), link.clone());
        Ok(link)
    }

    /// Asks the coordinator at this address to describe itself, waiting up to `limit`.
    pub async fn describe(&self, address: &str, limit: Duration) -> Result<Description, Status> {
        let mut client = CoordinatorClient::new(self.to(address).await?);
        match timeout(limit, client.describe(DescribeRequest {})).await {
            Ok(answer) => Ok(answer?.into_inner()),
            Err(_) => Err(Status::deadline_exceeded("timed out")),
        }
    }
}
