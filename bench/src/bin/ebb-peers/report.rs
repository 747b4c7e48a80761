//! The table and the plot.

use anyhow::Result;
use clap::ValueEnum;
use ebb_bench::{Spread, heading};
use plotters::prelude::*;

use crate::Name;
use crate::measures::{Measure, Round};

const COLUMNS: [Name; 3] = [Name::Ebbstore, Name::Etcd, Name::Ceph];
const PANEL: (u32, u32) = (480, 120);

fn spread(rounds: &[Round], measure: Measure, name: Name) -> Option<Spread> {
    let figures = Vec::from_iter(rounds.iter().filter_map(|round| round.figures.get(&(measure, name)).copied()));
    (!figures.is_empty()).then(|| Spread::from_iter(figures))
}

/// Ebbstore's figure over the better peer's, round by round.
fn ratio(rounds: &[Round], measure: Measure) -> Option<(Spread, Name)> {
    let deciding = measure.paced_by().unwrap_or(measure);
    let merit =
        |name| spread(rounds, deciding, name).map(|it| if deciding.is_a_rate() { it.median } else { -it.median });
    let peers = [Name::Etcd, Name::Ceph].into_iter().filter_map(|name| Some((merit(name)?, name)));
    let (_, peer) = peers.max_by(|one, other| one.0.total_cmp(&other.0))?;
    let of =
        |round: &Round| Some(round.figures.get(&(measure, Name::Ebbstore))? / round.figures.get(&(measure, peer))?);
    Some((rounds.iter().map(of).collect::<Option<_>>()?, peer))
}

pub fn print(rounds: &[Round]) {
    heading(&[&[""][..], &COLUMNS.map(Name::word), &["Ebbstore over the better peer"]].concat());
    for &measure in Measure::value_variants() {
        let cells = COLUMNS.map(|name| spread(rounds, measure, name).map_or(String::new(), |it| it.to_string()));
        let ratio = ratio(rounds, measure).map_or(String::new(), |(ratio, peer)| format!("{ratio} of {}", peer.word()));
        if cells.iter().any(|cell| !cell.is_empty()) {
            println!("| {} | {} | {ratio} |", measure.title(), cells.join(" | "));
        }
    }
}

/// A panel for each measure that a peer has, with a bar to the median and a line over the range.
pub fn plot(rounds: &[Round]) -> Result<String> {
    let measures = Vec::from_iter(Measure::value_variants().iter().filter(|&&it| ratio(rounds, it).is_some()));
    let (rows, mut svg) = (measures.len().div_ceil(2).max(1), String::new());
    {
        let area = SVGBackend::with_string(&mut svg, (2 * PANEL.0, rows as u32 * PANEL.1)).into_drawing_area();
        area.fill(&WHITE)?;
        for (panel, &measure) in area.split_evenly((rows, 2)).iter().zip(measures) {
            let text = |words: &str, at| panel.draw_text(words, &("sans-serif", 17).into_font().color(&BLACK), at);
            let better = if measure.is_a_rate() { "more" } else { "less" };
            text(&format!("{} ({better} is better)", measure.title()), (15, 12))?;
            let bars =
                Vec::from_iter(COLUMNS.into_iter().filter_map(|name| Some((name, spread(rounds, measure, name)?))));
            let most = bars.iter().map(|(_, spread)| spread.most).fold(f64::MIN_POSITIVE, f64::max);
            let x = |figure: f64| 90 + (300.0 * figure / most) as i32;
            for (y, (name, spread)) in (38..).step_by(24).zip(bars) {
                let colour = if name == Name::Ebbstore { RGBColor(90, 110, 210) } else { RGBColor(190, 195, 200) };
                text(name.word(), (15, y + 3))?;
                panel.draw(&Rectangle::new([(x(0.0), y), (x(spread.median), y + 18)], colour.filled()))?;
                panel.draw(&PathElement::new([(x(spread.least), y + 9), (x(spread.most), y + 9)], BLACK))?;
                text(spread.to_string().split(' ').next().unwrap_or_default(), (x(spread.most) + 8, y + 3))?;
            }
        }
        area.present()?;
    }
    Ok(svg)
}
