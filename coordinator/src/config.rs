//! A coordinator's configuration. `docs/servers.md` says what each key means.

use std::num::NonZeroU64;
use std::path::PathBuf;

use bytesize::ByteSize;
use ebb_net::ClusterId;
use ebb_net::tls::TlsFiles;
use serde::{Deserialize, Serialize};

use crate::PowerHooks;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    pub dir: PathBuf,
    pub listen: Option<String>,
    pub snapshot_every: Option<NonZeroU64>,
    pub min_free: Option<ByteSize>,
    pub max_connections: Option<usize>,
    pub insecure: Option<bool>,
    pub tls: Option<TlsFiles>,
    pub power: Option<PowerHooks>,
}

impl Config {
    pub const PORT: u16 = 7400;

    /// With every other key at its default.
    pub fn new(cluster: ClusterId, dir: PathBuf) -> Config {
        Config {
            cluster,
            dir,
            listen: None,
            snapshot_every: None,
            min_free: None,
            max_connections: None,
            insecure: None,
            tls: None,
            power: None,
        }
    }
}
