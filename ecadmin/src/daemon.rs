//! `ebbd`: opens a data directory and runs a server on it.
//!
//! A server has no orderly shutdown. What it has acknowledged is synced, so a signal may end it anywhere.

use std::io::IsTerminal;
use std::path::{Path, PathBuf};

use anyhow::Result;
use clap::Parser;
use ebb_common::NodeId;
use tracing_subscriber::EnvFilter;

use crate::data_dir::{DataDir, Kind};

/// The server of Ebbstore.
#[derive(Parser)]
#[command(name = "ebbd", version)]
enum Role {
    /// Hold the cluster's metadata, as one of a Raft group
    Coordinator {
        /// The TOML file that docs/servers.md describes
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
    /// Store replicas and serve clients
    Datanode {
        /// The TOML file that docs/servers.md describes
        #[arg(long, value_name = "FILE")]
        config: PathBuf,
    },
}

pub fn main() {
    let role = Role::parse();
    // A server with a dead task must stop, so that the cluster goes on without it.
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
    let filter = EnvFilter::try_from_env("EBBD_LOG").unwrap_or_else(|_| EnvFilter::new("info,openraft=off"));
    let log = tracing_subscriber::fmt().with_env_filter(filter).with_target(false).log_internal_errors(false);
    log.with_writer(std::io::stderr).with_ansi(std::io::stderr().is_terminal()).init();

    let runtime = tokio::runtime::Runtime::new();
    let outcome = runtime
        .as_ref()
        .map_err(|error| anyhow::anyhow!("cannot start: {error}"))
        .and_then(|it| it.block_on(serve(role)));
    if let Err(error) = outcome {
        eprintln!("error: {error:#}");
    }
    // Dropping the runtime would wait for threads that may be stuck on a failed disk.
    std::process::exit(1)
}

/// A relative `dir` starts at the configuration file, wherever the server is started from.
fn resolve(config: &Path, dir: &Path) -> PathBuf {
    config.parent().unwrap_or(config).join(dir)
}

async fn serve(role: Role) -> Result<()> {
    match role {
        Role::Coordinator { config: path } => {
            let mut config: ebb_coordinator::Config = ebb_net::config::read(&path)?;
            config.dir = resolve(&path, &config.dir);
            let _dir = DataDir::open(&config.dir, Kind::Coordinator, &config.cluster, Some(config.id))?;
            Ok(ebb_coordinator::run(config).await?)
        }
        Role::Datanode { config: path } => {
            let mut config: ebb_datanode::Config = ebb_net::config::read(&path)?;
            config.dir = resolve(&path, &config.dir);
            let dir = DataDir::open(&config.dir, Kind::Datanode, &config.cluster, None)?;
            Ok(ebb_datanode::run(config, NodeId(dir.id)).await?)
        }
    }
}
