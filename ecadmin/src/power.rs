//! `power set`, `power auto` and `power schedule`. `docs/autopilot.md` describes the last two.

use std::time::{Duration, Instant};

use anyhow::{Context, Result, ensure};
use clap::Subcommand;
use ebb_common::settings::parse_duration;
use ebb_common::{ClusterMap, PowerMode, Schedule};
use ebb_proto::v1::{PowerPlan, PowerPolicyRequest, PowerRequest, Status};
use jiff::tz::TimeZone;
use serde_json::json;

use crate::cluster::Cluster;
use crate::output::{Output, table};
use crate::watch::watch;

/// The subcommands of `power`.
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
    match command {
        Command::Set { level, dry_run: true, .. } => preview_level(cluster, level, out).await,
        Command::Set { level, dry_run: false, timeout } => set_level(cluster, level, timeout, out).await,
        Command::Auto => {
            change_policy(cluster, Some(PowerMode::Auto), None).await?;
            show_policy(cluster, out).await
        }
        Command::Schedule { rules, zone, floor, alone, clear } => {
            let mode = if floor {
                Some(PowerMode::Auto)
            } else if alone {
                Some(PowerMode::Schedule)
            } else {
                None
            };
            let schedule = if !rules.is_empty() {
                Some(parse_schedule(&rules, zone)?)
            } else if clear {
                // A schedule without shifts removes the one that is there.
                Some(Schedule::default())
            } else {
                None
            };
            if mode.is_some() || schedule.is_some() {
                change_policy(cluster, mode, schedule).await?;
            }
            show_policy(cluster, out).await
        }
    }
}

/// Without a `zone`, the times of the rules are in this machine's time zone.
fn parse_schedule(rules: &[String], zone: Option<String>) -> Result<Schedule> {
    let zone = zone.or_else(system_time_zone).context("this machine's time zone has no name; use --zone")?;
    Ok(Schedule::parse(zone, rules)?)
}

fn system_time_zone() -> Option<String> {
    let zone = TimeZone::try_system().ok()?;
    zone.iana_name().map(str::to_owned)
}

/// Without a `mode` the coordinators choose one, and without a `schedule` they keep the one that they have.
async fn change_policy(cluster: &Cluster, mode: Option<PowerMode>, schedule: Option<Schedule>) -> Result<()> {
    let request = &PowerPolicyRequest { mode: mode.map(Into::into), schedule };
    cluster.admin(|mut admin| async move { admin.set_power_policy(request.clone()).await }).await?;
    Ok(())
}

async fn show_policy(cluster: &Cluster, out: Output) -> Result<()> {
    let map = cluster.map().await?;

    let mut zone = None;
    let mut shifts = Vec::new();
    if let Some(schedule) = map.schedule() {
        zone = Some(&schedule.time_zone);
        for shift in &schedule.shifts {
            shifts.push(json!({ "from": shift.start(), "level": shift.level }));
        }
    }

    let document = json!({ "mode": map.power_mode().word(), "zone": zone, "shifts": shifts });
    out.print(&document, || describe_policy(&map))
}

fn describe_policy(map: &ClusterMap) -> String {
    let capacity = map.settings.node_capacity;
    let autopilot = format!("the autopilot sets the level, with node_capacity at {capacity} requests a second");

    let Some(schedule) = map.schedule() else {
        return match map.power_mode() {
            PowerMode::Manual => "power is manual, and there is no schedule".to_owned(),
            PowerMode::Auto | PowerMode::Schedule => format!("{autopilot}; `ecadmin status` gives its reasons"),
        };
    };

    let mode = match map.power_mode() {
        PowerMode::Manual => "power is manual; `ecadmin power schedule --alone` takes this up again".to_owned(),
        PowerMode::Schedule => "the schedule sets the level".to_owned(),
        PowerMode::Auto => format!("{autopilot}, and never below the schedule"),
    };
    let heading = format!("FROM ({})", schedule.time_zone);
    let rows = schedule.shifts.iter().map(|shift| [shift.start(), shift.level.to_string()]);
    format!("{mode}\n\n{}", table([&heading, ">LEVEL"], rows))
}

async fn request_level(cluster: &Cluster, request: PowerRequest) -> Result<PowerPlan> {
    Ok(cluster.admin(|mut admin| async move { admin.set_power(request).await }).await?)
}

/// Sets the power level, and waits until exactly that many ranks are on.
async fn set_level(cluster: &Cluster, level: u32, timeout: Duration, out: Output) -> Result<()> {
    let start = Instant::now();
    let plan = request_level(cluster, PowerRequest { level, dry_run: false }).await?;
    let status = watch(cluster, Some(timeout), |status| has_reached(&status.reply, level)).await?.reply;

    out.print(&plan, || {
        let total = status.highest_level();
        let unit = status.level_unit();
        let seconds = start.elapsed().as_secs_f64();
        let next = if status.catching_up > 0 { "; `ecadmin wait` returns when they have caught up" } else { "" };
        format!("{level} of {total} {unit} on after {seconds:.1} s{next}")
    })
}

/// Whether the cluster is at `level`. It is an error if waiting longer would not get it there.
fn has_reached(status: &Status, level: u32) -> Result<bool> {
    ensure!(status.power_level == level, "the power level has been set to {} meanwhile", status.power_level);

    // A scrub can take hours, and its node then sleeps again by itself.
    let on = status.level_on().saturating_sub(status.ranks_on_for_scrub());
    if status.settled {
        ensure!(on == level, "{on} {} are on instead of {level}; {}", status.level_unit(), status.summary);
    }

    Ok(status.power_reached && on == level)
}

async fn preview_level(cluster: &Cluster, level: u32, out: Output) -> Result<()> {
    let plan = request_level(cluster, PowerRequest { level, dry_run: true }).await?;
    out.print(&plan, || describe_plan(&plan))
}

fn describe_plan(plan: &PowerPlan) -> String {
    if plan.sleep.is_empty() && plan.wake.is_empty() {
        return format!("{} nodes are on already", plan.level);
    }

    let mut lines = Vec::new();
    if !plan.sleep.is_empty() {
        lines.push(format!("would switch off {}, copying nothing", plan.sleep.join(", ")));
    }
    if !plan.wake.is_empty() {
        lines.push(format!("would wake {}, with {} dirty entries to fetch", plan.wake.join(", "), plan.dirty_entries));
    }
    lines.push(format!("to go ahead: ecadmin power set {}", plan.level));
    lines.join("\n")
}
