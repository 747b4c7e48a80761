//! A gateway's configuration. `docs/s3.md` says what each key means.

use ebb_net::ClusterId;
use ebb_net::tls::{HttpsFiles, TlsFiles};
use serde::{Deserialize, Serialize};

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    pub coordinators: Vec<String>,
    pub listen: Option<String>,
    #[serde(default)]
    pub domains: Vec<String>,
    pub region: Option<String>,
    pub zone: Option<String>,
    pub monitor: Option<String>,
    pub max_connections: Option<usize>,
    pub insecure: Option<bool>,
    pub tls: Option<TlsFiles>,
    pub https: Option<HttpsFiles>,
}

impl Config {
    pub const PORT: u16 = 7402;
    /// What S3's clients assume, and what S3 gives as no location at all.
    pub(crate) const REGION: &str = "us-east-1";
    pub(crate) const MAX_CONNECTIONS: usize = 512;

    /// With every other key at its default.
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

    pub(crate) fn client(&self) -> ebb_router::Config {
        let mut config = ebb_router::Config::new(self.cluster.to_string(), self.coordinators.clone());
        (config.tls, config.zone) = (self.tls.clone(), self.zone.clone());
        config
    }
}
