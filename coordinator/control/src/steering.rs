//! Measures the demand, and sets the power level by the autopilot or the schedule.

use std::collections::{BTreeMap, BTreeSet};
use std::time::Duration;

use ebb_common::change::Action;
use ebb_common::limits::HEARTBEAT;
use ebb_common::{Change, ClusterMap, Node, NodeClass, NodeId, PowerMode, Report, Settings, Time, Timeline};

use crate::observations::Observations;
use crate::planners::autopilot::{Autopilot, Decision, Situation};
use crate::state::State;

/// A node that uses this share of its processors counts as one node's worth of demand, whatever it serves.
const BUSY_CPU_PERCENT: f64 = 70.0;
/// A node with less than this share of its capacity left is short of space.
const LEAST_ROOM: f64 = 0.15;
/// The saved samples, which are a minute apart, are of use only to an autopilot with this step.
const SAVED_STEP: Duration = Duration::from_secs(60);
/// Puts the start of the saved samples after the origin of the autopilot's clock.
const PAST: Duration = Duration::from_hours(30 * 24);

/// The wall clock.
#[derive(Clone, Copy, Default)]
pub struct Calendar {
    pub unix_seconds: i64,
    /// Since Monday at 00:00 in the schedule's time zone. `None` if that zone is not known here.
    pub into_week: Option<Duration>,
}

struct Flight {
    pilot: Autopilot,
    /// The settings that its history depends on.
    made_for: (u32, u64),
    step_began: Time,
    /// When the dirty table was last empty, on the autopilot's clock.
    last_clean: Time,
}

#[derive(Default)]
pub(crate) struct Steering {
    flight: Option<Flight>,
    /// Each node's boot, its requests since then, and when that was heard.
    counts: BTreeMap<NodeId, (u64, u64, Time)>,
    /// In this step, on all but the fast nodes. Loans count, since they are the homes' work.
    requests: u64,
    /// How far a schedule has been read ahead. It never comes closer, or nodes that woke early would sleep again.
    horizon: Time,
    pub reason: String,
}

impl Flight {
    /// A new leader learns the load, the wake-ups and the age of the backlog from the saved samples.
    fn new(settings: &Settings, saved: &Timeline, unix_seconds: i64, now: Time) -> Flight {
        let step = Autopilot::step(settings);
        let (mut pilot, mut last_clean, mut last_end) = (Autopilot::new(settings, step), None, None);
        for sample in &saved.samples {
            let age = Duration::from_secs(unix_seconds.saturating_sub(sample.unix_seconds).try_into().unwrap_or(0));
            let then = Time::from_origin((now + PAST).since(Time::from_origin(age)));
            pilot.follow(sample.nodes_on.round() as u32, then);
            last_clean = if sample.nodes_off == 0.0 { Some(then) } else { last_clean.or(Some(then)) };
            // A gap is filled, so that the time of day stays right.
            let end = sample.unix_seconds / SAVED_STEP.as_secs() as i64;
            let steps = if step == SAVED_STEP { end - last_end.replace(end).unwrap_or(end - 1) } else { 0 };
            let demand = f64::from(sample.requests_per_second) / f64::from(settings.node_capacity);
            (0..steps.min(24 * 60)).for_each(|_| pilot.observe(demand));
        }
        let made_for = (settings.node_capacity, settings.wake_time_ms);
        Flight { pilot, made_for, step_began: now, last_clean: last_clean.unwrap_or(now + PAST) }
    }
}

impl Steering {
    pub fn count(&mut self, node: &Node, report: &Report, now: Time) {
        let before = self.counts.insert(node.id, (report.counters.boot, report.requests, now));
        // The count of a node that this leader hears for the first time may be of any age.
        let Some((boot, count, heard)) = before.filter(|_| node.class != NodeClass::Fast) else { return };
        let Some(flight) = &self.flight else { return };
        // After a gap in the heartbeats, the requests of earlier steps would pass for a spike in this one.
        let (gap, span) = (now.since(heard), now.since(flight.step_began) + HEARTBEAT);
        let new = match boot == report.counters.boot {
            true => (report.requests.saturating_sub(count) as f64 * span.div_duration_f64(gap.max(span))) as u64,
            false => report.requests,
        };
        self.requests = self.requests.saturating_add(new);
    }

    /// The autopilot watches in every mode, so that it knows the load once it is switched on.
    pub fn plan(&mut self, state: &State, seen: &Observations, calendar: Calendar, now: Time) -> Option<Change> {
        let (map, settings) = (Some(&*state.map).filter(|map| map.is_formed())?, &state.map.settings);
        self.flight.take_if(|flight| flight.made_for != (settings.node_capacity, settings.wake_time_ms));
        let flight = self.flight.get_or_insert_with(|| {
            self.requests = 0;
            Flight::new(settings, &state.timeline, calendar.unix_seconds, now)
        });
        if now >= flight.step_began + Autopilot::step(settings) {
            let seconds = now.since(std::mem::replace(&mut flight.step_began, now)).as_secs_f64();
            let served = std::mem::take(&mut self.requests) as f64 / seconds / f64::from(settings.node_capacity);
            let reports = map.nodes_on().filter_map(|node| seen.recent_report(node.id, now));
            flight
                .pilot
                .observe(served.max(reports.map(|it| f64::from(it.cpu_percent)).sum::<f64>() / BUSY_CPU_PERCENT));
        }
        if state.dirty.entries() == 0 {
            flight.last_clean = now + PAST;
        }
        flight.pilot.follow(map.power_level, now + PAST);
        if map.power_mode() != PowerMode::Auto {
            flight.pilot.stand_by();
        }
        if map.power_mode() == PowerMode::Manual {
            self.reason.clear();
            return None;
        }

        let mut at = Situation { backlog_age: (now + PAST).since(flight.last_clean), ..situation(map, seen, now) };
        self.horizon = self.horizon.max(now + settings.wake_time() + at.catch_up);
        let lead = self.horizon.since(now);
        let shift = map.schedule().zip(calendar.into_week).and_then(|(schedule, time)| schedule.shift(time, lead));
        at.scheduled = shift.map_or(0, |shift| shift.level);
        let Decision { level, reason } = match (map.power_mode(), shift) {
            (PowerMode::Schedule, Some(shift)) => {
                let reason = format!("the schedule asks for {} from {}", shift.level, shift.start());
                match shift.level < at.level && at.is_degraded {
                    true => {
                        Decision { level: at.level, reason: format!("{reason}, but a node is down or catching up") }
                    }
                    false => Decision { level: shift.level.min(at.working).max(at.floor), reason },
                }
            }
            (PowerMode::Schedule, None) => Decision { level: at.level, reason: String::new() },
            _ => flight.pilot.decide(&at, settings, now + PAST),
        };
        self.reason = match map.schedule().filter(|_| calendar.into_week.is_none()) {
            Some(schedule) => format!("the leader does not know the time zone {}; {reason}", schedule.time_zone),
            None => reason,
        };
        let change = map.change(format!("power level {level}: {}", self.reason), Action::SteerPowerLevel(level));
        (level != map.power_level).then_some(change).filter(|change| map.apply(change).is_ok())
    }
}

fn situation(map: &ClusterMap, seen: &Observations, now: Time) -> Situation {
    let reports = || map.nodes.iter().filter_map(|node| Some((node, seen.report(node.id)?)));
    let is_cramped = |(node, report): &(&Node, &Report)| {
        let room = report.room.free_bytes.min(node.capacity.saturating_sub(report.stored_bytes));
        let could_hold = report.stored_bytes.saturating_add(room);
        node.is_on() && (report.room.full || (room as f64) < LEAST_ROOM * could_hold as f64)
    };
    // What a node stores beyond the partitions that it reads, it holds as a stand-in.
    let stood_in =
        |(_, report): (_, &Report)| report.stored_bytes.saturating_sub(report.usage.iter().map(|it| it.bytes).sum());
    let backlog: u64 = reports().filter(|(node, _)| node.is_on()).map(stood_in).sum();
    let asleep = map.nodes.iter().filter(|node| node.state.is_asleep()).count() as u64;
    let working = map.nodes_for_level(u32::MAX).count() as u32;
    let on: BTreeSet<NodeId> = map.nodes_on().map(|node| node.id).collect();
    Situation {
        level: map.power_level,
        floor: map.power_floor(),
        working,
        catch_up: Duration::from_secs(backlog.checked_div(asleep).unwrap_or(0) / map.settings.copy_rate),
        cramped: reports().find(is_cramped).map(|(node, _)| node.name.clone()),
        is_degraded: working < map.shape().nodes
            || on.iter().any(|&id| seen.recent_report(id, now).is_none_or(|report| report.damaged))
            || map.partitions.iter().any(|it| it.moving.is_none() && it.catching_up().next().is_some()),
        ..Situation::default()
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_requests_from_a_gap_in_the_heartbeats_count_only_for_their_part_of_a_step() {
        let at = |millis| Time::from_origin(Duration::from_millis(millis));
        let counted = |heartbeats: &[u64]| {
            let flight = Flight::new(&Settings::default(), &Timeline::default(), 0, at(4000));
            let mut steering = Steering { flight: Some(flight), ..Steering::default() };
            for &millis in heartbeats {
                steering.count(&Node::default(), &Report { requests: millis, ..Report::default() }, at(millis));
            }
            steering.requests
        };
        assert_eq!([counted(&[3850, 4050, 4250]), counted(&[50, 4050, 4250])], [400, 450]);
    }
}
