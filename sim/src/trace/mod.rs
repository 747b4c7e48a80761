//! Reads a trace of load: rows of a time and a count of requests. `docs/simulator.md` lists what is accepted.
//!
//! `table` finds the two columns in the file, `times` and `counts` read their cells, and this module spreads the
//! counts over minutes.

mod counts;
mod table;
#[cfg(test)]
mod tests;
mod times;

use std::time::Duration;

use counts::Notation;
use table::{Row, Table};

/// The largest file that a caller should hand to [`Trace::read`].
pub const MAX_FILE_BYTES: u64 = 64 << 20;
/// A trace may span five years.
const MAX_MINUTES: f64 = 5.0 * 366.0 * 24.0 * 60.0;
/// A row's count must be below this.
const COUNT_LIMIT: f64 = 1e18;
/// Two rows that are this many usual steps apart, or more, have a gap between them.
const GAP_STEPS: f64 = 1.5;

/// Why a file cannot be read as a trace.
#[derive(Debug, PartialEq, thiserror::Error)]
pub enum BadTrace {
    #[error(
        "it has no rows of a time and a count, such as \"2026-01-31 08:00,1200\"; with more columns, head two of them time and count"
    )]
    NoRows,
    #[error("line {line}: it has {found} columns, and the first rows have {expected}")]
    Columns { line: u64, found: usize, expected: usize },
    #[error("line {line}: {text:?} is not a time, or not spelt as the others are")]
    Time { line: u64, text: String },
    #[error("line {line}: {text:?} is not a count of requests")]
    Count { line: u64, text: String },
    #[error("line {line}: the time {text:?} comes twice; give one row for each time, in UTC or with its offset")]
    Twice { line: u64, text: String },
    #[error("its times are bare numbers that go up by {0}; say what they count, as with --time-unit 1s")]
    Unit(f64),
    #[error("it needs at least two rows, and a request in one")]
    Empty,
    #[error("it spans more than five years; check its times, or --time-unit")]
    TooLong,
}

/// The user's choices about how to read a trace.
#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// What a time counts if it is a bare number.
    pub time_unit: Option<Duration>,
    /// Whether to bridge each gap with a straight line. Otherwise a gap counts as idle.
    pub fill_gaps: bool,
}

/// A load over time, from the earliest row of its file.
#[derive(Debug, PartialEq)]
pub struct Trace {
    /// The requests in each minute.
    pub minutes: Vec<f64>,
    /// The minutes for which the file has no count.
    pub missing_minutes: f64,
}

/// A row whose cells have been read.
struct Sample<'a> {
    /// The row's time, in seconds.
    time: f64,
    count: f64,
    row: &'a Row,
}

impl Trace {
    /// Reads the contents of a file.
    pub fn read(bytes: &[u8], reading: Reading) -> Result<Trace, BadTrace> {
        let table = table::read(&decode(bytes))?;
        let samples = sorted_samples(&table, reading)?;
        if !samples.iter().any(|sample| sample.count > 0.0) {
            return Err(BadTrace::Empty);
        }
        Trace::by_the_minute(&samples, reading.fill_gaps)
    }

    /// Spreads each row's count over the time to the next row, or over one usual step if a gap follows.
    fn by_the_minute(samples: &[Sample], fill_gaps: bool) -> Result<Trace, BadTrace> {
        let times: Vec<f64> = samples.iter().map(|sample| sample.time).collect();
        let step = times::usual_step(&times).ok_or(BadTrace::Empty)?;
        let length = (times::span(&times) + step) / 60.0;
        if length.is_nan() || length > MAX_MINUTES {
            return Err(BadTrace::TooLong);
        }

        let origin = times[0];
        let mut trace = Trace { minutes: vec![0.0; length.ceil() as usize], missing_minutes: 0.0 };
        for (index, sample) in samples.iter().enumerate() {
            let following = samples.get(index + 1);
            let start = sample.time - origin;
            let next_start = following.map_or(sample.time + step, |following| following.time) - origin;
            let end = if next_start - start < GAP_STEPS * step { next_start } else { start + step };
            trace.add(start, end, |_| sample.count / (end - start));

            // Any time that is left between `end` and `next_start` is a gap.
            trace.missing_minutes += (next_start - end) / 60.0;
            if fill_gaps && let Some(following) = following {
                // The line runs from the middle of this row's step to the middle of the following row's.
                let rise = following.count - sample.count;
                let count_at = |time: f64| sample.count + rise * (time - start - step / 2.0) / (next_start - start);
                trace.add(end, next_start, |time| count_at(time) / step);
            }
        }
        Ok(trace)
    }

    /// Adds the requests between two times, in seconds. `rate` gives the requests a second at any time.
    fn add(&mut self, from: f64, to: f64, rate: impl Fn(f64) -> f64) {
        let first_minute = (from / 60.0) as usize;
        let end_minute = self.minutes.len().min((to / 60.0).ceil() as usize);
        for minute in first_minute..end_minute {
            let start = from.max(minute as f64 * 60.0);
            let end = to.min(minute as f64 * 60.0 + 60.0);
            self.minutes[minute] += rate(start.midpoint(end)) * (end - start);
        }
    }
}

/// The text of a file, with every line ending as `\n`.
fn decode(bytes: &[u8]) -> String {
    let text = ebb_common::text::decode(bytes).unwrap_or_else(|_| {
        // Only a title can be in a legacy encoding, since the data is ASCII, so Latin-1 does for them all.
        let latin1: String = bytes.iter().map(|&byte| char::from(byte)).collect();
        latin1.replace("\r\n", "\n")
    });
    text.replace('\r', "\n")
}

/// Reads the rows that have a count, and puts them in order of time.
fn sorted_samples(table: &Table, reading: Reading) -> Result<Vec<Sample<'_>>, BadTrace> {
    let times = times::in_seconds(table, reading.time_unit)?;
    let notation = Notation::of_column(table.rows.iter().map(|row| row.count.as_str()));

    let mut samples = Vec::new();
    for (row, time) in table.rows.iter().zip(times) {
        if row.count.is_empty() {
            continue;
        }
        match notation.read(&row.count) {
            Some(count) if count < COUNT_LIMIT => samples.push(Sample { time, count, row }),
            _ => return Err(BadTrace::Count { line: row.line, text: row.count.clone() }),
        }
    }

    samples.sort_by(|one, other| one.time.total_cmp(&other.time));
    if let Some([_, repeat]) = samples.windows(2).find(|pair| pair[0].time == pair[1].time) {
        return Err(BadTrace::Twice { line: repeat.row.line, text: repeat.row.time.clone() });
    }
    Ok(samples)
}
