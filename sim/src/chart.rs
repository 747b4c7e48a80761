//! Draws demand and powered nodes over time: for a terminal, and as SVG.

use std::error::Error;

use plotters::prelude::*;

use crate::power::Minute;

const COLUMNS: usize = 96;
const ROWS: u32 = 12;
const POINTS: usize = 2000;

/// The mean demand and the mean of the powered nodes in at most `count` equal stretches, and the minutes in one.
fn thinned(minutes: &[Minute], count: usize) -> (Vec<[f64; 2]>, usize) {
    let size = minutes.len().div_ceil(count).max(1);
    let mean = |stretch: &[Minute], of: fn(&Minute) -> f64| stretch.iter().map(of).sum::<f64>() / stretch.len() as f64;
    (minutes.chunks(size).map(|it| [mean(it, |it| it.demand), mean(it, |it| it.powered.into())]).collect(), size)
}

/// The name and the minutes of the unit that suits the length.
fn time_unit(minutes: &[Minute]) -> (&'static str, f64) {
    if minutes.len() > 3 * 24 * 60 { ("days", 24.0 * 60.0) } else { ("hours", 60.0) }
}

pub fn text(minutes: &[Minute], nodes: u32) -> String {
    let ((columns, _), (unit, length)) = (thinned(minutes, COLUMNS), time_unit(minutes));
    let row = |row: u32| {
        let middle = (f64::from(row) - 0.5) / f64::from(ROWS) * f64::from(nodes);
        let cell = |&[demand, powered]: &[f64; 2]| match (demand > middle, powered > middle) {
            (true, _) => '█',
            (false, true) => '░',
            (false, false) => ' ',
        };
        let label = if row == ROWS { nodes.to_string() } else { String::new() };
        format!("{label:>4} │{}\n", String::from_iter(columns.iter().map(cell)).trim_end())
    };
    let (rows, axis) = (String::from_iter((1..=ROWS).rev().map(row)), "─".repeat(columns.len()));
    format!("{rows}   0 └{axis}\n      █ load and ░ nodes on, over {:.1} {unit}", minutes.len() as f64 / length)
}

pub fn svg(minutes: &[Minute], nodes: u32) -> Result<String, Box<dyn Error + Send + Sync>> {
    let ((points, size), (unit, length), mut svg) = (thinned(minutes, POINTS), time_unit(minutes), String::new());
    {
        let area = SVGBackend::with_string(&mut svg, (1100, 380)).into_drawing_area();
        area.fill(&WHITE)?;
        let mut builder = ChartBuilder::on(&area);
        builder.margin(15).x_label_area_size(40).y_label_area_size(55);
        let mut chart = builder.build_cartesian_2d(0.0..minutes.len() as f64 / length, 0.0..f64::from(nodes))?;
        chart
            .configure_mesh()
            .light_line_style(WHITE)
            .label_style(("sans-serif", 16))
            .x_desc(unit)
            .y_desc("nodes")
            .draw()?;
        for (name, column, colour) in [("nodes on", 1, RGBColor(150, 205, 210)), ("load", 0, RGBColor(70, 70, 180))] {
            let top = points.iter().enumerate().map(|(index, point)| ((index * size) as f64 / length, point[column]));
            let outline: Vec<_> = top.chain([(minutes.len() as f64 / length, 0.0), (0.0, 0.0)]).collect();
            let key = move |(x, y)| Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled());
            chart.draw_series([Polygon::new(outline, colour)])?.label(name).legend(key);
        }
        let mut legend = chart.configure_series_labels();
        legend
            .position(SeriesLabelPosition::UpperLeft)
            .label_font(("sans-serif", 16))
            .background_style(WHITE)
            .draw()?;
        area.present()?;
    }
    Ok(svg)
}
