//! Stops and starts the data nodes, and watches their processes and their files.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use ebb_bench::{DevCluster, cpu_seconds, elements, peak_mib};
use tokio::time::sleep;

pub const NODES: [&str; 3] = ["node-1", "node-2", "node-3"];
/// The node that is stopped and started. With three copies on three nodes none can sleep, so this stands in for that.
const STOPPED: &str = "node-3";
/// The nodes are at rest once together they use less than this share of one processor.
const RESTING_SHARE: f64 = 0.15;
const REST_WINDOW: Duration = Duration::from_millis(500);
const PATIENCE: Duration = Duration::from_secs(60);

/// The three data nodes of a cluster.
pub struct Nodes<'a> {
    cluster: &'a DevCluster,
    /// The most memory that each has had resident, over all its runs.
    peaks_mib: [f64; 3],
    /// How often a node has been stopped on purpose.
    stops: usize,
}

impl<'a> Nodes<'a> {
    pub fn new(cluster: &'a DevCluster) -> Nodes<'a> {
        Nodes { cluster, peaks_mib: [0.0; 3], stops: 0 }
    }

    /// Each node's peak memory so far. It fails if a node does not run.
    pub fn peaks_mib(&mut self) -> Result<[f64; 3]> {
        for (name, peak) in NODES.iter().zip(&mut self.peaks_mib) {
            let pids = self.cluster.pids(name)?;
            ensure!(!pids.is_empty(), "{name} has ended");
            *peak = peak.max(peak_mib(&pids)?);
        }
        Ok(self.peaks_mib)
    }

    /// Stops one node in good order.
    pub async fn stop_one(&mut self) -> Result<()> {
        self.peaks_mib()?;
        self.stops += 1;
        self.cluster.terminate(STOPPED)?;
        let start = Instant::now();
        while !self.cluster.pids(STOPPED)?.is_empty() {
            ensure!(start.elapsed() < PATIENCE, "{STOPPED} does not stop");
            sleep(Duration::from_millis(20)).await;
        }
        Ok(())
    }

    /// Starts that node again, and returns the seconds until it has caught up on every partition.
    pub async fn time_start(&self) -> Result<f64> {
        let start = Instant::now();
        self.cluster.run_aside(&["dev up", "wait --healthy"]).await?;
        Ok(start.elapsed().as_secs_f64())
    }

    /// Waits for the compactions that earlier writes have left to do, but for a minute at most.
    pub async fn wait_for_rest(&self) -> Result<()> {
        let pids = self.cluster.pids("node-")?;
        let used = || pids.iter().map(|&pid| cpu_seconds(pid)).sum::<Result<f64>>();
        let start = Instant::now();
        while start.elapsed() < PATIENCE {
            let before = used()?;
            sleep(REST_WINDOW).await;
            if used()? - before < RESTING_SHARE * REST_WINDOW.as_secs_f64() {
                return Ok(());
            }
        }
        eprintln!("the nodes are still busy");
        Ok(())
    }

    /// How often a node has been marked as down so far, besides when it was stopped on purpose. It prints every reason.
    pub fn times_given_up(&self) -> Result<usize> {
        let history = self.cluster.run("epochs")?;
        let mut epochs = Vec::from_iter(elements(&history));
        epochs.sort_by_key(|epoch| epoch["epoch"].as_u64());

        let mut marks: usize = 0;
        let mut down_before = BTreeSet::new();
        for epoch in epochs {
            let down = BTreeSet::from_iter(elements(&epoch["down"]).iter().map(ToString::to_string));
            for name in down.difference(&down_before) {
                eprintln!("{name} went down in epoch {}: {}", epoch["epoch"], epoch["reason"]);
                marks += 1;
            }
            down_before = down;
        }
        marks.checked_sub(self.stops).context("the history of epochs lacks some of the stops")
    }

    /// The size of each node's blob files.
    pub fn blob_bytes(&self) -> Result<[u64; 3]> {
        let mut sizes = [0; 3];
        for (name, size) in NODES.iter().zip(&mut sizes) {
            for entry in std::fs::read_dir(self.cluster.path(name).join("store"))? {
                let path = entry?.path();
                if path.extension().is_some_and(|extension| extension == "blob") {
                    // The file may have been deleted meanwhile.
                    *size += path.metadata().map_or(0, |file| file.len());
                }
            }
        }
        Ok(sizes)
    }
}
