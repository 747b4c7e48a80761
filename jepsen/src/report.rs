//! A round's report, as one HTML file that needs no other.

use std::collections::BTreeSet;

use anyhow::Result;
use ebb_checker::{Operation, Outcome};
use maud::{DOCTYPE, PreEscaped, html};
use plotters::prelude::*;

use crate::check::Check;
use crate::history::{History, Plan};

const SIZE: (u32, u32) = (1200, 420);
/// Operations that fall in one cell of this grid are drawn as one point.
const COLUMNS: f64 = 400.0;
const ROWS_PER_DECADE: f64 = 10.0;
const LATENCY_MS: std::ops::Range<f64> = 0.05..20_000.0;

const STYLE: &str =
    "body { font: 15px/1.4 sans-serif; margin: 2em auto; max-width: 1200px; color: #222; background: #fff }
    td, th { text-align: left; padding: 2px 16px 2px 0; vertical-align: top } svg { max-width: 100%; height: auto }
    pre { background: #f5f5f5; padding: 1em; overflow-x: auto } .ok { color: #176a33 } .failed { color: #b3261e }";

fn seconds(micros: u64) -> f64 {
    micros as f64 / 1e6
}

fn latency_plot(history: &History) -> Result<String> {
    let end = seconds(history.operations().map(|operation| operation.returned).max().unwrap_or(0)).max(1.0);
    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, SIZE).into_drawing_area();
    let mut chart = ChartBuilder::on(&area);
    let mut chart = chart
        .margin(10)
        .x_label_area_size(40)
        .y_label_area_size(70)
        .build_cartesian_2d(0.0..end, LATENCY_MS.log_scale())?;
    let mut mesh = chart.configure_mesh();
    mesh.disable_x_mesh().max_light_lines(0).label_style(("sans-serif", 15)).x_desc("seconds").y_desc("latency in ms");
    mesh.x_label_formatter(&|at| format!("{at:.0}"))
        .y_label_formatter(&|ms| format!("{}", (ms * 10.0).round() / 10.0))
        .draw()?;

    let shade = |from, to| {
        Rectangle::new([(seconds(from), LATENCY_MS.start), (seconds(to), LATENCY_MS.end)], BLACK.mix(0.08).filled())
    };
    chart.draw_series(history.outages.iter().map(|outage| shade(outage.from, outage.to)))?;
    type Kind = (&'static str, RGBColor, fn(&Operation) -> bool);
    let kinds: [Kind; 3] = [
        ("ok", RGBColor(40, 110, 190), Operation::succeeded),
        ("failed", RGBColor(230, 150, 20), |it| it.outcome == Outcome::Failed),
        ("unknown", RGBColor(190, 30, 110), |it| it.outcome == Outcome::Unknown),
    ];
    for (label, colour, is_kind) in kinds {
        let cell = |operation: &Operation| {
            let ms = (1e3 * seconds(operation.returned.saturating_sub(operation.invoked)))
                .clamp(LATENCY_MS.start, LATENCY_MS.end);
            ((seconds(operation.invoked) / end * COLUMNS) as i64, (ms.log10() * ROWS_PER_DECADE).round() as i64)
        };
        let cells: BTreeSet<_> = history.operations().filter(|operation| is_kind(operation)).map(cell).collect();
        let place = |(column, row)| (column as f64 * end / COLUMNS, 10_f64.powf(row as f64 / ROWS_PER_DECADE));
        let points = cells.into_iter().map(|cell| Circle::new(place(cell), 1, colour.filled()));
        chart.draw_series(points)?.label(label).legend(move |at| Circle::new(at, 4, colour.filled()));
    }
    chart
        .configure_series_labels()
        .position(SeriesLabelPosition::UpperRight)
        .label_font(("sans-serif", 15))
        .background_style(WHITE)
        .draw()?;
    area.present()?;
    drop((chart, area));
    Ok(svg)
}

pub fn render(plan: &Plan, history: &History, checks: &[Check]) -> Result<String> {
    let word = |passed| if passed { "ok" } else { "failed" };
    let title = format!("Ebbstore under faults, seed {}: {}", plan.seed, word(checks.iter().all(|check| check.passed)));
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
                        tr { th class=(word(check.passed)) { (word(check.passed)) } td { (check.name) } td { (check.summary) } }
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
                    @for (via, (sent, answered)) in &history.reads { tr { td { (format!("{via:?}")) } td { (sent) } td { (answered) } } }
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
