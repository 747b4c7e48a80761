//! The faults: each kind once alone, and then mixed until the time is up.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use crate::cluster::{COORDINATORS, Cluster};
use crate::history::{Entry, Outage, Plan, Recorder};

/// With three replicas and up to 22 nodes.
const POWER_FLOOR: usize = 3;
const POWER_COMMAND_TIMEOUT: Duration = Duration::from_secs(3);

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// SIGKILL
    Kill,
    /// SIGSTOP
    Pause,
    /// Two halves that cannot reach each other
    Halves,
    /// One server that can reach no other
    Isolate,
    /// Two halves, and one server that reaches both
    Bridge,
    /// Some servers' packets to some others are lost, but not those coming back
    OneWay,
    /// Data nodes that reach each other but no coordinator
    CutCoordinators,
    Delay,
    /// Packet loss
    Loss,
    /// Wall clocks jump by up to ten years
    Clock,
    /// The power level changes, and stays so
    Power,
    /// Some servers lose power, and with it their unsynced bytes
    PowerLoss,
    /// Every server loses power at once
    Blackout,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| formatter.write_str(value.get_name()))
    }
}

struct Nemesis<'a> {
    cluster: &'a Cluster,
    rng: &'a mut SmallRng,
}

pub async fn run(plan: &Plan, cluster: &Cluster, recorder: &Recorder, rng: &mut SmallRng) -> Result<()> {
    let (start, mut alone) = (Instant::now(), plan.faults.clone());
    alone.shuffle(rng);
    let mut nemesis = Nemesis { cluster, rng };
    while !alone.is_empty() || start.elapsed() < plan.duration {
        sleep(nemesis.seconds(1.0, 4.0)).await;
        let faults = alone.pop().map_or_else(|| nemesis.mix(&plan.faults), |fault| vec![fault]);
        let mut outages = Vec::new();
        for fault in faults {
            let from = recorder.now();
            outages.push(Outage { fault, from, to: from, what: nemesis.strike(fault).await? });
            sleep(nemesis.seconds(0.0, 1.5)).await;
        }
        // Some end before the failure detector has noticed, and most long after.
        let (least, most) = if nemesis.rng.random_bool(0.25) { (0.0, 0.2) } else { (1.0, 4.0) };
        sleep(nemesis.seconds(least, most)).await;
        nemesis.heal()?;
        outages.into_iter().for_each(|outage| recorder.record(&Entry::Outage(Outage { to: recorder.now(), ..outage })));
    }
    Ok(())
}

impl Nemesis<'_> {
    fn seconds(&mut self, least: f64, most: f64) -> Duration {
        Duration::from_secs_f64(self.rng.random_range(least..most))
    }

    /// Power changes come up more often, since they are what sets this store apart.
    fn mix(&mut self, faults: &[Fault]) -> Vec<Fault> {
        let count = self.rng.random_range(1..=3);
        let mut mix: Vec<Fault> = faults.sample(self.rng, count).copied().collect();
        if faults.contains(&Fault::Power) && self.rng.random_bool(0.25) {
            mix.insert(0, Fault::Power);
        }
        mix
    }

    /// One to three servers. The low ranks hold the most, and are always on, so they are hit the most.
    fn victims(&mut self) -> Vec<usize> {
        let all = self.cluster.servers.len();
        let pool = match self.rng.random_range(0..6) {
            0 => 0..COORDINATORS,
            1 | 2 => COORDINATORS..COORDINATORS + POWER_FLOOR,
            3 => COORDINATORS..all,
            _ => 0..all,
        };
        let count = [1, 1, 1, 2, 2, 3].choose(self.rng).copied().unwrap_or(1);
        Vec::from_iter(pool).sample(self.rng, count).copied().collect()
    }

    fn names(&self, servers: &[usize]) -> String {
        servers.iter().map(|&index| self.cluster.servers[index].name.as_str()).collect::<Vec<_>>().join(", ")
    }

    /// Returns what it did.
    async fn strike(&mut self, fault: Fault) -> Result<String> {
        let servers = &self.cluster.servers;
        let victims = if fault == Fault::Blackout { Vec::from_iter(0..servers.len()) } else { self.victims() };
        let struck = || victims.iter().map(|&index| &servers[index]);
        match fault {
            Fault::Kill => block_in_place(|| struck().for_each(|server| server.kill())),
            Fault::Pause => struck().for_each(|server| server.signal(Signal::STOP)),
            Fault::PowerLoss | Fault::Blackout => block_in_place(|| {
                // Stopped first, so that none outlives another by the time that a kill takes.
                struck().for_each(|server| server.signal(Signal::STOP));
                struck().for_each(|server| server.kill());
                struck().try_for_each(|server| server.drop_unsynced_bytes())
            })?,
            Fault::Clock => {
                let seconds =
                    10_f64.powf(self.rng.random_range(0.0..8.5)) as i64 * if self.rng.random() { 1 } else { -1 };
                struck().try_for_each(|server| server.set_clock_offset(seconds))?;
                return Ok(format!("{} by {seconds:+} s", self.names(&victims)));
            }
            Fault::Power => return Ok(self.change_power().await),
            _ => return self.harm_network(fault, &victims),
        }
        Ok(self.names(&victims))
    }

    async fn change_power(&mut self) -> String {
        let nodes = self.cluster.servers.len() - COORDINATORS;
        let level = [POWER_FLOOR, nodes, self.rng.random_range(POWER_FLOOR..=nodes)][self.rng.random_range(0..3)];
        // It does not wait for the change, so that the next fault can land in the middle of it.
        let arguments = ["power", "set", &level.to_string(), "--timeout", "0"];
        match timeout(POWER_COMMAND_TIMEOUT, self.cluster.ecadmin(&arguments)).await {
            Ok(Err(error)) if !error.to_string().contains("timed out;") => format!("to {level}, refused: {error}"),
            Ok(_) => format!("to {level}"),
            Err(_) => format!("to {level}, unanswered"),
        }
    }

    fn harm_network(&mut self, fault: Fault, victims: &[usize]) -> Result<String> {
        let network = self.cluster.network.as_ref().context("there is no network to harm")?;
        let mut all = Vec::from_iter(0..self.cluster.servers.len());
        all.shuffle(self.rng);
        let (left, right) = all.split_at(all.len() / 2);
        let (from, to): (Vec<usize>, Vec<usize>) = match fault {
            Fault::Delay => {
                let delay = self.seconds(0.005, 0.6);
                network.change(|rules| rules.delay.extend(victims.iter().map(|&host| (host, delay))));
                return Ok(format!("{} by up to {} ms", self.names(victims), delay.as_millis()));
            }
            Fault::Loss => {
                let share = self.rng.random_range(0.02..0.4);
                network.change(|rules| rules.loss.extend(victims.iter().map(|&host| (host, share))));
                return Ok(format!("{:.0}% at {}", 100.0 * share, self.names(victims)));
            }
            Fault::Isolate => (victims[..1].to_vec(), all.iter().copied().filter(|&host| host != victims[0]).collect()),
            Fault::Bridge => (left.to_vec(), right[1..].to_vec()),
            Fault::OneWay => (victims.to_vec(), left.to_vec()),
            Fault::CutCoordinators => {
                let nodes = all.iter().copied().filter(|&host| host >= COORDINATORS);
                (nodes.take(self.rng.random_range(1..=all.len() - COORDINATORS)).collect(), (0..COORDINATORS).collect())
            }
            _ => (left.to_vec(), right.to_vec()),
        };
        let pairs = || from.iter().flat_map(|&one| to.iter().map(move |&other| (one, other)));
        network.change(|rules| {
            rules.cuts.extend(pairs());
            rules.cuts.extend(pairs().filter(|_| fault != Fault::OneWay).map(|(one, other)| (other, one)));
        });
        Ok(format!("{} {} {}", self.names(&from), if fault == Fault::OneWay { "to" } else { "from" }, self.names(&to)))
    }

    /// Clocks jump back too. The power level stays.
    fn heal(&self) -> Result<()> {
        self.cluster.network.iter().for_each(|network| network.change(|rules| *rules = Default::default()));
        self.cluster.servers.iter().try_for_each(|server| server.set_clock_offset(0).and_then(|()| server.restore()))
    }
}
