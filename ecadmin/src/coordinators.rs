//! `coordinators`: shows and changes the Raft group.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Subcommand;
use ebb_proto::v1::ReseatRequest;

use crate::cluster::Cluster;
use crate::output::{Output, note, progress, table};

const POLL: Duration = Duration::from_millis(50);
const TIMEOUT: Duration = Duration::from_secs(300);

#[derive(Subcommand)]
pub enum Command {
    /// Show the coordinators, and which one leads
    List,
    /// Take in a coordinator that runs on an empty directory
    Add { address: String },
    /// Put one out for good, whether it runs or not
    Remove { address: String },
    /// Take in an empty coordinator and then put out the old one, or follow one that has moved
    Replace {
        old: String,
        /// [default: the same address]
        new: Option<String>,
    },
}

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    match command {
        Command::List => {}
        Command::Add { address } => reseat(cluster, Some(address), None).await?,
        Command::Remove { address } => reseat(cluster, None, Some(address)).await?,
        Command::Replace { old, new } => reseat(cluster, new.or(Some(old.clone())), Some(old)).await?,
    }
    let coordinators = cluster.status(true).await?.coordinators;
    let rows = coordinators.iter().map(|it| {
        [it.address.clone(), it.id.clone(), it.state.clone(), if it.full { "its disk is full" } else { "" }.to_owned()]
    });
    out.print(&coordinators, || table(["ADDRESS", "ID", "STATE", ""], rows))
}

async fn reseat(cluster: &Cluster, add: Option<String>, remove: Option<String>) -> Result<()> {
    let seated: Vec<String> = cluster.status(false).await?.coordinators.into_iter().map(|it| it.address).collect();
    if let Some(old) = &remove {
        ensure!(seated.contains(old), "no coordinator has its seat at {old}; they are at {}", seated.join(", "));
    }
    let (request, start, spinner) = (&ReseatRequest { add, remove }, Instant::now(), progress(None, ""));
    loop {
        let waiting = cluster.admin(|mut admin| async move { admin.reseat(request.clone()).await }).await?.waiting;
        if waiting.is_empty() {
            break;
        }
        ensure!(start.elapsed() < TIMEOUT, "timed out waiting for {waiting}; the same command goes on from here");
        spinner.set_message(format!("waiting for {waiting}"));
        tokio::time::sleep(POLL).await;
    }
    if request.add != request.remove {
        note("whatever is running learns of this by itself; bring the configuration files up to date for later");
    }
    Ok(())
}
