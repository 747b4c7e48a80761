//! Reads a column of times, in whichever one spelling fits it all.

use std::time::Duration;

use jiff::Timestamp;
use jiff::civil::{DateTime, Time};
use jiff::fmt::strtime;
use jiff::tz::Offset;

use super::BadTrace;
use super::counts::{self, Notation};
use super::table::{Row, Table};

const DATE_FORMATS: [&str; 14] = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y",
    "%d %B %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d %Y", "%B %d %Y",
];
/// Each of these may follow any of the dates.
const CLOCK_FORMATS: [&str; 7] =
    [" %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", ":%H:%M:%S %z", " %H:%M:%S %z", " %H:%M:%S %:z"];
/// A bare number from here on counts the seconds since 1970.
const LEAST_UNIX_SECONDS: f64 = 1e8;
/// A bare number from here on counts the milliseconds since 1970.
const LEAST_UNIX_MILLISECONDS: f64 = 1e11;

/// A way to write a time.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Spelling {
    /// A bare number, whose unit has to be found elsewhere.
    Number,
    /// ISO 8601, with or without an offset.
    Iso,
    /// A time of day alone, for a trace within one day.
    Clock,
    /// A date and a time of day, in these formats.
    Date { date: &'static str, clock: &'static str },
}

impl Spelling {
    /// Every spelling that reads this text.
    pub fn of(text: &str) -> Vec<Spelling> {
        if !text.contains(|character: char| character.is_ascii_digit()) {
            return Vec::new();
        }
        let mut spellings = vec![Spelling::Number, Spelling::Iso, Spelling::Clock];
        for date in DATE_FORMATS {
            spellings.extend(CLOCK_FORMATS.map(|clock| Spelling::Date { date, clock }));
        }
        spellings.retain(|spelling| spelling.read(text).is_some());
        spellings
    }

    /// Returns the time in seconds, or a bare number as it stands. A time with no offset is taken as UTC.
    fn read(self, text: &str) -> Option<f64> {
        let text = text.trim_end_matches(" UTC").trim_end_matches(" GMT");
        match self {
            Spelling::Number => counts::in_either_notation(text),
            Spelling::Iso => match text.parse() {
                Ok(timestamp) => Some(unix_seconds(timestamp)),
                Err(_) => unix_seconds_in_utc(text.parse().ok()?),
            },
            Spelling::Clock => {
                let time = ["%H:%M", "%H:%M:%S"].iter().find_map(|format| Time::strptime(format, text).ok())?;
                Some(time.duration_since(Time::midnight()).as_secs_f64())
            }
            Spelling::Date { date, clock } => {
                let text = text.replace([',', '\u{202f}'], " ");
                // A spreadsheet leaves out midnight, so the date may stand alone.
                let parsed = strtime::parse([date, clock].concat(), &text).or_else(|_| strtime::parse(date, &text));
                let parsed = parsed.ok()?;
                match parsed.to_timestamp() {
                    Ok(timestamp) => Some(unix_seconds(timestamp)),
                    Err(_) => unix_seconds_in_utc(parsed.to_datetime().ok()?),
                }
            }
        }
    }
}

fn unix_seconds(time: Timestamp) -> f64 {
    time.as_duration().as_secs_f64()
}

fn unix_seconds_in_utc(time: DateTime) -> Option<f64> {
    Offset::UTC.to_timestamp(time).ok().map(unix_seconds)
}

/// The time of each row in seconds, rounded to a millisecond. `time_unit` is what the user says a bare number counts.
pub(super) fn in_seconds(table: &Table, time_unit: Option<Duration>) -> Result<Vec<f64>, BadTrace> {
    let first = table.rows.first().ok_or(BadTrace::Empty)?;
    let spellings = Spelling::of(&first.time);
    let are_numbers = spellings.first() == Some(&Spelling::Number);
    let times = if are_numbers { read_numbers(&table.rows) } else { read_dates(&table.rows, &spellings) };
    let times = times.map_err(|row| BadTrace::Time { line: row.line, text: row.time.clone() })?;

    let step = usual_step(&times).ok_or(BadTrace::Empty)?;
    let seconds_per_unit = match time_unit.or_else(|| implied_unit(&table.time_heading, times[0])) {
        _ if !are_numbers => 1.0,
        Some(unit) => unit.as_secs_f64(),
        // Numbers that go up by one are taken as minutes.
        None if step == 1.0 => 60.0,
        None => return Err(BadTrace::Unit(step)),
    };
    Ok(times.iter().map(|time| (time * seconds_per_unit * 1000.0).round() / 1000.0).collect())
}

/// Reads times that are bare numbers. The error is the first row that has none.
fn read_numbers(rows: &[Row]) -> Result<Vec<f64>, &Row> {
    let notation = Notation::of_column(rows.iter().map(|row| row.time.as_str()));
    rows.iter().map(|row| notation.read(&row.time).ok_or(row)).collect()
}

/// Reads `rows`, which must not be empty, in the best of the `spellings`. If none fits every row, the error is the row
/// that stopped the spelling that got furthest.
fn read_dates<'a>(rows: &'a [Row], spellings: &[Spelling]) -> Result<Vec<f64>, &'a Row> {
    let mut complete = Vec::new();
    let mut most_rows_read = 0;
    for spelling in spellings {
        let times: Vec<f64> = rows.iter().map_while(|row| spelling.read(&row.time)).collect();
        if times.len() == rows.len() {
            complete.push(times);
        } else {
            most_rows_read = most_rows_read.max(times.len());
        }
    }

    // If day and month could be swapped, the right way round has no gaps of a month.
    let shortest = complete.into_iter().min_by(|one, other| span(one).total_cmp(&span(other)));
    shortest.ok_or(&rows[most_rows_read])
}

/// What a bare number counts, if the size of the `first` one or the column's heading says.
fn implied_unit(heading: &str, first: f64) -> Option<Duration> {
    if first >= LEAST_UNIX_MILLISECONDS {
        return Some(Duration::from_millis(1));
    }
    if first >= LEAST_UNIX_SECONDS {
        return Some(Duration::from_secs(1));
    }

    let mut words = heading.split(|character: char| !character.is_alphabetic());
    words.find_map(|word| match word.trim_end_matches('s') {
        "second" | "sec" => Some(Duration::from_secs(1)),
        "minute" | "min" => Some(Duration::from_mins(1)),
        "hour" => Some(Duration::from_hours(1)),
        _ => None,
    })
}

/// The median distance between neighbouring times that differ, if any do.
pub(super) fn usual_step(times: &[f64]) -> Option<f64> {
    let mut steps: Vec<f64> = times.windows(2).map(|pair| (pair[1] - pair[0]).abs()).collect();
    steps.retain(|&step| step > 0.0);
    if steps.is_empty() {
        return None;
    }
    steps.sort_by(f64::total_cmp);
    Some(steps[(steps.len() - 1) / 2])
}

/// The distance from the earliest time to the latest.
pub(super) fn span(times: &[f64]) -> f64 {
    let earliest = times.iter().copied().fold(f64::MAX, f64::min);
    let latest = times.iter().copied().fold(f64::MIN, f64::max);
    latest - earliest
}
