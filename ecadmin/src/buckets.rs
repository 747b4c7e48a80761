//! `buckets`: lists buckets, and sets where the chunks of their large objects go. See `docs/objects.md`.

use anyhow::{Result, ensure};
use clap::Subcommand;
use ebb_objects::{BucketRecord, DEFAULT_CHOICES, StandardPolicy};
use ebb_router::Catalog;
use serde::Serialize;
use serde_json::json;

use crate::args::Placement;
use crate::cluster::Cluster;
use crate::output::{Output, table};

/// The subcommands of `buckets`.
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

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    let router = ebb_router::connect(&cluster.config).await?;
    let catalog = Catalog::new(&router);
    match command {
        Command::List => list(&catalog, out).await,
        Command::Set { name, placement } => set(&catalog, &name, placement, out).await,
        Command::Remove { name } => remove(&catalog, &name, out).await,
    }
}

/// One entry of the JSON of `buckets list`. A setting that the bucket lacks is shown with its default.
#[derive(Serialize)]
struct BucketSettings {
    name: String,
    /// How a client picks among a chunk's candidates.
    policy: String,
    /// How many candidates a chunk has.
    choices: u32,
}

async fn list(catalog: &Catalog, out: Output) -> Result<()> {
    let mut buckets = Vec::new();
    for (name, record) in catalog.list().await? {
        let policy = record.policy.unwrap_or_else(|| StandardPolicy::default().to_string());
        let choices = record.choices.unwrap_or(DEFAULT_CHOICES.into());
        buckets.push(BucketSettings { name, policy, choices });
    }

    let rows = buckets.iter().map(|bucket| [bucket.name.clone(), bucket.policy.clone(), bucket.choices.to_string()]);
    out.print(&buckets, || table(["NAME", "POLICY", ">CHOICES"], rows))
}

/// A setting that `placement` leaves out stays as it is.
async fn set(catalog: &Catalog, name: &str, placement: Placement, out: Output) -> Result<()> {
    let edit = |record: &mut BucketRecord| {
        if let Some(policy) = placement.policy {
            record.policy = Some(policy.to_string());
        }
        if let Some(choices) = placement.choices {
            record.choices = Some(choices.into());
        }
    };
    catalog.update(name, edit).await?;
    out.print(&json!({ "name": name }), String::new)
}

async fn remove(catalog: &Catalog, name: &str, out: Output) -> Result<()> {
    ensure!(catalog.is_empty(name).await?, "the bucket {name} still holds keys");
    catalog.forget(name).await?;
    out.print(&json!({ "name": name }), String::new)
}
