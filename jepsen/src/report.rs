//! Writes a round's report, as one HTML file that needs no other.

use std::collections::BTreeSet;

use anyhow::Result;
use ebb_checker::{Operation, Outcome};
use maud::{DOCTYPE, PreEscaped, html};
use plotters::prelude::*;

use crate::check::Check;
use crate::history::{History, Plan};

const PLOT_SIZE: (u32, u32) = (1200, 420);
const FONT: (&str, i32) = ("sans-serif", 15);
/// Operations that fall in one cell of this grid are drawn as one point.
const COLUMNS: f64 = 400.0;
const ROWS_PER_DECADE: f64 = 10.0;
/// The plot shows a latency outside this range at its edge.
const LATENCY_MS: std::ops::Range<f64> = 0.05..20_000.0;

const STYLE: &str =
    "body { font: 15px/1.4 sans-serif; margin: 2em auto; max-width: 1200px; color: #222; background: #fff }
    td, th { text-align: left; padding: 2px 16px 2px 0; vertical-align: top } svg { max-width: 100%; height: auto }
    pre { background: #f5f5f5; padding: 1em; overflow-x: auto } .ok { color: #176a33 } .failed { color: #b3261e }";

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

/// The operations that are drawn in one colour.
struct Series {
    label: &'static str,
    colour: RGBColor,
    includes: fn(&Operation) -> bool,
}

const SERIES: [Series; 3] = [
    Series { label: "ok", colour: RGBColor(40, 110, 190), includes: Operation::succeeded },
    Series { label: "failed", colour: RGBColor(230, 150, 20), includes: |it| it.outcome == Outcome::Failed },
    Series { label: "unknown", colour: RGBColor(190, 30, 110), includes: |it| it.outcome == Outcome::Unknown },
];

impl Series {
    /// A point, in seconds and milliseconds, for each cell of the grid that has an operation. The plot ends at `end`.
    fn points(&self, history: &History, end: f64) -> Vec<(f64, f64)> {
        let mut cells = BTreeSet::new();
        for operation in history.operations().filter(|operation| (self.includes)(operation)) {
            let latency_ms = 1e3 * seconds(operation.returned.saturating_sub(operation.invoked));
            let decades = latency_ms.clamp(LATENCY_MS.start, LATENCY_MS.end).log10();
            let column = (seconds(operation.invoked) / end * COLUMNS) as i64;
            let row = (decades * ROWS_PER_DECADE).round() as i64;
            cells.insert((column, row));
        }

        let point = |(column, row)| (column as f64 * end / COLUMNS, 10_f64.powf(row as f64 / ROWS_PER_DECADE));
        cells.into_iter().map(point).collect()
    }
}

/// Plots each operation's latency against the time at which it began, as SVG.
fn latency_plot(history: &History) -> Result<String> {
    let last_answer = history.operations().map(|operation| operation.returned).max().unwrap_or(0);
    let end = seconds(last_answer).max(1.0);

    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, PLOT_SIZE).into_drawing_area();
    let mut builder = ChartBuilder::on(&area);
    builder.margin(10).x_label_area_size(40).y_label_area_size(70);
    let mut chart = builder.build_cartesian_2d(0.0..end, LATENCY_MS.log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0).label_style(FONT).x_desc("seconds").y_desc("latency in ms");
    mesh.x_label_formatter(&|at| format!("{at:.0}"))
        .y_label_formatter(&|ms| format!("{}", (ms * 10.0).round() / 10.0))
        .draw()?;

    chart.draw_series(history.outages.iter().map(|outage| {
        let corners = [(seconds(outage.from), LATENCY_MS.start), (seconds(outage.to), LATENCY_MS.end)];
        Rectangle::new(corners, BLACK.mix(0.08).filled())
    }))?;
    for series in SERIES {
        let style = series.colour.filled();
        let dots = series.points(history, end).into_iter().map(|point| Circle::new(point, 1, style));
        chart.draw_series(dots)?.label(series.label).legend(move |at| Circle::new(at, 4, style));
    }

    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(FONT)
        .background_style(WHITE)
        .draw()?;
    area.present()?;

    // Both borrow the string.
    drop(chart);
    drop(area);
    Ok(svg)
}

/// Returns the whole page.
pub fn render(plan: &Plan, history: &History, checks: &[Check]) -> Result<String> {
    let word = |passed| if passed { "ok" } else { "failed" };
    let is_clean = checks.iter().all(|check| check.passed);
    let title = format!("Ebbstore under faults, seed {}: {}", plan.seed, word(is_clean));
    let page = html! {
        (DOCTYPE)
        html lang="en" {
            head { meta charset="utf-8"; title { (title) } style { (PreEscaped(STYLE)) } }
            body {
                h1 { (title) }
                p { "Three coordinators and " (plan.nodes) " data nodes." }
                @for fault in &plan.left_out { p { "Left out: " (fault) } }
                table {
                    @for check in checks {
                        tr {
                            th class=(word(check.passed)) { (word(check.passed)) }
                            td { (check.name) }
                            td { (check.summary) }
                        }
                    }
                }
                @for check in checks.iter().filter(|check| !check.evidence.is_empty()) {
                    h2 { "Against “" (check.name) "”" }
                    pre { (check.evidence.join("\n")) }
                }
                h2 { "Latency, with the faults shaded" }
                (PreEscaped(latency_plot(history)?))
                h2 { "Reads of registers, by the role of the node asked" }
                table {
                    tr { th { "role" } th { "sent" } th { "answered" } }
                    @for (via, reads) in &history.reads {
                        tr { td { (format!("{via:?}")) } td { (reads.sent) } td { (reads.answered) } }
                    }
                }
                h2 { "Faults" }
                table {
                    tr { th { "from" } th { "to" } th { "fault" } th { "what" } }
                    @for outage in &history.outages {
                        tr {
                            @for time in [outage.from, outage.to] { td { (format!("{:.1}", seconds(time))) } }
                            td { (outage.fault) }
                            td { (outage.what) }
                        }
                    }
                }
            }
        }
    };
    Ok(page.into_string())
}
