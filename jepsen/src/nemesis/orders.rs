//! The faults that an operator orders through `ecadmin`: changes of power, of partitions and of members.

use std::collections::BTreeSet;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail};
use rand::RngExt;
use rand::seq::{IndexedRandom, IteratorRandom};
use serde_json::Value;
use tokio::task::block_in_place;
use tokio::time::{sleep, timeout};

use super::{Fault, Nemesis, POWER_FLOOR, REFUSED};
use crate::cluster::{COORDINATORS, Class, Server, is_ranked, nodes_in};

const COMMAND_TIMEOUT: Duration = Duration::from_secs(3);
/// How long a server is given to start listening.
const START_TIME: Duration = Duration::from_millis(400);
/// This is long enough for a node to be found down, to stay so for `repair_after`, and for the first moves.
const REPAIR_TIME: Duration = Duration::from_secs(4);
/// How long the coordinators are given to make a loan.
const LOAN_TIME: Duration = Duration::from_secs(3);

/// The account of a fault that needs the status of the cluster, and cannot get it.
fn no_leader() -> String {
    format!("{REFUSED}: no coordinator leads")
}

fn load_of(node: &Value) -> f64 {
    node["requests_per_second"].as_f64().unwrap_or(0.0)
}

impl Nemesis<'_> {
    /// Changes the power level, the partitions or the ranked members, as `fault` says.
    pub(super) async fn reshape(&mut self, fault: Fault) -> Result<String> {
        let Some(member_names) = self.member_names().await else { return Ok(no_leader()) };
        let ranked = self.cluster.servers[COORDINATORS..].iter().filter(|server| server.class == Class::Ranked);
        let (members, outsiders): (Vec<&Server>, Vec<&Server>) =
            ranked.partition(|server| member_names.contains(&server.name));
        let member = members.choose(self.rng).context("the cluster has no nodes")?;
        let outsider = outsiders.choose(self.rng);

        Ok(match fault {
            Fault::Power => {
                let machines = members.iter().map(|server| server.machine.as_ref().unwrap_or(&server.name));
                self.change_power_level(BTreeSet::from_iter(machines).len()).await
            }
            Fault::Split => self.command("settings set partition_min_size=0 partition_max_size=8KiB").await,
            Fault::Merge => self.command("settings set partition_min_size=1GiB partition_max_size=2GiB").await,
            Fault::Bootstrap => match outsider {
                Some(outsider) => self.bootstrap(outsider).await?,
                None => format!("{REFUSED}: every node is a member"),
            },
            Fault::Decommission if members.len() <= POWER_FLOOR + 1 => format!("{REFUSED}: too few nodes"),
            Fault::Decommission => self.decommission(member).await,
            Fault::Repair => self.kill_until_repaired(member).await,
            _ => bail!("{fault} does not reshape the cluster"),
        })
    }

    /// Goes to the floor, to all the `ranks`, or to a level in between.
    async fn change_power_level(&mut self, ranks: usize) -> String {
        let in_between = self.rng.random_range(POWER_FLOOR..=ranks.max(POWER_FLOOR));
        let levels = [POWER_FLOOR, ranks, in_between];
        let level = levels[self.rng.random_range(0..levels.len())];
        self.command(&format!("power set {level} --timeout 0")).await
    }

    /// Starts a node that is not a member, and adds it.
    async fn bootstrap(&self, new: &Server) -> Result<String> {
        new.switch(true)?;
        sleep(START_TIME).await;
        let line = format!("bootstrap-node {} --no-wait", new.address);
        let account = self.command(&line).await;
        if !account.contains("is not empty") {
            return Ok(account);
        }

        // Only a node that has left is wiped: one whose joining went unanswered may be a member.
        let has_left = self.member_names().await.is_some_and(|names| !names.contains(&new.name));
        if !has_left {
            return Ok(account);
        }
        block_in_place(|| new.wipe())?;
        sleep(START_TIME).await;
        Ok(self.command(&line).await)
    }

    async fn decommission(&self, member: &Server) -> String {
        self.command(&format!("decommission-node {} --no-wait", member.name)).await
    }

    async fn kill_until_repaired(&self, member: &Server) -> String {
        let hastened = self.command("settings set repair_after=1s").await;
        block_in_place(|| member.kill());
        sleep(REPAIR_TIME).await;
        let slowed = self.command("settings set repair_after=10m").await;
        format!("{} killed, {hastened}, then {slowed}", member.name)
    }

    pub(super) async fn add_or_remove_fast_node(&mut self) -> Result<String> {
        let Some(status) = self.status().await else { return Ok(no_leader()) };
        let fast_nodes = self.cluster.servers.iter().filter(|server| server.class == Class::Fast);
        let server = fast_nodes.choose(self.rng).context("there is no fast node")?;
        let is_member = nodes_in(&status).iter().any(|node| node["name"] == server.name);
        if is_member && self.rng.random_bool(0.5) {
            return Ok(self.decommission(server).await);
        }
        self.bootstrap(server).await
    }

    /// Sets the nodes' capacity so that the present load needs a random number of them, and starts the autopilot.
    pub(super) async fn engage_autopilot(&mut self) -> String {
        let Some(status) = self.status().await else { return no_leader() };
        let nodes_needed = self.rng.random_range(1.0..self.cluster.servers.len() as f64);
        let total_load: f64 = nodes_in(&status).iter().map(load_of).sum();
        let capacity_set = self.set_capacity(total_load / nodes_needed).await;
        let engaged = self.command("power auto").await;
        format!("{capacity_set}, then {engaged}")
    }

    /// Raises the nodes' capacity so that all loans end, or lowers it so that the busiest node must lend.
    pub(super) async fn begin_or_end_loans(&mut self) -> String {
        let Some(status) = self.status().await else { return no_leader() };
        if status["loans"] != 0 && self.rng.random_bool(0.5) {
            return self.set_capacity(1e6).await;
        }

        let highest_load = nodes_in(&status).iter().filter(|node| is_ranked(node)).map(load_of).fold(0.0, f64::max);
        let account = self.set_capacity(highest_load / 2.0).await;
        let start = Instant::now();
        while start.elapsed() < LOAN_TIME {
            if self.status().await.is_some_and(|status| status["loans"] != 0) {
                return account;
            }
        }
        format!("{account}, {REFUSED}: nothing was lent")
    }

    async fn set_capacity(&self, requests_per_second: f64) -> String {
        self.command(&format!("settings set node_capacity={}", requests_per_second.ceil().max(1.0))).await
    }

    /// Runs `ecadmin`, and returns the account of it. No command waits for what it begins, so that the next fault
    /// can land in the middle of that.
    async fn command(&self, line: &str) -> String {
        let words: Vec<&str> = line.split(' ').collect();
        match timeout(COMMAND_TIMEOUT, self.cluster.ecadmin(&words)).await {
            Ok(Ok(_)) => line.to_owned(),
            // The command took effect, and only its wait was cut short.
            Ok(Err(error)) if error.to_string().contains("timed out;") => line.to_owned(),
            Ok(Err(error)) => format!("{line}, {REFUSED}: {error}"),
            Err(_) => format!("{line}, unanswered"),
        }
    }

    /// What `ecadmin status` says, if the coordinators answer in time.
    pub(super) async fn status(&self) -> Option<Value> {
        timeout(COMMAND_TIMEOUT, self.cluster.ecadmin(&["status"])).await.ok()?.ok()
    }

    /// The names of the data nodes in the map, if the coordinators answer in time.
    async fn member_names(&self) -> Option<Vec<String>> {
        let status = self.status().await?;
        let nodes = status["nodes"].as_array()?;
        nodes.iter().map(|node| node["name"].as_str().map(str::to_owned)).collect()
    }
}
