//! Lists every setting, with its unit and its bounds.

use super::{Setting, Unit};
use crate::limits::MAX_INITIAL_PARTITIONS;

const HOUR_MS: u64 = 3_600_000;
const DAY_MS: u64 = 24 * HOUR_MS;
const YEAR_MS: u64 = 365 * DAY_MS;

const KIB: u64 = 1 << 10;
const TIB: u64 = 1 << 40;
const PIB: u64 = 1 << 50;

/// Describes a setting that can change while the cluster runs, by its name, its field in `Settings`, its unit, its
/// bounds and its meaning. A number too large for the field saturates, so that the bounds refuse it.
macro_rules! setting {
    ($name:literal, $field:ident: $type:ty, $unit:ident, $bounds:expr, $meaning:literal) => {
        Setting {
            name: $name,
            meaning: $meaning,
            live: true,
            unit: Unit::$unit,
            bounds: $bounds,
            get: |settings| u64::from(settings.$field),
            set: |settings, number| settings.$field = number.min(u64::from(<$type>::MAX)) as $type,
        }
    };
}

/// Every setting, in the order of their names.
pub const SETTINGS: [Setting; 30] = [
    setting!("collect_after", collect_after_ms: u64, Milliseconds, |_| 1000..=YEAR_MS,
        "time that the chunks of a replaced or deleted object, or of a silent upload, are kept"),
    setting!("copy_rate", copy_rate: u64, BytesPerSecond, |_| KIB..=TIB,
        "most that a node sends, and receives, for catch-up and moves"),
    setting!("dirty_limit", dirty_limit: u64, Count, |_| 0..=1_000_000,
        "most keys in the dirty table; past it, whole partitions are marked"),
    setting!("dirty_max_age", dirty_max_age_ms: u64, Milliseconds, |_| 1000..=YEAR_MS,
        "age of the dirty backlog at which the autopilot wakes every node to clear it"),
    Setting {
        name: "disk_timeout",
        meaning: "time that a node waits for its disk before it is given up",
        live: true,
        unit: Unit::Milliseconds,
        bounds: |_| 1000..=HOUR_MS,
        get: |settings| settings.disk_timeout().as_millis() as u64,
        set: |settings, number| settings.disk_timeout_ms = Some(number),
    },
    setting!("failure_timeout", failure_timeout_ms: u64, Milliseconds, |_| 1000..=HOUR_MS,
        "silence after which a node is down"),
    setting!("fast_half_life", fast_half_life_ms: u64, Milliseconds, |_| 1000..=YEAR_MS,
        "time in which a fast node's hit counts halve"),
    setting!("fast_high_percent", fast_high_percent: u32, Count, |_| 2..=99,
        "fill at which a fast node begins to evict"),
    setting!("fast_low_percent", fast_low_percent: u32, Count, |_| 1..=98,
        "fill that a fast node evicts down to"),
    setting!("fast_recent", fast_recent_ms: u64, Milliseconds, |_| 0..=YEAR_MS,
        "time after a read for which a fast node spares a record"),
    setting!("headroom_percent", headroom_percent: u32, Count, |_| 0..=1000,
        "spare capacity that the autopilot and loans leave"),
    setting!("heavy_load_percent", heavy_load_percent: u32, Count, |_| 0..=100,
        "processor use above which a node may be heavily loaded"),
    setting!("heavy_margin_percent", heavy_margin_percent: u32, Count, |_| 0..=1000,
        "how far above the mean a heavily loaded node's processor use is"),
    Setting {
        live: false,
        ..setting!("initial_partitions", initial_partitions: u32, Count, |_| 1..=u64::from(MAX_INITIAL_PARTITIONS),
            "partitions of a new cluster, and the fewest that merges leave")
    },
    setting!("loan_memory", loan_memory_ms: u64, Milliseconds, |_| 0..=YEAR_MS,
        "time that extension nodes keep the copies of loans that are over"),
    setting!("max_daily_cycles", max_daily_cycles: u32, Count, |_| 1..=10_000,
        "wake-ups in 24 hours after which a node is left on"),
    setting!("min_copies", min_copies: u32, Count, |shape| 1..=u64::from(shape.replicas),
        "fewest copies that a write is acknowledged with"),
    setting!("multipart_expiry", multipart_expiry_ms: u64, Milliseconds, |_| 1000..=YEAR_MS,
        "age at which an unfinished multipart upload is aborted"),
    setting!("node_capacity", node_capacity: u32, Count, |_| 1..=1_000_000_000,
        "requests a second that one node serves well"),
    setting!("partition_max_size", partition_max_size: u64, Bytes, |_| 2..=PIB,
        "a larger partition splits"),
    setting!("partition_min_size", partition_min_size: u64, Bytes, |_| 0..=PIB / 2,
        "neighbours on the same nodes merge if together they are smaller"),
    Setting {
        name: "power_by",
        meaning: "what has a rank and is switched as one: a machine with all its disks, or a single disk",
        live: true,
        unit: Unit::Word(&["machine", "disk"]),
        bounds: |_| 0..=1,
        get: |settings| u64::from(settings.power_by_disk == Some(true)),
        set: |settings, number| settings.power_by_disk = (number == 1).then_some(true),
    },
    setting!("primaries", primaries: u32, Count,
        |shape| u64::from(shape.min_primaries())..=u64::from(shape.max_primaries()),
        "ranks that together hold one copy of everything and never sleep"),
    setting!("repair_after", repair_after_ms: u64, Milliseconds, |_| 0..=YEAR_MS,
        "time that a node is down before its replicas are rebuilt elsewhere"),
    setting!("scrub_interval", scrub_interval_ms: u64, Milliseconds, |_| 1000..=YEAR_MS,
        "longest time from the end of one check of a node's whole store to the end of the next"),
    setting!("scrub_rate", scrub_rate: u64, BytesPerSecond, |_| 0..=TIB,
        "most that a node reads to check its store"),
    setting!("sleep_delay", sleep_delay_ms: u64, Milliseconds, |_| 0..=DAY_MS,
        "time for which a node must be needless before it sleeps"),
    setting!("urgent_share_percent", urgent_share_percent: u32, Count, |_| 0..=100,
        "share of a heavily loaded node's replicas that a new node takes first"),
    setting!("wake_time", wake_time_ms: u64, Milliseconds, |_| 0..=HOUR_MS,
        "time that a node usually takes to start, which is how far the autopilot looks ahead"),
    setting!("wake_timeout", wake_timeout_ms: u64, Milliseconds, |_| 1000..=DAY_MS,
        "time that a node has to start before it is down"),
];
