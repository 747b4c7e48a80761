//! Reads and prints figures.

use std::fmt;

use anyhow::{Context, Result};
use serde_json::Value;

/// Reads a figure from the JSON that `ecadmin` prints.
pub fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("a figure is missing")
}

/// By how much each of several counters has grown.
pub fn increases(before: &[f64], after: &[f64]) -> Vec<f64> {
    before.iter().zip(after).map(|(before, after)| after - before).collect()
}

/// Prints the heading of a Markdown table.
pub fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
}

/// The figures of several rounds. It prints as the median and the range.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub struct Spread {
    pub median: f64,
    pub least: f64,
    pub most: f64,
}

fn sorted(figures: impl IntoIterator<Item = f64>) -> Vec<f64> {
    let mut sorted = Vec::from_iter(figures);
    sorted.sort_by(f64::total_cmp);
    sorted
}

impl Spread {
    /// Takes one `figure` from each of the `rounds`. The median of an even number lies between the middle two.
    pub fn of<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> Spread {
        rounds.iter().map(figure).collect()
    }

    /// Does as [`Spread::of`], but the median of an even number is the higher of the middle two.
    pub fn with_high_median<T>(rounds: &[T], figure: impl Fn(&T) -> f64) -> Spread {
        let sorted = sorted(rounds.iter().map(figure));
        let Some(last) = sorted.len().checked_sub(1) else { return Spread::default() };
        Spread { median: sorted[sorted.len() / 2], least: sorted[0], most: sorted[last] }
    }

    /// How many decimal places the figures are printed with: fewer, the larger the median is.
    pub fn decimal_places(&self) -> usize {
        if self.median < 10.0 {
            2
        } else if self.median < 100.0 {
            1
        } else {
            0
        }
    }
}

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Spread {
        let sorted = sorted(figures);
        let Some(last) = sorted.len().checked_sub(1) else { return Spread::default() };
        let median = sorted[last / 2].midpoint(sorted[last.div_ceil(2)]);
        Spread { median, least: sorted[0], most: sorted[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Spread { median, least, most } = *self;
        let places = self.decimal_places();
        write!(formatter, "{median:.places$} ({least:.places$} to {most:.places$})")
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_spread_prints_its_median_and_range() {
        assert_eq!(Spread::from_iter([300.0, 100.4, 250.0]).to_string(), "250 (100 to 300)");
        assert_eq!(Spread::from_iter([0.5, 0.25, 2.0, 1.0]).to_string(), "0.75 (0.25 to 2.00)");
    }
}
