//! Sets each placement policy beside one choice, on real nodes and on modelled disks.
//!
//! It uses the `ebbd` and `ecadmin` that are beside it. `docs/performance.md` has the results.

mod cluster;
mod model;

use anyhow::{Context, Result};
use clap::Parser;
use cluster::{Cluster, NODES};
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

fn share(values: &[f64], counts: impl Fn(usize) -> bool) -> f64 {
    (0..NODES).zip(values).filter(|&(node, _)| counts(node)).map(|(_, value)| value).sum::<f64>()
        / values.iter().sum::<f64>()
}

/// Writes until a node is full, and reads it all back. Returns the cluster's fill, the share of chunks
/// that were read from another zone, and the share of bytes that are on nodes short of memory.
async fn measure(policy: StandardPolicy, choices: u8, capacity: u64) -> Result<[f64; 3]> {
    let (cluster, mut value) = (Cluster::start(capacity)?, vec![0; OBJECT_BYTES]);
    rand::rng().fill(&mut value[..]);
    let bucket =
        Client::connect(&cluster.config()).await?.bucket("bench")?.with_policy(policy).with_choices(choices)?;
    let mut objects = Vec::new();
    while cluster.per_node("bytes")?.into_iter().all(|bytes| bytes < capacity as f64) {
        let key = objects.len().to_string();
        match async { bucket.upload(&key, &value[..]).await?.commit(None).await }.await {
            Err(Error::Full(_)) => break,
            outcome => outcome?,
        };
        objects.push(bucket.open(&key).await?.context("an object is lost")?);
    }
    let (bytes, before) = (cluster.per_node("bytes")?, cluster.per_node("reads")?);
    for object in objects {
        anyhow::ensure!(object.read(..).try_collect::<Vec<_>>().await?.concat() == value, "an object is wrong");
    }
    let reads: Vec<f64> =
        cluster.per_node("reads")?.into_iter().zip(before).map(|(after, before)| after - before).collect();
    let fill = bytes.iter().sum::<f64>() / NODES as f64 / bytes.iter().copied().fold(0.0, f64::max);
    Ok([fill, share(&reads, cluster::is_in_another_zone), share(&bytes, cluster::is_short_of_memory)])
}

fn median_and_range(mut shares: Vec<f64>) -> String {
    shares.sort_by(f64::total_cmp);
    let [least, median, most] = [0, shares.len() / 2, shares.len() - 1].map(|index| 100.0 * shares[index]);
    format!("{median:.1}% ({least:.1} to {most:.1})")
}

#[tokio::main]
async fn main() -> Result<()> {
    let Options { capacity_mib, rounds } = Options::parse();
    println!("| chunks to a disk | copies | one choice | `space`, 2 choices |\n|{}", " --- |".repeat(4));
    for (room, replicas) in [(128, 1), (128, 3), (10_000, 1), (10_000, 3)] {
        let fill = |choices| {
            (0..rounds).map(|round| model::fill(room, replicas, choices, round.into())).collect::<Result<_>>()
        };
        println!("| {room} | {replicas} | {} | {} |", median_and_range(fill(1)?), median_and_range(fill(2)?));
    }
    println!("\n| policy | full at | read across zones | on nodes short of memory |\n|{}", " --- |".repeat(4));
    for (policy, choices) in [(Space, 1), (Space, 2), (Local, 2), (Memory, 2)] {
        let mut figures = Vec::new();
        for _ in 0..rounds {
            figures.push(measure(policy, choices, capacity_mib << 20).await?);
        }
        let columns = [0, 1, 2].map(|column| median_and_range(figures.iter().map(|it| it[column]).collect()));
        let name = if choices == 1 { "one choice".to_owned() } else { format!("`{policy}`") };
        println!("| {name} | {} |", columns.join(" | "));
    }
    Ok(())
}
