//! `buckets`: which there are, and where their chunks go.

use anyhow::{Result, ensure};
use clap::Subcommand;
use ebb_objects::{BucketRecord, DEFAULT_CHOICES, StandardPolicy};
use ebb_router::Catalog;
use serde::Serialize;
use serde_json::json;

use crate::args::Placement;
use crate::cluster::Cluster;
use crate::output::{Output, table};

#[derive(Subcommand)]
pub enum Command {
    /// Show the buckets that hold a key, or have been made or set
    List,
    /// Change a bucket's settings, and make it if need be
    Set {
        name: String,
        #[command(flatten)]
        placement: Placement,
    },
    /// Remove a bucket that is empty, with its settings
    Remove { name: String },
}

#[derive(Serialize)]
struct Shown {
    name: String,
    policy: String,
    choices: u32,
}

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    let catalog = Catalog::new(&ebb_router::connect(&cluster.config).await?);
    let name = match command {
        Command::List => return list(&catalog, out).await,
        Command::Set { name, placement: Placement { policy, choices } } => {
            let edit = |record: &mut BucketRecord| {
                record.policy = policy.map(|policy| policy.to_string()).or(record.policy.take());
                record.choices = choices.map(u32::from).or(record.choices);
            };
            catalog.update(&name, edit).await.map(|_| name)?
        }
        Command::Remove { name } => {
            ensure!(catalog.is_empty(&name).await?, "the bucket {name} still holds keys");
            catalog.forget(&name).await.map(|()| name)?
        }
    };
    out.print(&json!({ "name": name }), String::new)
}

async fn list(catalog: &Catalog, out: Output) -> Result<()> {
    let buckets = catalog.list().await?.into_iter().map(|(name, record)| Shown {
        name,
        policy: record.policy.unwrap_or_else(|| StandardPolicy::default().to_string()),
        choices: record.choices.unwrap_or(DEFAULT_CHOICES.into()),
    });
    let buckets: Vec<Shown> = buckets.collect();
    let rows = buckets.iter().map(|it| [it.name.clone(), it.policy.clone(), it.choices.to_string()]);
    out.print(&buckets, || table(["NAME", "POLICY", ">CHOICES"], rows))
}
