//! The commands and flags of `ecadmin`, as `docs/cli.md` lists them.
//!
//! The doc comments on `Cli`, on the commands and on their arguments are the text of `--help` and of the man pages.
//! A command with many flags of its own defines them in its module.

use std::path::PathBuf;
use std::time::Duration;

use bytesize::ByteSize;
use clap::{Args, Parser, Subcommand};
use ebb_common::limits::MAX_CHOICES;
use ebb_common::settings::parse_duration;
use ebb_net::tls::Role;
use ebbstore::{StandardPolicy, Version};

use crate::{access_keys, backup, bench, buckets, coordinators, dev, form, init, power, simulate};

/// The environment variable that names the cluster's `client.toml` when `--config` does not.
pub const CONFIG_VARIABLE: &str = "ECADMIN_CONFIG";
const EXIT_CODES: &str =
    "Exit codes: 0 done, 1 failed or refused, 2 usage, 3 key not found, 4 condition not met, 5 outcome unknown.";

/// Store and fetch data in an Ebbstore cluster, and operate it.
#[derive(Parser)]
#[command(name = "ecadmin", version, after_help = EXIT_CODES)]
pub struct Cli {
    /// Print one JSON document on stdout
    #[arg(long, global = true, help_heading = "Global options")]
    pub json: bool,
    /// The cluster's client.toml [default: $ECADMIN_CONFIG, else that of the default dev cluster]
    #[arg(long, global = true, value_name = "FILE", help_heading = "Global options")]
    pub config: Option<PathBuf>,
    #[command(subcommand)]
    pub command: Command,
}

/// The flags of every command on keys: which bucket it uses, and how long it waits.
#[derive(Args)]
pub struct Target {
    /// The namespace of the keys; it needs no creating
    #[arg(long, default_value = "default", value_name = "NAME")]
    pub bucket: String,
    /// How long each request may take, retries included [default: 10s, and longer while a disk spins up]
    #[arg(long, value_parser = parse_timeout, value_name = "T")]
    pub timeout: Option<Duration>,
}

/// The flags that say where the chunks of large objects go.
#[derive(Args, Clone, Copy)]
pub struct Placement {
    /// space, local or memory: how to pick among a chunk's candidates [default: the bucket's, else space]
    #[arg(long)]
    pub policy: Option<StandardPolicy>,
    /// How many candidates a chunk has [default: the bucket's, else 2]
    #[arg(long, value_name = "K", value_parser = clap::value_parser!(u8).range(1..=i64::from(MAX_CHOICES)))]
    pub choices: Option<u8>,
}

/// The arguments of `import` and `export`.
#[derive(Args)]
pub struct TreeOptions {
    pub dir: PathBuf,
    /// What comes before a file's relative path in its key
    #[arg(long, default_value = "", value_name = "P")]
    pub prefix: String,
    #[command(flatten)]
    pub target: Target,
    #[command(flatten)]
    pub placement: Placement,
}

#[derive(Subcommand)]
pub enum Command {
    /// Run a cluster on this machine
    #[command(subcommand)]
    Dev(dev::Command),
    /// Store a value of any size
    Put {
        key: String,
        /// Where the value is [default: stdin]
        file: Option<PathBuf>,
        /// Only if the key is at this version
        #[arg(long, value_name = "V", conflicts_with = "if_absent")]
        if_version: Option<Version>,
        /// Only if the key has no value
        #[arg(long)]
        if_absent: bool,
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        placement: Placement,
    },
    /// Fetch a value
    Get {
        key: String,
        /// Where to write the value [default: stdout]
        file: Option<PathBuf>,
        /// Leave out this much at the start
        #[arg(long, default_value = "0", value_name = "SIZE")]
        offset: ByteSize,
        /// Fetch at most this much [default: all the rest]
        #[arg(long, value_name = "SIZE")]
        length: Option<ByteSize>,
        #[command(flatten)]
        target: Target,
        #[command(flatten)]
        placement: Placement,
    },
    /// Show a value's version and size
    Stat {
        key: String,
        #[command(flatten)]
        target: Target,
    },
    /// Delete a key, if it is there
    Delete {
        key: String,
        /// Only if the key is at this version
        #[arg(long, value_name = "V")]
        if_version: Option<Version>,
        #[command(flatten)]
        target: Target,
    },
    /// List keys in order
    List {
        prefix: Option<String>,
        #[command(flatten)]
        target: Target,
    },
    /// Store every file under a directory
    Import(TreeOptions),
    /// Write keys as files under a directory
    Export(TreeOptions),
    /// List buckets, and set where their chunks go
    #[command(subcommand)]
    Buckets(buckets::Command),
    /// Make, list and revoke the keys that the S3 gateway accepts
    #[command(subcommand)]
    AccessKeys(access_keys::Command),
    /// Show whether the data is safe, the nodes, and what anything waits for
    Status,
    /// Show each partition's homes, holders and readers
    Partitions,
    /// Show where a key lives
    Locate {
        key: String,
        /// The namespace of the key
        #[arg(long, default_value = "default", value_name = "NAME")]
        bucket: String,
    },
    /// Show the epochs in which nodes went on, to sleep or down
    Epochs,
    /// Show the keys that absent homes have missed, oldest first
    Dirty {
        /// How many entries to show
        #[arg(long, default_value_t = 1000, value_name = "N", value_parser = clap::value_parser!(u32).range(0..=10_000))]
        limit: u32,
    },
    /// Switch nodes off and on: by hand, by the load or by the clock
    #[command(subcommand)]
    Power(power::Command),
    /// Add an empty data node; returns when it serves, and it goes on filling behind that
    BootstrapNode {
        /// Where it listens, as HOST:PORT
        address: String,
        /// Take the place of the dead or wiped member that has the same name
        #[arg(long)]
        replace: bool,
        #[command(flatten)]
        run: OperationOptions,
    },
    /// Move every copy off a node, whether it is on, asleep or dead; returns when it has left
    DecommissionNode {
        name: String,
        #[command(flatten)]
        run: OperationOptions,
    },
    /// Bring every node to its quota
    Rebalance(OperationOptions),
    /// Change the power order, and see what disks it needs
    #[command(subcommand)]
    Ranks(Ranks),
    /// List and cancel bootstraps, decommissions, repairs and rebalances
    #[command(subcommand)]
    Operations(Operations),
    /// Give up for good the dead nodes that unavailable partitions wait for; shows what that affects
    AcceptLoss {
        /// The nodes to give up. Without them nothing is changed
        #[arg(value_name = "NAME")]
        names: Vec<String>,
        /// Only show what would be lost
        #[arg(long)]
        dry_run: bool,
    },
    /// Wait until no catch-up, move, split, merge or power change is running or due
    Wait {
        /// Give up after this long [default: never]
        #[arg(long, value_parser = parse_duration, value_name = "T")]
        timeout: Option<Duration>,
        /// Also until every coordinator answers, and no data node is down, full or damaged
        #[arg(long)]
        healthy: bool,
    },
    /// Check and compare every powered replica
    Verify {
        /// Wait until what is found has been healed, and check it again
        #[arg(long)]
        repair: bool,
    },
    /// Show and change the cluster's settings
    #[command(subcommand)]
    Settings(Settings),
    /// Measure throughput and latency with YCSB's mixes
    Bench(bench::Options),
    /// Show what the autopilot would save on a trace of load; needs no cluster
    Simulate(simulate::Options),
    /// Turn a cluster's description into each host's configuration and certificates
    Init {
        #[command(flatten)]
        source: init::Source,
        /// Replace the certificates that still work too
        #[arg(long)]
        renew: bool,
    },
    /// Write a client.toml and a certificate for a person or a program, or renew one
    IssueCertificate {
        #[command(flatten)]
        source: init::Source,
        /// Whose it is, as the audit trail will show it
        name: String,
        /// client, monitor or admin
        #[arg(long, default_value = "client")]
        role: Role,
    },
    /// Make a cluster of servers that are running and empty
    Form(form::Options),
    /// Show, add, remove and replace coordinators
    #[command(subcommand)]
    Coordinators(coordinators::Command),
    /// Save the coordinators' state, which holds no keys or values
    Backup { file: PathBuf },
    /// Give the cluster back to coordinators that have all been started on empty directories
    ///
    /// The map comes from the data nodes if theirs is newer than the backup's, so an old backup loses no data.
    Restore(backup::Options),
    /// Show who has changed what, oldest first
    Audit,
    /// Print the script that completes ecadmin's commands in a shell
    Completions { shell: clap_complete::Shell },
    /// Write the man pages and completions of a package
    #[command(hide = true)]
    Manuals { share: PathBuf },
}

/// The flags of every command that starts a long operation.
#[derive(Args, Clone, Copy)]
pub struct OperationOptions {
    /// Only show the nodes, bytes and time that it would take
    #[arg(long)]
    pub dry_run: bool,
    /// Return once it has begun
    #[arg(long)]
    pub no_wait: bool,
}

/// The subcommands of `ranks`.
#[derive(Subcommand)]
pub enum Ranks {
    /// Give a node or a machine another rank, and shift those between
    Set {
        name: String,
        rank: u32,
        #[command(flatten)]
        run: OperationOptions,
    },
    /// Change the number of primaries
    Primaries {
        count: u32,
        #[command(flatten)]
        run: OperationOptions,
    },
    /// Show the disk that each rank needs, rounded up to a few sizes
    Disks {
        /// The data to hold, before replication [default: what is stored now]
        #[arg(long, value_name = "SIZE")]
        data: Option<ByteSize>,
        /// The disks on offer [default: the largest need, and halves of it]
        #[arg(long, value_delimiter = ',', value_name = "SIZE,...")]
        sizes: Vec<ByteSize>,
    },
}

/// The subcommands of `operations`.
#[derive(Subcommand)]
pub enum Operations {
    /// Show the operations that are running
    List,
    /// Stop one. What it has moved stays moved
    Cancel { id: u64 },
}

/// The subcommands of `settings`.
#[derive(Subcommand)]
pub enum Settings {
    /// Show every setting
    List,
    /// Change settings for the whole cluster, at once
    Set {
        #[arg(required = true, value_name = "NAME=VALUE")]
        assignments: Vec<String>,
    },
}

fn parse_timeout(text: &str) -> Result<Duration, String> {
    let timeout = parse_duration(text).map_err(|error| error.to_string())?;
    if timeout.is_zero() { Err("a request needs some time".to_owned()) } else { Ok(timeout) }
}
