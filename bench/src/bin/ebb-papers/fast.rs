//! Zipfian reads from three nodes with slow disks, without a fast node and with one of each size.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_bench::{DevCluster, heading, number};

use crate::spread;
use crate::throttle::{Throttle, uncache};

const DATA_MIB: u32 = 500;
const LOAD: &str = "bench --records 2000 --value-size 256KiB --clients 16";
/// About what a hard disk gives in random reads of this size.
const SLOW_RATE: u64 = 20 << 20;
const UNCACHE_EVERY: Duration = Duration::from_millis(20);
/// Of the fast node, in percent of the data.
const SIZES: [u32; 4] = [0, 10, 25, 120];

/// Reads a second, and the share of them that the fast node answers.
fn read(cluster: &DevCluster, duration: &str) -> Result<[f64; 2]> {
    let before = cluster.per_node("reads")?;
    let figures = std::thread::scope(|scope| {
        let reading = scope.spawn(|| cluster.run(&format!("{LOAD} --workload c --duration {duration}")));
        while !reading.is_finished() {
            (1..=before.len()).for_each(|node| uncache(&cluster.path(&format!("node-{node}/store"))));
            std::thread::sleep(UNCACHE_EVERY);
        }
        reading.join().ok().context("the readers panicked")?
    })?;
    ensure!(figures["errors"] == 0, "{} reads failed", figures["errors"]);
    let reads =
        Vec::from_iter(cluster.per_node("reads")?.into_iter().zip(before).map(|(after, before)| after - before));
    Ok([number(&figures["ops_per_second"])?, reads.get(3).unwrap_or(&0.0) / reads.iter().sum::<f64>()])
}

fn measure(percent: u32) -> Result<[f64; 2]> {
    let mut throttles = Vec::new();
    let cluster = DevCluster::up("--nodes 3 --set failure_timeout=1h --set fast_recent=1s")?;
    if percent > 0 {
        let address = cluster.start_node(&format!("--class fast --capacity {}MiB", DATA_MIB * percent / 100))?;
        cluster.run(&format!("bootstrap-node {address}"))?;
    }
    cluster.run(&format!("{LOAD} --workload load"))?;
    // A restart takes the last writes out of memory.
    cluster.run("dev down").and_then(|_| cluster.run("dev up"))?;
    let processes = cluster.run("dev ps")?;
    for node in processes.as_array().into_iter().flatten().filter(|it| it["kind"] == "datanode").take(3) {
        throttles.push(Throttle::new(
            node["pid"].as_u64().context("a node is not running")?,
            &cluster.path(""),
            SLOW_RATE,
        )?);
    }
    read(&cluster, "15s").and_then(|_| read(&cluster, "15s"))
}

pub fn run(rounds: u8) -> Result<()> {
    let mut runs = SIZES.map(|_| Vec::new());
    for _ in 0..rounds {
        for (percent, runs) in SIZES.into_iter().zip(&mut runs) {
            runs.push(measure(percent)?);
        }
    }
    heading(&["fast node, over the data", "reads a second (range)", "gain", "hit rate"]);
    for (percent, figures) in SIZES.iter().zip(&runs) {
        let ([least, rate, most], hits) = (spread(figures, 0), 100.0 * spread(figures, 1)[1]);
        let gain = 100.0 * (rate / spread(&runs[0], 0)[1] - 1.0);
        println!("| {percent}% | {rate:.0} ({least:.0} to {most:.0}) | {gain:.0}% | {hits:.0}% |");
    }
    Ok(())
}
