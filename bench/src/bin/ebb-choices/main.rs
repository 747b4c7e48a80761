//! Sets each placement policy beside one choice, on real nodes and on modelled disks.
//!
//! It uses the `ebbd` and `ecadmin` that are beside it. `docs/performance.md` has the results.

mod cluster;
mod model;

use anyhow::{Context, Result, ensure};
use clap::Parser;
use cluster::{Cluster, NODES};
use ebb_bench::{Spread, heading, increases};
use ebbstore::StandardPolicy::{self, Local, Memory, Space};
use ebbstore::{Client, Error};
use futures::TryStreamExt;
use rand::RngExt;

const OBJECT_BYTES: usize = 8 << 20;

#[derive(Parser)]
struct Options {
    /// Of each real node
    #[arg(long, default_value_t = 256)]
    capacity_mib: u64,
    /// Each figure is the median of this many clusters
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

/// How one policy has done on one cluster. Each figure is a share.
struct Placement {
    /// The mean node's bytes over the fullest node's, when that one is full.
    fill: f64,
    /// The chunks that were read from another zone.
    read_across_zones: f64,
    /// The bytes that are on nodes short of memory.
    short_of_memory: f64,
}

/// The share of the nodes' `values` that belongs to the nodes that `is_counted` picks.
fn share(values: &[f64], is_counted: impl Fn(usize) -> bool) -> f64 {
    let counted: f64 = (0..NODES).zip(values).filter(|&(node, _)| is_counted(node)).map(|(_, value)| value).sum();
    counted / values.iter().sum::<f64>()
}

/// Writes to a new cluster until a node is full, and reads it all back.
async fn measure(policy: StandardPolicy, choices: u8, capacity: u64) -> Result<Placement> {
    let cluster = Cluster::start(capacity)?;
    let mut value = vec![0; OBJECT_BYTES];
    rand::rng().fill(&mut value[..]);
    let bucket =
        Client::connect(&cluster.config()).await?.bucket("bench")?.with_policy(policy).with_choices(choices)?;

    let mut objects = Vec::new();
    while cluster.per_node("bytes")?.into_iter().all(|bytes| bytes < capacity as f64) {
        let key = objects.len().to_string();
        let store = async { bucket.upload(&key, &value[..]).await?.commit(None).await };
        match store.await {
            Ok(_) => objects.push(bucket.open(&key).await?.context("an object is lost")?),
            Err(Error::Full(_)) => break,
            Err(error) => return Err(error.into()),
        }
    }
    let bytes = cluster.per_node("bytes")?;

    let reads_before = cluster.per_node("reads")?;
    for object in objects {
        let pieces: Vec<_> = object.read(..).try_collect().await?;
        ensure!(pieces.concat() == value, "an object is wrong");
    }
    let reads = increases(&reads_before, &cluster.per_node("reads")?);

    let mean_bytes = bytes.iter().sum::<f64>() / NODES as f64;
    let most_bytes = bytes.iter().copied().fold(0.0, f64::max);
    Ok(Placement {
        fill: mean_bytes / most_bytes,
        read_across_zones: share(&reads, cluster::is_in_another_zone),
        short_of_memory: share(&bytes, cluster::is_short_of_memory),
    })
}

/// The median and the range of one `share` of each round, in percent.
fn percent<T>(rounds: &[T], share: impl Fn(&T) -> f64) -> String {
    let Spread { median, least, most } = Spread::with_high_median(rounds, |round| 100.0 * share(round));
    format!("{median:.1}% ({least:.1} to {most:.1})")
}

fn compare_on_modelled_disks(rounds: u8) -> Result<()> {
    println!("| chunks to a disk | copies | one choice | `space`, 2 choices |\n|{}", " --- |".repeat(4));
    for (room, replicas) in [(128, 1), (128, 3), (10_000, 1), (10_000, 3)] {
        let fill_with = |choices| {
            let fills = (0..rounds).map(|round| model::fill(room, replicas, choices, round.into()));
            let fills: Vec<f64> = fills.collect::<Result<_>>()?;
            anyhow::Ok(percent(&fills, |&fill| fill))
        };
        println!("| {room} | {replicas} | {} | {} |", fill_with(1)?, fill_with(2)?);
    }
    Ok(())
}

async fn compare_on_real_nodes(rounds: u8, capacity: u64) -> Result<()> {
    heading(&["policy", "full at", "read across zones", "on nodes short of memory"]);
    for (policy, choices) in [(Space, 1), (Space, 2), (Local, 2), (Memory, 2)] {
        let mut placements = Vec::new();
        for _ in 0..rounds {
            placements.push(measure(policy, choices, capacity).await?);
        }
        let name = if choices == 1 { "one choice".to_owned() } else { format!("`{policy}`") };
        println!(
            "| {name} | {} | {} | {} |",
            percent(&placements, |placement| placement.fill),
            percent(&placements, |placement| placement.read_across_zones),
            percent(&placements, |placement| placement.short_of_memory),
        );
    }
    Ok(())
}

#[tokio::main]
async fn main() -> Result<()> {
    let Options { capacity_mib, rounds } = Options::parse();
    compare_on_modelled_disks(rounds)?;
    compare_on_real_nodes(rounds, capacity_mib << 20).await
}
