//! The faults of the network: links that are cut, and packets that are late or lost.

use anyhow::{Context, Result};
use rand::RngExt;
use rand::seq::SliceRandom;

use super::Nemesis;
use crate::cluster::{COORDINATORS, Network};

/// Which links are cut.
#[derive(Clone, Copy)]
pub(super) enum Cut<'a> {
    /// Those between two random halves.
    Halves,
    /// Those between this server and all the others.
    Isolate(usize),
    /// Those between two random halves, except for the links of one server.
    Bridge,
    /// Those from these servers to a random half, in that direction only.
    OneWayFrom(&'a [usize]),
    /// Those between some data nodes and the coordinators.
    FromCoordinators,
}

impl<'a> Nemesis<'a> {
    /// Every fault of the network begins with this. Returns the network, and all the servers in a random order.
    fn network_and_hosts(&mut self) -> Result<(&'a Network, Vec<usize>)> {
        let network = self.cluster.network.as_ref().context("there is no network to harm")?;
        let mut hosts: Vec<usize> = (0..self.cluster.servers.len()).collect();
        hosts.shuffle(self.rng);
        Ok((network, hosts))
    }

    pub(super) fn delay_packets(&mut self, victims: &[usize]) -> Result<String> {
        let (network, _) = self.network_and_hosts()?;
        let delay = self.seconds(0.005, 0.6);
        network.change(|rules| rules.delay.extend(victims.iter().map(|&host| (host, delay))));
        Ok(format!("{} by up to {} ms", self.names(victims), delay.as_millis()))
    }

    pub(super) fn lose_packets(&mut self, victims: &[usize]) -> Result<String> {
        let (network, _) = self.network_and_hosts()?;
        let share = self.rng.random_range(0.02..0.4);
        network.change(|rules| rules.loss.extend(victims.iter().map(|&host| (host, share))));
        Ok(format!("{:.0}% at {}", 100.0 * share, self.names(victims)))
    }

    pub(super) fn cut_links(&mut self, cut: Cut) -> Result<String> {
        let (network, hosts) = self.network_and_hosts()?;
        let (senders, receivers) = self.sides(cut, &hosts);
        let is_one_way = matches!(cut, Cut::OneWayFrom(_));
        network.change(|rules| {
            for &sender in &senders {
                for &receiver in &receivers {
                    rules.cuts.insert((sender, receiver));
                    if !is_one_way {
                        rules.cuts.insert((receiver, sender));
                    }
                }
            }
        });
        let direction = if is_one_way { "to" } else { "from" };
        Ok(format!("{} {direction} {}", self.names(&senders), self.names(&receivers)))
    }

    /// The servers on the two sides of a cut. `hosts` are all the servers, in a random order.
    fn sides(&mut self, cut: Cut, hosts: &[usize]) -> (Vec<usize>, Vec<usize>) {
        let (left, right) = hosts.split_at(hosts.len() / 2);
        match cut {
            Cut::Halves => (left.to_vec(), right.to_vec()),
            Cut::Isolate(victim) => {
                let others = hosts.iter().copied().filter(|&host| host != victim).collect();
                (vec![victim], others)
            }
            Cut::Bridge => (left.to_vec(), right[1..].to_vec()),
            Cut::OneWayFrom(victims) => (victims.to_vec(), left.to_vec()),
            Cut::FromCoordinators => {
                let count = self.rng.random_range(1..=hosts.len() - COORDINATORS);
                let data_nodes = hosts.iter().copied().filter(|&host| host >= COORDINATORS).take(count).collect();
                (data_nodes, (0..COORDINATORS).collect())
            }
        }
    }
}
