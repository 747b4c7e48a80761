//! `wait`, and the polling of the status by which other commands wait for a change to finish.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use ebb_net::CallError;
use ebb_proto::v1::Status;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, counted, note, printable, size, spinner};
use crate::status::{ClusterStatus, Health};

/// Each request for the status gets at least this long, so that even the shortest timeout leaves time to ask once.
const MIN_REQUEST_TIME: Duration = Duration::from_millis(1500);
const POLL_INTERVAL: Duration = Duration::from_millis(25);
/// How often a long wait prints its reason when there is no terminal to show a spinner.
const REMINDER_INTERVAL: Duration = Duration::from_secs(10);

/// `wait`: returns when the cluster has settled, and with `must_be_healthy` only when it is also healthy.
pub async fn wait(cluster: &Cluster, timeout: Option<Duration>, must_be_healthy: bool, out: Output) -> Result<()> {
    let is_done = |status: &ClusterStatus| {
        let is_healthy = status.health == Health::Healthy && status.has_all_coordinators();
        Ok(status.reply.settled && (is_healthy || !must_be_healthy))
    };
    let Status { epoch, dirty_entries, copied_bytes, .. } = watch(cluster, timeout, is_done).await?.reply;

    let document = json!({ "epoch": epoch, "dirty_entries": dirty_entries, "copied_bytes": copied_bytes });
    out.print(&document, || {
        format!("settled, with {} and {} copied so far", counted(dirty_entries, "dirty entry"), size(copied_bytes))
    })
}

/// Polls the status until `is_done` holds for one that rests on fresh heartbeats, and returns that status.
///
/// Meanwhile it shows what the cluster waits for. An error from `is_done` ends the wait.
pub async fn watch(
    cluster: &Cluster,
    timeout: Option<Duration>,
    is_done: impl Fn(&ClusterStatus) -> Result<bool>,
) -> Result<ClusterStatus> {
    poll(cluster, timeout, Confirmation::FreshHeartbeats, is_done).await
}

/// Like [`watch`] with no timeout, for a condition that the map alone decides and that needs no fresh heartbeats.
pub async fn watch_map(cluster: &Cluster, is_done: impl Fn(&ClusterStatus) -> Result<bool>) -> Result<ClusterStatus> {
    poll(cluster, None, Confirmation::NotNeeded, is_done).await
}

/// What must confirm a status that meets the condition, before the wait ends.
#[derive(Clone, Copy, PartialEq)]
enum Confirmation {
    /// An ordinary poll goes by heartbeats that may be old, so the condition must also hold with new ones.
    FreshHeartbeats,
    NotNeeded,
}

async fn poll(
    cluster: &Cluster,
    timeout: Option<Duration>,
    confirmation: Confirmation,
    is_done: impl Fn(&ClusterStatus) -> Result<bool>,
) -> Result<ClusterStatus> {
    let start = Instant::now();
    let spinner = spinner("");
    let mut next_reminder = REMINDER_INTERVAL;
    let request_time = || match timeout {
        Some(timeout) => timeout.saturating_sub(start.elapsed()).max(MIN_REQUEST_TIME),
        None => Duration::MAX,
    };

    loop {
        let mut status = fetch_within(request_time(), cluster.status()).await?;
        if is_done(&status)? {
            if confirmation == Confirmation::NotNeeded {
                return Ok(status);
            }
            status = fetch_within(request_time(), cluster.fresh_status()).await?;
            if is_done(&status)? {
                return Ok(status);
            }
        }

        let reasons = reasons_to_wait(status.reply);
        if timeout.is_some_and(|timeout| start.elapsed() >= timeout) {
            bail!("timed out; {reasons}");
        }

        if spinner.is_hidden() && start.elapsed() >= next_reminder {
            next_reminder += REMINDER_INTERVAL;
            note(format!("still waiting; {reasons}"));
        }
        spinner.set_message(reasons);
        tokio::time::sleep(POLL_INTERVAL).await;
    }
}

async fn fetch_within(
    limit: Duration,
    request: impl Future<Output = Result<Status, CallError>>,
) -> Result<ClusterStatus> {
    let answer = tokio::time::timeout(limit, request).await;
    let answer = answer.context("timed out waiting for the coordinators to have a leader")?;
    Ok(answer?.into())
}

/// Says on one line what the cluster waits for. If it waits for nothing, its summary and warnings must explain.
fn reasons_to_wait(status: Status) -> String {
    let mut reasons = status.waiting;
    if reasons.is_empty() {
        reasons.push(status.summary);
        reasons.extend(status.warnings);
    }
    printable(&reasons.join("; "))
}
