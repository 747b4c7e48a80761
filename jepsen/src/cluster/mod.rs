//! The servers under test, each with its own network, disk and wall clock.

mod disk;
mod hooks;
mod network;
mod server;

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
pub use hooks::call_hook;
pub use network::Network;
use rand::RngExt;
use rand::rngs::SmallRng;
use rand::seq::IndexedRandom;
pub use server::{Class, Server};

use crate::history::Plan;
use crate::nemesis::Fault;

pub const COORDINATORS: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(60);

pub struct Cluster {
    /// The coordinators, and then the data nodes, which at first are in rank order.
    pub servers: Arc<[Server]>,
    /// Only with namespaces.
    pub network: Option<Network>,
    pub config: ebbstore::Config,
    config_path: PathBuf,
}

fn beside_this_program(name: &str) -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name(name);
    ensure!(path.exists(), "{} is missing; build the whole workspace first", path.display());
    Ok(path)
}

/// Below the ports that the kernel gives to outgoing connections, which could take a stopped server's.
fn loopback_addresses(count: usize) -> Vec<SocketAddr> {
    let mut seen = BTreeSet::new();
    let ports = std::iter::repeat_with(|| rand::random_range(10_240..32_768)).filter(|&port| seen.insert(port));
    ports
        .map(|port| (Ipv4Addr::LOCALHOST, port).into())
        .filter(|address| TcpListener::bind(address).is_ok())
        .take(count)
        .collect()
}

impl Cluster {
    pub async fn start(plan: &Plan, out: &Path, rng: &mut SmallRng) -> Result<Cluster> {
        let mut classes = vec![Class::Ranked; COORDINATORS + usize::from(plan.nodes)];
        let added =
            [(Fault::Loans, Class::Extension), (Fault::FastNode, Class::Fast), (Fault::Bootstrap, Class::Ranked)];
        classes.extend(added.into_iter().filter(|(fault, _)| plan.faults.contains(fault)).map(|(_, class)| class));
        let (scratch, count) = (std::env::current_dir()?, classes.len());
        let network = plan.isolated.then(|| Network::create(count)).transpose()?;
        let addresses =
            if plan.isolated { (0..count).map(Network::address).collect() } else { loopback_addresses(count) };
        let name = format!("jepsen-{:016x}", rand::random::<u64>());
        let config = ebbstore::Config::new(name, addresses[..COORDINATORS].iter().map(ToString::to_string).collect());
        let config_path = scratch.join("client.toml");
        std::fs::write(&config_path, toml::to_string(&config)?)?;

        let (socket, has) = (scratch.join("hooks.sock"), |fault| plan.faults.contains(&fault));
        let site = server::Site {
            scratch: &scratch,
            logs: &out.join("logs"),
            cluster: &config,
            hook_socket: &socket,
            isolated: plan.isolated,
            own_disks: has(Fault::PowerLoss) || has(Fault::Blackout),
            own_clocks: has(Fault::Clock),
        };
        let servers =
            addresses.iter().enumerate().map(|(index, &address)| Server::new(&site, index, classes[index], address));
        let cluster = Cluster { servers: servers.collect::<Result<_>>()?, network, config, config_path };
        hooks::serve(&socket, cluster.servers.clone())?;
        let formed = tokio::time::timeout(START_TIMEOUT, cluster.form(plan.nodes.into(), rng)).await;
        formed
            .context("it took too long")
            .flatten()
            .context("cannot form the cluster")
            .inspect_err(|_| cluster.stop())?;
        Ok(cluster)
    }

    async fn form(&self, nodes: usize, rng: &mut SmallRng) -> Result<()> {
        self.servers.iter().try_for_each(|server| server.switch(true))?;
        for server in self.servers.iter() {
            while tokio::net::TcpStream::connect(server.address).await.is_err() {
                self.check_no_crash()?;
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        let mut words = vec![
            "form".to_owned(),
            "--set=collect_after=1s".to_owned(),
            "--set=wake_time=1s".to_owned(),
            "--set=sleep_delay=2s".to_owned(),
            "--set=max_daily_cycles=1000".to_owned(),
            format!("--set=initial_partitions={}", [4, 16, 64].choose(rng).unwrap_or(&1)),
            format!("--set=dirty_limit={}", if rng.random_bool(0.3) { 100 } else { 100_000 }),
            format!("--layout={}", if rng.random_bool(0.25) { "uniform" } else { "equal-work" }),
        ];
        let (ranked, others) = self.servers[COORDINATORS..].split_at(nodes);
        let members = ranked.iter().chain(others.iter().filter(|server| server.class != Class::Ranked));
        words.extend(members.map(|server| server.address.to_string()));
        self.ecadmin(&words.iter().map(String::as_str).collect::<Vec<_>>()).await.map(drop)
    }

    /// Runs the real command line, and returns its JSON.
    pub async fn ecadmin(&self, arguments: &[&str]) -> Result<serde_json::Value> {
        let mut command = tokio::process::Command::new(beside_this_program("ecadmin")?);
        let output = command
            .args(arguments)
            .args(["--json", "--config"])
            .arg(&self.config_path)
            .kill_on_drop(true)
            .output()
            .await?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    pub fn switch(&self, name: &str, on: bool) -> Result<()> {
        hooks::switch(&self.servers, name, on)
    }

    pub fn check_no_crash(&self) -> Result<String> {
        let crashes: Vec<String> = self.servers.iter().flat_map(Server::crashes).collect();
        ensure!(crashes.is_empty(), "{}", crashes.join("; "));
        Ok(format!("over {} starts", self.servers.iter().map(Server::starts).sum::<u64>()))
    }

    pub fn stop(&self) {
        self.servers.iter().for_each(Server::kill);
    }
}
