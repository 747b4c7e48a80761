//! Grows a uniform cluster to ten nodes, one at a time, under a hotspot load.
//!
//! It uses only the `ecadmin` that is beside it. `docs/performance.md` has the results.

use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Parser;
use serde_json::Value;

/// One stretch of load. A step runs as many as it takes, and then one more to measure the spread.
const STRETCH: &str = "2s";

#[derive(Parser)]
struct Options {
    /// Of 1 KiB each
    #[arg(long, default_value_t = 50_000)]
    records: u64,
}

struct Cluster {
    dir: tempfile::TempDir,
    ecadmin: PathBuf,
    records: u64,
}

fn finish(child: Child) -> Result<Value> {
    let output = child.wait_with_output()?;
    ensure!(output.status.success(), "ecadmin failed");
    Ok(serde_json::from_slice(&output.stdout)?)
}

fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("a figure is missing")
}

/// The standard deviation over the mean.
fn imbalance(values: &[f64]) -> f64 {
    let mean = values.iter().sum::<f64>() / values.len() as f64;
    (values.iter().map(|value| (value - mean).powi(2)).sum::<f64>() / values.len() as f64).sqrt() / mean
}

impl Cluster {
    fn spawn(&self, line: &str) -> Result<Child> {
        let mut command = Command::new(&self.ecadmin);
        command.args(line.split(' ')).args(["--json", "--config"]).arg(self.dir.path().join("client.toml"));
        Ok(command.stdout(Stdio::piped()).spawn()?)
    }

    fn run(&self, line: &str) -> Result<Value> {
        finish(self.spawn(line)?).with_context(|| line.to_owned())
    }

    fn load(&self) -> Result<f64> {
        let flags = "--workload b --distribution hotspot --clients 16";
        number(&self.run(&format!("bench {flags} --records {} --duration {STRETCH}", self.records))?["errors"])
    }

    fn per_node(&self, field: &str) -> Result<Vec<f64>> {
        self.run("status")?["nodes"].as_array().into_iter().flatten().map(|node| number(&node[field])).collect()
    }

    /// Returns the time to serve and the time to fill, and the preview.
    fn add_node(&self) -> Result<(Duration, Duration, Value)> {
        let address = self.run("dev add-node")?["address"].as_str().context("there is no address")?.to_owned();
        let start = Instant::now();
        let preview = self.run(&format!("bootstrap-node {address}"))?;
        let serves = start.elapsed();
        self.run("wait")?;
        Ok((serves, start.elapsed(), preview))
    }

    fn step(&self, nodes: u32) -> Result<f64> {
        let (copied_before, mut errors) = (number(&self.run("status")?["copied_bytes"])?, 0.0);
        let (serves, fills, preview) = std::thread::scope(|scope| {
            let adding = scope.spawn(|| self.add_node());
            while !adding.is_finished() {
                errors += self.load()?;
            }
            adding.join().ok().context("adding a node panicked")?
        })?;
        let (copied, urgent) =
            (number(&self.run("status")?["copied_bytes"])? - copied_before, number(&preview["urgent_bytes"])?);

        let before = self.per_node("reads")?;
        errors += self.load()?;
        let reads: Vec<f64> =
            self.per_node("reads")?.into_iter().zip(before).map(|(after, before)| after - before).collect();
        let [urgent, background] = [urgent, copied - urgent].map(|bytes| bytes / f64::from(1 << 20));
        let [data, requests] = [imbalance(&self.per_node("bytes")?), imbalance(&reads)];
        let [serves, fills] = [serves, fills].map(|time| time.as_secs_f64());
        println!(
            "| {nodes} | {serves:.2} s | {fills:.1} s | {urgent:.1} | {background:.1} | {data:.3} | {requests:.3} | {errors} |"
        );
        Ok(errors)
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.run("dev down").ok();
    }
}

fn main() -> Result<()> {
    let (Options { records }, ecadmin) = (Options::parse(), std::env::current_exe()?.with_file_name("ecadmin"));
    let cluster = Cluster { dir: tempfile::TempDir::new()?, ecadmin, records };
    cluster.run("dev up --nodes 3 --layout uniform")?;
    cluster.load()?;
    println!(
        "| nodes | serves after | full after | urgent MiB | background MiB | data imbalance | read imbalance | failed |"
    );
    println!("|{}", " --- |".repeat(8));
    let errors = (4..=10).map(|nodes| cluster.step(nodes)).sum::<Result<f64>>()?;
    ensure!(errors == 0.0, "{errors} requests failed");
    Ok(())
}
