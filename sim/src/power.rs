//! Runs the autopilot through a trace, a minute at a time, by the method of `docs/simulator.md`.

use std::time::Duration;

use ebb_common::map::Rejection;
use ebb_common::placement::shares;
use ebb_common::{Layout, Settings, Time};
use ebb_control::planners::autopilot::{Autopilot, Situation};

const MINUTE: Duration = Duration::from_mins(1);
/// Caps the time that any copying takes, so that it fits a `Duration` whatever the settings are.
const LONGEST_COPY_SECONDS: f64 = 1e9;

/// What a change of power has to copy.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Copying {
    /// A woken node fetches what it has missed, as in Ebbstore.
    Selective,
    /// A woken node fetches all its share of this many bytes.
    Full(u64),
    /// Plain consistent hashing of this many bytes. There are no primaries, a woken node fetches an equal
    /// share, and a node goes off only when the others have copied its share, one node after another.
    Plain(u64),
}

/// The cluster that is simulated, and how a trace's requests load it.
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

/// The state of the cluster in one minute of a run.
#[derive(Clone, Copy, Debug, PartialEq)]
pub struct Minute {
    /// The load, as the number of nodes that it would keep busy.
    pub demand: f64,
    /// The nodes that draw power, including those that are still waking.
    pub powered: u32,
    /// The nodes that have woken and caught up.
    pub serving: u32,
}

/// What happened in a run.
pub struct Outcome {
    pub minutes: Vec<Minute>,
    /// How often a node was switched on.
    pub wake_ups: u64,
}

impl Assumptions {
    /// Starts from the defaults of a new cluster. Each of `settings` is NAME=VALUE.
    pub fn new(nodes: u32, replicas: u32, settings: &[String]) -> Result<Assumptions, Rejection> {
        let settings = Settings::for_new_cluster(nodes as usize, replicas, Layout::EqualWork, settings)?;
        Ok(Assumptions { nodes, replicas, settings, window: 10, write_rate: 0, copying: Copying::Selective })
    }

    /// The fewest nodes that can be on.
    pub fn floor(&self) -> u32 {
        match self.copying {
            Copying::Plain(_) => self.replicas,
            Copying::Selective | Copying::Full(_) => self.settings.primaries.max(self.replicas),
        }
    }

    /// Runs the autopilot through a trace that gives the `requests` of each minute.
    pub fn simulate(&self, requests: &[f64]) -> Outcome {
        let demands = self.demands(requests);
        let mut cluster = Cluster::new(self, demands.first().copied().unwrap_or(0.0));
        let mut minutes = Vec::new();
        for (minute, demand) in demands.into_iter().enumerate() {
            minutes.push(cluster.run_minute(minute, demand));
        }
        Outcome { minutes, wake_ups: cluster.wake_ups }
    }

    /// The demand at the start of each minute. It is the mean of the window that has just passed, scaled so that
    /// the peak needs every node.
    fn demands(&self, requests: &[f64]) -> Vec<f64> {
        let mean_until = |end: usize| {
            let window = &requests[end.saturating_sub(self.window)..end];
            window.iter().sum::<f64>() / window.len() as f64
        };
        let means: Vec<f64> = (1..=requests.len()).map(mean_until).collect();
        let peak = means.iter().copied().fold(f64::MIN_POSITIVE, f64::max);
        means.into_iter().map(|mean| mean / peak * f64::from(self.nodes)).collect()
    }

    /// The time that a woken node takes to fetch its data, with `level` nodes on.
    fn catch_up_time(&self, node: &Node, level: u32) -> Duration {
        self.copy_time(match self.copying {
            Copying::Selective => node.missed_bytes,
            Copying::Full(data) => data as f64 * node.share,
            Copying::Plain(data) => self.equal_share(data, level),
        })
    }

    /// The bytes on each node, if the copies of `data` bytes are spread evenly over this many nodes.
    fn equal_share(&self, data: u64, nodes: u32) -> f64 {
        data as f64 * f64::from(self.replicas) / f64::from(nodes)
    }

    fn copy_time(&self, bytes: f64) -> Duration {
        Duration::from_secs_f64((bytes / self.settings.copy_rate as f64).min(LONGEST_COPY_SECONDS))
    }
}

/// One simulated data node.
struct Node {
    /// The share of all the data that it is a home of.
    share: f64,
    /// The minute from which it serves, or `None` while it is off.
    serves_from: Option<usize>,
    /// What has been written to its partitions since it last served.
    missed_bytes: f64,
}

impl Node {
    fn is_powered(&self) -> bool {
        self.serves_from.is_some()
    }
}

/// The simulated cluster during a run.
struct Cluster<'a> {
    assumptions: &'a Assumptions,
    /// The nodes in rank order. Those that are powered come first.
    nodes: Vec<Node>,
    autopilot: Autopilot,
    /// What the autopilot is told. Its level is the one that the autopilot last chose.
    situation: Situation,
    /// Under plain hashing, the minutes of copying that the next node to go off has had.
    drained_minutes: f64,
    wake_ups: u64,
}

impl Cluster<'_> {
    /// Starts with enough nodes on for `first_demand`.
    fn new(assumptions: &Assumptions, first_demand: f64) -> Cluster<'_> {
        let settings = &assumptions.settings;
        let floor = assumptions.floor();
        let needed = (first_demand * settings.headroom()).ceil() as u32;
        let level = needed.clamp(floor, assumptions.nodes);

        let capacities = vec![1; assumptions.nodes as usize];
        let mut nodes = Vec::new();
        for share in shares(&capacities, settings.primaries as usize, assumptions.replicas as usize) {
            let is_on = nodes.len() < level as usize;
            nodes.push(Node { share, serves_from: is_on.then_some(0), missed_bytes: 0.0 });
        }

        Cluster {
            assumptions,
            nodes,
            autopilot: Autopilot::new(settings, MINUTE),
            situation: Situation { level, floor, working: assumptions.nodes, ..Situation::default() },
            drained_minutes: 0.0,
            wake_ups: 0,
        }
    }

    fn run_minute(&mut self, minute: usize, demand: f64) -> Minute {
        self.choose_level(minute, demand);
        self.wake_nodes(minute);
        let powered = self.switch_off_nodes();
        let serving = self.serve(minute, demand);
        Minute { demand, powered, serving }
    }

    fn choose_level(&mut self, minute: usize, demand: f64) {
        let next_to_wake = self.nodes.iter().find(|node| !node.is_powered());
        self.situation.catch_up = match next_to_wake {
            Some(node) => self.assumptions.catch_up_time(node, self.situation.level),
            None => Duration::ZERO,
        };
        self.autopilot.observe(demand);
        let now = Time::from_origin(MINUTE * minute as u32);
        self.situation.level = self.autopilot.decide(&self.situation, &self.assumptions.settings, now).level;
    }

    /// Switches on the nodes up to the level that are off.
    fn wake_nodes(&mut self, minute: usize) {
        let level = self.situation.level;
        for node in self.nodes.iter_mut().take(level as usize) {
            if node.is_powered() {
                continue;
            }
            let delay = self.assumptions.settings.wake_time() + self.assumptions.catch_up_time(node, level);
            node.serves_from = Some(minute + delay.div_duration_f64(MINUTE).round() as usize);
            self.wake_ups += 1;
        }
    }

    /// Switches off the nodes above the level, highest rank first. Returns how many nodes stay powered.
    fn switch_off_nodes(&mut self) -> u32 {
        let level = self.situation.level;
        let mut powered = self.nodes.iter().filter(|node| node.is_powered()).count() as u32;
        self.drained_minutes = if powered > level { self.drained_minutes + 1.0 } else { 0.0 };
        while powered > level {
            if let Copying::Plain(data) = self.assumptions.copying {
                // The nodes that stay share the copying.
                let time_alone = self.assumptions.copy_time(self.assumptions.equal_share(data, powered));
                let minutes_needed = time_alone.div_duration_f64(MINUTE) / f64::from(powered - 1);
                if self.drained_minutes < minutes_needed {
                    break;
                }
                self.drained_minutes -= minutes_needed;
            }
            powered -= 1;
            self.nodes[powered as usize].serves_from = None;
        }
        powered
    }

    /// Adds the minute's writes to what the absent nodes have missed. Returns how many nodes serve.
    fn serve(&mut self, minute: usize, demand: f64) -> u32 {
        let written = self.assumptions.write_rate as f64 * 60.0 * demand / f64::from(self.assumptions.nodes);
        let mut serving = 0;
        for node in &mut self.nodes {
            if node.serves_from.is_some_and(|from| from <= minute) {
                node.missed_bytes = 0.0;
                serving += 1;
            } else {
                node.missed_bytes += written * node.share;
            }
        }

        let has_backlog = self.nodes.iter().any(|node| node.missed_bytes > 0.0);
        self.situation.backlog_age = if has_backlog { self.situation.backlog_age + MINUTE } else { Duration::ZERO };
        serving
    }
}

impl Outcome {
    /// Adds up a number of nodes over the run, in machine hours.
    fn hours(&self, nodes: impl Fn(&Minute) -> f64) -> f64 {
        self.minutes.iter().map(nodes).sum::<f64>() / 60.0
    }

    pub fn machine_hours(&self) -> f64 {
        self.hours(|minute| minute.powered.into())
    }

    /// The machine hours if every minute had just the nodes that it needs, and at least `floor`.
    pub fn ideal_hours(&self, floor: u32) -> f64 {
        // A demand that is whole but for a rounding error must not cost one more node.
        const TOLERANCE: f64 = 1e-9;
        self.hours(|minute| (minute.demand - TOLERANCE).ceil().max(floor.into()))
    }

    /// The share of demand that is above what the serving nodes can take.
    pub fn late_share(&self) -> f64 {
        let late = self.hours(|minute| (minute.demand - f64::from(minute.serving)).max(0.0));
        late / self.hours(|minute| minute.demand)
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
        assert_eq!(outcome.machine_hours(), 6.5);
        assert_eq!(outcome.ideal_hours(1), 5.5);
        assert_eq!(outcome.wake_ups, 7);
        assert!((outcome.late_share() - 21.0 / 300.0).abs() < 1e-12);

        // Rank 10 is a home of 14% of the 30 minutes at 1 GiB a second that it misses.
        let writing = Assumptions { write_rate: 10 << 30, ..assumptions };
        let outcome = writing.simulate(&[[1.0; 30], [10.0; 30], [10.0; 30]].concat());
        assert_eq!(outcome.minutes.iter().position(|minute| minute.serving > 3), Some(30 + 3 + 43));
    }

    #[test]
    fn the_planner_sees_only_the_past() {
        let assumptions = Assumptions::new(100, 3, &[]).unwrap();
        let mut trace = Site::Web.trace(4, 1);
        trace[100] = 1e4;
        let whole = assumptions.simulate(&trace);
        trace[4000..].fill(0.0);
        assert_eq!(assumptions.simulate(&trace).minutes[..4000], whole.minutes[..4000]);
    }

    #[test]
    fn every_kind_of_site_stays_near_the_ideal_with_little_load_late() {
        for (site, nodes) in Site::ALL.into_iter().flat_map(|site| [(site, 30), (site, 100), (site, 1000)]) {
            let outcome = Assumptions::new(nodes, 3, &[]).unwrap().simulate(&site.trace(14, nodes.into()));
            let ratio = outcome.machine_hours() / outcome.ideal_hours(1);
            let late = outcome.late_share();
            println!("{site:?} on {nodes}: {ratio:.3}, {:.2}% late", 100.0 * late);
            assert!(ratio <= 1.15 && late <= 0.005);
        }
    }
}
