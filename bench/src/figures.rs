//! Reads and prints figures.

use std::fmt;

use anyhow::{Context, Result};
use serde_json::Value;

pub fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("a figure is missing")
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

impl FromIterator<f64> for Spread {
    fn from_iter<I: IntoIterator<Item = f64>>(figures: I) -> Spread {
        let mut sorted = Vec::from_iter(figures);
        sorted.sort_by(f64::total_cmp);
        let Some(last) = sorted.len().checked_sub(1) else { return Spread::default() };
        Spread { median: sorted[last / 2].midpoint(sorted[last.div_ceil(2)]), least: sorted[0], most: sorted[last] }
    }
}

impl fmt::Display for Spread {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        let Spread { median, least, most } = *self;
        let digits = [100.0, 10.0].into_iter().filter(|&bound| median < bound).count();
        write!(formatter, "{median:.digits$} ({least:.digits$} to {most:.digits$})")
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
