//! The faults: each kind once alone, and then mixed until the time is up.

use std::fmt;
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use clap::ValueEnum;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, IteratorRandom, SliceRandom};
use rustix::process::Signal;
use serde::{Deserialize, Serialize};
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use crate::cluster::{COORDINATORS, Class, Cluster, Server};
use crate::history::{Entry, Outage, Plan, Recorder};

/// With three replicas and up to 22 nodes.
const POWER_FLOOR: usize = 3;
const COMMAND_TIMEOUT: Duration = Duration::from_secs(3);
const MOST_OVERTIME: Duration = Duration::from_secs(180);
const START_TIME: Duration = Duration::from_millis(400);
/// For a node to be found down, to stay so for `repair_after`, and for the first moves.
const REPAIR_TIME: Duration = Duration::from_secs(4);
const LOAN_TIME: Duration = Duration::from_secs(3);
/// Marks the account of a fault that did not happen.
pub const REFUSED: &str = "refused";

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// SIGKILL
    Kill,
    /// SIGTERM, on which servers hand over; one that is not done when the fault ends is killed
    Stop,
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
    /// The largest size of a partition falls, so that they split
    Split,
    /// The smallest size of a partition rises, so that they merge
    Merge,
    /// An empty node joins
    Bootstrap,
    /// A node leaves
    Decommission,
    /// A node stays dead until its replicas are rebuilt elsewhere
    Repair,
    /// A fast node joins, or leaves
    FastNode,
    /// The nodes' capacity falls until an extension node serves, or rises so that its loans end
    Loans,
    /// The autopilot takes over the power level, until the next change by hand
    Autopilot,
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
        let single = alone.pop();
        let faults = single.map_or_else(|| nemesis.mix(&plan.faults), |fault| vec![fault]);
        let mut outages = Vec::new();
        for fault in faults {
            let from = recorder.now();
            outages.push(Outage { fault, from, to: from, what: nemesis.strike(fault).await? });
            sleep(nemesis.seconds(0.0, 1.5)).await;
        }
        // One that the cluster was in no state for gets another turn.
        if outages.iter().any(|outage| outage.what.contains(REFUSED)) && start.elapsed() < plan.duration + MOST_OVERTIME
        {
            alone.splice(0..0, single);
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
            Fault::Stop => struck().for_each(|server| server.ask_to_stop()),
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
            Fault::Power | Fault::Split | Fault::Merge | Fault::Bootstrap | Fault::Decommission | Fault::Repair => {
                return self.operate(fault).await;
            }
            Fault::FastNode | Fault::Loans | Fault::Autopilot => return self.follow_the_load(fault).await,
            _ => return self.harm_network(fault, &victims),
        }
        Ok(self.names(&victims))
    }

    async fn status(&self) -> Option<serde_json::Value> {
        timeout(COMMAND_TIMEOUT, self.cluster.ecadmin(&["status"])).await.ok()?.ok()
    }

    /// The data nodes in the map, if the coordinators say.
    async fn members(&self) -> Option<Vec<String>> {
        self.status().await?["nodes"].as_array()?.iter().map(|node| Some(node["name"].as_str()?.to_owned())).collect()
    }

    /// Starts a node that is not a member, and adds it.
    async fn bootstrap(&self, new: &Server) -> Result<String> {
        new.switch(true)?;
        sleep(START_TIME).await;
        let line = format!("bootstrap-node {} --no-wait", new.address);
        let said = self.command(&line).await;
        // Only a node that has left is wiped: one whose joining went unanswered may be a member.
        if !said.contains("is not empty") || self.members().await.is_none_or(|it| it.contains(&new.name)) {
            return Ok(said);
        }
        block_in_place(|| new.wipe())?;
        sleep(START_TIME).await;
        Ok(self.command(&line).await)
    }

    async fn follow_the_load(&mut self, fault: Fault) -> Result<String> {
        let Some(status) = self.status().await else { return Ok(format!("{REFUSED}: no coordinator leads")) };
        let nodes = || status["nodes"].as_array().into_iter().flatten();
        let load = |node: &serde_json::Value| node["requests_per_second"].as_f64().unwrap_or(0.0);
        let set_capacity = |capacity: f64| format!("settings set node_capacity={}", capacity.ceil().max(1.0));
        if fault == Fault::FastNode {
            let fast = self.cluster.servers.iter().filter(|server| server.class == Class::Fast);
            let server = fast.choose(self.rng).context("there is no fast node")?;
            return match nodes().any(|node| node["name"] == server.name) && self.rng.random_bool(0.5) {
                true => Ok(self.command(&format!("decommission-node {} --no-wait", server.name)).await),
                false => self.bootstrap(server).await,
            };
        } else if fault == Fault::Autopilot {
            let share = self.rng.random_range(1.0..self.cluster.servers.len() as f64);
            let said = self.command(&set_capacity(nodes().map(load).sum::<f64>() / share)).await;
            return Ok(format!("{said}, then {}", self.command("power auto").await));
        } else if status["loans"] != 0 && self.rng.random_bool(0.5) {
            return Ok(self.command(&set_capacity(1e6)).await);
        }
        let busiest = nodes().filter(|node| node["rank"] != 0).map(load).fold(0.0, f64::max);
        let (said, start) = (self.command(&set_capacity(busiest / 2.0)).await, Instant::now());
        while start.elapsed() < LOAN_TIME {
            if self.status().await.is_some_and(|status| status["loans"] != 0) {
                return Ok(said);
            }
        }
        Ok(format!("{said}, {REFUSED}: nothing was lent"))
    }

    /// No command waits for what it begins, so that the next fault can land in the middle of that.
    async fn command(&self, line: &str) -> String {
        match timeout(COMMAND_TIMEOUT, self.cluster.ecadmin(&line.split(' ').collect::<Vec<_>>())).await {
            Ok(Err(error)) if !error.to_string().contains("timed out;") => format!("{line}, {REFUSED}: {error}"),
            Ok(_) => line.to_owned(),
            Err(_) => format!("{line}, unanswered"),
        }
    }

    async fn operate(&mut self, fault: Fault) -> Result<String> {
        let Some(members) = self.members().await else { return Ok(format!("{REFUSED}: no coordinator leads")) };
        let nodes = self.cluster.servers[COORDINATORS..].iter().filter(|server| server.class == Class::Ranked);
        let (inside, outside): (Vec<&Server>, Vec<&Server>) = nodes.partition(|it| members.contains(&it.name));
        let member = inside.choose(self.rng).context("the cluster has no nodes")?;
        Ok(match (fault, outside.choose(self.rng)) {
            (Fault::Split, _) => self.command("settings set partition_min_size=0 partition_max_size=8KiB").await,
            (Fault::Merge, _) => self.command("settings set partition_min_size=1GiB partition_max_size=2GiB").await,
            (Fault::Bootstrap, None) => format!("{REFUSED}: every node is a member"),
            (Fault::Bootstrap, Some(new)) => self.bootstrap(new).await?,
            (Fault::Decommission, _) if inside.len() <= POWER_FLOOR + 1 => format!("{REFUSED}: too few nodes"),
            (Fault::Decommission, _) => self.command(&format!("decommission-node {} --no-wait", member.name)).await,
            (Fault::Repair, _) => {
                let said = self.command("settings set repair_after=1s").await;
                block_in_place(|| member.kill());
                sleep(REPAIR_TIME).await;
                format!("{} killed, {said}, then {}", member.name, self.command("settings set repair_after=10m").await)
            }
            _ => {
                let levels =
                    [POWER_FLOOR, inside.len(), self.rng.random_range(POWER_FLOOR..=inside.len().max(POWER_FLOOR))];
                let level = levels[self.rng.random_range(0..levels.len())];
                self.command(&format!("power set {level} --timeout 0")).await
            }
        })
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
