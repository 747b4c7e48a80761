//! The cluster-wide settings by name, as people type and read them. `docs/settings.md` says what each means.

mod table;

use std::fmt;
use std::ops::RangeInclusive;
use std::time::Duration;

use bytesize::ByteSize;
pub use table::SETTINGS;

use crate::{FeatureLevel, Layout, Settings};

/// Why settings are refused.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSetting {
    #[error("expected NAME=VALUE, not {0:?}")]
    Syntax(String),
    #[error("unknown setting {0:?}; the settings are {names}", names = SETTINGS.map(|it| it.name).join(", "))]
    Unknown(String),
    #[error("{name} takes {expected}, not {text:?}")]
    Value { name: &'static str, expected: String, text: String },
    #[error("{name} must be from {min} to {max}")]
    Range { name: &'static str, min: Amount, max: Amount },
    #[error("{0} can only be set when the cluster is formed")]
    Fixed(&'static str),
    #[error("partition_max_size must be at least twice partition_min_size, or the halves of a split would merge again")]
    Sizes,
    #[error("fast_low_percent must be below fast_high_percent")]
    Watermarks,
}

/// What a setting's number counts. That decides how it is typed and shown.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Count,
    Bytes,
    BytesPerSecond,
    Milliseconds,
    /// The number is the index of one of these words.
    Word(&'static [&'static str]),
}

impl Unit {
    fn parse(self, text: &str) -> Option<u64> {
        match self {
            Unit::Count => text.parse().ok(),
            Unit::Bytes | Unit::BytesPerSecond => {
                let size: ByteSize = text.trim_end_matches("/s").parse().ok()?;
                Some(size.0)
            }
            Unit::Milliseconds => {
                let duration = parse_duration(text).ok()?;
                u64::try_from(duration.as_millis()).ok()
            }
            Unit::Word(words) => words.iter().position(|word| word.eq_ignore_ascii_case(text)).map(|it| it as u64),
        }
    }

    /// What an error says that a value should look like.
    fn expected(self) -> String {
        match self {
            Unit::Count => "a whole number".to_owned(),
            Unit::Bytes | Unit::BytesPerSecond => "a size such as 64MiB".to_owned(),
            Unit::Milliseconds => "a duration such as 90s".to_owned(),
            Unit::Word(words) => words.join(" or "),
        }
    }
}

/// A number with its unit, which is shown as people would write it.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Amount {
    pub number: u64,
    pub unit: Unit,
}

impl fmt::Display for Amount {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self.unit {
            Unit::Count => self.number.fmt(formatter),
            Unit::Bytes => ByteSize(self.number).fmt(formatter),
            Unit::BytesPerSecond => write!(formatter, "{}/s", ByteSize(self.number)),
            Unit::Milliseconds => humantime::format_duration(Duration::from_millis(self.number)).fmt(formatter),
            Unit::Word(words) => words.get(self.number as usize).unwrap_or(&"unknown").fmt(formatter),
        }
    }
}

/// What has a rank, and so what a power level and the number of primaries count. See `docs/machines.md`.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum PowerBy {
    /// The nodes of a machine share a rank, and sleep and wake together.
    Machine,
    /// Each node has a rank of its own.
    Disk,
}

/// The facts about a cluster that the defaults and the bounds of some settings depend on.
#[derive(Clone, Copy)]
pub struct Shape {
    /// How many ranks there are. The nodes of a machine count as one, unless power goes by disk.
    pub nodes: u32,
    /// How many homes each partition has.
    pub replicas: u32,
    pub layout: Layout,
}

impl Shape {
    fn min_primaries(self) -> u32 {
        match self.layout {
            Layout::EqualWork => 1,
            Layout::Uniform => 0,
        }
    }

    /// The most primaries that leave a secondary for each of a partition's other homes.
    pub(crate) fn max_primaries(self) -> u32 {
        match self.layout {
            Layout::EqualWork => (self.nodes + 1).saturating_sub(self.replicas).max(1),
            Layout::Uniform => 0,
        }
    }

    /// With n / e^(r-1) primaries, the weights of the secondaries add up to the other r - 1 copies.
    fn default_primaries(self) -> u32 {
        let ideal = f64::from(self.nodes) / (f64::from(self.replicas) - 1.0).exp();
        (ideal.ceil() as u32).clamp(self.min_primaries(), self.max_primaries())
    }
}

/// Describes one field of [`Settings`], so that it can be listed, set and checked by name.
pub struct Setting {
    /// The name that people type.
    pub name: &'static str,
    /// A line that explains it in a list of the settings.
    pub meaning: &'static str,
    /// Whether it can change once the cluster is formed.
    pub live: bool,
    unit: Unit,
    /// The values that it may have in a cluster of a given shape.
    bounds: fn(Shape) -> RangeInclusive<u64>,
    get: fn(&Settings) -> u64,
    set: fn(&mut Settings, u64),
}

impl Setting {
    /// The value that this setting has in `settings`.
    pub fn value(&self, settings: &Settings) -> Amount {
        self.amount((self.get)(settings))
    }

    fn amount(&self, number: u64) -> Amount {
        Amount { number, unit: self.unit }
    }

    fn named(name: &str) -> Result<&'static Setting, BadSetting> {
        let found = SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name.trim()));
        found.ok_or_else(|| BadSetting::Unknown(name.to_owned()))
    }

    fn parse(&self, text: &str) -> Result<u64, BadSetting> {
        let bad_value = || BadSetting::Value { name: self.name, expected: self.unit.expected(), text: text.to_owned() };
        self.unit.parse(text).ok_or_else(bad_value)
    }

    fn check_bounds(&self, settings: &Settings, shape: Shape) -> Result<(), BadSetting> {
        let bounds = (self.bounds)(shape);
        if bounds.contains(&(self.get)(settings)) {
            return Ok(());
        }
        Err(BadSetting::Range { name: self.name, min: self.amount(*bounds.start()), max: self.amount(*bounds.end()) })
    }
}

/// Reads `90s` or `1h 30m`. A bare number is seconds, as JSON output gives them.
pub fn parse_duration(text: &str) -> Result<Duration, humantime::DurationError> {
    if let Ok(seconds) = text.parse()
        && let Ok(duration) = Duration::try_from_secs_f64(seconds)
    {
        return Ok(duration);
    }
    humantime::parse_duration(text)
}

impl Settings {
    /// The settings of a new cluster of this shape, if its operator changes none.
    pub fn defaults(shape: Shape) -> Settings {
        Settings {
            initial_partitions: 256,
            primaries: shape.default_primaries(),
            min_copies: shape.replicas / 2 + 1,
            copy_rate: 100 << 20,
            dirty_limit: 250_000,
            failure_timeout_ms: 1000,
            wake_timeout_ms: 600_000,
            partition_max_size: 2 << 30,
            partition_min_size: 1 << 30,
            repair_after_ms: 600_000,
            heavy_load_percent: 50,
            heavy_margin_percent: 20,
            urgent_share_percent: 10,
            scrub_rate: 8 << 20,
            scrub_interval_ms: 7 * 24 * 3_600_000,
            collect_after_ms: 300_000,
            multipart_expiry_ms: 7 * 24 * 3_600_000,
            // The other defaults are in the schema, so that a map that was written without those fields has them too.
            ..Settings::default()
        }
    }

    /// Returns these settings with each `NAME=VALUE` applied. They are checked only at the end, so settings that
    /// depend on each other can change together.
    pub fn with(mut self, assignments: &[String], shape: Shape) -> Result<Settings, BadSetting> {
        for assignment in assignments {
            let (name, text) = assignment.split_once('=').ok_or_else(|| BadSetting::Syntax(assignment.clone()))?;
            let setting = Setting::named(name)?;
            let number = setting.parse(text.trim())?;
            (setting.set)(&mut self, number);
        }
        self.check(shape)?;
        Ok(self)
    }

    /// Checks that the settings agree with each other, and that each is within its bounds.
    pub fn check(&self, shape: Shape) -> Result<(), BadSetting> {
        if self.partition_max_size / 2 < self.partition_min_size {
            return Err(BadSetting::Sizes);
        }
        if self.fast_low_percent >= self.fast_high_percent {
            return Err(BadSetting::Watermarks);
        }
        for setting in &SETTINGS {
            setting.check_bounds(self, shape)?;
        }
        Ok(())
    }

    /// Refuses `new` if it differs in a setting that cannot change once the cluster is formed.
    pub fn check_successor(&self, new: &Settings) -> Result<(), BadSetting> {
        for setting in &SETTINGS {
            if !setting.live && setting.value(self) != setting.value(new) {
                return Err(BadSetting::Fixed(setting.name));
            }
        }
        Ok(())
    }

    pub fn power_by(&self) -> PowerBy {
        if self.power_by_disk == Some(true) { PowerBy::Disk } else { PowerBy::Machine }
    }

    /// What a load is multiplied by to leave the headroom.
    pub fn headroom(&self) -> f64 {
        1.0 + f64::from(self.headroom_percent) / 100.0
    }

    /// The default is twice the time that a slow disk takes to spin up.
    pub fn disk_timeout(&self) -> Duration {
        Duration::from_millis(self.disk_timeout_ms.unwrap_or(60_000))
    }

    /// The level that a server needs in order to keep all of these settings.
    pub fn feature_level(&self) -> FeatureLevel {
        if self.disk_timeout_ms.is_some() { FeatureLevel::RECORDED_RELEASES } else { FeatureLevel::FIRST }
    }

    pub fn failure_timeout(&self) -> Duration {
        Duration::from_millis(self.failure_timeout_ms)
    }

    pub fn repair_after(&self) -> Duration {
        Duration::from_millis(self.repair_after_ms)
    }

    pub fn sleep_delay(&self) -> Duration {
        Duration::from_millis(self.sleep_delay_ms)
    }

    pub fn wake_time(&self) -> Duration {
        Duration::from_millis(self.wake_time_ms)
    }

    pub fn wake_timeout(&self) -> Duration {
        Duration::from_millis(self.wake_timeout_ms)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const TEN: Shape = Shape { nodes: 10, replicas: 3, layout: Layout::EqualWork };

    fn with(assignment: &str) -> Result<Settings, BadSetting> {
        Settings::defaults(TEN).with(&[assignment.to_owned()], TEN)
    }

    #[test]
    fn primaries_follow_the_size_of_the_cluster() {
        let primaries = |nodes, replicas| Settings::defaults(Shape { nodes, replicas, ..TEN }).primaries;
        assert_eq!([primaries(10, 3), primaries(30, 3), primaries(100, 3)], [2, 5, 14]);
        assert_eq!([primaries(10, 2), primaries(3, 3), primaries(4, 1)], [4, 1, 4]);
    }

    #[test]
    fn values_are_read_as_people_type_them() {
        assert_eq!(with("copy_rate=64MiB").unwrap().copy_rate, 64 << 20);
        assert_eq!(with("copy_rate = 2 GB/s").unwrap().copy_rate, 2_000_000_000);
        assert_eq!(with("wake_timeout=1m 30s").unwrap().wake_timeout_ms, 90_000);
        assert_eq!(with("FAILURE_TIMEOUT=1.5").unwrap().failure_timeout_ms, 1500);
    }

    #[test]
    fn bad_values_name_their_cause() {
        let error = |assignment| with(assignment).unwrap_err().to_string();
        assert!(
            error("copy_rte=1").starts_with("unknown setting \"copy_rte\"; the settings are collect_after, copy_rate,")
        );
        assert_eq!(error("copy_rate=fast"), "copy_rate takes a size such as 64MiB, not \"fast\"");
        assert_eq!(error("min_copies=4294967298"), "min_copies must be from 1 to 3");
        assert_eq!(error("primaries=9"), "primaries must be from 1 to 8");
        assert!(error("partition_max_size=1.9GiB").contains("at least twice"));
        assert_eq!(error("min_copies"), "expected NAME=VALUE, not \"min_copies\"");
    }
}
