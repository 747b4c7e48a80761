//! A coordinator's configuration. `docs/servers.md` says what each key means.

use std::num::NonZeroU64;
use std::path::PathBuf;

use bytesize::ByteSize;
use ebb_net::ClusterId;
use ebb_net::tls::TlsFiles;
use serde::{Deserialize, Serialize};

use crate::PowerHooks;

/// The keys of a coordinator's configuration file. A key that is `None` has its default.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    /// The data directory.
    pub dir: PathBuf,
    /// The address of every service, the metrics and the dashboard.
    pub listen: Option<String>,
    /// How many log entries lie between two snapshots.
    pub snapshot_every: Option<NonZeroU64>,
    /// The disk counts as full once it has less free space than this.
    pub min_free: Option<ByteSize>,
    pub max_connections: Option<usize>,
    /// Allows listening beyond loopback without TLS.
    pub insecure: Option<bool>,
    pub tls: Option<TlsFiles>,
    pub power: Option<PowerHooks>,
}

impl Config {
    /// The port of a coordinator whose address names none.
    pub const PORT: u16 = 7400;

    /// A configuration that has every other key at its default.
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
