//! Watches the cluster until it gets somewhere.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ebb_proto::v1::Status;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, counted, note, plain, progress, size};

/// However short the timeout, there is time to ask once.
const LAST_LOOK: Duration = Duration::from_millis(1500);
const POLL: Duration = Duration::from_millis(25);
/// How often a wait that goes on says why, where no progress bar can.
const REMIND: Duration = Duration::from_secs(10);

/// Polls until `arrived` says so, showing what the cluster waits for.
pub async fn watch(
    cluster: &Cluster,
    timeout: Option<Duration>,

    arrived: impl Fn(&Status) -> Result<bool>,
) -> Result<Status> {
    poll(cluster, timeout, true, arrived).await
}

async fn poll(
    cluster: &Cluster,
    timeout: Option<Duration>,
    confirms: bool,
    arrived: impl Fn(&Status) -> Result<bool>,
) -> Result<Status> {
    let (start, spinner) = (Instant::now(), progress(None, ""));
    let (mut remind_after, mut fresh) = (REMIND, false);
    loop {
        let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(start.elapsed()).max(LAST_LOOK));
        let status = tokio::time::timeout(left, cluster.status(fresh)).await;
        let status = status.context("timed out waiting for the coordinators to have a leader")??;
        match arrived(&status)? {
            true if fresh || !confirms => return Ok(status),
            // Quick looks go by heartbeats that may be old, so the last one must be a fresh one.
            true => {
                fresh = true;
                continue;
            }
            false => fresh = false,
        }
        let waiting =
            if status.waiting.is_empty() { [vec![status.summary], status.warnings].concat() } else { status.waiting };
        let waiting = plain(&waiting.join("; "));
        if timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            bail!("timed out; {waiting}");
        }
        if spinner.is_hidden() && start.elapsed() >= remind_after {
            remind_after += REMIND;
            note(format!("still waiting; {waiting}"));
        }
        spinner.set_message(waiting);
        tokio::time::sleep(POLL).await;
    }
}

/// For what the map alone decides, which needs no fresh heartbeats.
pub async fn watch_quickly(cluster: &Cluster, arrived: impl Fn(&Status) -> Result<bool>) -> Result<Status> {
    poll(cluster, None, false, arrived).await
}

fn is_healthy(status: &Status) -> bool {
    status.health == "healthy" && status.coordinators.iter().all(|it| it.state == "leader" || it.state == "follower")
}

pub async fn wait(cluster: &Cluster, timeout: Option<Duration>, healthy: bool, out: Output) -> Result<()> {
    let Status { epoch, dirty_entries, copied_bytes, .. } =
        watch(cluster, timeout, |status| Ok(status.settled && (!healthy || is_healthy(status)))).await?;
    out.print(&json!({ "epoch": epoch, "dirty_entries": dirty_entries, "copied_bytes": copied_bytes }), || {
        format!("settled, with {} and {} copied so far", counted(dirty_entries, "dirty entry"), size(copied_bytes))
    })
}
