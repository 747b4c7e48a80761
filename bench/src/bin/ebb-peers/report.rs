//! Prints the table and draws the plot that `docs/performance.md` shows.

use anyhow::Result;
use clap::ValueEnum;
use ebb_bench::{Spread, heading};
use plotters::coord::Shift;
use plotters::prelude::*;

use crate::Name;
use crate::measures::{Measure, Round};

const COLUMNS: [Name; 3] = [Name::Ebbstore, Name::Etcd, Name::Ceph];
const PANEL_WIDTH: u32 = 480;
const PANEL_HEIGHT: u32 = 120;

/// One system's figures for one measure, if it has any.
fn spread(rounds: &[Round], measure: Measure, name: Name) -> Option<Spread> {
    let figures: Vec<f64> = rounds.iter().filter_map(|round| round.figures.get(&(measure, name)).copied()).collect();
    if figures.is_empty() { None } else { Some(Spread::from_iter(figures)) }
}

/// The peer with the better median. For a tail it is the peer with the higher rate, which set Ebbstore's pace.
fn better_peer(rounds: &[Round], measure: Measure) -> Option<Name> {
    let deciding = measure.paced_by().unwrap_or(measure);
    let mut merits = Vec::new();
    for peer in [Name::Etcd, Name::Ceph] {
        if let Some(Spread { median, .. }) = spread(rounds, deciding, peer) {
            let merit = if deciding.is_a_rate() { median } else { -median };
            merits.push((peer, merit));
        }
    }
    let (peer, _) = merits.into_iter().max_by(|(_, one), (_, other)| one.total_cmp(other))?;
    Some(peer)
}

/// Ebbstore's figure over the better peer's, round by round, and which peer that is.
fn ratio(rounds: &[Round], measure: Measure) -> Option<(Spread, Name)> {
    let peer = better_peer(rounds, measure)?;
    let mut ratios = Vec::new();
    for round in rounds {
        let ours = round.figures.get(&(measure, Name::Ebbstore))?;
        let theirs = round.figures.get(&(measure, peer))?;
        ratios.push(ours / theirs);
    }
    Some((Spread::from_iter(ratios), peer))
}

/// Prints a row for each measure that has been taken of any system.
pub fn print(rounds: &[Round]) {
    let mut titles = vec![""];
    titles.extend(COLUMNS.map(Name::word));
    titles.push("Ebbstore over the better peer");
    heading(&titles);

    for &measure in Measure::value_variants() {
        let spreads = COLUMNS.map(|name| spread(rounds, measure, name));
        if spreads.iter().all(Option::is_none) {
            continue;
        }
        let cells = spreads.map(|spread| spread.map_or(String::new(), |spread| spread.to_string()));
        let ratio = match ratio(rounds, measure) {
            Some((ratio, peer)) => format!("{ratio} of {}", peer.word()),
            None => String::new(),
        };
        println!("| {} | {} | {ratio} |", measure.title(), cells.join(" | "));
    }
}

/// Returns an SVG document with a panel for each measure that Ebbstore and a peer both have, two to a row.
pub fn plot(rounds: &[Round]) -> Result<String> {
    let mut measures = Measure::value_variants().to_vec();
    measures.retain(|&measure| ratio(rounds, measure).is_some());
    let rows = measures.len().div_ceil(2).max(1);

    let mut svg = String::new();
    let area = SVGBackend::with_string(&mut svg, (2 * PANEL_WIDTH, rows as u32 * PANEL_HEIGHT)).into_drawing_area();
    area.fill(&WHITE)?;
    for (panel, measure) in area.split_evenly((rows, 2)).iter().zip(measures) {
        draw_panel(panel, rounds, measure)?;
    }
    area.present()?;
    drop(area);
    Ok(svg)
}

/// Draws, for each system, a bar to the median and a line over the range. Positions are in pixels.
fn draw_panel(panel: &DrawingArea<SVGBackend, Shift>, rounds: &[Round], measure: Measure) -> Result<()> {
    let text = |words: &str, at| panel.draw_text(words, &("sans-serif", 17).into_font().color(&BLACK), at);
    let better = if measure.is_a_rate() { "more" } else { "less" };
    text(&format!("{} ({better} is better)", measure.title()), (15, 12))?;

    let bars: Vec<(Name, Spread)> =
        COLUMNS.into_iter().filter_map(|name| Some((name, spread(rounds, measure, name)?))).collect();
    let most = bars.iter().map(|(_, spread)| spread.most).fold(f64::MIN_POSITIVE, f64::max);
    let x = |figure: f64| 90 + (300.0 * figure / most) as i32;

    let mut y = 38;
    for (name, spread) in bars {
        let colour = if name == Name::Ebbstore { RGBColor(90, 110, 210) } else { RGBColor(190, 195, 200) };
        text(name.word(), (15, y + 3))?;
        panel.draw(&Rectangle::new([(x(0.0), y), (x(spread.median), y + 18)], colour.filled()))?;
        panel.draw(&PathElement::new([(x(spread.least), y + 9), (x(spread.most), y + 9)], BLACK))?;
        let places = spread.decimal_places();
        text(&format!("{:.places$}", spread.median), (x(spread.most) + 8, y + 3))?;
        y += 24;
    }
    Ok(())
}
