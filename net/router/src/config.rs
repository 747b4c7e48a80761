//! Says where a cluster is, and connects to it.

use std::path::Path;

use ebb_net::tls::TlsFiles;
use ebb_net::{CallError, ClusterId, Coordinators, Dialer, MapFollower, is_turned_away};
use ebb_objects::Error;
use serde::{Deserialize, Serialize};

use crate::{Client, Router};

/// Where a cluster is. This is the content of a `client.toml`.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
#[non_exhaustive]
pub struct Config {
    /// The cluster's name. Servers of any other cluster refuse this client.
    pub cluster: String,
    /// Each is `HOST:PORT`. One is enough while it runs; with all, any may be down.
    pub coordinators: Vec<String>,
    /// The files for a cluster that uses TLS. The certificate needs the role `client` or `admin`.
    pub tls: Option<TlsFiles>,
    /// The zone that this client is in, for the `local` policy. By default, that of a node on the same host.
    pub zone: Option<String>,
}

// The `ebbstore` library exports this type, so each public method here is part of its interface.
impl Config {
    /// A configuration from its parts.
    pub fn new(cluster: impl Into<String>, coordinators: Vec<String>) -> Config {
        Config { cluster: cluster.into(), coordinators, tls: None, zone: None }
    }

    /// Reads a TOML file. Relative paths in it start at its directory.
    pub fn load(path: impl AsRef<Path>) -> Result<Config, Error> {
        let path = path.as_ref();
        let mut config: Config = ebb_net::config::read(path).map_err(invalid)?;
        if let Some(directory) = path.parent() {
            config.tls = config.tls.map(|tls| tls.under(directory));
        }
        Ok(config)
    }
}

/// Prepares the links to a cluster's coordinators, without calling them yet.
pub fn dial(config: &Config) -> Result<Coordinators, Error> {
    let cluster = ClusterId::try_from(config.cluster.clone()).map_err(invalid)?;
    let dialer = Dialer::new(cluster, config.tls.as_ref()).map_err(invalid)?;
    Coordinators::new(dialer, &config.coordinators).map_err(invalid)
}

/// Fetches the cluster map. From then on the client works even with every coordinator down.
pub async fn connect(config: &Config) -> Result<Client, Error> {
    match MapFollower::connect(dial(config)?).await {
        Ok(maps) => Ok(Client::new(Router::new(maps, config.zone.clone()))),
        Err(CallError::Refused(status)) if is_turned_away(&status) => Err(invalid(status.message())),
        Err(other) => Err(Error::Unavailable(other.to_string())),
    }
}

fn invalid(cause: impl ToString) -> Error {
    Error::Invalid(cause.to_string())
}
