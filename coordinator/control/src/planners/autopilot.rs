//! The autopilot: picks the power level from the load so far. `ecadmin simulate` runs it too.

use std::collections::{BTreeMap, VecDeque};
use std::time::Duration;

use ebb_common::{Settings, Time};

use super::forecast::Forecaster;

const DAY: Duration = Duration::from_hours(24);
/// The share of the forecast's usual error that is kept spare, on top of the headroom.
const ERROR_MARGIN: f64 = 0.5;

/// What the level depends on besides the load.
#[derive(Clone, Debug, Default)]
pub struct Situation {
    pub level: u32,
    pub floor: u32,
    /// The ranked nodes that are not down.
    pub working: u32,
    /// What a woken node would need to fetch what it has missed.
    pub catch_up: Duration,
    /// For how long the dirty table has not been empty.
    pub backlog_age: Duration,
    /// The least that a schedule allows.
    pub scheduled: u32,
    /// The name of a node that is on and short of space.
    pub cramped: Option<String>,
    /// A node is down, or a copy is behind.
    pub is_degraded: bool,
}

#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Decision {
    pub level: u32,
    pub reason: String,
}

/// The wake-ups of the last 24 hours.
pub struct Cycles<K>(BTreeMap<K, VecDeque<Time>>);

impl<K> Default for Cycles<K> {
    fn default() -> Self {
        Cycles(BTreeMap::new())
    }
}

impl<K: Ord> Cycles<K> {
    pub fn note_woken(&mut self, node: K, now: Time) {
        let wakes = self.0.entry(node).or_default();
        wakes.retain(|&woken| now < woken + DAY);
        wakes.push_back(now);
    }

    /// A node that has none left stays on, since it could not be woken again.
    pub fn are_spent(&self, node: &K, settings: &Settings, now: Time) -> bool {
        let last_allowed = self.0.get(node).and_then(|it| it.iter().nth_back(settings.max_daily_cycles as usize - 1));
        last_allowed.is_some_and(|&woken| now < woken + DAY)
    }
}

pub struct Autopilot {
    forecaster: Forecaster,
    /// The peaks of what has been needed within the sleep delay, oldest and highest first.
    needs: VecDeque<(Time, u32)>,
    /// By rank.
    cycles: Cycles<u32>,
    level: Option<u32>,
}

impl Autopilot {
    /// How often demand is to be observed.
    pub fn step(settings: &Settings) -> Duration {
        (settings.wake_time() / 3).clamp(Duration::from_secs(1), Duration::from_secs(60))
    }

    pub fn new(settings: &Settings, step: Duration) -> Autopilot {
        let steps = |time: Duration| time.div_duration_f64(step).ceil() as usize;
        let forecaster = Forecaster::new(steps(settings.wake_time()), steps(DAY));
        Autopilot { forecaster, needs: VecDeque::new(), cycles: Cycles::default(), level: None }
    }

    /// Takes the demand of one step, in nodes' worth.
    pub fn observe(&mut self, demand: f64) {
        self.forecaster.observe(demand);
    }

    /// Counts the wake-ups that the level has caused, whoever set it.
    pub fn follow(&mut self, level: u32, now: Time) {
        let before = self.level.replace(level).unwrap_or(level);
        (before + 1..=level).for_each(|rank| self.cycles.note_woken(rank, now));
    }

    /// Someone else sets the level for now, so the delay starts anew at the next decision.
    pub fn stand_by(&mut self) {
        self.needs.clear();
    }

    /// Waking is at once. Sleeping is only of nodes that have been needless for the whole delay.
    pub fn decide(&mut self, at: &Situation, settings: &Settings, now: Time) -> Decision {
        self.follow(at.level, now);
        let need = self.need(at, settings);
        let need = Decision { level: need.level.min(at.working).max(at.floor), ..need };
        if self.needs.is_empty() {
            self.needs.push_back((now, at.level));
        }
        while self.needs.pop_back_if(|(_, earlier)| *earlier <= need.level).is_some() {}
        while self.needs.pop_front_if(|(then, _)| now >= *then + settings.sleep_delay()).is_some() {}
        self.needs.push_back((now, need.level));

        let recent = self.needs.front().map_or(0, |&(_, level)| level).min(at.level);
        let spent = (recent + 1..=at.level).rfind(|rank| self.cycles.are_spent(rank, settings, now));
        let (level, why) = match spent {
            _ if need.level >= at.level => return need,
            _ if at.is_degraded => (at.level, "nothing sleeps while a node is down or catching up".to_owned()),
            Some(rank) => (rank, format!("rank {rank} has been woken {} times in a day", settings.max_daily_cycles)),
            None if recent > need.level => (recent, format!("{recent} stay on until sleep_delay has passed")),
            None => return need,
        };
        Decision { level, reason: format!("{}, but {why}", need.reason) }
    }

    fn need(&self, at: &Situation, settings: &Settings) -> Decision {
        let all = |reason| Decision { level: at.working, reason };
        if let Some(name) = &at.cramped {
            return all(format!("{name} is short of space for standing in, so every node is needed"));
        } else if at.backlog_age >= Duration::from_millis(settings.dirty_max_age_ms) {
            return all("the dirty backlog is older than dirty_max_age, so every node is needed".to_owned());
        }
        let Some(present) = self.forecaster.present() else {
            return Decision { level: at.level.max(at.scheduled), reason: "the load is being measured".to_owned() };
        };
        // The forecast is for the time to wake. A rise, and the doubt, grow with the time to catch up, as in a random walk.
        let (forecast, error) = self.forecaster.forecast();
        let stretch = (1.0 + at.catch_up.div_duration_f64(settings.wake_time().max(Duration::from_secs(1)))).sqrt();
        let expected = forecast + (forecast - present).max(0.0) * (stretch - 1.0);
        let level = (expected * settings.headroom() + ERROR_MARGIN * error * stretch).ceil() as u32;
        let load = format!("the load is {present:.1} nodes' worth and {expected:.1} is expected");
        let reason = match level {
            _ if at.scheduled > level.max(at.floor) => format!("{load}, and the schedule asks for {}", at.scheduled),
            _ if at.floor >= level => format!("{load}, which the floor covers"),
            _ => format!("{load}, which with headroom takes {level}"),
        };
        Decision { level: level.max(at.scheduled), reason }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    struct Flight {
        pilot: Autopilot,
        settings: Settings,
        at: Situation,
        now: Time,
    }

    impl Flight {
        fn new() -> Flight {
            let (settings, at) =
                (Settings::default(), Situation { level: 20, floor: 3, working: 20, ..Situation::default() });
            Flight { pilot: Autopilot::new(&settings, Duration::from_mins(1)), settings, at, now: Time::default() }
        }

        fn fly(&mut self, demand: f64, minutes: u32) -> Decision {
            let minute = |_| {
                self.now = self.now + Duration::from_mins(1);
                self.pilot.observe(demand);
                let decision = self.pilot.decide(&self.at, &self.settings, self.now);
                self.at.level = decision.level;
                decision
            };
            (0..minutes).map(minute).collect::<Vec<_>>().pop().unwrap()
        }
    }

    #[test]
    fn it_wakes_at_once_and_sleeps_after_the_delay() {
        let mut flight = Flight::new();
        assert_eq!([flight.fly(1.0, 5).level, flight.fly(1.0, 1).level], [20, 3]);
        flight.fly(1.0, 400);
        assert_eq!(flight.fly(9.9, 1).level, 11);
        let held = flight.fly(0.0, 4);
        assert!(held.level == 11 && held.reason.ends_with("until sleep_delay has passed"), "{held:?}");
        assert_eq!(flight.fly(0.0, 1).level, 3);
    }

    #[test]
    fn space_an_old_backlog_and_a_schedule_wake_nodes_and_a_degraded_cluster_does_not_sleep() {
        let level_with = |change: fn(&mut Situation)| {
            let mut flight = Flight::new();
            flight.fly(1.0, 10);
            change(&mut flight.at);
            flight.fly(1.0, 10).level
        };
        assert_eq!(level_with(|at| at.cramped = Some("a".into())), 20);
        assert_eq!(level_with(|at| (at.backlog_age, at.working) = (3 * DAY, 19)), 19);
        assert_eq!(level_with(|at| at.backlog_age = 2 * DAY), 3);
        assert_eq!(level_with(|at| at.scheduled = 7), 7);
        assert_eq!(level_with(|at| (at.level, at.is_degraded) = (9, true)), 9);
    }

    #[test]
    fn a_node_that_has_used_up_its_cycles_stays_on_until_the_day_is_over() {
        let mut flight = Flight::new();
        flight.settings.max_daily_cycles = 2;
        flight.fly(1.0, 400);
        let mut cycle = || [flight.fly(4.0, 10).level, flight.fly(1.0, 60).level];
        assert_eq!([cycle(), cycle(), cycle()], [[5, 3], [5, 5], [5, 5]]);
        assert!(flight.fly(1.0, 1).reason.ends_with("rank 5 has been woken 2 times in a day"));
        assert_eq!(flight.fly(1.0, 22 * 60).level, 3);
    }

    #[test]
    fn a_jump_that_comes_every_day_is_met_ahead_and_sooner_with_a_backlog() {
        let mut flight = Flight::new();
        let mut ahead = Vec::new();
        for day in 0..5 {
            flight.at.catch_up = Duration::from_mins(if day == 4 { 3 } else { 0 });
            ahead.push(flight.fly(2.0, 8 * 60).level);
            flight.fly(9.0, 8 * 60);
            flight.fly(2.0, 8 * 60);
        }
        assert!(ahead[0] == 3 && (9..=10).contains(&ahead[3]) && ahead[4] > 12, "{ahead:?}");
    }
}
