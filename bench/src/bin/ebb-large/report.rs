//! Prints the figures of both sizes, and each ratio beside its target.

use ebb_bench::{Spread, heading};

use crate::nodes::NODES;

/// The share of a rate that must be left at the whole size.
const LEAST_RATE: f64 = 0.7;
/// How many times as long anything may take at the whole size.
const MOST_TIME: f64 = 2.0;
const MOST_MIB: f64 = 512.0;

/// What was measured at one size.
pub struct Figures {
    /// New keys a second, in the slice of the fill that came last.
    pub fill_rate: f64,
    /// These three are requests a second.
    pub reads: Spread,
    pub writes: Spread,
    pub mixed: Spread,
    pub listing_ms: Spread,
    pub folders_ms: Spread,
    pub restart_seconds: Spread,
    pub wake_seconds: Spread,
    pub space_seconds: Spread,
    /// These three count from the cluster's start.
    pub peaks_mib: [f64; 3],
    pub given_up: usize,
    pub errors: u64,
}

pub fn print(title: &str, tenth: &Figures, whole: &Figures) {
    println!("\n{title}");
    heading(&["", "a tenth", "the whole", "ratio", "target", "met"]);
    rate("uniform reads a second", tenth.reads, whole.reads);
    rate("writes a second", tenth.writes, whole.writes);
    rate("a half-write mix a second", tenth.mixed, whole.mixed);
    let ratio = whole.fill_rate / tenth.fill_rate;
    let cells = format!("{:.0} | {:.0} | {ratio:.2}", tenth.fill_rate, whole.fill_rate);
    row("new keys a second, while filling", &cells, &format!("at least {LEAST_RATE}"), ratio >= LEAST_RATE);

    time("a page of 1,000 keys, ms", tenth.listing_ms, whole.listing_ms);
    time("a page of 1,000 folders, ms", tenth.folders_ms, whole.folders_ms);
    time("a restart, s", tenth.restart_seconds, whole.restart_seconds);
    time("the return of deleted space, s", tenth.space_seconds, whole.space_seconds);
    time("a wake-up, s", tenth.wake_seconds, whole.wake_seconds);

    for (index, name) in NODES.iter().enumerate() {
        let peak = whole.peaks_mib[index];
        let cells = format!("{:.0} | {peak:.0} |", tenth.peaks_mib[index]);
        row(&format!("peak memory of {name}, MiB"), &cells, &format!("under {MOST_MIB}"), peak < MOST_MIB);
    }
    row("nodes given up", &format!("{} | {} |", tenth.given_up, whole.given_up), "0", whole.given_up == 0);
    row("failed requests", &format!("{} | {} |", tenth.errors, whole.errors), "0", whole.errors == 0);
}

fn rate(name: &str, tenth: Spread, whole: Spread) {
    let ratio = whole.median / tenth.median;
    row(name, &format!("{tenth} | {whole} | {ratio:.2}"), &format!("at least {LEAST_RATE}"), ratio >= LEAST_RATE);
}

fn time(name: &str, tenth: Spread, whole: Spread) {
    let ratio = whole.median / tenth.median;
    let is_met = tenth.median.is_finite() && ratio <= MOST_TIME;
    row(name, &format!("{tenth} | {whole} | {ratio:.2}"), &format!("at most {MOST_TIME}"), is_met);
}

fn row(name: &str, cells: &str, target: &str, is_met: bool) {
    println!("| {name} | {cells} | {target} | {} |", if is_met { "yes" } else { "**no**" });
}
