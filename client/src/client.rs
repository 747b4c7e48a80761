//! Connects to a cluster.

use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::Key;
use ebb_net::{CallError, ClusterId, Coordinators, Dialer, MapFollower, is_turned_away};
use serde::{Deserialize, Serialize};

use crate::error::{Error, invalid};
use crate::router::Router;
use crate::{Bucket, TlsFiles};

const DEFAULT_TIMEOUT: Duration = Duration::from_secs(10);
const MAX_TIMEOUT: Duration = Duration::from_secs(365 * 24 * 3600);

/// Where a cluster is. This is the content of a `client.toml`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The cluster's name. Servers of any other cluster refuse this client.
    pub cluster: String,
    /// Each is `HOST:PORT`. One is enough while it runs; with all, any may be down.
    pub coordinators: Vec<String>,
    /// For a cluster that uses TLS. The certificate needs the role `client` or `admin`.
    pub tls: Option<TlsFiles>,
    /// The zone that this client is in, for the `local` policy. By default, that of a node on the same host.
    pub zone: Option<String>,
}

impl Config {
    /// A configuration from its parts.
    pub fn new(cluster: impl Into<String>, coordinators: Vec<String>) -> Config {
        Config { cluster: cluster.into(), coordinators, tls: None, zone: None }
    }

    /// Reads a TOML file. Relative paths in it start at its directory.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, Error> {
        let (config, base) = (ebb_net::config::read::<Config>(path.as_ref()).map_err(invalid)?, path.as_ref().parent());
        Ok(Config { tls: config.tls.zip(base).map(|(tls, base)| tls.under(base)), ..config })
    }

    /// For the project's own tools, which call more than the data service.
    #[doc(hidden)]
    pub fn dial(&self) -> Result<Coordinators, Error> {
        let cluster = ClusterId::try_from(self.cluster.clone()).map_err(invalid)?;
        Coordinators::new(Dialer::new(cluster, self.tls.as_ref()).map_err(invalid)?, &self.coordinators)
            .map_err(invalid)
    }
}

/// A connection to a cluster. It needs a tokio runtime.
#[derive(Clone)]
pub struct Client {
    pub(crate) router: Arc<Router>,
    pub(crate) timeout: Duration,
}

impl Client {
    /// Fetches the cluster map. From then on the client works even with every coordinator down.
    pub async fn connect(config: &Config) -> Result<Client, Error> {
        let maps = MapFollower::connect(config.dial()?).await.map_err(|error| match error {
            CallError::Refused(status) if is_turned_away(&status) => invalid(status.message()),
            other => Error::Unavailable(other.to_string()),
        })?;
        Ok(Client::over(maps, config.zone.clone()))
    }

    pub(crate) fn over(maps: MapFollower, zone: Option<String>) -> Client {
        Client { router: Arc::new(Router::new(maps, zone)), timeout: DEFAULT_TIMEOUT }
    }

    /// A clone that gives each request to a node this long, retries included. The default is 10 seconds.
    #[must_use]
    pub fn with_timeout(&self, timeout: Duration) -> Client {
        Client { router: self.router.clone(), timeout: timeout.min(MAX_TIMEOUT) }
    }

    /// A bucket is a namespace for keys, and needs no creating.
    /// Its name is 1 to 63 of `a-z`, `0-9`, `.`, `-` and `_`.
    pub fn bucket(&self, name: &str) -> Result<Bucket, Error> {
        Key::check_bucket(name).map_err(invalid)?;
        Ok(self.any_bucket(name))
    }

    pub(crate) fn any_bucket(&self, name: &str) -> Bucket {
        Bucket { client: self.clone(), name: name.to_owned(), policy: None, choices: None }
    }
}
