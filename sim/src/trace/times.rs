//! Reads a column of times, in whichever one spelling fits it all.

use std::time::Duration;

use jiff::civil::{DateTime, Time};
use jiff::fmt::strtime;
use jiff::tz::Offset;

use super::counts;

const DATES: [&str; 14] = [
    "%Y-%m-%d", "%Y/%m/%d", "%Y.%m.%d", "%d.%m.%Y", "%d/%m/%Y", "%m/%d/%Y", "%d-%m-%Y", "%m-%d-%Y", "%d %b %Y",
    "%d %B %Y", "%d-%b-%Y", "%d/%b/%Y", "%b %d %Y", "%B %d %Y",
];
const CLOCKS: [&str; 7] =
    [" %H:%M", " %H:%M:%S%.f", " %I:%M %p", " %I:%M:%S %p", ":%H:%M:%S %z", " %H:%M:%S %z", " %H:%M:%S %:z"];
/// A bare number from here on is a time since 1970: in seconds, and from the second in milliseconds.
const UNIX_TIMES: [f64; 2] = [1e8, 1e11];

#[derive(Clone)]
pub(super) enum Spelling {
    Number,
    Iso,
    /// For a trace within one day.
    Clock,
    Date(&'static str, &'static str),
}

impl Spelling {
    /// Every spelling that reads this text.
    pub fn of(text: &str) -> Vec<Spelling> {
        if !text.contains(|it: char| it.is_ascii_digit()) {
            return Vec::new();
        }
        let dates = DATES.iter().flat_map(|date| CLOCKS.iter().map(|clock| Spelling::Date(date, clock)));
        let all = [Spelling::Number, Spelling::Iso, Spelling::Clock].into_iter().chain(dates);
        all.filter(|spelling| spelling.read(text).is_some()).collect()
    }

    /// In seconds, or for a number as it stands.
    pub fn read(&self, text: &str) -> Option<f64> {
        let seconds = |time: jiff::Timestamp| time.as_duration().as_secs_f64();
        let as_utc = |time: DateTime| Offset::UTC.to_timestamp(time).ok().map(seconds);
        let text = text.trim_end_matches(" UTC").trim_end_matches(" GMT");
        match self {
            Spelling::Number => counts::decimal(text).or_else(|| counts::grouped(text)),
            Spelling::Iso => text.parse().ok().map(seconds).or_else(|| as_utc(text.parse().ok()?)),
            Spelling::Clock => {
                let time = ["%H:%M", "%H:%M:%S"].iter().find_map(|format| Time::strptime(format, text).ok())?;
                Some(time.duration_since(Time::midnight()).as_secs_f64())
            }
            Spelling::Date(date, clock) => {
                let text = text.replace([',', '\u{202f}'], " ");
                // A spreadsheet leaves out midnight.
                let parsed =
                    strtime::parse([*date, clock].concat(), &text).or_else(|_| strtime::parse(date, &text)).ok()?;
                parsed.to_timestamp().ok().map(seconds).or_else(|| as_utc(parsed.to_datetime().ok()?))
            }
        }
    }
}

/// What a bare number counts, if the heading or the size of the first says.
pub(super) fn unit(heading: &str, first: f64) -> Option<Duration> {
    let named = heading.split(|it: char| !it.is_alphabetic()).find_map(|word| match word.trim_end_matches('s') {
        "second" | "sec" => Some(Duration::from_secs(1)),
        "minute" | "min" => Some(Duration::from_mins(1)),
        "hour" => Some(Duration::from_hours(1)),
        _ => None,
    });
    match UNIX_TIMES.map(|least| first >= least) {
        [_, true] => Some(Duration::from_millis(1)),
        [true, _] => Some(Duration::from_secs(1)),
        _ => named,
    }
}
