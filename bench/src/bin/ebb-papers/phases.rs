//! The elastic paper's three phases at a tenth of its size: a burst of writes, a quiet spell, and a burst of reads.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_bench::{DevCluster, heading, number};
use ebbstore::{Bucket, Bytes, Client, Config};
use futures::{StreamExt, TryStreamExt};
use rand::RngExt;

use crate::spread;

const OBJECT_MIB: usize = 4;
const BURST: usize = 350;
const QUIET: usize = 315;
/// Gives the quiet phase 80 MiB a second.
const QUIET_GAP: Duration = Duration::from_millis(50);
const IN_FLIGHT: usize = 7;

#[derive(Clone, Copy, PartialEq)]
enum Resizing {
    None,
    Selective,
    /// The four nodes come back empty, and are filled with no limit on the rate.
    Full,
}

struct Load {
    bucket: Bucket,
    value: Bytes,
}

impl Load {
    async fn request(&self, phase: u8, index: usize, writes: bool) -> Result<()> {
        if writes {
            return Ok(self.bucket.put(&format!("{phase}/{index}"), self.value.clone()).await.map(drop)?);
        }
        let record = self.bucket.get(&format!("1/{index}")).await?.context("an object is lost")?;
        ensure!(record.value == self.value, "an object is wrong");
        Ok(())
    }

    /// Returns MiB a second.
    async fn burst(&self, phase: u8, writes_one_in: usize) -> Result<f64> {
        let requests =
            futures::stream::iter(0..BURST).map(|index| self.request(phase, index, index % writes_one_in == 0));
        let start = Instant::now();
        requests.buffer_unordered(IN_FLIGHT).try_collect::<()>().await?;
        Ok((BURST * OBJECT_MIB) as f64 / start.elapsed().as_secs_f64())
    }
}

fn come_back_empty(cluster: &DevCluster) -> Result<()> {
    cluster.run("settings set copy_rate=1TiB")?;
    let status = cluster.run("status")?;
    for node in status["nodes"].as_array().into_iter().flatten().filter(|node| node["state"] == "asleep") {
        let [name, address] = ["name", "address"].map(|field| node[field].as_str().unwrap_or_default());
        std::fs::remove_dir_all(cluster.path(name))?;
        cluster.run(&format!("dev switch-on {name}"))?;
        cluster.run(&format!("bootstrap-node {address} --replace --no-wait"))?;
    }
    Ok(())
}

/// The rate of the last phase, the MiB copied, and the seconds from its start until nothing is left to copy.
async fn measure(resizing: Resizing) -> Result<[f64; 3]> {
    let cluster = DevCluster::up("--replicas 2 --set primaries=2 --set failure_timeout=1h")?;
    let client =
        Client::connect(&Config::load(cluster.path("client.toml"))?).await?.with_timeout(Duration::from_secs(60));
    let mut value = vec![0; OBJECT_MIB << 20];
    rand::rng().fill(&mut value[..]);
    let load = Load { bucket: client.bucket("phases")?, value: value.into() };

    load.burst(1, 1).await?;
    if resizing != Resizing::None {
        cluster.run("power set 6")?;
    }
    let mut ticks = tokio::time::interval(QUIET_GAP);
    for index in 0..QUIET {
        ticks.tick().await;
        load.request(2, index, index % 3 != 0).await?;
    }
    match resizing {
        Resizing::Full => come_back_empty(&cluster)?,
        _ => drop(cluster.run("power set 10")?),
    }
    let start = Instant::now();
    let rate = load.burst(3, 5).await?;
    let copied = number(&cluster.run("wait")?["copied_bytes"])?;
    Ok([rate, copied / f64::from(1 << 20), start.elapsed().as_secs_f64()])
}

pub async fn run(rounds: u8) -> Result<()> {
    let cases = [("none", Resizing::None), ("selective", Resizing::Selective), ("full", Resizing::Full)];
    let mut runs = cases.map(|_| Vec::new());
    for _ in 0..rounds {
        for ((_, resizing), runs) in cases.iter().zip(&mut runs) {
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
    for ((name, _), figures) in cases.iter().zip(&runs) {
        let [[least, rate, most], [_, copied, _], [_, seconds, _]] = [0, 1, 2].map(|column| spread(figures, column));
        let share = rate / spread(&runs[0], 0)[1];
        println!("| {name} | {rate:.0} ({least:.0} to {most:.0}) | {share:.2} | {copied:.0} | {seconds:.0} s |");
    }
    Ok(())
}
