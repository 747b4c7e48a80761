//! `power set`.

use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use ebb_proto::v1::{PowerPlan, PowerRequest, Status};

use super::cluster::Cluster;
use super::output::Output;
use super::watch::watch;

pub async fn set(cluster: &Cluster, level: u32, dry_run: bool, timeout: Duration, out: Output) -> Result<()> {
    let start = Instant::now();
    let plan = cluster.admin(|mut admin| async move { admin.set_power(PowerRequest { level, dry_run }).await }).await?;
    if dry_run {
        return out.print(&plan, || preview(&plan));
    }
    let arrived = |status: &Status| {
        ensure!(status.power_level == level, "the power level has been set to {} meanwhile", status.power_level);
        let on = status.nodes_on;
        ensure!(!status.settled || on == level, "{on} nodes are on instead of {level}; {}", status.summary);
        Ok(status.power_reached && on == level)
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
