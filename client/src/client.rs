//! Connects to a cluster.

use std::time::Duration;

use crate::{Bucket, Config, Error};

/// A connection to a cluster. It needs a tokio runtime.
#[derive(Clone)]
pub struct Client(ebb_router::Client);

impl Client {
    /// Fetches the cluster map. From then on the client works even with every coordinator down.
    pub async fn connect(config: &Config) -> Result<Client, Error> {
        ebb_router::connect(config).await.map(Client)
    }

    /// A clone that gives each request to a node this long and no longer, retries included. The default is 10 seconds,
    /// and up to the cluster's `disk_timeout` more while the nodes are alive and wait for their disks.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Client {
        Client(self.0.with_timeout(timeout))
    }

    /// A bucket is a namespace for keys, and needs no creating.
    /// Its name is 1 to 63 of `a-z`, `0-9`, `.`, `-` and `_`.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        self.0.bucket(name).map(Bucket)
    }
}
