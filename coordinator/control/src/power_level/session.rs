//! Runs the autopilot on one leader, beginning with what the saved samples tell of the time before.
//!
//! See "How it decides" in `docs/autopilot.md`.

use std::time::Duration;

use ebb_common::settings::PowerBy;
use ebb_common::{PowerMode, Sample, Settings, Time, Timeline};

use crate::planners::autopilot::{Autopilot, Decision, Situation};
use crate::state::State;

/// The time between saved samples. Their load is of use only to an autopilot whose step is this long.
const SAVED_STEP: Duration = Duration::from_secs(60);

/// The most steps that one saved sample stands for when a gap comes before it, which is a day's worth.
const MOST_STEPS_PER_SAMPLE: i64 = 24 * 60;

/// How far the autopilot's clock is ahead of the leader's. No [`Time`] lies before its clock's origin, so
/// this makes room for the saved samples, which may be older than the leader's process.
const CLOCK_OFFSET: Duration = Duration::from_hours(30 * 24);

/// An autopilot, with the times that it is driven by. It lasts until a setting that its history depends on changes.
pub(super) struct Session {
    autopilot: Autopilot,
    /// The setting when the session began. The history of demand is in this unit.
    node_capacity: u32,
    /// The setting when the session began. The history counts what had a rank then.
    power_by: PowerBy,
    /// The setting when the session began. The length of a step follows from it.
    wake_time_ms: u64,
    /// When the present step of measuring began, on the leader's clock.
    step_began: Time,
    /// When the dirty table was last empty, on the autopilot's clock.
    last_clean: Time,
}

impl Session {
    /// Starts an autopilot that has learnt the load, the wake-ups and the age of the backlog from the saved samples.
    /// Those count nodes, where the autopilot counts ranks.
    pub fn start(settings: &Settings, nodes_per_rank: f64, saved: &Timeline, unix_seconds: i64, now: Time) -> Session {
        let step = Autopilot::step(settings);
        let mut autopilot = Autopilot::new(settings, step);
        if step == SAVED_STEP {
            replay_demand(&mut autopilot, saved, f64::from(settings.node_capacity) * nodes_per_rank);
        }

        let mut last_clean = None;
        for sample in &saved.samples {
            let sampled_at = time_of_sample(sample, unix_seconds, now);
            autopilot.follow((f64::from(sample.nodes_on) / nodes_per_rank).round() as u32, sampled_at);

            // The samples do not record the dirty table, so it counts as empty whenever no node was off.
            // If some node always was, the backlog counts from the first sample.
            if sample.nodes_off == 0.0 || last_clean.is_none() {
                last_clean = Some(sampled_at);
            }
        }

        Session {
            autopilot,
            node_capacity: settings.node_capacity,
            power_by: settings.power_by(),
            wake_time_ms: settings.wake_time_ms,
            step_began: now,
            last_clean: last_clean.unwrap_or(autopilot_time(now)),
        }
    }

    /// Whether the autopilot's history still holds under these settings.
    pub fn suits(&self, settings: &Settings) -> bool {
        self.node_capacity == settings.node_capacity
            && self.power_by == settings.power_by()
            && self.wake_time_ms == settings.wake_time_ms
    }

    pub fn step_began(&self) -> Time {
        self.step_began
    }

    /// Begins the next step if the present one has lasted long enough, and returns how long it lasted.
    pub fn end_step_if_due(&mut self, settings: &Settings, now: Time) -> Option<Duration> {
        if now < self.step_began + Autopilot::step(settings) {
            return None;
        }
        let length = now.since(self.step_began);
        self.step_began = now;
        Some(length)
    }

    /// Takes the demand of the step that has just ended, in nodes' worth.
    pub fn observe(&mut self, demand: f64) {
        self.autopilot.observe(demand);
    }

    /// Keeps up with the dirty table, the power level and the power mode.
    pub fn follow(&mut self, state: &State, now: Time) {
        if state.dirty.entries() == 0 {
            self.last_clean = autopilot_time(now);
        }
        self.autopilot.follow(state.map.power_level, autopilot_time(now));
        if state.map.power_mode() != PowerMode::Auto {
            self.autopilot.stand_by();
        }
    }

    /// For how long the dirty table has not been empty.
    pub fn backlog_age(&self, now: Time) -> Duration {
        autopilot_time(now).since(self.last_clean)
    }

    pub fn decide(&mut self, situation: &Situation, settings: &Settings, now: Time) -> Decision {
        self.autopilot.decide(situation, settings, autopilot_time(now))
    }
}

/// Converts a reading of the leader's clock to the autopilot's clock.
fn autopilot_time(now: Time) -> Time {
    now + CLOCK_OFFSET
}

/// When a saved sample ended, on the autopilot's clock. `unix_seconds` and `now` are the same moment.
fn time_of_sample(sample: &Sample, unix_seconds: i64, now: Time) -> Time {
    // After the wall clock has been set back, a sample may seem to lie in the future. It counts as just taken.
    let age_seconds = u64::try_from(unix_seconds.saturating_sub(sample.unix_seconds)).unwrap_or(0);
    let since_origin = autopilot_time(now).since(Time::default());
    Time::from_origin(since_origin.saturating_sub(Duration::from_secs(age_seconds)))
}

/// Shows the autopilot the demand of every saved sample, oldest first. One rank serves `rank_capacity` requests a
/// second.
fn replay_demand(autopilot: &mut Autopilot, saved: &Timeline, rank_capacity: f64) {
    let mut previous_minute = None;
    for sample in &saved.samples {
        // A sample is repeated to fill any gap before it, so that the time of day stays right.
        let minute = sample.unix_seconds / SAVED_STEP.as_secs() as i64;
        let steps = match previous_minute {
            Some(previous) => minute - previous,
            None => 1,
        };
        previous_minute = Some(minute);

        let demand = f64::from(sample.requests_per_second) / rank_capacity;
        for _ in 0..steps.min(MOST_STEPS_PER_SAMPLE) {
            autopilot.observe(demand);
        }
    }
}
