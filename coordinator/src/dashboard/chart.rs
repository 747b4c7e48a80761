//! Draws one figure of the timeline. The picture stretches, so its labels are outside it.

use std::time::Duration;

use ebb_common::Sample;
use maud::{Markup, html};

const WIDTH: f64 = 1000.0;
const HEIGHT: f64 = 100.0;
/// The spans that a chart grows through, in seconds.
const SPANS: [i64; 6] = [60, 300, 900, 3600, 6 * 3600, 24 * 3600];

/// The least of 10, 20, 50, 100 and so on that is at least `value`.
pub(super) fn round_up(value: f32) -> f32 {
    let steps = (1..12).flat_map(|power| [1.0, 2.0, 5.0].map(|digit| digit * 10_f32.powi(power)));
    steps.into_iter().find(|&step| step >= value).unwrap_or(value)
}

fn ago(seconds: i64) -> String {
    format!("{} ago", humantime::format_duration(Duration::from_secs(seconds.unsigned_abs()))).replace("1day", "24h")
}

pub(super) fn chart(title: &str, class: &str, samples: &[Sample], value: fn(&Sample) -> f32, top: f32) -> Markup {
    let now = samples.last().map_or(0, |last| last.unix_seconds);
    let age = |sample: &Sample| now.saturating_sub(sample.unix_seconds);
    let oldest = samples.first().map_or(0, age);
    let span = SPANS.into_iter().find(|&span| span >= oldest).unwrap_or(SPANS[SPANS.len() - 1]);
    let x = |age: f64| (WIDTH * (1.0 - age / span as f64)).max(0.0);

    let (mut line, mut area, mut reached) = (String::new(), String::new(), f64::NEG_INFINITY);
    for sample in samples.iter().filter(|sample| (0..span).contains(&age(sample))) {
        let (end, y) = (age(sample) as f64, HEIGHT * f64::from(1.0 - value(sample) / top.max(1.0)));
        let (start, end) = (x(end + 1.5 * f64::from(sample.seconds)), x(end));
        // While no coordinator led, nothing is known, so the line has a gap.
        if start > reached {
            line += &format!("M{start:.1} {y:.1}");
            area +=
                &format!("{}M{start:.1} {HEIGHT}", if area.is_empty() { String::new() } else { format!("V{HEIGHT}Z") });
        }
        let step = format!("V{y:.1}H{end:.1}");
        (line, area, reached) = (line + &step, area + &step, end);
    }
    html! {
        figure class=(class) {
            figcaption { (title) }
            div.scale { span { (super::page::grouped(top.into())) } span { "0" } }
            svg viewBox={ "0 0 " (WIDTH) " " (HEIGHT) } preserveAspectRatio="none" role="img" aria-label=(title) {
                path.grid d={ "M0 0H" (WIDTH) "M0 " (HEIGHT / 2.0) "H" (WIDTH) "M0 " (HEIGHT) "H" (WIDTH) } {}
                @if !line.is_empty() {
                    path.area d={ (area) "V" (HEIGHT) "Z" } {}
                    path.line d=(line) {}
                }
            }
            div.times { span { (ago(span)) } span { "now" } }
        }
    }
}
