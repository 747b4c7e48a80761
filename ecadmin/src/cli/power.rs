//! `power set` and `wait`: the commands that watch the cluster until it gets somewhere.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ebb_proto::v1::{PowerPlan, PowerRequest, Status};
use serde_json::json;

use super::cluster::Cluster;
use super::output::{Output, counted, note, progress, size};

/// However short the timeout, there is time to ask once.
const LAST_LOOK: Duration = Duration::from_millis(1500);
const POLL: Duration = Duration::from_millis(25);
/// How often a wait that goes on says why, where no progress bar can.
const REMIND: Duration = Duration::from_secs(10);

/// Polls until `arrived` says so, showing what the cluster waits for.
async fn watch(
    cluster: &Cluster,
    timeout: Option<Duration>,

    arrived: impl Fn(&Status) -> Result<bool>,
) -> Result<Status> {
    let (start, spinner) = (Instant::now(), progress(None, ""));
    let (mut remind_after, mut fresh) = (REMIND, false);
    loop {
        let left = timeout.map_or(Duration::MAX, |timeout| timeout.saturating_sub(start.elapsed()).max(LAST_LOOK));
        let status = tokio::time::timeout(left, cluster.status(fresh)).await;
        let status = status.context("timed out waiting for the coordinators to have a leader")??;
        match arrived(&status)? {
            true if fresh => return Ok(status),
            // Quick looks go by heartbeats that may be old, so the last one must be a fresh one.
            true => {
                fresh = true;
                continue;
            }
            false => fresh = false,
        }
        let waiting = if status.waiting.is_empty() { status.summary } else { status.waiting.join("; ") };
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

pub async fn set(cluster: &Cluster, level: u32, dry_run: bool, timeout: Duration, out: Output) -> Result<()> {
    let start = Instant::now();
    let plan = cluster.admin(|mut admin| async move { admin.set_power(PowerRequest { level, dry_run }).await }).await?;
    if dry_run {
        return out.print(&plan, || preview(&plan));
    }
    let arrived = |status: &Status| {
        ensure!(status.power_level == level, "the power level has been set to {} meanwhile", status.power_level);
        let on = status.nodes.iter().filter(|node| node.state == "on").count();
        ensure!(!status.settled || on == level as usize, "{on} nodes are on instead of {level}; {}", status.summary);
        Ok(status.power_reached && on == level as usize)
    };
    let status = watch(cluster, Some(timeout), arrived).await?;
    out.print(&plan, || {
        let (total, seconds) = (status.nodes.len(), start.elapsed().as_secs_f64());
        let next = if status.catching_up > 0 { "; `ecadmin wait` returns when they have caught up" } else { "" };
        format!("{level} of {total} nodes on after {seconds:.1} s{next}")
    })
}

fn preview(plan: &PowerPlan) -> String {
    let mut lines = Vec::new();
    if !plan.sleep.is_empty() {
        lines.push(format!("would switch off {}, copying nothing", plan.sleep.join(", ")));
    }
    if !plan.wake.is_empty() {
        lines.push(format!("would wake {}, with {} dirty entries to fetch", plan.wake.join(", "), plan.dirty_entries));
    }
    if lines.is_empty() {
        return format!("{} nodes are on already", plan.level);
    }
    format!("{}\nto go ahead: ecadmin power set {}", lines.join("\n"), plan.level)
}

pub async fn wait(cluster: &Cluster, timeout: Option<Duration>, out: Output) -> Result<()> {
    let Status { epoch, dirty_entries, copied_bytes, .. } =
        watch(cluster, timeout, |status| Ok(status.settled)).await?;
    out.print(&json!({ "epoch": epoch, "dirty_entries": dirty_entries, "copied_bytes": copied_bytes }), || {
        format!("settled, with {} and {} copied so far", counted(dirty_entries, "dirty entry"), size(copied_bytes))
    })
}
