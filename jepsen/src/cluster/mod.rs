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
use serde_json::Value;
pub use server::{Class, Server};

use crate::history::Plan;
use crate::nemesis::Fault;

pub const COORDINATORS: usize = 3;
const START_TIMEOUT: Duration = Duration::from_secs(60);

/// All the servers of a round, whether or not they are running.
pub struct Cluster {
    /// The coordinators, and then the data nodes, which at first are in rank order.
    pub servers: Arc<[Server]>,
    /// The router between the servers. Without namespaces there is none, and they use loopback.
    pub network: Option<Network>,
    /// How a client reaches the cluster.
    pub config: ebbstore::Config,
    /// The same as a file, for `ecadmin`.
    config_path: PathBuf,
}

fn beside_this_program(name: &str) -> Result<PathBuf> {
    let path = std::env::current_exe()?.with_file_name(name);
    ensure!(path.exists(), "{} is missing; build the whole workspace first", path.display());
    Ok(path)
}

/// Finds free addresses. Their ports are below those that the kernel gives to outgoing connections, which could
/// take a stopped server's.
fn loopback_addresses(count: usize) -> Vec<SocketAddr> {
    let mut tried = BTreeSet::new();
    let mut addresses = Vec::new();
    while addresses.len() < count {
        let port: u16 = rand::random_range(10_240..32_768);
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        if tried.insert(port) && TcpListener::bind(address).is_ok() {
            addresses.push(address);
        }
    }
    addresses
}

/// The class of each server, with one more data node for each fault that needs one. A coordinator's is not used.
fn classes(plan: &Plan) -> Vec<Class> {
    let mut classes = vec![Class::Ranked; COORDINATORS + usize::from(plan.nodes)];
    if plan.faults.contains(&Fault::Loans) {
        classes.push(Class::Extension);
    }
    if plan.faults.contains(&Fault::FastNode) {
        classes.push(Class::Fast);
    }
    if plan.faults.contains(&Fault::Bootstrap) {
        classes.push(Class::Ranked);
    }
    classes
}

/// The data nodes in what `ecadmin status` has printed.
pub fn nodes_in(status: &Value) -> &[Value] {
    status["nodes"].as_array().map_or(&[], Vec::as_slice)
}

/// Whether one of those nodes has a rank. Fast nodes and extension nodes have none.
pub fn is_ranked(node: &Value) -> bool {
    node["rank"] != 0
}

impl Cluster {
    /// Starts the servers and forms the cluster. Their logs go under `out`, and their data in the current directory.
    pub async fn start(plan: &Plan, out: &Path, rng: &mut SmallRng) -> Result<Cluster> {
        let scratch = std::env::current_dir()?;
        let classes = classes(plan);
        let count = classes.len();
        let network = if plan.isolated { Some(Network::create(count)?) } else { None };
        let addresses =
            if plan.isolated { (0..count).map(Network::address).collect() } else { loopback_addresses(count) };

        let name = format!("jepsen-{:016x}", rand::random::<u64>());
        let coordinators = addresses[..COORDINATORS].iter().map(ToString::to_string).collect();
        let config = ebbstore::Config::new(name, coordinators);
        let config_path = scratch.join("client.toml");
        std::fs::write(&config_path, toml::to_string(&config)?)?;

        let hook_socket = scratch.join("hooks.sock");
        let site = server::Site {
            scratch: &scratch,
            logs: &out.join("logs"),
            cluster: &config,
            hook_socket: &hook_socket,
            isolated: plan.isolated,
            disks_per_machine: plan.disks.map(usize::from),
            own_disks: plan.faults.contains(&Fault::PowerLoss) || plan.faults.contains(&Fault::Blackout),
            own_clocks: plan.faults.contains(&Fault::Clock),
        };
        let mut servers = Vec::new();
        for (index, &address) in addresses.iter().enumerate() {
            servers.push(Server::new(&site, index, classes[index], address)?);
        }
        let cluster = Cluster { servers: servers.into(), network, config, config_path };
        hooks::serve(&hook_socket, cluster.servers.clone())?;

        let formed = tokio::time::timeout(START_TIMEOUT, cluster.form(plan.nodes.into(), rng)).await;
        if let Err(error) = formed.context("it took too long").flatten() {
            cluster.stop();
            return Err(error.context("cannot form the cluster"));
        }
        Ok(cluster)
    }

    /// Forms a cluster of this many ranked nodes and all the extra ones, with settings that vary by the seed.
    async fn form(&self, nodes: usize, rng: &mut SmallRng) -> Result<()> {
        self.start_servers().await?;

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
        // A further ranked node stays outside, for a bootstrap to add.
        let (ranked, others) = self.servers[COORDINATORS..].split_at(nodes);
        let extra = others.iter().filter(|server| server.class != Class::Ranked);
        words.extend(ranked.iter().chain(extra).map(|server| server.address.to_string()));

        let arguments: Vec<&str> = words.iter().map(String::as_str).collect();
        self.ecadmin(&arguments).await?;
        Ok(())
    }

    /// Switches every server on, and waits until each is listening.
    async fn start_servers(&self) -> Result<()> {
        for server in self.servers.iter() {
            server.switch(true)?;
        }
        for server in self.servers.iter() {
            while tokio::net::TcpStream::connect(server.address).await.is_err() {
                self.check_no_crash()?;
                tokio::time::sleep(Duration::from_millis(50)).await;
            }
        }
        Ok(())
    }

    /// Runs the real command line, and returns its JSON.
    pub async fn ecadmin(&self, arguments: &[&str]) -> Result<Value> {
        let mut command = tokio::process::Command::new(beside_this_program("ecadmin")?);
        command.args(arguments).args(["--json", "--config"]).arg(&self.config_path);
        let output = command.kill_on_drop(true).output().await?;
        ensure!(output.status.success(), "{}", String::from_utf8_lossy(&output.stderr).trim());
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// Switches a server on by hand, as its power hook would.
    pub fn switch_on(&self, name: &str) -> Result<()> {
        hooks::switch(&self.servers, name, true)
    }

    /// Fails if any server has ended by itself, and otherwise returns a summary.
    pub fn check_no_crash(&self) -> Result<String> {
        let crashes: Vec<String> = self.servers.iter().flat_map(Server::crashes).collect();
        ensure!(crashes.is_empty(), "{}", crashes.join("; "));
        let starts: u64 = self.servers.iter().map(Server::starts).sum();
        Ok(format!("over {starts} starts"))
    }

    /// Kills every server.
    pub fn stop(&self) {
        for server in self.servers.iter() {
            server.kill();
        }
    }
}
