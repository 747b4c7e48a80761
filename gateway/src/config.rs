//! A gateway's configuration. `docs/s3.md` says what each key means.

use ebb_net::ClusterId;
use ebb_net::tls::{HttpsFiles, TlsFiles};
use serde::{Deserialize, Serialize};

/// The keys of a gateway's configuration file. A key that is `None` has its default.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    pub coordinators: Vec<String>,
    /// Where S3 is served.
    pub listen: Option<String>,
    /// A request to the host `BUCKET.DOMAIN` is for that bucket.
    #[serde(default)]
    pub domains: Vec<String>,
    /// The region that every bucket is said to be in.
    pub region: Option<String>,
    /// The zone that the gateway is in, as a client of the cluster.
    pub zone: Option<String>,
    /// Where metrics and health checks are served, if anywhere.
    pub monitor: Option<String>,
    pub max_connections: Option<usize>,
    /// Allows plain HTTP beyond loopback.
    pub insecure: Option<bool>,
    /// The files for connections to the cluster.
    pub tls: Option<TlsFiles>,
    /// The files for connections from S3's clients.
    pub https: Option<HttpsFiles>,
}

impl Config {
    /// The port of a gateway whose address names none.
    pub const PORT: u16 = 7402;
    /// The default region. S3's clients assume it, and S3 reports a bucket in it as having no location.
    pub(crate) const REGION: &str = "us-east-1";
    pub(crate) const MAX_CONNECTIONS: usize = 512;

    /// A configuration that has every other key at its default.
    pub fn new(cluster: ClusterId, coordinators: Vec<String>) -> Config {
        Config {
            cluster,
            coordinators,
            listen: None,
            domains: Vec::new(),
            region: None,
            zone: None,
            monitor: None,
            max_connections: None,
            insecure: None,
            tls: None,
            https: None,
        }
    }

    pub fn region(&self) -> &str {
        self.region.as_deref().unwrap_or(Config::REGION)
    }

    /// The configuration of the gateway as a client of the cluster.
    pub(crate) fn client(&self) -> ebb_router::Config {
        let mut config = ebb_router::Config::new(self.cluster.to_string(), self.coordinators.clone());
        config.tls = self.tls.clone();
        config.zone = self.zone.clone();
        config
    }
}
