//! Power levels by the time of the week, as people type and read them. See "Schedules" in `docs/autopilot.md`.
//!
//! Days are numbered from Monday, which is 0, and times are counted in minutes.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Schedule, Shift};

const DAY_NAMES: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
/// A day's name may be cut short, down to this many letters.
const SHORTEST_DAY_NAME: usize = 3;
const DAYS_PER_WEEK: u32 = 7;
const MINUTES_PER_DAY: u32 = 24 * 60;
const MINUTES_PER_WEEK: u32 = DAYS_PER_WEEK * MINUTES_PER_DAY;

/// Why the rules of a schedule cannot be read. Each variant holds the text that is at fault.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadRule {
    #[error("expected [DAYS] HH:MM=LEVEL, such as \"mon-fri 08:00=10\", not {0:?}")]
    Syntax(String),
    #[error("{0:?} is not a day of the week")]
    Day(String),
    #[error("{0:?} is not a time of day from 00:00 to 23:59")]
    Time(String),
    #[error("{0} has two levels")]
    Clash(String),
}

fn parse_day(word: &str) -> Result<u32, BadRule> {
    let prefix = word.to_lowercase();
    match DAY_NAMES.iter().position(|name| name.starts_with(&prefix)) {
        Some(day) if prefix.len() >= SHORTEST_DAY_NAME => Ok(day as u32),
        _ => Err(BadRule::Day(word.to_owned())),
    }
}

/// Reads one day, or a range of days. A range may run over the weekend, as `fri-mon` does.
fn parse_days(word: &str) -> Result<Vec<u32>, BadRule> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    let first = parse_day(first)?;
    let mut last = parse_day(last)?;
    if last < first {
        last += DAYS_PER_WEEK;
    }
    Ok((first..=last).map(|day| day % DAYS_PER_WEEK).collect())
}

/// Reads `HH:MM` as the minutes since midnight.
fn parse_time_of_day(time: &str) -> Option<u32> {
    let (hour, minute) = time.split_once(':')?;
    let hour: u32 = hour.parse().ok()?;
    let minute: u32 = minute.parse().ok()?;
    if hour < 24 && minute < 60 { Some(hour * 60 + minute) } else { None }
}

impl Shift {
    /// When the shift begins, as in `mon 08:00`.
    pub fn start(&self) -> String {
        let day = DAY_NAMES[(self.minute / MINUTES_PER_DAY % DAYS_PER_WEEK) as usize];
        let hour = self.minute % MINUTES_PER_DAY / 60;
        let minute = self.minute % 60;
        format!("{day:.3} {hour:02}:{minute:02}")
    }
}

impl Schedule {
    /// Reads rules such as `mon-fri 08:00=10`, `sat,sun 10:00=5` and `20:00=3`, which is for every day.
    /// The days may also come as a text of their own, as they do from a shell without quotes.
    pub fn parse(time_zone: String, rules: &[String]) -> Result<Schedule, BadRule> {
        let text = rules.join(" ");
        let mut level_by_minute: BTreeMap<u32, u32> = BTreeMap::new();
        // The days that have been named since the last `HH:MM=LEVEL`, and that the next one is for.
        let mut days: Vec<u32> = Vec::new();

        for word in text.split([' ', '\t', '\r', '\n', ',']).filter(|word| !word.is_empty()) {
            let Some((time, level)) = word.split_once('=') else {
                // A time that lacks its level is not to be reported as an unknown day.
                if word.starts_with(|first: char| first.is_ascii_digit()) {
                    return Err(BadRule::Syntax(word.to_owned()));
                }
                days.extend(parse_days(word)?);
                continue;
            };
            let level: u32 = level.parse().map_err(|_| BadRule::Syntax(word.to_owned()))?;
            let time = parse_time_of_day(time).ok_or_else(|| BadRule::Time(time.to_owned()))?;

            if days.is_empty() {
                days.extend(0..DAYS_PER_WEEK);
            }
            for day in days.drain(..) {
                let minute = day * MINUTES_PER_DAY + time;
                let earlier_level = level_by_minute.insert(minute, level);
                if earlier_level.is_some_and(|earlier| earlier != level) {
                    return Err(BadRule::Clash(Shift { minute, level }.start()));
                }
            }
        }

        if !days.is_empty() || level_by_minute.is_empty() {
            return Err(BadRule::Syntax(text));
        }
        let shifts = level_by_minute.into_iter().map(|(minute, level)| Shift { minute, level }).collect();
        Ok(Schedule { time_zone, shifts })
    }

    /// Whether there are shifts, and each begins after the one before it and within the week.
    pub(crate) fn is_sound(&self) -> bool {
        self.shifts.is_sorted_by(|one, next| one.minute < next.minute)
            && self.shifts.last().is_some_and(|last| last.minute < MINUTES_PER_WEEK)
    }

    /// The shift with the highest level from this time of the week until `lead` later, so that nodes serve in time.
    pub fn shift(&self, into_week: Duration, lead: Duration) -> Option<Shift> {
        let whole_minutes = |time: Duration| (time.as_secs() / 60).min(u64::from(2 * MINUTES_PER_WEEK)) as u32;
        let now = whole_minutes(into_week);
        let soon = now + 1..=whole_minutes(into_week.saturating_add(lead));

        // Until the week's first shift begins, the last one of the week before holds.
        let current = self.shifts.iter().rfind(|shift| shift.minute <= now).or(self.shifts.last());
        // The lead may reach into the next week.
        let begins_soon =
            |shift: &&Shift| soon.contains(&shift.minute) || soon.contains(&(shift.minute + MINUTES_PER_WEEK));

        // Of shifts with the same level the last one wins, which is the current one if that is among them.
        self.shifts.iter().filter(begins_soon).chain(current).max_by_key(|shift| shift.level).copied()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    fn parse(rules: &[&str]) -> Result<Schedule, BadRule> {
        Schedule::parse("UTC".into(), &Vec::from_iter(rules.iter().map(|&rule| rule.to_owned())))
    }

    #[test]
    fn a_level_holds_until_the_next_and_a_rise_begins_early() {
        let schedule = parse(&["Mon-Friday 08:00=10", "20:00=3", "sat-sun", "23:59=4", "mon 0:01=6"]).unwrap();
        let level = |day: u64, hour: u64, minute: u64| {
            let into_week = Duration::from_mins((day * 24 + hour) * 60 + minute);
            schedule.shift(into_week, Duration::from_mins(3)).unwrap().level
        };
        assert_eq!([level(2, 7, 56), level(2, 7, 57), level(2, 19, 59), level(2, 20, 0)], [3, 10, 10, 3]);
        assert_eq!([level(5, 12, 0), level(6, 12, 0), level(6, 23, 57), level(6, 23, 58)], [3, 4, 4, 6]);
        assert_eq!(parse(&["fri-mon 1:00=5"]), parse(&["mon,fri, sat,sun 01:00=5"]));
    }

    #[test]
    fn a_bad_rule_names_its_cause() {
        assert_eq!(parse(&["mo 08:00=3"]), Err(BadRule::Day("mo".into())));
        assert_eq!(parse(&["24:00=3"]), Err(BadRule::Time("24:00".into())));
        assert_eq!(parse(&["08:00"]), Err(BadRule::Syntax("08:00".into())));
        assert_eq!(parse(&["08:00=3", "sun"]), Err(BadRule::Syntax("08:00=3 sun".into())));
        assert_eq!(parse(&["08:00=3", "tue 08:00=4"]), Err(BadRule::Clash("tue 08:00".into())));
    }
}
