//! A data node's configuration. `docs/servers.md` says what each key means.

use std::path::PathBuf;

use bytesize::ByteSize;
use ebb_common::NodeClass;
use ebb_net::ClusterId;
use ebb_net::tls::TlsFiles;
use serde::{Deserialize, Serialize};

/// The keys of a data node's configuration file. One that is `None` has its default.
#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    pub name: String,
    pub machine: Option<String>,
    pub zone: Option<String>,
    pub class: Option<Class>,
    pub dir: PathBuf,
    pub listen: Option<String>,
    pub advertise: Option<String>,
    pub coordinators: Vec<String>,
    pub capacity: Option<ByteSize>,
    pub min_free: Option<ByteSize>,
    pub cache_size: Option<ByteSize>,
    pub max_connections: Option<usize>,
    pub insecure: Option<bool>,
    pub tls: Option<TlsFiles>,
}

/// What a node is for, as the configuration and the command line spell it.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize, clap::ValueEnum)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    /// Has a rank and homes
    #[default]
    Ranked,
    /// Holds hot records, in addition to their homes
    Fast,
    /// Sleeps until an overloaded node lends it partitions
    Extension,
}

impl From<Class> for NodeClass {
    fn from(class: Class) -> NodeClass {
        match class {
            Class::Ranked => NodeClass::Ranked,
            Class::Fast => NodeClass::Fast,
            Class::Extension => NodeClass::Extension,
        }
    }
}

impl Config {
    /// The port that a data node listens on by default.
    pub const PORT: u16 = 7401;

    /// A configuration with the keys that are required, and every other at its default.
    pub fn new(cluster: ClusterId, name: String, dir: PathBuf, coordinators: Vec<String>) -> Config {
        Config {
            cluster,
            name,
            machine: None,
            zone: None,
            class: None,
            dir,
            listen: None,
            advertise: None,
            coordinators,
            capacity: None,
            min_free: None,
            cache_size: None,
            max_connections: None,
            insecure: None,
            tls: None,
        }
    }
}
