//! Grows a uniform cluster to ten nodes, one at a time, under a hotspot load.
//!
//! `docs/performance.md` has the results.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use ebb_bench::{DevCluster, MIB, heading, increases, number};

/// The length of one stretch of load. A step runs as many as it takes, and then one more to measure the spread.
const STRETCH: &str = "2s";

#[derive(Parser)]
struct Options {
    /// Of 1 KiB each
    #[arg(long, default_value_t = 50_000)]
    records: u64,
}

/// The cluster that is grown, and the number of records in its load.
struct Growth {
    cluster: DevCluster,
    records: u64,
}

/// How the addition of one node went. Both times count from the order to add it.
struct Addition {
    serves_after: Duration,
    full_after: Duration,
    /// The bytes that it had to be sent before it could serve, by the order's preview.
    urgent_bytes: f64,
}

/// The standard deviation over the mean.
fn imbalance(values: &[f64]) -> f64 {
    let count = values.len() as f64;
    let mean = values.iter().sum::<f64>() / count;
    let variance = values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / count;
    variance.sqrt() / mean
}

impl Growth {
    /// Runs one stretch of load, and returns how many requests failed.
    fn run_load(&self) -> Result<f64> {
        let flags = "--workload b --distribution hotspot --clients 16";
        let figures = self.cluster.run(&format!("bench {flags} --records {} --duration {STRETCH}", self.records))?;
        number(&figures["errors"])
    }

    fn copied_bytes(&self) -> Result<f64> {
        number(&self.cluster.run("status")?["copied_bytes"])
    }

    fn add_node(&self) -> Result<Addition> {
        let address = self.cluster.start_node("")?;
        let start = Instant::now();
        let preview = self.cluster.run(&format!("bootstrap-node {address}"))?;
        let serves_after = start.elapsed();
        self.cluster.run("wait")?;
        Ok(Addition { serves_after, full_after: start.elapsed(), urgent_bytes: number(&preview["urgent_bytes"])? })
    }

    /// Grows the cluster to this many `nodes` under load, and prints its row. Returns how many requests failed.
    fn step(&self, nodes: u32) -> Result<f64> {
        let copied_before = self.copied_bytes()?;
        let mut errors = 0.0;
        let addition = std::thread::scope(|scope| {
            let adding = scope.spawn(|| self.add_node());
            while !adding.is_finished() {
                errors += self.run_load()?;
            }
            adding.join().ok().context("adding a node panicked")?
        })?;
        let copied = self.copied_bytes()? - copied_before;

        let reads_before = self.cluster.per_node("reads")?;
        errors += self.run_load()?;
        let reads = increases(&reads_before, &self.cluster.per_node("reads")?);

        println!(
            "| {nodes} | {:.2} s | {:.1} s | {:.1} | {:.1} | {:.3} | {:.3} | {errors} |",
            addition.serves_after.as_secs_f64(),
            addition.full_after.as_secs_f64(),
            addition.urgent_bytes / MIB as f64,
            (copied - addition.urgent_bytes) / MIB as f64,
            imbalance(&self.cluster.per_node("bytes")?),
            imbalance(&reads),
        );
        Ok(errors)
    }
}

fn main() -> Result<()> {
    let Options { records } = Options::parse();
    let growth = Growth { cluster: DevCluster::up("--nodes 3 --layout uniform")?, records };
    growth.run_load()?;
    heading(&[
        "nodes",
        "serves after",
        "full after",
        "urgent MiB",
        "background MiB",
        "data imbalance",
        "read imbalance",
        "failed",
    ]);
    let mut errors = 0.0;
    for nodes in 4..=10 {
        errors += growth.step(nodes)?;
    }
    ensure!(errors == 0.0, "{errors} requests failed");
    Ok(())
}
