//! `dev`: runs a whole cluster on one machine, as real processes. See "A cluster on one machine" in `docs/cli.md`.
//!
//! No process supervises the servers. Each command finds out from the cluster's directory what is running, and
//! the coordinators' power hooks call this program to start and stop data nodes.

mod directory;
mod locks;
mod ports;
mod ps;
mod s3;
mod server;
mod startup;
mod up;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use directory::DevDir;
use ebb_common::map::is_name;
use ebb_datanode::Class;
use futures::future::{join_all, try_join_all};
use serde_json::json;
use server::{Kind, Server};

use crate::output::Output;

/// The name of the file that tells a client how to reach a cluster.
pub const CLIENT_CONFIG: &str = "client.toml";

/// The flag that says which dev cluster a command is about.
#[derive(Args)]
pub struct Place {
    /// The cluster's directory [default: beside --config, else ~/.local/share/ebbstore/dev]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
}

/// The subcommands of `dev`.
#[derive(Subcommand)]
pub enum Command {
    /// Start a cluster in the background, or restart whatever of it should be running
    Up {
        #[command(flatten)]
        place: Place,
        #[command(flatten)]
        options: up::Options,
    },
    /// Stop the cluster and keep its data
    Down(Place),
    /// List the cluster's processes
    Ps(Place),
    /// Start an empty data node, for `bootstrap-node`
    AddNode {
        #[command(flatten)]
        place: Place,
        /// The machine that it is a disk of, which may be a new one [default: it is a machine by itself]
        #[arg(long, value_name = "NAME", conflicts_with_all = ["class", "extension"])]
        machine: Option<String>,
        /// What it is to be in the cluster [default: ranked]
        #[arg(long, ignore_case = true)]
        class: Option<Class>,
        /// Short for --class extension
        #[arg(long, conflicts_with = "class")]
        extension: bool,
        /// What it may store [default: as the other nodes]
        #[arg(long, value_name = "SIZE")]
        capacity: Option<ByteSize>,
    },
    /// Start the S3 gateway, and show how to reach it
    S3(Place),
    /// The power hook that starts a data node, or all those of a machine
    #[command(hide = true)]
    SwitchOn {
        #[command(flatten)]
        place: Place,
        name: String,
    },
    /// The power hook that stops a data node, or all those of a machine
    #[command(hide = true)]
    SwitchOff {
        #[command(flatten)]
        place: Place,
        name: String,
    },
}

/// The directory of the dev cluster that commands use when they are given no other cluster.
pub fn default_dir() -> Result<PathBuf> {
    let data_home =
        data_home().context("there is no home directory for the default dev cluster; use --dir or --config")?;
    Ok(data_home.join("ebbstore/dev"))
}

/// The user's directory for programs' data. By the XDG rules, a relative path in the variable is ignored.
fn data_home() -> Option<PathBuf> {
    match std::env::var_os("XDG_DATA_HOME").map(PathBuf::from) {
        Some(path) if path.is_absolute() => Some(path),
        _ => Some(std::env::home_dir()?.join(".local/share")),
    }
}

impl Place {
    /// The absolute path of the cluster's directory. `config` is the `client.toml` that is in use, if any.
    fn resolve(self, config: Option<&Path>) -> Result<PathBuf> {
        let dir = match (self.dir, config) {
            (Some(dir), _) => dir,
            (None, Some(config)) => {
                ensure!(
                    config.ends_with(CLIENT_CONFIG),
                    "{} is not a dev cluster's {CLIENT_CONFIG}; use --dir",
                    config.display()
                );
                config.with_file_name(".")
            }
            (None, None) => default_dir()?,
        };
        // Collecting the components drops a `.` or a slash at the end.
        Ok(std::path::absolute(dir)?.components().collect())
    }
}

pub async fn run(command: Command, config: Option<&Path>, out: Output) -> Result<()> {
    let open = |place: Place| DevDir::open(place.resolve(config)?);
    match command {
        Command::Up { place, options } => up::run(place.resolve(config)?, options, out).await,
        Command::Down(place) => down(&open(place)?, out).await,
        Command::Ps(place) => ps::run(&open(place)?, out),
        Command::AddNode { place, machine, class, extension, capacity } => {
            // Clap does not accept both flags at once.
            let class = if extension { Some(Class::Extension) } else { class };
            add_node(open(place)?, machine, class, capacity, out).await
        }
        Command::S3(place) => s3::run(&open(place)?, out).await,
        Command::SwitchOn { place, name } => switch_on(&open(place)?, &name).await,
        Command::SwitchOff { place, name } => stop_all(open(place)?.nodes_called(&name)?).await,
    }
}

async fn down(dev: &DevDir, out: Output) -> Result<()> {
    let _lock = locks::exclude_other_commands(&dev.root)?;
    stop_cluster(dev).await?;
    out.print(&json!({ "dir": dev.root }), || format!("stopped; the data stays in {}", dev.root.display()))
}

/// The data nodes are stopped after the coordinators and any hook that those began, so that nothing restarts one.
async fn stop_cluster(dev: &DevDir) -> Result<()> {
    stop_all(dev.servers(Kind::Gateway)).await?;
    stop_all(dev.servers(Kind::Coordinator)).await?;
    let _lock = locks::exclude_hooks(&dev.root)?;
    stop_all(dev.servers(Kind::Datanode)).await
}

async fn stop_all(servers: impl IntoIterator<Item = Server>) -> Result<()> {
    try_join_all(servers.into_iter().map(|server| async move { server.stop().await })).await?;
    Ok(())
}

async fn add_node(
    dev: DevDir,
    machine: Option<String>,
    class: Option<Class>,
    capacity: Option<ByteSize>,
    out: Output,
) -> Result<()> {
    if let Some(machine) = &machine {
        ensure!(is_name(machine), "{machine:?} cannot name a machine: use letters, digits, '.', '-' and '_'");
    }

    let _lock = locks::exclude_other_commands(&dev.root)?;
    // Another command may have added a node while this one waited for the lock.
    let mut dev = DevDir::open(dev.root)?;

    let server = dev.add_node(machine, class, capacity)?;
    server.start().await?;

    let name = &server.name;
    let address = server.address()?;
    out.print(&json!({ "name": name, "address": address }), || {
        format!("{name} runs, empty\nto add it: ecadmin bootstrap-node {address}")
    })
}

/// The power hook that starts a data node. A hook can outlive its coordinator, and must then start nothing.
async fn switch_on(dev: &DevDir, name: &str) -> Result<()> {
    let _lock = locks::enter_hook(&dev.root)?;
    let has_a_coordinator = dev.servers(Kind::Coordinator).any(|server| matches!(server.pid(), Ok(Some(_))));
    ensure!(has_a_coordinator, "the cluster is stopped");

    // A machine is on if any of its disks is.
    let nodes = dev.nodes_called(name)?;
    let outcomes = join_all(nodes.iter().map(Server::start)).await;
    if outcomes.iter().any(Result::is_ok) { Ok(()) } else { outcomes.into_iter().collect() }
}
