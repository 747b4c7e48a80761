//! `dev`: a whole cluster on one machine, as real processes.

mod layout;
mod process;
mod s3;
mod up;

use std::path::{Path, PathBuf};

use anyhow::{Context, Result, ensure};
use bytesize::ByteSize;
use clap::{Args, Subcommand};
use ebb_datanode::Class;
use futures::future::try_join_all;
use layout::DevDir;
use process::Kind;
use serde::Serialize;

use crate::output::{Output, table};

pub const CLIENT_CONFIG: &str = "client.toml";

#[derive(Args)]
pub struct Place {
    /// The cluster's directory [default: beside --config, else ~/.local/share/ebbstore/dev]
    #[arg(long, value_name = "D")]
    dir: Option<PathBuf>,
}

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
    /// The power hook that starts a data node
    #[command(hide = true)]
    SwitchOn {
        #[command(flatten)]
        place: Place,
        name: String,
    },
    /// The power hook that stops a data node
    #[command(hide = true)]
    SwitchOff {
        #[command(flatten)]
        place: Place,
        name: String,
    },
}

pub fn default_dir() -> Result<PathBuf> {
    let data_home = std::env::var_os("XDG_DATA_HOME").map(PathBuf::from).filter(|path| path.is_absolute());
    let data_home = data_home.or_else(|| Some(std::env::home_dir()?.join(".local/share")));
    Ok(data_home
        .context("there is no home directory for the default dev cluster; use --dir or --config")?
        .join("ebbstore/dev"))
}

impl Place {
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
        Ok(std::path::absolute(dir)?.components().collect())
    }
}

pub async fn run(command: Command, config: Option<&Path>, out: Output) -> Result<()> {
    let open = |place: Place| DevDir::open(place.resolve(config)?);
    match command {
        Command::Up { place, options } => up::run(place.resolve(config)?, options, out).await,
        Command::Down(place) => {
            let dev = open(place)?;
            let _lock = layout::lock(&dev.root, layout::COMMAND_LOCK, false)?;
            down(&dev).await?;
            out.print(&serde_json::json!({ "dir": dev.root }), || {
                format!("stopped; the data stays in {}", dev.root.display())
            })
        }
        Command::Ps(place) => ps(&open(place)?, out),
        Command::AddNode { place, class, extension, capacity } => {
            let root = open(place)?.root;
            let _lock = layout::lock(&root, layout::COMMAND_LOCK, false)?;
            let server = DevDir::open(root)?.add_node(class.or(extension.then_some(Class::Extension)), capacity)?;
            server.start().await?;
            let (name, address) = (&server.name, server.address()?);
            out.print(&serde_json::json!({ "name": name, "address": address }), || {
                format!("{name} runs, empty\nto add it: ecadmin bootstrap-node {address}")
            })
        }
        Command::S3(place) => s3::run(&open(place)?, out).await,
        Command::SwitchOn { place, name } => {
            let dev = open(place)?;
            let _lock = layout::lock(&dev.root, layout::HOOK_LOCK, true)?;
            let is_up = dev.servers(Kind::Coordinator).any(|server| server.pid().is_ok_and(|pid| pid.is_some()));
            ensure!(is_up, "the cluster is stopped");
            dev.node(&name)?.start().await
        }
        Command::SwitchOff { place, name } => open(place)?.node(&name)?.stop().await,
    }
}

/// The data nodes go after the coordinators and any hook that those began, so that nothing restarts one.
async fn down(dev: &DevDir) -> Result<()> {
    let stop_all = |kind| try_join_all(dev.servers(kind).map(|server| async move { server.stop().await }));
    stop_all(Kind::Gateway).await?;
    stop_all(Kind::Coordinator).await?;
    let _lock = layout::lock(&dev.root, layout::HOOK_LOCK, false)?;
    stop_all(Kind::Datanode).await.map(drop)
}

#[derive(Serialize)]
struct Process {
    name: String,
    kind: Kind,
    pid: Option<i32>,
    address: String,
    dir: PathBuf,
    config: PathBuf,
    log: PathBuf,
}

fn ps(dev: &DevDir, out: Output) -> Result<()> {
    let describe = |server: process::Server| {
        let (pid, address) = (server.pid()?.map(|pid| pid.as_raw_pid()), server.address()?.to_string());
        Ok(Process {
            pid,
            address,
            dir: server.dir(),
            config: server.config(),
            log: server.log(),
            kind: server.kind,
            name: server.name,
        })
    };
    let processes: Vec<Process> = dev.all_servers().map(describe).collect::<Result<_>>()?;
    let rows = processes.iter().map(|it| {
        let pid = it.pid.map_or("-".to_owned(), |pid| pid.to_string());
        [it.name.clone(), it.kind.word().to_owned(), pid, it.address.clone(), it.dir.display().to_string()]
    });
    out.print(&processes, || table(["NAME", "KIND", ">PID", "ADDRESS", "DIR"], rows))
}
