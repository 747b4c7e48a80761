//! Sets the power level when the operator has left that to the autopilot or to a schedule.
//!
//! This module feeds the [autopilot](crate::planners::autopilot) with what the nodes report, reads the
//! schedule, and turns the level that either asks for into a change of the map. See `docs/autopilot.md`.

mod demand;
mod session;
mod situation;

use std::fmt;
use std::time::Duration;

use demand::{DemandMeter, nodes_per_rank};
use ebb_common::change::Action;
use ebb_common::{Change, ClusterMap, Node, PowerMode, Report, Shift, Time};
use session::Session;

use crate::observations::Observations;
use crate::planners::autopilot::{self, Situation};
use crate::state::State;

/// A reading of the wall clock, which the caller takes because this crate does no I/O.
#[derive(Clone, Copy, Default)]
pub struct Calendar {
    pub unix_seconds: i64,
    /// The time since Monday at 00:00 in the schedule's time zone. It is `None` if there is no schedule,
    /// or if this machine does not know that zone.
    pub into_week: Option<Duration>,
}

/// Chooses the power level in the modes `auto` and `schedule`.
#[derive(Default)]
pub(crate) struct LevelChooser {
    /// The running autopilot. It starts with this leader's first plan for a formed cluster.
    session: Option<Session>,
    demand: DemandMeter,
    /// How far the schedule has been read ahead. It never moves back, or nodes that woke early would sleep again.
    schedule_horizon: Time,
    /// Why the last plan chose its level. It is `None` before the first plan, and in manual mode.
    reason: Option<LevelReason>,
}

/// Why a power level was chosen. It displays as the sentence that `status` and `epochs` show.
pub(crate) struct LevelReason {
    basis: Basis,
    /// The schedule's time zone, if the schedule is ignored because this leader does not know that zone.
    unknown_time_zone: Option<String>,
}

/// A power level, and what it rests on.
struct Choice {
    level: u32,
    basis: Basis,
}

enum Basis {
    Autopilot(autopilot::Reason),
    /// The level is that of this shift of the schedule, or the nearest that is possible.
    Shift(Shift),
    /// This shift asks for a lower level, which must wait while the cluster is degraded.
    PostponedShift(Shift),
    /// The schedule cannot be read, so the level stays as it is.
    NoShift,
}

impl LevelChooser {
    /// Adds the requests that a node's report tells of to the demand.
    pub fn observe(&mut self, node: &Node, report: &Report, now: Time) {
        let step_began = self.session.as_ref().map(Session::step_began);
        self.demand.count(node, report, step_began, now);
    }

    /// The change to another power level, if one is due and the map would accept it.
    pub fn plan(
        &mut self,
        state: &State,
        observations: &Observations,
        calendar: Calendar,
        now: Time,
    ) -> Option<Change> {
        let map = &*state.map;
        if !map.is_formed() {
            return None;
        }

        // The autopilot watches in every mode, so that it knows the load once it is switched on.
        self.session.take_if(|session| !session.suits(&map.settings));
        let session = self.session.get_or_insert_with(|| {
            self.demand.reset();
            Session::start(&map.settings, nodes_per_rank(map), &state.timeline, calendar.unix_seconds, now)
        });
        if let Some(step) = session.end_step_if_due(&map.settings, now) {
            session.observe(self.demand.take(map, observations, step, now));
        }
        session.follow(state, now);

        if map.power_mode() == PowerMode::Manual {
            self.reason = None;
            return None;
        }

        let mut situation = situation::assess(map, observations, now);
        situation.backlog_age = session.backlog_age(now);

        // A rise begins early enough for the woken nodes to have started and caught up when it is due.
        let serving_by = now + map.settings.wake_time() + situation.catch_up;
        self.schedule_horizon = self.schedule_horizon.max(serving_by);
        let shift = scheduled_shift(map, calendar, self.schedule_horizon.since(now));
        situation.scheduled = shift.map_or(0, |shift| shift.level);

        let choice = if map.power_mode() == PowerMode::Schedule {
            follow_schedule(shift, &situation)
        } else {
            let decision = session.decide(&situation, &map.settings, now);
            Choice { level: decision.level, basis: Basis::Autopilot(decision.reason) }
        };
        let reason = LevelReason { basis: choice.basis, unknown_time_zone: unknown_time_zone(map, calendar) };
        let change = change_to_level(map, choice.level, &reason);
        self.reason = Some(reason);
        change
    }

    pub fn reason(&self) -> Option<&LevelReason> {
        self.reason.as_ref()
    }
}

/// The shift with the highest level from now until `look_ahead` later, if there is a schedule that can be read.
fn scheduled_shift(map: &ClusterMap, calendar: Calendar, look_ahead: Duration) -> Option<Shift> {
    map.schedule()?.shift(calendar.into_week?, look_ahead)
}

fn unknown_time_zone(map: &ClusterMap, calendar: Calendar) -> Option<String> {
    if calendar.into_week.is_some() {
        return None;
    }
    Some(map.schedule()?.time_zone.clone())
}

/// The level that the schedule alone asks for.
fn follow_schedule(shift: Option<Shift>, situation: &Situation) -> Choice {
    let Some(shift) = shift else {
        return Choice { level: situation.level, basis: Basis::NoShift };
    };
    if shift.level < situation.level && situation.is_degraded {
        return Choice { level: situation.level, basis: Basis::PostponedShift(shift) };
    }
    Choice { level: situation.nearest_possible(shift.level), basis: Basis::Shift(shift) }
}

fn change_to_level(map: &ClusterMap, level: u32, reason: &LevelReason) -> Option<Change> {
    if level == map.power_level {
        return None;
    }
    let change = map.change(format!("power level {level}: {reason}"), Action::SteerPowerLevel(level));
    map.apply(&change).is_ok().then_some(change)
}

impl fmt::Display for LevelReason {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        if let Some(time_zone) = &self.unknown_time_zone {
            write!(f, "the leader does not know the time zone {time_zone}; ")?;
        }
        match &self.basis {
            Basis::Autopilot(reason) => write!(f, "{reason}"),
            Basis::Shift(shift) => write_shift(f, shift),
            Basis::PostponedShift(shift) => {
                write_shift(f, shift)?;
                f.write_str(", but a node is down or catching up")
            }
            Basis::NoShift => Ok(()),
        }
    }
}

fn write_shift(f: &mut fmt::Formatter<'_>, shift: &Shift) -> fmt::Result {
    write!(f, "the schedule asks for {} from {}", shift.level, shift.start())
}
