//! Reads a trace of load: rows of a time and a count of requests.

mod counts;
mod table;
#[cfg(test)]
mod tests;
mod times;

use std::time::Duration;

use table::{Row, Table};
use times::Spelling;

pub const MAX_FILE_BYTES: u64 = 64 << 20;
const MAX_MINUTES: f64 = 5.0 * 366.0 * 24.0 * 60.0;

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

#[derive(Clone, Copy, Default)]
pub struct Reading {
    /// What a time counts if it is a bare number.
    pub time_unit: Option<Duration>,
    /// Bridge each gap with a straight line, in place of taking it as idle.
    pub fill_gaps: bool,
}

#[derive(Debug, PartialEq)]
pub struct Trace {
    /// The requests in each minute.
    pub minutes: Vec<f64>,
    /// The minutes for which the file has no count.
    pub missing_minutes: f64,
}

/// The usual distance between sorted times.
fn step(times: &[f64]) -> Option<f64> {
    let mut steps: Vec<f64> = times.windows(2).map(|pair| (pair[1] - pair[0]).abs()).filter(|&it| it > 0.0).collect();
    steps.sort_by(f64::total_cmp);
    steps.get(steps.len().checked_sub(1)? / 2).copied()
}

fn span(times: &[f64]) -> f64 {
    times.iter().copied().fold(f64::MIN, f64::max) - times.iter().copied().fold(f64::MAX, f64::min)
}

fn seconds(table: &Table, reading: Reading) -> Result<Vec<f64>, BadTrace> {
    let spellings = Spelling::of(&table.rows.first().ok_or(BadTrace::Empty)?.time);
    let are_numbers = matches!(spellings.first(), Some(Spelling::Number));
    let number = counts::reader_for(table.rows.iter().map(|row| row.time.as_str()).filter(|_| are_numbers));
    let read_all = |spelling: &Spelling| {
        let read = |row: &'_ Row| {
            if matches!(spelling, Spelling::Number) { number(&row.time) } else { spelling.read(&row.time) }
        };
        table.rows.iter().enumerate().map(|(index, row)| read(row).ok_or(index)).collect::<Result<Vec<f64>, usize>>()
    };
    let readings: Vec<_> = spellings.iter().take(if are_numbers { 1 } else { usize::MAX }).map(read_all).collect();
    // If day and month could be swapped, the right way round has no gaps of a month.
    let Some(times) = readings.iter().flatten().min_by(|one, other| span(one).total_cmp(&span(other))) else {
        let row = &table.rows[readings.into_iter().filter_map(Result::err).max().unwrap_or(0)];
        return Err(BadTrace::Time { line: row.line, text: row.time.clone() });
    };
    let step = step(times).ok_or(BadTrace::Empty)?;
    let unit = match reading.time_unit.or_else(|| times::unit(&table.heading, times[0])) {
        _ if !are_numbers => 1.0,
        Some(unit) => unit.as_secs_f64(),
        None if step == 1.0 => 60.0,
        None => return Err(BadTrace::Unit(step)),
    };
    Ok(times.iter().map(|time| (time * unit * 1000.0).round() / 1000.0).collect())
}

impl Trace {
    pub fn read(bytes: &[u8], reading: Reading) -> Result<Trace, BadTrace> {
        // Only a title can be in a legacy encoding, since the data is ASCII.
        let legacy = |_| bytes.iter().map(|&byte| char::from(byte)).collect::<String>().replace("\r\n", "\n");
        let table = table::read(&ebb_common::text::decode(bytes).unwrap_or_else(legacy).replace('\r', "\n"))?;
        let count = counts::reader_for(table.rows.iter().map(|row| row.count.as_str()));
        let mut points = Vec::new();
        for (time, row) in
            seconds(&table, reading)?.into_iter().zip(&table.rows).filter(|(_, row)| !row.count.is_empty())
        {
            let bad = || BadTrace::Count { line: row.line, text: row.count.clone() };
            points.push((time, count(&row.count).filter(|&count| count < 1e18).ok_or_else(bad)?, row));
        }
        points.sort_by(|one, other| one.0.total_cmp(&other.0));
        if let Some([_, (_, _, row)]) = points.windows(2).find(|pair| pair[0].0 == pair[1].0) {
            return Err(BadTrace::Twice { line: row.line, text: row.time.clone() });
        }
        let (times, counts): (Vec<f64>, Vec<f64>) = points.into_iter().map(|(time, count, _)| (time, count)).unzip();
        let step = step(&times).filter(|_| counts.iter().any(|&count| count > 0.0)).ok_or(BadTrace::Empty)?;
        Trace::by_the_minute(&times, &counts, step, reading.fill_gaps)
    }

    /// A row's count is spread over the time to the next row, or over one `step` if a gap follows.
    fn by_the_minute(times: &[f64], counts: &[f64], step: f64, fill_gaps: bool) -> Result<Trace, BadTrace> {
        let length =
            Some((span(times) + step) / 60.0).filter(|&length| length <= MAX_MINUTES).ok_or(BadTrace::TooLong)?;
        let mut trace = Trace { minutes: vec![0.0; length.ceil() as usize], missing_minutes: 0.0 };
        for (index, (&time, &count)) in times.iter().zip(counts).enumerate() {
            let (from, next) = (time - times[0], times.get(index + 1).map_or(time + step, |&next| next) - times[0]);
            let to = if next - from < 1.5 * step { next } else { from + step };
            trace.add(from, to, |_| count / (to - from));
            trace.missing_minutes += (next - to) / 60.0;
            if let Some(following) = counts.get(index + 1).filter(|_| fill_gaps) {
                trace.add(to, next, |at| {
                    (count + (following - count) * (at - from - step / 2.0) / (next - from)) / step
                });
            }
        }
        Ok(trace)
    }

    /// `rate` gives the requests a second at a time.
    fn add(&mut self, from: f64, to: f64, rate: impl Fn(f64) -> f64) {
        for minute in (from / 60.0) as usize..self.minutes.len().min((to / 60.0).ceil() as usize) {
            let (start, end) = (from.max(minute as f64 * 60.0), to.min(minute as f64 * 60.0 + 60.0));
            self.minutes[minute] += rate(start.midpoint(end)) * (end - start);
        }
    }
}
