//! Says when a node's next scrub is due. The node asks for itself, and the coordinators ask for nodes that sleep.
//! See "The scrub" in `docs/disk-faults.md`.

use std::time::Duration;

use crate::Settings;

/// How pressing a node's next pass is.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Urgency {
    NotDue,
    /// The deadline is near enough for a pass to begin if the disk is awake anyway.
    IfAwake,
    /// A pass must begin to end by the deadline, even if that wakes the disk or the node.
    Now,
}

/// How pressing the next pass is over a store of `stored_bytes`, whose last pass ended at `finished`. Both times are in
/// seconds since 1970.
pub fn urgency(finished: i64, now: i64, stored_bytes: u64, settings: &Settings) -> Urgency {
    if settings.scrub_rate == 0 {
        return Urgency::NotDue;
    }

    // A store that is too large for the rate misses its deadline, and its disk still rests between two passes.
    let interval = Duration::from_millis(settings.scrub_interval_ms);
    let pass_time =
        Duration::from_secs(bytes_of_a_pass(stored_bytes) / settings.scrub_rate).min(longest_pass(settings));
    let latest_start = interval.saturating_sub(pass_time);

    // A clock that is set far back must not put the scrub off.
    let age = Duration::from_secs(now.abs_diff(finished));
    if age >= latest_start {
        Urgency::Now
    } else if age >= latest_start * 3 / 4 {
        Urgency::IfAwake
    } else {
        Urgency::NotDue
    }
}

/// The rate at which a pass over a store of `stored_bytes` would end by its deadline, if `scrub_rate` is too low for
/// that. A scrub that is switched off has no deadline.
pub fn needed_rate(stored_bytes: u64, settings: &Settings) -> Option<u64> {
    let needed = (bytes_of_a_pass(stored_bytes) as f64 / longest_pass(settings).as_secs_f64()).ceil() as u64;
    (settings.scrub_rate > 0 && needed > settings.scrub_rate).then_some(needed)
}

/// A pass reads indexes and dead records too, for which a quarter is added.
fn bytes_of_a_pass(stored_bytes: u64) -> u64 {
    stored_bytes.saturating_add(stored_bytes / 4)
}

/// The most time before its deadline at which a pass must begin.
fn longest_pass(settings: &Settings) -> Duration {
    Duration::from_millis(settings.scrub_interval_ms) * 3 / 4
}

#[cfg(test)]
mod tests {
    use super::*;

    /// A scrub every 1000 s, at one byte a second.
    fn settings() -> Settings {
        Settings { scrub_interval_ms: 1_000_000, scrub_rate: 1, ..Settings::default() }
    }

    #[test]
    fn a_pass_may_begin_early_on_a_disk_that_is_awake_and_must_begin_in_time_to_end() {
        let at = |now| urgency(0, now, 160, &settings());
        assert_eq!([599, 600, 799, 800].map(at), [Urgency::NotDue, Urgency::IfAwake, Urgency::IfAwake, Urgency::Now]);
    }

    #[test]
    fn a_store_that_is_too_large_for_the_rate_still_rests() {
        let at = |now| urgency(0, now, u64::MAX, &settings());
        assert_eq!([100, 250].map(at), [Urgency::NotDue, Urgency::Now]);
    }

    #[test]
    fn a_higher_rate_is_needed_once_a_pass_takes_over_three_quarters_of_the_interval() {
        assert_eq!([600, 604, 6000].map(|bytes| needed_rate(bytes, &settings())), [None, Some(2), Some(10)]);
        assert_eq!(needed_rate(6000, &Settings { scrub_rate: 0, ..settings() }), None);
    }

    #[test]
    fn a_clock_that_is_set_back_does_not_put_the_scrub_off_and_a_rate_of_zero_does() {
        assert_eq!(urgency(i64::MAX, i64::MIN, 0, &settings()), Urgency::Now);
        assert_eq!(urgency(0, 5000, 0, &Settings { scrub_rate: 0, ..settings() }), Urgency::NotDue);
    }
}
