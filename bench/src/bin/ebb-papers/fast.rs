//! The fast tier of `docs/papers.md`: Zipfian reads from three nodes with slow disks, without a fast node and with
//! one of each size.

use std::time::Duration;

use anyhow::{Context, Result, ensure};
use ebb_bench::{DevCluster, Spread, elements, heading, increases, number};

use crate::throttle::{Throttle, uncache};

/// The nodes with slow disks. The fast node comes after them in the cluster's lists.
const SLOW_NODES: usize = 3;
/// The size of the records that `LOAD` writes, all together.
const DATA_MIB: u32 = 500;
const LOAD: &str = "bench --records 2000 --value-size 256KiB --clients 16";
/// About the bytes a second that a hard disk gives in random reads of this size.
const SLOW_RATE: u64 = 20 << 20;
const UNCACHE_EVERY: Duration = Duration::from_millis(20);
/// The sizes of the fast node, in percent of the data. At zero there is none.
const SIZES: [u32; 4] = [0, 10, 25, 120];

/// What one stretch of reads has measured.
struct Reads {
    per_second: f64,
    /// The share of them that the fast node answered.
    hit_rate: f64,
}

/// Reads for 15 seconds, and meanwhile keeps the nodes' files out of the page cache.
fn read(cluster: &DevCluster) -> Result<Reads> {
    let before = cluster.per_node("reads")?;
    let figures = std::thread::scope(|scope| {
        let reading = scope.spawn(|| cluster.run(&format!("{LOAD} --workload c --duration 15s")));
        while !reading.is_finished() {
            for node in 1..=before.len() {
                uncache(&cluster.path(&format!("node-{node}/store")));
            }
            std::thread::sleep(UNCACHE_EVERY);
        }
        reading.join().ok().context("the readers panicked")?
    })?;
    ensure!(figures["errors"] == 0, "{} reads failed", figures["errors"]);

    let reads = increases(&before, &cluster.per_node("reads")?);
    let hits = reads.get(SLOW_NODES).copied().unwrap_or(0.0);
    Ok(Reads { per_second: number(&figures["ops_per_second"])?, hit_rate: hits / reads.iter().sum::<f64>() })
}

/// Measures a new cluster whose fast node has room for this `percent` of the data.
fn measure(percent: u32) -> Result<Reads> {
    // These are declared before the cluster, so that they are dropped after its processes have ended.
    let mut throttles = Vec::new();
    let cluster = DevCluster::up(&format!("--nodes {SLOW_NODES} --set failure_timeout=1h --set fast_recent=1s"))?;
    if percent > 0 {
        let address = cluster.start_node(&format!("--class fast --capacity {}MiB", DATA_MIB * percent / 100))?;
        cluster.run(&format!("bootstrap-node {address}"))?;
    }
    cluster.run(&format!("{LOAD} --workload load"))?;

    // A restart takes the last writes out of memory.
    cluster.run("dev down")?;
    cluster.run("dev up")?;

    let servers = cluster.run("dev ps")?;
    let data_nodes = elements(&servers).iter().filter(|server| server["kind"] == "datanode");
    for node in data_nodes.take(SLOW_NODES) {
        let pid = node["pid"].as_u64().context("a node is not running")?;
        throttles.push(Throttle::new(pid, &cluster.path(""), SLOW_RATE)?);
    }

    // The first stretch warms the fast node up.
    read(&cluster)?;
    read(&cluster)
}

pub fn run(rounds: u8) -> Result<()> {
    let mut runs_by_size = SIZES.map(|_| Vec::new());
    for _ in 0..rounds {
        for (percent, runs) in SIZES.into_iter().zip(&mut runs_by_size) {
            runs.push(measure(percent)?);
        }
    }

    heading(&["fast node, over the data", "reads a second (range)", "gain", "hit rate"]);
    let rate_without = Spread::with_high_median(&runs_by_size[0], |reads| reads.per_second).median;
    for (percent, runs) in SIZES.iter().zip(&runs_by_size) {
        let Spread { median: rate, least, most } = Spread::with_high_median(runs, |reads| reads.per_second);
        let gain = 100.0 * (rate / rate_without - 1.0);
        let hits = 100.0 * Spread::with_high_median(runs, |reads| reads.hit_rate).median;
        println!("| {percent}% | {rate:.0} ({least:.0} to {most:.0}) | {gain:.0}% | {hits:.0}% |");
    }
    Ok(())
}
