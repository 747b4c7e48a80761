//! Flies the autopilot through a trace, a minute at a time.

use std::time::Duration;

use ebb_common::map::Rejection;
use ebb_common::placement::shares;
use ebb_common::{Layout, Settings, Time};
use ebb_control::planners::autopilot::{Autopilot, Situation};

const MINUTE: Duration = Duration::from_mins(1);

/// What a change of power has to copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Copying {
    /// As Ebbstore does: a woken node fetches what it has missed.
    Selective,
    /// A woken node fetches all its share of this many bytes.
    Full(u64),
    /// Plain consistent hashing of this many bytes. There are no primaries, a woken node fetches an equal
    /// share, and a node goes off only when the others have copied its share, one node after another.
    Plain(u64),
}

#[derive(Clone, Copy)]
pub struct Assumptions {
    pub nodes: u32,
    pub replicas: u32,
    pub settings: Settings,
    /// Demand is the mean of this many minutes.
    pub window: usize,
    /// The bytes a second that clients write at the peak.
    pub write_rate: u64,
    pub copying: Copying,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Minute {
    /// In nodes' worth.
    pub demand: f64,
    pub powered: u32,
    pub serving: u32,
}

pub struct Outcome {
    pub minutes: Vec<Minute>,
    pub wake_ups: u64,
}

#[derive(Clone, Copy, Default)]
struct Node {
    /// The minute from which it serves, if it is powered.
    serves_from: Option<usize>,
    missed_bytes: f64,
}

impl Assumptions {
    /// Each of `settings` is NAME=VALUE.
    pub fn new(nodes: u32, replicas: u32, settings: &[String]) -> Result<Assumptions, Rejection> {
        let settings = Settings::for_new_cluster(nodes as usize, replicas, Layout::EqualWork, settings)?;
        Ok(Assumptions { nodes, replicas, settings, window: 10, write_rate: 0, copying: Copying::Selective })
    }

    pub fn floor(&self) -> u32 {
        if let Copying::Plain(_) = self.copying { self.replicas } else { self.settings.primaries.max(self.replicas) }
    }

    /// At the start of each minute: the mean of those before it, scaled so that the peak needs every node.
    fn demand(&self, requests: &[f64]) -> Vec<f64> {
        let mean = |end: usize| {
            let window = &requests[end.saturating_sub(self.window)..end];
            window.iter().sum::<f64>() / window.len() as f64
        };
        let means: Vec<f64> = (1..=requests.len()).map(mean).collect();
        let peak = means.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        means.into_iter().map(|mean| mean / peak * f64::from(self.nodes)).collect()
    }

    /// The time that a node with this share of the homes takes to fetch its data, with `level` nodes on.
    fn catch_up(&self, node: &Node, share: f64, level: u32) -> Duration {
        let bytes = match self.copying {
            Copying::Selective => node.missed_bytes,
            Copying::Full(data) => data as f64 * share,
            Copying::Plain(data) => data as f64 * f64::from(self.replicas) / f64::from(level),
        };
        Duration::from_secs_f64((bytes / self.settings.copy_rate as f64).min(1e9))
    }

    pub fn simulate(&self, requests: &[f64]) -> Outcome {
        let (demand, settings) = (self.demand(requests), &self.settings);
        let shares = shares(&vec![1; self.nodes as usize], settings.primaries as usize, self.replicas as usize);
        let first = demand.first().map_or(0.0, |demand| demand * settings.headroom()).ceil() as u32;
        let level = first.clamp(self.floor(), self.nodes);
        let mut at = Situation { level, floor: self.floor(), working: self.nodes, ..Situation::default() };
        let mut nodes = Vec::from_iter(
            (0..self.nodes).map(|index| Node { serves_from: (index < level).then_some(0), missed_bytes: 0.0 }),
        );
        let (mut pilot, mut outcome) = (Autopilot::new(settings, MINUTE), Outcome { minutes: Vec::new(), wake_ups: 0 });
        // Under plain hashing, the minutes of copying that the next node to go off has had.
        let mut drained = 0.0;
        for (minute, demand) in demand.into_iter().enumerate() {
            let next = nodes.iter().zip(&shares).find(|(node, _)| node.serves_from.is_none());
            at.catch_up = next.map_or(Duration::ZERO, |(node, &share)| self.catch_up(node, share, at.level));
            pilot.observe(demand);
            at.level = pilot.decide(&at, settings, Time::from_origin(MINUTE * minute as u32)).level;

            for (node, &share) in
                nodes.iter_mut().zip(&shares).take(at.level as usize).filter(|it| it.0.serves_from.is_none())
            {
                let delay = settings.wake_time() + self.catch_up(node, share, at.level);
                node.serves_from = Some(minute + delay.div_duration_f64(MINUTE).round() as usize);
                outcome.wake_ups += 1;
            }
            let mut powered = nodes.iter().filter(|node| node.serves_from.is_some()).count() as u32;
            drained = if powered > at.level { drained + 1.0 } else { 0.0 };
            while powered > at.level {
                if let Copying::Plain(_) = self.copying {
                    // The nodes that stay share the copying.
                    let due =
                        self.catch_up(&Node::default(), 0.0, powered).div_duration_f64(MINUTE) / f64::from(powered - 1);
                    if drained < due {
                        break;
                    }
                    drained -= due;
                }
                powered -= 1;
                nodes[powered as usize].serves_from = None;
            }

            let (written, mut serving) = (self.write_rate as f64 * 60.0 * demand / f64::from(self.nodes), 0);
            for (node, share) in nodes.iter_mut().zip(&shares) {
                let serves = node.serves_from.is_some_and(|from| from <= minute);
                node.missed_bytes = if serves { 0.0 } else { node.missed_bytes + written * share };
                serving += u32::from(serves);
            }
            let is_dirty = nodes.iter().any(|node| node.missed_bytes > 0.0);
            at.backlog_age = if is_dirty { at.backlog_age + MINUTE } else { Duration::ZERO };
            outcome.minutes.push(Minute { demand, powered, serving });
        }
        outcome
    }
}

impl Outcome {
    fn hours(&self, nodes: impl Fn(&Minute) -> f64) -> f64 {
        self.minutes.iter().map(nodes).sum::<f64>() / 60.0
    }

    pub fn machine_hours(&self) -> f64 {
        self.hours(|minute| minute.powered.into())
    }

    /// If every minute had just the nodes that it needs, and at least `floor`.
    pub fn ideal_hours(&self, floor: u32) -> f64 {
        self.hours(|minute| (minute.demand - 1e-9).ceil().max(floor.into()))
    }

    /// The share of demand that is above what the serving nodes can take.
    pub fn late_share(&self) -> f64 {
        self.hours(|minute| (minute.demand - f64::from(minute.serving)).max(0.0)) / self.hours(|minute| minute.demand)
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::synthetic::Site;

    #[test]
    fn a_node_counts_when_it_is_told_and_serves_three_minutes_later() {
        let assumptions = Assumptions { window: 1, ..Assumptions::new(10, 3, &[]).unwrap() };
        let outcome = assumptions.simulate(&[[0.0; 30], [7.0; 30]].concat());
        let minutes = [29, 30, 32, 33].map(|minute| (outcome.minutes[minute].powered, outcome.minutes[minute].serving));
        assert_eq!(minutes, [(3, 3), (10, 3), (10, 3), (10, 10)]);
        assert_eq!((outcome.machine_hours(), outcome.ideal_hours(1), outcome.wake_ups), (6.5, 5.5, 7));
        assert!((outcome.late_share() - 21.0 / 300.0).abs() < 1e-12);

        // Rank 10 is a home of 14% of the 30 minutes at 1 GiB a second that it misses.
        let writing = Assumptions { write_rate: 10 << 30, ..assumptions };
        let outcome = writing.simulate(&[[1.0; 30], [10.0; 30], [10.0; 30]].concat());
        assert_eq!(outcome.minutes.iter().position(|minute| minute.serving > 3), Some(30 + 3 + 43));
    }

    #[test]
    fn the_planner_sees_only_the_past() {
        let (assumptions, mut trace) = (Assumptions::new(100, 3, &[]).unwrap(), Site::Web.trace(4, 1));
        trace[100] = 1e4;
        let whole = assumptions.simulate(&trace);
        trace[4000..].fill(0.0);
        assert_eq!(assumptions.simulate(&trace).minutes[..4000], whole.minutes[..4000]);
    }

    #[test]
    fn every_kind_of_site_stays_near_the_ideal_with_little_load_late() {
        for (site, nodes) in Site::ALL.into_iter().flat_map(|site| [(site, 30), (site, 100), (site, 1000)]) {
            let outcome = Assumptions::new(nodes, 3, &[]).unwrap().simulate(&site.trace(14, nodes.into()));
            let (ratio, late) = (outcome.machine_hours() / outcome.ideal_hours(1), outcome.late_share());
            println!("{site:?} on {nodes}: {ratio:.3}, {:.2}% late", 100.0 * late);
            assert!(ratio <= 1.15 && late <= 0.005);
        }
    }
}
