//! Grows a uniform cluster to ten nodes, one at a time, under a hotspot load.
//!
//! `docs/performance.md` has the results.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use ebb_bench::{DevCluster, heading, number};
use serde_json::Value;

/// One stretch of load. A step runs as many as it takes, and then one more to measure the spread.
const STRETCH: &str = "2s";

#[derive(Parser)]
struct Options {
    /// Of 1 KiB each
    #[arg(long, default_value_t = 50_000)]
    records: u64,
}

struct Growth {
    cluster: DevCluster,
    records: u64,
}

/// The standard deviation over the mean.
fn imbalance(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt() / mean
}

impl Growth {
    fn load(&self) -> Result<f64> {
        let flags = "--workload b --distribution hotspot --clients 16";
        number(&self.cluster.run(&format!("bench {flags} --records {} --duration {STRETCH}", self.records))?["errors"])
    }

    /// Returns the time to serve and the time to fill, and the preview.
    fn add_node(&self) -> Result<(Duration, Duration, Value)> {
        let address = self.cluster.start_node("")?;
        let start = Instant::now();
        let preview = self.cluster.run(&format!("bootstrap-node {address}"))?;
        let serves = start.elapsed();
        self.cluster.run("wait")?;
        Ok((serves, start.elapsed(), preview))
    }

    fn step(&self, nodes: u32) -> Result<f64> {
        let (copied_before, mut errors) = (number(&self.cluster.run("status")?["copied_bytes"])?, 0.0);
        let (serves, fills, preview) = std::thread::scope(|scope| {
            let adding = scope.spawn(|| self.add_node());
            while !adding.is_finished() {
                errors += self.load()?;
            }
            adding.join().ok().context("adding a node panicked")?
        })?;
        let (copied, urgent) =
            (number(&self.cluster.run("status")?["copied_bytes"])? - copied_before, number(&preview["urgent_bytes"])?);

        let before = self.cluster.per_node("reads")?;
        errors += self.load()?;
        let reads: Vec<f64> =
            self.cluster.per_node("reads")?.into_iter().zip(before).map(|(after, before)| after - before).collect();
        let [urgent, background] = [urgent, copied - urgent].map(|bytes| bytes / f64::from(1 << 20));
        let [data, requests] = [imbalance(&self.cluster.per_node("bytes")?), imbalance(&reads)];
        let [serves, fills] = [serves, fills].map(|time| time.as_secs_f64());
        println!(
            "| {nodes} | {serves:.2} s | {fills:.1} s | {urgent:.1} | {background:.1} | {data:.3} | {requests:.3} | {errors} |"
        );
        Ok(errors)
    }
}

fn main() -> Result<()> {
    let Options { records } = Options::parse();
    let growth = Growth { cluster: DevCluster::up("--nodes 3 --layout uniform")?, records };
    growth.load()?;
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
    let errors = (4..=10).map(|nodes| growth.step(nodes)).sum::<Result<f64>>()?;
    ensure!(errors == 0.0, "{errors} requests failed");
    Ok(())
}
