//! Power levels by the time of the week, as people type and read them.

use std::collections::BTreeMap;
use std::time::Duration;

use crate::{Schedule, Shift};

const DAYS: [&str; 7] = ["monday", "tuesday", "wednesday", "thursday", "friday", "saturday", "sunday"];
const DAY: u32 = 24 * 60;
const WEEK: u32 = 7 * DAY;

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

fn day(word: &str) -> Result<u32, BadRule> {
    let lower = word.to_lowercase();
    let found = (0..).zip(DAYS).find(|(_, name)| lower.len() >= 3 && name.starts_with(&lower));
    found.map(|(index, _)| index).ok_or_else(|| BadRule::Day(word.to_owned()))
}

/// One day, or a range that may run over the weekend.
fn days(word: &str) -> Result<Vec<u32>, BadRule> {
    let (first, last) = word.split_once('-').unwrap_or((word, word));
    let (first, last) = (day(first)?, day(last)?);
    Ok((first..=first + (last + 7 - first) % 7).map(|day| day % 7).collect())
}

fn minute_of_day(time: &str) -> Option<u32> {
    let (hour, minute) = time.split_once(':')?;
    let (hour, minute): (u32, u32) = (hour.parse().ok()?, minute.parse().ok()?);
    (hour < 24 && minute < 60).then(|| hour * 60 + minute)
}

impl Shift {
    /// Such as `mon 08:00`.
    pub fn start(&self) -> String {
        let day = DAYS[(self.minute / DAY % 7) as usize];
        format!("{day:.3} {:02}:{:02}", self.minute % DAY / 60, self.minute % 60)
    }
}

impl Schedule {
    /// Reads rules such as `mon-fri 08:00=10`, `sat,sun 10:00=5` and `20:00=3`, which is for every day.
    /// The days may also come as a text of their own, as they do from a shell without quotes.
    pub fn parse(time_zone: String, rules: &[String]) -> Result<Schedule, BadRule> {
        let (mut levels, mut chosen, text) = (BTreeMap::new(), Vec::new(), rules.join(" "));
        for word in text.split([' ', '\t', '\r', '\n', ',']).filter(|word| !word.is_empty()) {
            let Some((time, level)) = word.split_once('=') else {
                if word.starts_with(|first: char| first.is_ascii_digit()) {
                    return Err(BadRule::Syntax(word.to_owned()));
                }
                chosen.extend(days(word)?);
                continue;
            };
            let level: u32 = level.parse().map_err(|_| BadRule::Syntax(word.to_owned()))?;
            let time = minute_of_day(time).ok_or_else(|| BadRule::Time(time.to_owned()))?;
            for day in if chosen.is_empty() { (0..7).collect() } else { std::mem::take(&mut chosen) } {
                let minute = day * DAY + time;
                if levels.insert(minute, level).is_some_and(|other| other != level) {
                    return Err(BadRule::Clash(Shift { minute, level }.start()));
                }
            }
        }
        if !chosen.is_empty() || levels.is_empty() {
            return Err(BadRule::Syntax(text));
        }
        Ok(Schedule { time_zone, shifts: levels.into_iter().map(|(minute, level)| Shift { minute, level }).collect() })
    }

    pub(crate) fn is_sound(&self) -> bool {
        self.shifts.is_sorted_by(|one, next| one.minute < next.minute)
            && self.shifts.last().is_some_and(|last| last.minute < WEEK)
    }

    /// The shift with the highest level from this time of the week until `lead` later, so that nodes serve in time.
    pub fn shift(&self, into_week: Duration, lead: Duration) -> Option<Shift> {
        let minute = |time: Duration| (time.as_secs() / 60).min(u64::from(2 * WEEK)) as u32;
        let (now, until) = (minute(into_week), minute(into_week.saturating_add(lead)));
        let current = self.shifts.iter().rfind(|shift| shift.minute <= now).or(self.shifts.last());
        let begins = |shift: &&Shift| [0, WEEK].iter().any(|week| (now + 1..=until).contains(&(shift.minute + week)));
        self.shifts.iter().filter(begins).chain(current).max_by_key(|shift| shift.level).copied()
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
