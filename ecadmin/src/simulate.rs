//! `simulate`: what the autopilot would save on a trace of load.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::{Args, value_parser};
use ebb_common::settings::parse_duration;
use ebb_sim::chart;
use ebb_sim::power::Assumptions;
use ebb_sim::trace::{MAX_FILE_BYTES, Reading, Trace};
use serde::Serialize;

use crate::output::{Output, note};

#[derive(Args)]
pub struct Options {
    /// A CSV file of times and counts of requests
    #[arg(long, value_name = "FILE")]
    trace: PathBuf,
    /// The nodes that the peak needs
    #[arg(long, value_name = "N")]
    nodes: u32,
    /// Copies of each key, which with the nodes decide the floor
    #[arg(long, default_value_t = 3, value_name = "R")]
    replicas: u32,
    /// A setting of the cluster, such as wake_time=5m or primaries=4; may be repeated
    #[arg(long = "set", value_name = "NAME=VALUE")]
    settings: Vec<String>,
    /// Demand is the mean of this many minutes
    #[arg(long, default_value_t = 10, value_name = "MINUTES", value_parser = value_parser!(u16).range(1..=1440))]
    window: u16,
    /// What clients write each second at the peak; a woken node then serves only once it has caught up
    #[arg(long, default_value = "0", value_name = "SIZE")]
    write_rate: ByteSize,
    /// What a node draws when on
    #[arg(long, default_value_t = 200.0, value_parser = parse_amount)]
    watts: f64,
    /// What a node draws when asleep
    #[arg(long, default_value_t = 5.0, value_name = "WATTS", value_parser = parse_amount)]
    sleep_watts: f64,
    /// Of a kilowatt-hour, in any currency
    #[arg(long, default_value_t = 0.2, value_parser = parse_amount)]
    price: f64,
    /// What the times count if they are bare numbers, such as 1s [default: as their heading says, else 1m]
    #[arg(long, value_name = "T", value_parser = parse_duration)]
    time_unit: Option<Duration>,
    /// Bridge gaps in the trace with a straight line, in place of taking them as idle
    #[arg(long)]
    fill_gaps: bool,
    /// Also draw load and powered nodes into this SVG file
    #[arg(long, value_name = "FILE")]
    plot: Option<PathBuf>,
}

#[derive(Serialize)]
struct Figures {
    machine_hours: f64,
    ideal_machine_hours: f64,
    late_load_share: f64,
    always_on_machine_hours: f64,
    machine_hours_saved: f64,
    energy_saved_kwh: f64,
    cost_saved: f64,
    floor: u32,
    wake_ups: u64,
    minutes: usize,
    missing_minutes: f64,
}

fn parse_amount(text: &str) -> Result<f64, &'static str> {
    text.parse().ok().filter(|amount| (0.0..1e12).contains(amount)).ok_or("expected a number from 0, such as 0.25")
}

fn read(options: &Options) -> Result<Trace> {
    let mut bytes = Vec::new();
    File::open(&options.trace)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over {}; sum it by the minute", ByteSize(MAX_FILE_BYTES));
    Ok(Trace::read(&bytes, Reading { time_unit: options.time_unit, fill_gaps: options.fill_gaps })?)
}

pub fn run(options: &Options, out: Output) -> Result<()> {
    let Options { nodes, replicas, watts, sleep_watts, price, .. } = *options;
    let (window, write_rate) = (options.window.into(), options.write_rate.0);
    let assumptions = Assumptions { window, write_rate, ..Assumptions::new(nodes, replicas, &options.settings)? };
    let Trace { minutes, missing_minutes } =
        read(options).with_context(|| format!("cannot read {}", options.trace.display()))?;
    if missing_minutes > 0.0 {
        let how = if options.fill_gaps { "are bridged" } else { "count as idle; --fill-gaps bridges them" };
        note(format!("the trace has gaps of {:.0} minutes in all, which {how}", missing_minutes.ceil()));
    }
    let outcome = assumptions.simulate(&minutes);
    if let Some(path) = &options.plot {
        let svg = chart::svg(&outcome.minutes, nodes).map_err(|error| anyhow!(error))?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }

    let (used, ideal, all) = (outcome.machine_hours(), outcome.ideal_hours(1), outcome.ideal_hours(nodes));
    let (saved, floor, days) = (all - used, assumptions.floor(), minutes.len() as f64 / (24.0 * 60.0));
    let energy = saved * (watts - sleep_watts) / 1000.0;
    let figures = Figures {
        machine_hours: used,
        ideal_machine_hours: ideal,
        late_load_share: outcome.late_share(),
        always_on_machine_hours: all,
        machine_hours_saved: saved,
        energy_saved_kwh: energy,
        cost_saved: energy * price,
        floor,
        wake_ups: outcome.wake_ups,
        minutes: minutes.len(),
        missing_minutes,
    };
    out.print(&figures, || {
        let (ratio, least) = (used / ideal, outcome.ideal_hours(floor) / ideal);
        let lines = [
            format!("machine hours  {used:.0} in place of {all:.0}, which saves {:.0}%", 100.0 * saved / all),
            format!(
                "the ideal      {ideal:.0}; this is {ratio:.2} of it, and the floor of {floor} nodes alone {least:.2}"
            ),
            format!("late load      {:.2}%", 100.0 * figures.late_load_share),
            format!("wake-ups       {:.1} a day for each node", outcome.wake_ups as f64 / f64::from(nodes) / days),
            format!("energy saved   {energy:.0} kWh, at {watts} W on and {sleep_watts} W asleep"),
            format!("cost saved     {:.2}, at {price} a kWh", figures.cost_saved),
        ];
        format!("{}\n\n{}", chart::text(&outcome.minutes, nodes), lines.join("\n"))
    })
}
