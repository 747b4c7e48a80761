//! The cluster-wide settings by name, as people type and read them.

mod table;

use std::fmt;
use std::time::Duration;

use bytesize::ByteSize;
pub use table::SETTINGS;

use crate::{Layout, Settings};

#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum BadSetting {
    #[error("expected NAME=VALUE, not {0:?}")]
    Syntax(String),
    #[error("unknown setting {0:?}; the settings are {names}", names = SETTINGS.map(|it| it.name).join(", "))]
    Unknown(String),
    #[error("{name} takes {expected}, not {text:?}")]
    Value { name: &'static str, expected: &'static str, text: String },
    #[error("{name} must be from {min} to {max}")]
    Range { name: &'static str, min: Amount, max: Amount },
    #[error("{0} can only be set when the cluster is formed")]
    Fixed(&'static str),
    #[error("partition_max_size must be at least twice partition_min_size, or the halves of a split would merge again")]
    Sizes,
    #[error("fast_low_percent must be below fast_high_percent")]
    Watermarks,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Unit {
    Count,
    Bytes,
    BytesPerSecond,
    Milliseconds,
}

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
        }
    }
}

/// The shape of a cluster, which bounds some settings.
#[derive(Clone, Copy)]
pub struct Shape {
    pub nodes: u32,
    pub replicas: u32,
    pub layout: Layout,
}

pub struct Setting {
    pub name: &'static str,
    pub meaning: &'static str,
    /// Whether it can change once the cluster is formed.
    pub live: bool,
    unit: Unit,
    bounds: fn(Shape) -> (u64, u64),
    get: fn(&Settings) -> u64,
    set: fn(&mut Settings, u64),
}

impl Shape {
    /// The other homes of a partition need a secondary each.
    pub fn primaries_allowed(self) -> (u32, u32) {
        match self.layout {
            Layout::EqualWork => (1, (self.nodes + 1).saturating_sub(self.replicas).max(1)),
            Layout::Uniform => (0, 0),
        }
    }
}

impl Setting {
    pub fn value(&self, settings: &Settings) -> Amount {
        Amount { number: (self.get)(settings), unit: self.unit }
    }

    fn parse(&self, text: &str) -> Result<u64, BadSetting> {
        let (number, expected) = match self.unit {
            Unit::Count => (text.parse().ok(), "a whole number"),
            Unit::Bytes | Unit::BytesPerSecond => {
                let size = text.trim_end_matches("/s").parse::<ByteSize>();
                (size.ok().map(|size| size.0), "a size such as 64MiB")
            }
            Unit::Milliseconds => {
                (parse_duration(text).ok().and_then(|it| it.as_millis().try_into().ok()), "a duration such as 90s")
            }
        };
        number.ok_or_else(|| BadSetting::Value { name: self.name, expected, text: text.to_owned() })
    }
}

/// Reads `90s` or `1h 30m`. A bare number is seconds, as JSON output gives them.
pub fn parse_duration(text: &str) -> Result<Duration, humantime::DurationError> {
    let seconds = text.parse().ok().and_then(|seconds| Duration::try_from_secs_f64(seconds).ok());
    seconds.map_or_else(|| humantime::parse_duration(text), Ok)
}

impl Settings {
    pub fn defaults(shape: Shape) -> Settings {
        let primaries = (f64::from(shape.nodes) / (f64::from(shape.replicas) - 1.0).exp()).ceil() as u32;
        Settings {
            initial_partitions: 256,
            primaries: primaries.clamp(shape.primaries_allowed().0, shape.primaries_allowed().1),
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
            // The schema gives the others, so that a map from before them has them too.
            ..Settings::default()
        }
    }

    /// These settings with each `NAME=VALUE` applied.
    pub fn with(mut self, assignments: &[String], shape: Shape) -> Result<Settings, BadSetting> {
        for assignment in assignments {
            let (name, text) = assignment.split_once('=').ok_or_else(|| BadSetting::Syntax(assignment.clone()))?;
            let setting = SETTINGS.iter().find(|setting| setting.name.eq_ignore_ascii_case(name.trim()));
            let setting = setting.ok_or_else(|| BadSetting::Unknown(name.to_owned()))?;
            (setting.set)(&mut self, setting.parse(text.trim())?);
        }
        self.check(shape).map(|()| self)
    }

    pub fn check(&self, shape: Shape) -> Result<(), BadSetting> {
        if self.partition_max_size / 2 < self.partition_min_size {
            return Err(BadSetting::Sizes);
        } else if self.fast_low_percent >= self.fast_high_percent {
            return Err(BadSetting::Watermarks);
        }
        SETTINGS.iter().try_for_each(|setting| {
            let (min, max) = (setting.bounds)(shape);
            if (min..=max).contains(&(setting.get)(self)) {
                return Ok(());
            }
            let amount = |number| Amount { number, unit: setting.unit };
            Err(BadSetting::Range { name: setting.name, min: amount(min), max: amount(max) })
        })
    }

    /// Refuses `new` if it differs in a setting that is not live.
    pub fn check_successor(&self, new: &Settings) -> Result<(), BadSetting> {
        let fixed = SETTINGS.iter().find(|setting| !setting.live && setting.value(self) != setting.value(new));
        fixed.map_or(Ok(()), |setting| Err(BadSetting::Fixed(setting.name)))
    }

    pub fn failure_timeout(&self) -> Duration {
        Duration::from_millis(self.failure_timeout_ms)
    }

    pub fn repair_after(&self) -> Duration {
        Duration::from_millis(self.repair_after_ms)
    }

    pub fn wake_time(&self) -> Duration {
        Duration::from_millis(self.wake_time_ms)
    }

    pub fn sleep_delay(&self) -> Duration {
        Duration::from_millis(self.sleep_delay_ms)
    }

    /// What a load is multiplied by to leave the headroom.
    pub fn headroom(&self) -> f64 {
        1.0 + f64::from(self.headroom_percent) / 100.0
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
