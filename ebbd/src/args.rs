//! The flags and environment variables of `ebbd`, and how they override its configuration file. See `docs/servers.md`.
//!
//! The doc comments on `Daemon`, on the subcommands and on the flags are the text of `--help` and of the man page.
//! A server's flags are serialized as a TOML table, so each field has the name of the key that it overrides.

use std::path::{Path, PathBuf};

use anyhow::Result;
use bytesize::ByteSize;
use clap::builder::BoolishValueParser;
use clap::{Args, Parser, Subcommand, ValueEnum};
use serde::Serialize;
use serde::de::DeserializeOwned;

/// The server of Ebbstore.
///
/// A flag goes over an environment variable, and that over the key of the same name in the file.
/// On SIGTERM or SIGINT it hands over its work and exits; on a second signal it exits at once.
#[derive(Parser)]
#[command(name = "ebbd", version)]
pub struct Daemon {
    /// The TOML file that configures the server
    #[arg(long, global = true, env = "EBBD_CONFIG", value_name = "FILE")]
    pub config: Option<PathBuf>,
    /// What to log, as tracing's directives
    #[arg(long, global = true, env = "EBBD_LOG", default_value = "info,openraft=off", value_name = "FILTER")]
    pub log: String,
    /// The form of the log, which goes to stderr
    #[arg(long, global = true, env = "EBBD_LOG_FORMAT", default_value = "text", ignore_case = true)]
    pub log_format: LogFormat,
    #[command(subcommand)]
    pub role: Role,
}

/// The form of the log's lines.
#[derive(Clone, Copy, PartialEq, ValueEnum)]
pub enum LogFormat {
    Text,
    /// One object a line
    Json,
}

/// Which server to run, with its flags.
#[derive(Subcommand)]
pub enum Role {
    /// Hold the cluster's metadata, as one of a Raft group
    Coordinator(Common),
    /// Store replicas and serve clients
    Datanode(Box<Datanode>),
    /// Run a data node for each disk of a machine, as --config lists them
    Machine(Machine),
    /// Take empty directories into use as disks of a machine
    Prepare(Prepare),
    /// Serve the cluster's objects to S3's clients
    Gateway(Box<Gateway>),
}

/// The flags of a coordinator. A data node has them too.
#[derive(Args, Serialize)]
pub struct Common {
    /// The cluster's name
    #[arg(long, env = "EBBD_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    /// The data directory
    #[arg(long, env = "EBBD_DIR", value_parser = absolute)]
    dir: Option<PathBuf>,
    /// Where to listen [default: 127.0.0.1:7400 for a coordinator, 127.0.0.1:7401 for a data node]
    #[arg(long, env = "EBBD_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// Refuse puts with less free disk space than this [default: 4 GiB, or a tenth of a small disk]
    #[arg(long, env = "EBBD_MIN_FREE", value_name = "SIZE")]
    min_free: Option<ByteSize>,
    /// Refuse clients' connections past this many [default: 4096]
    #[arg(long, env = "EBBD_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<u32>,
    /// Listen beyond loopback without TLS, which gives full access to anyone who reaches the port
    #[arg(long, env = "EBBD_INSECURE", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    insecure: Option<bool>,
    #[command(flatten)]
    #[serde(skip_serializing_if = "Tls::is_empty")]
    tls: Tls,
}

/// The flags that override the file's `[tls]` table.
#[derive(Args, Serialize)]
struct Tls {
    /// The certificates of the authorities to trust
    #[arg(long = "tls-ca", env = "EBBD_TLS_CA", value_parser = absolute, value_name = "FILE")]
    ca: Option<PathBuf>,
    /// The server's certificate
    #[arg(long = "tls-cert", env = "EBBD_TLS_CERT", value_parser = absolute, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(long = "tls-key", env = "EBBD_TLS_KEY", value_parser = absolute, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Tls {
    fn is_empty(&self) -> bool {
        self.ca.is_none() && self.cert.is_none() && self.key.is_none()
    }
}

/// The flags of a data node.
#[derive(Args, Serialize)]
pub struct Datanode {
    /// The node's name
    #[arg(long, env = "EBBD_NAME")]
    name: Option<String>,
    /// The machine that it is one disk of; its directory must then be prepared
    #[arg(long, env = "EBBD_MACHINE", value_name = "NAME")]
    machine: Option<String>,
    /// The nodes that it fails together with
    #[arg(long, env = "EBBD_ZONE")]
    zone: Option<String>,
    /// What it is to be in the cluster; it counts only when the node joins [default: ranked]
    #[arg(long, env = "EBBD_CLASS", ignore_case = true)]
    class: Option<ebb_datanode::Class>,
    /// Where others reach it [default: where it listens]
    #[arg(long, env = "EBBD_ADVERTISE", value_name = "HOST:PORT")]
    advertise: Option<String>,
    /// Where the coordinators are
    #[arg(long, env = "EBBD_COORDINATORS", value_delimiter = ',', value_name = "HOST:PORT,...")]
    coordinators: Option<Vec<String>>,
    /// What it may store [default: the size of its file system]
    #[arg(long, env = "EBBD_CAPACITY", value_name = "SIZE")]
    capacity: Option<ByteSize>,
    /// The memory in which it caches its store's indexes and small values [default: 64 MiB]
    #[arg(long, env = "EBBD_CACHE_SIZE", value_name = "SIZE")]
    cache_size: Option<ByteSize>,
    #[command(flatten)]
    #[serde(flatten)]
    common: Common,
    /// A directory whose lock shows that it runs, even while its disk is missing
    #[arg(long, hide = true)]
    #[serde(skip)]
    pub lock_dir: Option<PathBuf>,
}

/// The flags with which a machine's service starts the process of one disk. The service itself takes none.
#[derive(Args)]
pub struct Machine {
    /// The name of the disk's node
    #[arg(long, hide = true, requires = "service_pid")]
    pub disk: Option<String>,
    /// The process of the service, which this one must not outlive
    #[arg(long, hide = true)]
    pub service_pid: Option<i32>,
}

/// The arguments of `prepare`.
#[derive(Args)]
pub struct Prepare {
    /// The cluster's name
    #[arg(long, env = "EBBD_CLUSTER", value_name = "NAME")]
    pub cluster: String,
    /// The directories, each with its disk mounted
    #[arg(required = true, value_name = "DIR")]
    pub dirs: Vec<PathBuf>,
}

/// The flags of an S3 gateway.
#[derive(Args, Serialize)]
pub struct Gateway {
    /// The cluster's name
    #[arg(long, env = "EBBD_CLUSTER", value_name = "NAME")]
    cluster: Option<String>,
    /// Where the coordinators are
    #[arg(long, env = "EBBD_COORDINATORS", value_delimiter = ',', value_name = "HOST:PORT,...")]
    coordinators: Option<Vec<String>>,
    /// Where to listen [default: 127.0.0.1:7402]
    #[arg(long, env = "EBBD_LISTEN", value_name = "HOST:PORT")]
    listen: Option<String>,
    /// The gateway's own host names, so that BUCKET.NAME addresses a bucket
    #[arg(long, env = "EBBD_DOMAINS", value_delimiter = ',', value_name = "NAME,...")]
    domains: Option<Vec<String>>,
    /// The region that buckets are said to be in [default: us-east-1]
    #[arg(long, env = "EBBD_REGION")]
    region: Option<String>,
    /// The zone that it is in, for buckets with the policy local
    #[arg(long, env = "EBBD_ZONE")]
    zone: Option<String>,
    /// Where to serve metrics and health checks, over plain HTTP [default: nowhere]
    #[arg(long, env = "EBBD_MONITOR", value_name = "HOST:PORT")]
    monitor: Option<String>,
    /// Refuse connections past this many [default: 512]
    #[arg(long, env = "EBBD_MAX_CONNECTIONS", value_name = "N")]
    max_connections: Option<u32>,
    /// Listen beyond loopback without HTTPS
    #[arg(long, env = "EBBD_INSECURE", num_args = 0..=1, default_missing_value = "true", value_name = "BOOL")]
    #[arg(value_parser = BoolishValueParser::new(), hide_possible_values = true)]
    insecure: Option<bool>,
    #[command(flatten)]
    #[serde(skip_serializing_if = "Tls::is_empty")]
    tls: Tls,
    #[command(flatten)]
    #[serde(skip_serializing_if = "Https::is_empty")]
    https: Https,
    /// A directory whose lock shows that it runs
    #[arg(long, hide = true)]
    #[serde(skip)]
    pub lock_dir: Option<PathBuf>,
}

/// The flags that override the file's `[https]` table.
#[derive(Args, Serialize)]
struct Https {
    /// The certificate chain that S3's clients are shown
    #[arg(id = "https_cert", long = "https-cert", env = "EBBD_HTTPS_CERT", value_parser = absolute, value_name = "FILE")]
    cert: Option<PathBuf>,
    /// Its private key
    #[arg(id = "https_key", long = "https-key", env = "EBBD_HTTPS_KEY", value_parser = absolute, value_name = "FILE")]
    key: Option<PathBuf>,
}

impl Https {
    fn is_empty(&self) -> bool {
        self.cert.is_none() && self.key.is_none()
    }
}

/// A relative path in a flag starts at the working directory, so it is made absolute before it joins the file's.
fn absolute(path: &str) -> std::io::Result<PathBuf> {
    std::path::absolute(path)
}

/// The directory at which the file's relative paths start, wherever the server is started from.
pub fn base_dir(file: Option<&Path>) -> &Path {
    file.and_then(Path::parent).unwrap_or(Path::new(""))
}

/// Reads the configuration file, if there is one, with the flags that were given in place of its keys.
fn read_with_overrides<Config: DeserializeOwned>(file: Option<&Path>, flags: &impl Serialize) -> Result<Config> {
    let overrides = toml::Table::try_from(flags)?;
    Ok(ebb_net::config::read_under(file, overrides)?)
}

impl Common {
    /// A coordinator's configuration: these flags over the keys in `file`.
    pub fn over(&self, file: Option<&Path>) -> Result<ebb_coordinator::Config> {
        let mut config: ebb_coordinator::Config = read_with_overrides(file, self)?;
        let base = base_dir(file);
        config.dir = base.join(&config.dir);
        config.tls = config.tls.map(|files| files.under(base));
        Ok(config)
    }
}

impl Datanode {
    /// A data node's configuration: these flags over the keys in `file`.
    pub fn over(&self, file: Option<&Path>) -> Result<ebb_datanode::Config> {
        let mut config: ebb_datanode::Config = read_with_overrides(file, self)?;
        let base = base_dir(file);
        config.dir = base.join(&config.dir);
        config.tls = config.tls.map(|files| files.under(base));
        Ok(config)
    }
}

impl Gateway {
    /// A gateway's configuration: these flags over the keys in `file`.
    pub fn over(&self, file: Option<&Path>) -> Result<ebb_gateway::Config> {
        let mut config: ebb_gateway::Config = read_with_overrides(file, self)?;
        let base = base_dir(file);
        config.tls = config.tls.map(|files| files.under(base));
        config.https = config.https.map(|files| files.under(base));
        Ok(config)
    }
}
