//! The autopilot, which picks the power level from the load so far. `ecadmin simulate` runs it too.
//!
//! Demand is counted in *nodes' worth*: a demand of 2.5 would keep two and a half nodes busy. The *need* is
//! the level that the forecast demand calls for. See "How it decides" in `docs/autopilot.md`.

mod forecast;
mod reason;
#[cfg(test)]
mod tests;

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::{Settings, Time};
use forecast::Forecaster;
pub use reason::Reason;
use reason::{Cause, DecidedBy, KeptOn};

use super::wake_ups::{DAY, WakeUps};

/// The share of the forecast's usual error that is kept spare, on top of the headroom.
const ERROR_MARGIN: f64 = 0.5;

/// What the level depends on besides the load.
#[derive(Clone, Debug, Default)]
pub struct Situation {
    /// The present power level.
    pub level: u32,
    /// The lowest level that the cluster can run at.
    pub floor: u32,
    /// The number of ranks with a node that is not down, which is the highest level that is of use.
    pub working: u32,
    /// The time that a woken node would need to fetch what it has missed.
    pub catch_up: Duration,
    /// For how long the dirty table has not been empty.
    pub backlog_age: Duration,
    /// The lowest level that the schedule allows, or zero without a schedule.
    pub scheduled: u32,
    /// The name of a node that is on and short of space, if there is one.
    pub short_of_space: Option<String>,
    /// A ranked node is down, silent or damaged, or a home is catching up.
    pub is_degraded: bool,
}

impl Situation {
    /// Brings a level between the floor and the number of working nodes. If those cross, the floor wins.
    pub(crate) fn nearest_possible(&self, level: u32) -> u32 {
        level.min(self.working).max(self.floor)
    }
}

/// The level that the autopilot asks for, and why.
#[derive(Clone, Debug, PartialEq)]
pub struct Decision {
    pub level: u32,
    pub reason: Reason,
}

/// Learns the demand step by step, and decides on a power level whenever it is asked.
pub struct Autopilot {
    forecaster: Forecaster,
    /// The needs within the last `sleep_delay` that no later need has reached. The first is thus both the
    /// oldest and the highest.
    peaks: VecDeque<Peak>,
    /// The recent wake-ups of each rank.
    wake_ups: WakeUps<u32>,
    /// The power level as it was last seen, against which wake-ups are counted.
    last_level: Option<u32>,
}

/// The level that is needed at this moment, whatever was needed before.
struct Need {
    level: u32,
    cause: Cause,
}

struct Peak {
    level: u32,
    needed_at: Time,
}

impl Autopilot {
    /// How often demand is to be observed.
    pub fn step(settings: &Settings) -> Duration {
        (settings.wake_time() / 3).clamp(Duration::from_secs(1), Duration::from_secs(60))
    }

    /// An autopilot that will be shown the demand once per `step`.
    pub fn new(settings: &Settings, step: Duration) -> Autopilot {
        let steps_in = |time: Duration| time.div_duration_f64(step).ceil() as usize;
        Autopilot {
            forecaster: Forecaster::new(steps_in(settings.wake_time()), steps_in(DAY)),
            peaks: VecDeque::new(),
            wake_ups: WakeUps::default(),
            last_level: None,
        }
    }

    /// Takes the demand of one step, in nodes' worth.
    pub fn observe(&mut self, demand: f64) {
        self.forecaster.observe(demand);
    }

    /// Takes the present level, whoever set it, and counts the wake-ups that a rise has caused.
    pub fn follow(&mut self, level: u32, now: Time) {
        if let Some(last_level) = self.last_level {
            for rank in last_level + 1..=level {
                self.wake_ups.record(rank, now);
            }
        }
        self.last_level = Some(level);
    }

    /// Tells the autopilot that something else sets the level for now. The sleep delay starts anew at
    /// its next decision.
    pub fn stand_by(&mut self) {
        self.peaks.clear();
    }

    /// Picks the level. Nodes wake as soon as they are needed, but sleep only when they have not been
    /// needed for all of `sleep_delay`.
    pub fn decide(&mut self, situation: &Situation, settings: &Settings, now: Time) -> Decision {
        self.follow(situation.level, now);
        let need = self.need(situation, settings);
        let needed_level = situation.nearest_possible(need.level);
        self.record_need(needed_level, situation.level, settings, now);

        let kept_on = self.kept_on(needed_level, situation, settings, now);
        let level = match kept_on {
            None => needed_level,
            Some(KeptOn::Degraded) => situation.level,
            Some(KeptOn::OutOfWakeUps { rank, .. }) => rank,
            Some(KeptOn::SleepDelay { level }) => level,
        };
        Decision { level, reason: Reason { cause: need.cause, kept_on } }
    }

    /// Adds the need of this moment to the peaks, and drops those that no longer matter.
    fn record_need(&mut self, needed_level: u32, present_level: u32, settings: &Settings, now: Time) {
        // At a first decision the present level counts as needed, so that nothing sleeps for one delay.
        if self.peaks.is_empty() {
            self.peaks.push_back(Peak { level: present_level, needed_at: now });
        }
        while self.peaks.back().is_some_and(|peak| peak.level <= needed_level) {
            self.peaks.pop_back();
        }
        while self.peaks.front().is_some_and(|peak| now >= peak.needed_at + settings.sleep_delay()) {
            self.peaks.pop_front();
        }
        self.peaks.push_back(Peak { level: needed_level, needed_at: now });
    }

    /// What keeps more nodes on than are needed, if anything does.
    fn kept_on(&self, needed_level: u32, situation: &Situation, settings: &Settings, now: Time) -> Option<KeptOn> {
        if needed_level >= situation.level {
            return None;
        }
        if situation.is_degraded {
            return Some(KeptOn::Degraded);
        }

        // An earlier need keeps nodes on, but does not wake any.
        let highest_recent_need = self.peaks.front().map_or(0, |peak| peak.level);
        let delayed_level = highest_recent_need.min(situation.level);

        // The level cannot fall below a rank that has to stay on.
        for rank in (delayed_level + 1..=situation.level).rev() {
            if self.wake_ups.are_used_up(&rank, settings, now) {
                return Some(KeptOn::OutOfWakeUps { rank, wake_ups: settings.max_daily_cycles });
            }
        }

        if delayed_level > needed_level {
            return Some(KeptOn::SleepDelay { level: delayed_level });
        }
        None
    }

    fn need(&self, situation: &Situation, settings: &Settings) -> Need {
        if let Some(name) = &situation.short_of_space {
            return Need { level: situation.working, cause: Cause::ShortOfSpace { node: name.clone() } };
        }
        if situation.backlog_age >= Duration::from_millis(settings.dirty_max_age_ms) {
            return Need { level: situation.working, cause: Cause::OldBacklog };
        }
        match self.forecaster.present() {
            Some(present) => self.need_for_load(present, situation, settings),
            None => Need { level: situation.level.max(situation.scheduled), cause: Cause::NotMeasured },
        }
    }

    /// The level that the forecast calls for, when the last step's demand was `present`.
    fn need_for_load(&self, present: f64, situation: &Situation, settings: &Settings) -> Need {
        // The forecast looks ahead by the time to wake, but a woken node must also catch up. Over that longer
        // time a rise and the error both grow as in a random walk, with the square root of the time.
        let forecast = self.forecaster.forecast();
        let wake_time = settings.wake_time().max(Duration::from_secs(1));
        let growth = (1.0 + situation.catch_up.div_duration_f64(wake_time)).sqrt();

        let rise = (forecast.demand - present).max(0.0);
        let expected = forecast.demand + rise * (growth - 1.0);
        let margin = ERROR_MARGIN * forecast.usual_error * growth;
        let level = (expected * settings.headroom() + margin).ceil() as u32;

        let decided_by = if situation.scheduled > level.max(situation.floor) {
            DecidedBy::Schedule { level: situation.scheduled }
        } else if situation.floor >= level {
            DecidedBy::Floor
        } else {
            DecidedBy::Forecast { level }
        };
        Need { level: level.max(situation.scheduled), cause: Cause::Load { present, expected, decided_by } }
    }
}
