//! The machine hours and the migration of `docs/papers.md`, which the papers simulate too.

use std::path::Path;

use anyhow::Result;
use ebb_bench::heading;
use ebb_sim::loans::{Day, Fleet};
use ebb_sim::power::{Assumptions, Copying};
use ebb_sim::synthetic::Site;
use ebb_sim::trace::{Reading, Trace};

/// The bytes that the cluster stores.
const DATA: u64 = 1 << 40;
/// The bytes a second that clients write at the peak.
const WRITE_RATE: u64 = 20 << 20;

/// Prints the machine hours over the ideal, for each trace and each way of copying.
pub fn hours(trace: Option<&Path>) -> Result<()> {
    let mut traces = Vec::from_iter(Site::ALL.map(|site| (format!("{site:?}").to_lowercase(), site.trace(14, 0))));
    if let Some(path) = trace {
        let name = path.file_stem().unwrap_or_default().display().to_string();
        let trace = Trace::read(&std::fs::read(path)?, Reading::default())?;
        traces.insert(0, (name, trace.minutes));
    }

    heading(&["trace", "plain hashing", "full re-integration", "selective", "with nothing to copy"]);
    let usual = Assumptions::new(100, 3, &[])?;
    let writing = |copying| Assumptions { write_rate: WRITE_RATE, copying, ..usual };
    for (name, requests) in traces {
        let cases = [writing(Copying::Plain(DATA)), writing(Copying::Full(DATA)), writing(Copying::Selective), usual];
        let cells = cases.map(|assumptions| {
            let outcome = assumptions.simulate(&requests);
            let over_ideal = outcome.machine_hours() / outcome.ideal_hours(1);
            format!("{over_ideal:.2}, {:.2}% late", 100.0 * outcome.late_share())
        });
        println!("| {name} | {} |", cells.join(" | "));
    }
    Ok(())
}

fn print_row(name: &str, days: &[Day], fleet: &Fleet) {
    let mean_percent = |figure: fn(&Day) -> f64| 100.0 * days.iter().map(figure).sum::<f64>() / days.len() as f64;
    let most = |figure: fn(&Day) -> f64| days.iter().map(figure).fold(0.0, f64::max);
    println!(
        "| {name} | {:.1}% | {:.1}% | {:.0}% | {} | {} | {:.0}% |",
        mean_percent(|day| day.mean_load),
        mean_percent(|day| day.mean_load_with_loans),
        100.0 * most(|day| day.most_load),
        most(|day| day.most_active as f64),
        fleet.extension_nodes(),
        mean_percent(|day| day.whole_copies as f64 / day.loans as f64),
    );
}

/// Prints how well loans keep the active nodes loaded, for each skew and for a cluster that grows.
pub fn migration() -> Result<()> {
    heading(&[
        "case",
        "mean load",
        "while loans run",
        "busiest node",
        "most active",
        "extension nodes",
        "loans copied whole",
    ]);
    for skew in [1.2, 1.5, 2.0] {
        let mut fleet = Fleet::new(100, 100, skew)?;
        fleet.run_day()?;
        let second_day = fleet.run_day()?;
        print_row(&format!("second day, α = {skew}"), &[second_day], &fleet);
    }

    let mut fleet = Fleet::new(100, 100, 1.2)?;
    let mut days = Vec::new();
    for day in 0..21 {
        let new_homes = if day == 0 { 0 } else { 5 };
        fleet.add_homes(new_homes);
        days.push(fleet.run_day()?);
    }
    print_row("21 days of growth, α = 1.2", &days, &fleet);
    Ok(())
}
