//! Draws one figure of the timeline as an SVG chart. The picture stretches, so its labels are outside it.

use std::time::Duration;

use ebb_common::Sample;
use maud::{Markup, html};

use super::page::with_commas;

/// The size of the picture in its own units. The origin is at the top left.
const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;
/// The spans of time that a chart can show, in seconds. It shows the shortest that has room for all samples.
const SPANS: [i64; 6] = [60, 300, 900, 3600, 6 * 3600, 24 * 3600];
/// A sample joins the one before it if that is no more than this many of its own lengths older.
const JOINS_WITHIN: f64 = 1.5;

/// Picks the figure that a chart shows from a sample.
pub(super) type Figure = fn(&Sample) -> f32;

/// The least of 10, 20, 50, 100 and so on that is at least `value`.
pub(super) fn round_up(value: f32) -> f32 {
    for power in 1..12 {
        for digit in [1.0, 2.0, 5.0] {
            let round = digit * 10_f32.powi(power);
            if round >= value {
                return round;
            }
        }
    }
    value
}

/// Draws `figure` for samples that come oldest first, on a scale from zero to `top`.
pub(super) fn chart(title: &str, class: &str, samples: &[Sample], figure: Figure, top: f32) -> Markup {
    let axis = TimeAxis::fitting(samples);
    let Paths { line, area } = Paths::through(samples, &axis, figure, top);
    html! {
        figure class=(class) {
            figcaption { (title) }
            div.scale { span { (with_commas(top.into())) } span { "0" } }
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img" aria-label=(title) {
                path.grid d={ "M0 0H" (WIDTH) "M0 " (HEIGHT / 2.0) "H" (WIDTH) "M0 " (HEIGHT) "H" (WIDTH) } {}
                @if !line.is_empty() {
                    path.area d={ (area) "V" (HEIGHT) "Z" } {}
                    path.line d=(line) {}
                }
            }
            div.times { span { (axis.label_of_start()) } span { "now" } }
        }
    }
}

/// The stretch of time that a chart shows.
struct TimeAxis {
    /// The time at the right edge, which is that of the newest sample, in Unix seconds.
    now: i64,
    /// How many seconds the left edge is before the right.
    span: i64,
}

impl TimeAxis {
    fn fitting(samples: &[Sample]) -> TimeAxis {
        let now = samples.last().map_or(0, |newest| newest.unix_seconds);
        let greatest_age = samples.first().map_or(0, |oldest| now.saturating_sub(oldest.unix_seconds));
        let longest = SPANS[SPANS.len() - 1];
        let span = SPANS.into_iter().find(|&span| span >= greatest_age).unwrap_or(longest);
        TimeAxis { now, span }
    }

    fn age_of(&self, sample: &Sample) -> i64 {
        self.now.saturating_sub(sample.unix_seconds)
    }

    /// Where the moment that is `age` seconds old lies. Anything too old lies on the left edge.
    fn x(&self, age: f64) -> f64 {
        (WIDTH * (1.0 - age / self.span as f64)).max(0.0)
    }

    fn label_of_start(&self) -> String {
        let span = humantime::format_duration(Duration::from_secs(self.span.unsigned_abs()));
        format!("{span} ago").replace("1day", "24h")
    }
}

/// A chart's two shapes as SVG path data, in which `M` moves, `V` and `H` draw upright and level lines, and `Z` closes.
struct Paths {
    /// A step for each sample.
    line: String,
    /// The outline of the space below the line. Its last piece is left open.
    area: String,
}

impl Paths {
    fn through(samples: &[Sample], axis: &TimeAxis, figure: Figure, top: f32) -> Paths {
        let mut line = String::new();
        let mut area = String::new();
        let mut drawn_to = f64::NEG_INFINITY;
        for sample in samples {
            let age = axis.age_of(sample);
            if !(0..axis.span).contains(&age) {
                continue;
            }
            let start = axis.x(age as f64 + JOINS_WITHIN * f64::from(sample.seconds));
            let end = axis.x(age as f64);
            let y = HEIGHT * f64::from(1.0 - figure(sample) / top.max(1.0));

            // While no coordinator led, nothing is known, so the line has a gap.
            if start > drawn_to {
                line += &format!("M{start:.1} {y:.1}");
                if !area.is_empty() {
                    area += &format!("V{HEIGHT}Z");
                }
                area += &format!("M{start:.1} {HEIGHT}");
            }

            let step = format!("V{y:.1}H{end:.1}");
            line += &step;
            area += &step;
            drawn_to = end;
        }
        Paths { line, area }
    }
}
