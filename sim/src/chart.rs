//! Draws demand and powered nodes over time: for a terminal, and as SVG.

use std::error::Error;

use plotters::prelude::*;

use crate::power::Minute;

const TEXT_COLUMNS: usize = 96;
const TEXT_ROWS: u32 = 12;
const SVG_POINTS: usize = 2000;
const FONT: (&str, i32) = ("sans-serif", 16);

/// The means over one stretch of time, in nodes.
struct Point {
    demand: f64,
    powered: f64,
}

/// A run, cut into stretches of equal length so that it fits a chart.
struct Series {
    points: Vec<Point>,
    minutes_per_point: usize,
}

impl Series {
    fn new(minutes: &[Minute], most_points: usize) -> Series {
        let minutes_per_point = minutes.len().div_ceil(most_points).max(1);
        let mean = |stretch: &[Minute]| {
            let demand: f64 = stretch.iter().map(|minute| minute.demand).sum();
            let powered: f64 = stretch.iter().map(|minute| f64::from(minute.powered)).sum();
            Point { demand: demand / stretch.len() as f64, powered: powered / stretch.len() as f64 }
        };
        Series { points: minutes.chunks(minutes_per_point).map(mean).collect(), minutes_per_point }
    }

    /// The corners of the area under one of the two curves.
    fn outline(&self, axis: &TimeAxis, height: fn(&Point) -> f64) -> Vec<(f64, f64)> {
        let mut corners = Vec::new();
        for (index, point) in self.points.iter().enumerate() {
            let time = (index * self.minutes_per_point) as f64 / axis.minutes_per_unit;
            corners.push((time, height(point)));
        }
        corners.push((axis.length, 0.0));
        corners.push((0.0, 0.0));
        corners
    }
}

/// The horizontal axis, in a unit that suits the length of the run.
struct TimeAxis {
    unit: &'static str,
    minutes_per_unit: f64,
    /// The length of the run, in that unit.
    length: f64,
}

impl TimeAxis {
    fn new(minutes: &[Minute]) -> TimeAxis {
        let is_long = minutes.len() > 3 * 24 * 60;
        let (unit, minutes_per_unit) = if is_long { ("days", 24.0 * 60.0) } else { ("hours", 60.0) };
        TimeAxis { unit, minutes_per_unit, length: minutes.len() as f64 / minutes_per_unit }
    }
}

/// Draws a run on a cluster of this many `nodes` in block characters.
pub fn text(minutes: &[Minute], nodes: u32) -> String {
    let columns = Series::new(minutes, TEXT_COLUMNS).points;
    let rows: String = (1..=TEXT_ROWS).rev().map(|row| text_row(&columns, row, nodes)).collect();
    let baseline = "─".repeat(columns.len());
    let TimeAxis { unit, length, .. } = TimeAxis::new(minutes);
    format!("{rows}   0 └{baseline}\n      █ load and ░ nodes on, over {length:.1} {unit}")
}

/// Rows count from 1 at the bottom. A cell is filled if its curve is above the middle of the row.
fn text_row(columns: &[Point], row: u32, nodes: u32) -> String {
    let middle = (f64::from(row) - 0.5) / f64::from(TEXT_ROWS) * f64::from(nodes);
    let cell = |point: &Point| {
        if point.demand > middle {
            '█'
        } else if point.powered > middle {
            '░'
        } else {
            ' '
        }
    };
    let cells: String = columns.iter().map(cell).collect();
    let label = if row == TEXT_ROWS { nodes.to_string() } else { String::new() };
    format!("{label:>4} │{}\n", cells.trim_end())
}

/// Draws a run on a cluster of this many `nodes` as an SVG document.
pub fn svg(minutes: &[Minute], nodes: u32) -> Result<String, Box<dyn Error + Send + Sync>> {
    let mut svg = String::new();
    draw_svg(minutes, nodes, &mut svg)?;
    Ok(svg)
}

fn draw_svg(minutes: &[Minute], nodes: u32, svg: &mut String) -> Result<(), Box<dyn Error + Send + Sync>> {
    let series = Series::new(minutes, SVG_POINTS);
    let axis = TimeAxis::new(minutes);

    let area = SVGBackend::with_string(svg, (1100, 380)).into_drawing_area();
    area.fill(&WHITE)?;
    let mut builder = ChartBuilder::on(&area);
    builder.margin(15).x_label_area_size(40).y_label_area_size(55);
    let mut chart = builder.build_cartesian_2d(0.0..axis.length, 0.0..f64::from(nodes))?;
    chart.configure_mesh().light_line_style(WHITE).label_style(FONT).x_desc(axis.unit).y_desc("nodes").draw()?;

    // The load is drawn last, so that it lies on top.
    let layers = [
        ("nodes on", series.outline(&axis, |point| point.powered), RGBColor(150, 205, 210)),
        ("load", series.outline(&axis, |point| point.demand), RGBColor(70, 70, 180)),
    ];
    for (name, outline, colour) in layers {
        let swatch = move |(x, y)| Rectangle::new([(x, y - 5), (x + 14, y + 5)], colour.filled());
        chart.draw_series([Polygon::new(outline, colour)])?.label(name).legend(swatch);
    }

    let mut legend = chart.configure_series_labels();
    legend.position(SeriesLabelPosition::UpperLeft).label_font(FONT).background_style(WHITE).draw()?;
    area.present()?;
    Ok(())
}
