//! `simulate`: shows what the autopilot would save on a trace of load. See `docs/simulator.md`.

use std::fs::File;
use std::io::Read;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::{Args, value_parser};
use ebb_common::settings::parse_duration;
use ebb_sim::chart;
use ebb_sim::power::{Assumptions, Outcome};
use ebb_sim::trace::{MAX_FILE_BYTES, Reading, Trace};
use serde::Serialize;

use crate::output::{Output, note};

const MINUTES_PER_DAY: f64 = 24.0 * 60.0;

/// The flags of `simulate`.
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

/// The command's JSON.
#[derive(Serialize)]
struct Figures {
    /// The hours for which nodes were powered under the autopilot, summed over the nodes.
    machine_hours: f64,
    /// The same if every minute had just the nodes that it needs, and at least one.
    ideal_machine_hours: f64,
    /// The share of the demand that was above what the serving nodes could take.
    late_load_share: f64,
    always_on_machine_hours: f64,
    /// This and the next two are savings against keeping every node on.
    machine_hours_saved: f64,
    energy_saved_kwh: f64,
    cost_saved: f64,
    /// The fewest nodes that can be on.
    floor: u32,
    wake_ups: u64,
    /// The length of the trace.
    minutes: usize,
    /// How much of that length falls in the trace's gaps.
    missing_minutes: f64,
}

/// Parses a wattage or a price.
fn parse_amount(text: &str) -> Result<f64, &'static str> {
    match text.parse() {
        Ok(amount) if (0.0..1e12).contains(&amount) => Ok(amount),
        _ => Err("expected a number from 0, such as 0.25"),
    }
}

pub fn run(options: &Options, out: Output) -> Result<()> {
    let mut assumptions = Assumptions::new(options.nodes, options.replicas, &options.settings)?;
    assumptions.window = options.window.into();
    assumptions.write_rate = options.write_rate.0;

    let trace = read_trace(options).with_context(|| format!("cannot read {}", options.trace.display()))?;
    if trace.missing_minutes > 0.0 {
        let treatment = if options.fill_gaps { "are bridged" } else { "count as idle; --fill-gaps bridges them" };
        note(format!("the trace has gaps of {:.0} minutes in all, which {treatment}", trace.missing_minutes.ceil()));
    }

    let outcome = assumptions.simulate(&trace.minutes);
    if let Some(path) = &options.plot {
        let svg = chart::svg(&outcome.minutes, options.nodes).map_err(|error| anyhow!(error))?;
        std::fs::write(path, svg).with_context(|| format!("cannot write {}", path.display()))?;
    }

    let figures = Figures::new(options, &trace, assumptions.floor(), &outcome);
    out.print(&figures, || {
        let chart = chart::text(&outcome.minutes, options.nodes);
        format!("{chart}\n\n{}", figures.describe(options, &outcome))
    })
}

fn read_trace(options: &Options) -> Result<Trace> {
    let mut bytes = Vec::new();
    File::open(&options.trace)?.take(MAX_FILE_BYTES + 1).read_to_end(&mut bytes)?;
    ensure!(bytes.len() as u64 <= MAX_FILE_BYTES, "it is over {}; sum it by the minute", ByteSize(MAX_FILE_BYTES));
    Ok(Trace::read(&bytes, Reading { time_unit: options.time_unit, fill_gaps: options.fill_gaps })?)
}

impl Figures {
    fn new(options: &Options, trace: &Trace, floor: u32, outcome: &Outcome) -> Figures {
        let machine_hours = outcome.machine_hours();
        let always_on_machine_hours = outcome.ideal_hours(options.nodes);
        let machine_hours_saved = always_on_machine_hours - machine_hours;
        let energy_saved_kwh = machine_hours_saved * (options.watts - options.sleep_watts) / 1000.0;
        Figures {
            machine_hours,
            ideal_machine_hours: outcome.ideal_hours(1),
            late_load_share: outcome.late_share(),
            always_on_machine_hours,
            machine_hours_saved,
            energy_saved_kwh,
            cost_saved: energy_saved_kwh * options.price,
            floor,
            wake_ups: outcome.wake_ups,
            minutes: trace.minutes.len(),
            missing_minutes: trace.missing_minutes,
        }
    }

    fn describe(&self, options: &Options, outcome: &Outcome) -> String {
        let Options { nodes, watts, sleep_watts, price, .. } = *options;
        let used = self.machine_hours;
        let ideal = self.ideal_machine_hours;
        let always_on = self.always_on_machine_hours;
        let floor = self.floor;

        let percent_saved = 100.0 * self.machine_hours_saved / always_on;
        let used_to_ideal = used / ideal;
        let floor_to_ideal = outcome.ideal_hours(floor) / ideal;
        let days = self.minutes as f64 / MINUTES_PER_DAY;
        let daily_wake_ups = self.wake_ups as f64 / f64::from(nodes) / days;

        let lines = [
            format!("machine hours  {used:.0} in place of {always_on:.0}, which saves {percent_saved:.0}%"),
            format!(
                "the ideal      {ideal:.0}; this is {used_to_ideal:.2} of it, \
                 and the floor of {floor} nodes alone {floor_to_ideal:.2}"
            ),
            format!("late load      {:.2}%", 100.0 * self.late_load_share),
            format!("wake-ups       {daily_wake_ups:.1} a day for each node"),
            format!("energy saved   {:.0} kWh, at {watts} W on and {sleep_watts} W asleep", self.energy_saved_kwh),
            format!("cost saved     {:.2}, at {price} a kWh", self.cost_saved),
        ];
        lines.join("\n")
    }
}
