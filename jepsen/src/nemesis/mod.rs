//! Causes the faults of a round: each kind once alone, and then mixed until the time is up.
//!
//! This file has the schedule, and the faults that hit a server's process, disk or clock. Those of the network are
//! in `network`, and those that an operator orders through `ecadmin` are in `orders`. Each fault returns an account
//! of what it did, for the history.

mod damage;
mod fault;
mod network;
mod orders;
mod put_back;

use std::time::{Duration, Instant};

use anyhow::Result;
use ebb_faulty_disk::{FOR_EVER, Faults};
pub use fault::Fault;
use network::Cut;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::{IndexedRandom, SliceRandom};
use rustix::process::Signal;
use tokio::task::block_in_place;
use tokio::time::sleep;

use crate::cluster::{COORDINATORS, Cluster, Server};
use crate::history::{Entry, Outage, Plan, Recorder};

/// The fewest ranks that can be on, with three replicas and up to 22 nodes.
const POWER_FLOOR: usize = 3;
/// For this long after the planned end, a fault that was refused still gets another turn.
const MOST_OVERTIME: Duration = Duration::from_secs(180);
/// The account of a fault that did not happen contains this word.
const REFUSED: &str = "refused";

/// What every fault needs. Servers are named by their index in the cluster.
struct Nemesis<'a> {
    cluster: &'a Cluster,
    rng: &'a mut SmallRng,
}

/// Whether the fault did not happen, because the cluster was in no state for it.
pub fn was_refused(outage: &Outage) -> bool {
    outage.what.contains(REFUSED)
}

/// Runs the plan's faults, and leaves the cluster healed.
pub async fn run(plan: &Plan, cluster: &Cluster, recorder: &Recorder, rng: &mut SmallRng) -> Result<()> {
    let start = Instant::now();
    let mut still_to_run_alone = plan.faults.clone();
    still_to_run_alone.shuffle(rng);
    let mut nemesis = Nemesis { cluster, rng };

    while !still_to_run_alone.is_empty() || start.elapsed() < plan.duration {
        sleep(nemesis.seconds(1.0, 4.0)).await;
        let alone = still_to_run_alone.pop();
        let faults = match alone {
            Some(fault) => vec![fault],
            None => nemesis.mix(&plan.faults),
        };

        let mut outages = Vec::new();
        for fault in faults {
            let from = recorder.now();
            let what = nemesis.strike(fault).await?;
            outages.push(Outage { fault, what, from, to: from });
            sleep(nemesis.seconds(0.0, 1.5)).await;
        }

        // A fault that was refused gets another turn, after all the others.
        if let Some(fault) = alone
            && outages.iter().any(was_refused)
            && start.elapsed() < plan.duration + MOST_OVERTIME
        {
            still_to_run_alone.insert(0, fault);
        }

        sleep(nemesis.time_until_healing()).await;
        nemesis.heal()?;
        for outage in outages {
            recorder.record(&Entry::Outage(Outage { to: recorder.now(), ..outage }));
        }
    }
    Ok(())
}

impl<'a> Nemesis<'a> {
    /// A random time between two numbers of seconds.
    fn seconds(&mut self, least: f64, most: f64) -> Duration {
        Duration::from_secs_f64(self.rng.random_range(least..most))
    }

    /// Some faults end before the failure detector has noticed, and most long after.
    fn time_until_healing(&mut self) -> Duration {
        if self.rng.random_bool(0.25) { self.seconds(0.0, 0.2) } else { self.seconds(1.0, 4.0) }
    }

    /// Picks faults to run together. Power changes come up more often, since they are what sets this store apart.
    fn mix(&mut self, faults: &[Fault]) -> Vec<Fault> {
        let count = self.rng.random_range(1..=3);
        let mut mix: Vec<Fault> = faults.sample(self.rng, count).copied().collect();
        // A directory that is put back is sure to be noticed only while another holder is within reach.
        if mix.contains(&Fault::PutBack) {
            return vec![Fault::PutBack];
        }
        if faults.contains(&Fault::Power) && self.rng.random_bool(0.25) {
            mix.insert(0, Fault::Power);
        }
        mix
    }

    /// Picks one to three servers. The low ranks hold the most, and are always on, so they are hit the most.
    fn choose_victims(&mut self) -> Vec<usize> {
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

    /// Picks all the nodes of one machine.
    fn choose_machine(&mut self) -> Vec<usize> {
        let servers = &self.cluster.servers;
        let machines: Vec<&String> = servers.iter().filter_map(|server| server.machine.as_ref()).collect();
        let chosen = machines.choose(self.rng).copied();
        (0..servers.len()).filter(|&index| chosen.is_some() && servers[index].machine.as_ref() == chosen).collect()
    }

    fn servers(&self, indices: &[usize]) -> Vec<&'a Server> {
        indices.iter().map(|&index| &self.cluster.servers[index]).collect()
    }

    fn names(&self, indices: &[usize]) -> String {
        let names: Vec<&str> = self.servers(indices).iter().map(|server| server.name.as_str()).collect();
        names.join(", ")
    }

    /// Causes one fault, and returns the account of it.
    async fn strike(&mut self, fault: Fault) -> Result<String> {
        let victims = match fault {
            Fault::Blackout => (0..self.cluster.servers.len()).collect(),
            Fault::KillMachine => self.choose_machine(),
            _ => self.choose_victims(),
        };
        match fault {
            Fault::Kill | Fault::KillMachine => Ok(block_in_place(|| self.hit_each(&victims, Server::kill))),
            Fault::Stop => Ok(self.hit_each(&victims, Server::ask_to_stop)),
            Fault::Pause => Ok(self.hit_each(&victims, |server| server.signal(Signal::STOP))),
            Fault::PowerLoss | Fault::Blackout => block_in_place(|| self.cut_power(&victims)),
            Fault::PutBack => self.put_a_directory_back().await,
            Fault::Clock => self.step_clocks(&victims),
            Fault::SlowDisk => self.slow_down_disks(victims),
            Fault::StalledDisk => self.set_disk_faults(&victims, &Faults { stall: FOR_EVER, ..Faults::default() }),
            Fault::Flip => self.flip_bytes(),
            Fault::ReadError => self.fail_reads(),

            Fault::Halves => self.cut_links(Cut::Halves),
            Fault::Isolate => self.cut_links(Cut::Isolate(victims[0])),
            Fault::Bridge => self.cut_links(Cut::Bridge),
            Fault::OneWay => self.cut_links(Cut::OneWayFrom(&victims)),
            Fault::CutCoordinators => self.cut_links(Cut::FromCoordinators),
            Fault::Delay => self.delay_packets(&victims),
            Fault::Loss => self.lose_packets(&victims),

            Fault::Power | Fault::Split | Fault::Merge | Fault::Bootstrap | Fault::Decommission | Fault::Repair => {
                self.reshape(fault).await
            }
            Fault::FastNode => self.add_or_remove_fast_node().await,
            Fault::Loans => Ok(self.begin_or_end_loans().await),
            Fault::Autopilot => Ok(self.engage_autopilot().await),
        }
    }

    /// Does `hit` to each of the victims, and returns their names.
    fn hit_each(&self, victims: &[usize], hit: impl Fn(&Server)) -> String {
        for server in self.servers(victims) {
            hit(server);
        }
        self.names(victims)
    }

    fn cut_power(&self, victims: &[usize]) -> Result<String> {
        let servers = self.servers(victims);
        // All are paused first, so that none outlives another by the time that a kill takes.
        for server in &servers {
            server.signal(Signal::STOP);
        }
        for server in &servers {
            server.kill();
        }
        for server in &servers {
            server.drop_unsynced_bytes()?;
        }
        Ok(self.names(victims))
    }

    /// Sets the victims' wall clocks forward or back, by anything from a second to ten years.
    fn step_clocks(&mut self, victims: &[usize]) -> Result<String> {
        let size = 10_f64.powf(self.rng.random_range(0.0..8.5)) as i64;
        let seconds = if self.rng.random() { size } else { -size };
        for server in self.servers(victims) {
            server.set_clock_offset(seconds)?;
        }
        Ok(format!("{} by {seconds:+} s", self.names(victims)))
    }

    fn slow_down_disks(&mut self, mut victims: Vec<usize>) -> Result<String> {
        if self.rng.random_bool(0.3) {
            victims = (0..self.cluster.servers.len()).collect();
        }
        let sync_delay = Duration::from_millis(if self.rng.random() { 12 } else { 300 });
        let faults = Faults { sync_delay, read_delay: Duration::from_millis(4), ..Faults::default() };
        Ok(format!("{} with syncs of {sync_delay:?}", self.set_disk_faults(&victims, &faults)?))
    }

    fn set_disk_faults(&self, victims: &[usize], faults: &Faults) -> Result<String> {
        for server in self.servers(victims) {
            server.faulty_disk().set(faults)?;
        }
        Ok(self.names(victims))
    }

    /// Mends the network and the disks, sets the clocks right and restores the servers. The power level stays as it is.
    fn heal(&self) -> Result<()> {
        if let Some(network) = &self.cluster.network {
            network.change(|rules| *rules = Default::default());
        }
        for server in self.cluster.servers.iter() {
            server.set_clock_offset(0)?;
            server.faulty_disk().mend()?;
            server.restore()?;
        }
        Ok(())
    }
}
