//! `coordinators`: shows and changes the Raft group, as `docs/coordinators.md` describes.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::Subcommand;
use ebb_proto::v1::{CoordinatorStatus, ReseatRequest};

use crate::cluster::Cluster;
use crate::output::{Output, note, spinner, table};

const POLL_INTERVAL: Duration = Duration::from_millis(50);
const CHANGE_TIMEOUT: Duration = Duration::from_secs(300);

/// The subcommands of `coordinators`.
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

/// Makes the change that the command asks for, if any, and then shows the group.
pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    let change = match command {
        Command::List => None,
        Command::Add { address } => Some(ReseatRequest { add: Some(address), remove: None }),
        Command::Remove { address } => Some(ReseatRequest { add: None, remove: Some(address) }),
        Command::Replace { old, new } => {
            let new = new.unwrap_or_else(|| old.clone());
            Some(ReseatRequest { add: Some(new), remove: Some(old) })
        }
    };
    if let Some(change) = &change {
        change_group(cluster, change).await?;
    }

    let coordinators = cluster.fresh_status().await?.coordinators;
    out.print(&coordinators, || table(["ADDRESS", "ID", "STATE", ""], coordinators.iter().map(coordinator_row)))
}

fn coordinator_row(coordinator: &CoordinatorStatus) -> [String; 4] {
    let remark = if coordinator.full { "its disk is full" } else { "" };
    [coordinator.address.clone(), coordinator.id.clone(), coordinator.state.clone(), remark.to_owned()]
}

/// Each call takes the group one step towards the change, so this repeats the call until nothing is left to wait for.
async fn change_group(cluster: &Cluster, change: &ReseatRequest) -> Result<()> {
    let members = cluster.status().await?.coordinators;
    let addresses: Vec<String> = members.into_iter().map(|member| member.address).collect();
    if let Some(old) = &change.remove {
        ensure!(addresses.contains(old), "no coordinator has its seat at {old}; they are at {}", addresses.join(", "));
    }

    let start = Instant::now();
    let spinner = spinner("");
    loop {
        let waiting = cluster.admin(|mut admin| async move { admin.reseat(change.clone()).await }).await?.waiting;
        if waiting.is_empty() {
            break;
        }
        ensure!(
            start.elapsed() < CHANGE_TIMEOUT,
            "timed out waiting for {waiting}; the same command goes on from here"
        );
        spinner.set_message(format!("waiting for {waiting}"));
        tokio::time::sleep(POLL_INTERVAL).await;
    }

    let addresses_have_changed = change.add != change.remove;
    if addresses_have_changed {
        note("whatever is running learns of this by itself; bring the configuration files up to date for later");
    }
    Ok(())
}
