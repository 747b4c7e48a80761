//! Works out from the map and the reports what the power level depends on besides the load.
//!
//! These are the conditions in the table under "How it decides" in `docs/autopilot.md`.

use std::time::Duration;

use ebb_common::{ClusterMap, Node, Partition, Report, Time};

use crate::observations::Observations;
use crate::planners::autopilot::Situation;

/// A node is short of space if less than this share of what it could hold is left.
const LEAST_ROOM: f64 = 0.15;

/// The cluster's situation, but for the age of the backlog and the scheduled level, which the caller fills in.
pub(super) fn assess(map: &ClusterMap, observations: &Observations, now: Time) -> Situation {
    let working = map.working_ranks().len() as u32;
    let short_of_space = reports_of_nodes_on(map, observations).find(|(node, report)| is_short_of_space(node, report));
    Situation {
        level: map.power_level,
        floor: map.power_floor(),
        working,
        catch_up: time_to_catch_up(map, observations),
        short_of_space: short_of_space.map(|(node, _)| node.name.clone()),
        is_degraded: is_degraded(map, observations, now),
        ..Situation::default()
    }
}

/// The ranked nodes that are on and have reported, each with its last report.
fn reports_of_nodes_on<'a>(
    map: &'a ClusterMap,
    observations: &'a Observations,
) -> impl Iterator<Item = (&'a Node, &'a Report)> {
    map.nodes_on().filter_map(|node| Some((node, observations.report(node.id)?)))
}

fn is_short_of_space(node: &Node, report: &Report) -> bool {
    if report.room.full {
        return true;
    }
    let unused_capacity = node.capacity.saturating_sub(report.stored_bytes);
    let room = report.room.free_bytes.min(unused_capacity);
    let could_hold = report.stored_bytes.saturating_add(room);
    (room as f64) < LEAST_ROOM * could_hold as f64
}

/// How long a woken node would take to fetch an even share of what the stand-ins hold.
fn time_to_catch_up(map: &ClusterMap, observations: &Observations) -> Duration {
    let asleep = map.nodes.iter().filter(|node| node.state.is_asleep()).count() as u64;
    if asleep == 0 {
        return Duration::ZERO;
    }
    let backlog: u64 = reports_of_nodes_on(map, observations).map(|(_, report)| bytes_held_as_stand_in(report)).sum();
    Duration::from_secs(backlog / asleep / map.settings.copy_rate)
}

/// Whatever a node stores beyond the partitions that it is a reader of, it holds as a stand-in.
fn bytes_held_as_stand_in(report: &Report) -> u64 {
    let held_as_reader = report.usage.iter().map(|usage| usage.bytes).sum();
    report.stored_bytes.saturating_sub(held_as_reader)
}

/// Whether a ranked node is down, silent or damaged, or a home is catching up other than for a move.
fn is_degraded(map: &ClusterMap, observations: &Observations, now: Time) -> bool {
    let is_silent_or_damaged = |node: &Node| match observations.recent_report(node.id, now) {
        Some(report) => report.damaged,
        None => true,
    };
    let is_behind = |partition: &Partition| partition.moving.is_none() && partition.catching_up().next().is_some();

    map.nodes.iter().any(|node| node.state.is_down())
        || map.nodes_on().any(is_silent_or_damaged)
        || map.partitions.iter().any(is_behind)
}
