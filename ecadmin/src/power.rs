//! `power set`, `power auto` and `power schedule`.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use ebb_common::settings::parse_duration;
use ebb_common::{PowerMode, Schedule};
use ebb_proto::v1::{PowerPlan, PowerPolicyRequest, PowerRequest, Status};
use jiff::tz::TimeZone;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, table};
use crate::watch::watch;

#[derive(Subcommand)]
pub enum Command {
    /// Keep the K lowest ranks on and put the rest to sleep; returns when that is so, and leaves power manual
    Set {
        #[arg(value_name = "K")]
        level: u32,
        /// Only show what would happen
        #[arg(long)]
        dry_run: bool,
        /// Stop waiting after this long; the change goes on
        #[arg(long, default_value = "15m", value_parser = parse_duration, value_name = "T")]
        timeout: Duration,
    },
    /// Let the autopilot pick the level from the load, with any schedule as a floor
    Auto,
    /// Set levels by weekday and time, or with no rule show them
    ///
    /// Each level holds until the next: ecadmin power schedule --zone Europe/Berlin "mon-fri 08:00=10" 20:00=3
    Schedule {
        /// They replace the whole schedule. One without days is for every day
        #[arg(value_name = "[DAYS] HH:MM=K")]
        rules: Vec<String>,
        /// The time zone, such as Europe/Berlin [default: this machine's]
        #[arg(long, requires = "rules")]
        zone: Option<String>,
        /// Switch the autopilot on, above the schedule [default if it is on]
        #[arg(long, conflicts_with_all = ["alone", "clear"])]
        floor: bool,
        /// Switch the autopilot off, and follow the schedule alone
        #[arg(long, conflicts_with = "clear")]
        alone: bool,
        /// Remove the schedule
        #[arg(long, conflicts_with = "rules")]
        clear: bool,
    },
}

pub async fn run(cluster: &Cluster, command: Command, out: Output) -> Result<()> {
    let (mode, schedule) = match command {
        Command::Set { level, dry_run, timeout } => return set(cluster, level, dry_run, timeout, out).await,
        Command::Auto => (Some(PowerMode::Auto), None),
        Command::Schedule { rules, zone, floor, alone, clear } => {
            let mode = floor.then_some(PowerMode::Auto).or(alone.then_some(PowerMode::Schedule));
            if rules.is_empty() {
                (mode, clear.then(Schedule::default))
            } else {
                let zone = zone.or_else(|| TimeZone::try_system().ok()?.iana_name().map(str::to_owned));
                (
                    mode,
                    Some(Schedule::parse(zone.context("this machine's time zone has no name; use --zone")?, &rules)?),
                )
            }
        }
    };
    if mode.is_some() || schedule.is_some() {
        let request = &PowerPolicyRequest { mode: mode.map(Into::into), schedule };
        cluster.admin(|mut admin| async move { admin.set_power_policy(request.clone()).await }).await?;
    }
    show_policy(cluster, out).await
}

async fn show_policy(cluster: &Cluster, out: Output) -> Result<()> {
    let map = cluster.map().await?;
    let (zone, shifts) = (map.schedule().map(|it| &it.time_zone), map.schedule().map_or(&[][..], |it| &it.shifts));
    let rows = Vec::from_iter(shifts.iter().map(|shift| json!({ "from": shift.start(), "level": shift.level })));
    out.print(&json!({ "mode": map.power_mode().word(), "zone": zone, "shifts": rows }), || {
        let capacity = map.settings.node_capacity;
        let auto = format!("the autopilot sets the level, with node_capacity at {capacity} requests a second");
        let mode = match (map.power_mode(), zone) {
            (PowerMode::Manual, None) => return "power is manual, and there is no schedule".to_owned(),
            (_, None) => return format!("{auto}; `ecadmin status` gives its reasons"),
            (PowerMode::Manual, _) => {
                "power is manual; `ecadmin power schedule --alone` takes this up again".to_owned()
            }
            (PowerMode::Schedule, _) => "the schedule sets the level".to_owned(),
            (PowerMode::Auto, _) => format!("{auto}, and never below the schedule"),
        };
        let heading = format!("FROM ({})", zone.map_or("", String::as_str));
        format!("{mode}\n\n{}", table([&heading, ">LEVEL"], shifts.iter().map(|it| [it.start(), it.level.to_string()])))
    })
}

async fn set(cluster: &Cluster, level: u32, dry_run: bool, timeout: Duration, out: Output) -> Result<()> {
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
        let (total, seconds) = (status.ranked_nodes(), start.elapsed().as_secs_f64());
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
