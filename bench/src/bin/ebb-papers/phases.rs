//! The elastic paper's three phases at a tenth of its size: a burst of writes, a quiet spell, and a burst of reads.
//!
//! Four of the ten nodes sleep through the quiet spell. `docs/papers.md` has the results.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_bench::{DevCluster, MIB, Spread, elements, heading, number};
use ebbstore::{Bucket, Bytes, Client, Config};
use futures::{StreamExt, TryStreamExt};
use rand::RngExt;

const OBJECT_MIB: usize = 4;
/// The requests in the first phase, and again in the third.
const BURST_REQUESTS: usize = 350;
/// The requests that a burst has under way at once.
const IN_FLIGHT: usize = 7;
/// The requests in the second phase.
const QUIET_REQUESTS: usize = 315;
/// This time between requests gives the quiet phase 80 MiB a second.
const QUIET_GAP: Duration = Duration::from_millis(50);

/// What becomes of four of the nodes during the quiet phase.
#[derive(Clone, Copy, PartialEq)]
enum Resizing {
    /// They stay on.
    None,
    /// They sleep, and then fetch what they have missed.
    Selective,
    /// They sleep, come back empty, and are filled with no limit on the rate.
    Full,
}

/// What one run has measured.
struct Figures {
    /// The MiB a second of the last phase.
    rate: f64,
    copied_mib: f64,
    /// The seconds from the start of the last phase until nothing is left to copy.
    done_after: f64,
}

/// The client. Every object has the same value, and is named by its phase and its index in that.
struct Load {
    bucket: Bucket,
    value: Bytes,
}

impl Load {
    async fn write(&self, phase: u8, index: usize) -> Result<()> {
        self.bucket.put(&format!("{phase}/{index}"), self.value.clone()).await?;
        Ok(())
    }

    /// Reads an object of the first phase.
    async fn read(&self, index: usize) -> Result<()> {
        let record = self.bucket.get(&format!("1/{index}")).await?.context("an object is lost")?;
        ensure!(record.value == self.value, "an object is wrong");
        Ok(())
    }

    /// Sends requests as fast as they are answered, and returns the MiB a second.
    async fn burst(&self, phase: u8, writes_one_in: usize) -> Result<f64> {
        let requests = futures::stream::iter(0..BURST_REQUESTS).map(|index| async move {
            if index % writes_one_in == 0 { self.write(phase, index).await } else { self.read(index).await }
        });
        let start = Instant::now();
        requests.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        Ok((BURST_REQUESTS * OBJECT_MIB) as f64 / start.elapsed().as_secs_f64())
    }

    /// Sends one request at a time, of which two in three are writes.
    async fn quiet_spell(&self, phase: u8) -> Result<()> {
        let mut ticks = tokio::time::interval(QUIET_GAP);
        for index in 0..QUIET_REQUESTS {
            ticks.tick().await;
            if index % 3 == 0 {
                self.read(index).await?;
            } else {
                self.write(phase, index).await?;
            }
        }
        Ok(())
    }
}

/// Wipes each sleeping node, and has it join again in its own place.
fn come_back_empty(cluster: &DevCluster) -> Result<()> {
    cluster.run("settings set copy_rate=1TiB")?;
    let status = cluster.run("status")?;
    for node in elements(&status["nodes"]).iter().filter(|node| node["state"] == "asleep") {
        let name = node["name"].as_str().unwrap_or_default();
        let address = node["address"].as_str().unwrap_or_default();
        std::fs::remove_dir_all(cluster.path(name))?;
        cluster.run(&format!("dev switch-on {name}"))?;
        cluster.run(&format!("bootstrap-node {address} --replace --no-wait"))?;
    }
    Ok(())
}

/// Runs the three phases on a new cluster.
async fn measure(resizing: Resizing) -> Result<Figures> {
    let cluster = DevCluster::up("--replicas 2 --set primaries=2 --set failure_timeout=1h")?;
    let config = Config::load(cluster.path("client.toml"))?;
    let client = Client::connect(&config).await?.with_timeout(Duration::from_secs(60));
    let mut value = vec![0; OBJECT_MIB * MIB];
    rand::rng().fill(&mut value[..]);
    let load = Load { bucket: client.bucket("phases")?, value: value.into() };

    load.burst(1, 1).await?;

    if resizing != Resizing::None {
        cluster.run("power set 6")?;
    }
    load.quiet_spell(2).await?;
    if resizing == Resizing::Full {
        come_back_empty(&cluster)?;
    } else {
        cluster.run("power set 10")?;
    }

    let start = Instant::now();
    let rate = load.burst(3, 5).await?;
    let copied = number(&cluster.run("wait")?["copied_bytes"])?;
    Ok(Figures { rate, copied_mib: copied / MIB as f64, done_after: start.elapsed().as_secs_f64() })
}

pub async fn run(rounds: u8) -> Result<()> {
    let cases = [("none", Resizing::None), ("selective", Resizing::Selective), ("full", Resizing::Full)];
    let mut runs_by_case = cases.map(|_| Vec::new());
    for _ in 0..rounds {
        for ((_, resizing), runs) in cases.iter().zip(&mut runs_by_case) {
            runs.push(measure(*resizing).await?);
        }
    }

    heading(&[
        "re-integration",
        "phase 3, MiB/s (range)",
        "of the rate without resizing",
        "MiB copied",
        "all done after",
    ]);
    let rate_without = Spread::with_high_median(&runs_by_case[0], |run| run.rate).median;
    for ((name, _), runs) in cases.iter().zip(&runs_by_case) {
        let Spread { median: rate, least, most } = Spread::with_high_median(runs, |run| run.rate);
        let share = rate / rate_without;
        let copied = Spread::with_high_median(runs, |run| run.copied_mib).median;
        let seconds = Spread::with_high_median(runs, |run| run.done_after).median;
        println!("| {name} | {rate:.0} ({least:.0} to {most:.0}) | {share:.2} | {copied:.0} | {seconds:.0} s |");
    }
    Ok(())
}
