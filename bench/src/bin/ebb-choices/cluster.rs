//! One coordinator and twelve data nodes, two to a zone, of which three see little free memory.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Result, ensure};
use ebb_bench::{elements, number};
use serde_json::Value;

pub const NODES: usize = 12;
const NAME: &str = "bench";
/// The memory that each server is told that its machine has.
const TOTAL_KIB: u64 = 16 << 20;
/// How much of that is free on most servers.
const AMPLE_KIB: u64 = 8 << 20;
/// How much of it is free on a node that is short of memory.
const SCARCE_KIB: u64 = 1 << 19;

/// Whether a node is outside the client's zone, which is the first.
pub fn is_in_another_zone(node: usize) -> bool {
    node >= 2
}

pub fn is_short_of_memory(node: usize) -> bool {
    node % 4 == 3
}

/// The running servers, which are killed when this is dropped.
pub struct Cluster {
    servers: Vec<Child>,
    /// The coordinator's address.
    coordinator: String,
    dir: tempfile::TempDir,
}

/// The path of a program that is beside this one.
fn program(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

impl Cluster {
    /// Starts and forms a cluster whose nodes each have room for `capacity` bytes.
    pub fn start(capacity: u64) -> Result<Cluster> {
        let mut cluster = Cluster { servers: Vec::new(), coordinator: String::new(), dir: tempfile::TempDir::new()? };
        let coordinator = cluster.spawn("coordinator --dir coordinator", AMPLE_KIB)?;
        let client_config = format!("cluster = '{NAME}'\ncoordinators = ['{coordinator}']");
        fs::write(cluster.dir.path().join("client.toml"), client_config)?;

        let mut addresses = Vec::new();
        for node in 0..NODES {
            let flags = format!("--zone zone-{} --capacity {capacity} --coordinators {coordinator}", node / 2);
            let free_kib = if is_short_of_memory(node) { SCARCE_KIB } else { AMPLE_KIB };
            addresses.push(cluster.spawn(&format!("datanode --name n{node} --dir n{node} {flags}"), free_kib)?);
        }
        cluster.coordinator = coordinator;

        // The collector is put off, since its reads would count as the client's.
        let settings = "--set failure_timeout=1h --set collect_after=1d";
        cluster.ecadmin(&format!("form {} --layout uniform {settings}", addresses.join(" ")))?;
        cluster.ecadmin("wait")?;
        Ok(cluster)
    }

    /// Starts an `ebbd` that sees `free_kib` of free memory, and returns its address once it is listening.
    fn spawn(&mut self, line: &str, free_kib: u64) -> Result<String> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();

        // In a mount namespace of its own, a file stands in for the machine's memory.
        let meminfo = format!("meminfo-{}", self.servers.len());
        fs::write(self.dir.path().join(&meminfo), format!("MemTotal: {TOTAL_KIB} kB\nMemAvailable: {free_kib} kB\n"))?;
        let script = r#"mount --bind "$0" /proc/meminfo && exec "$@""#;
        let mut command = Command::new("unshare");
        command.args(["--mount", "--map-root-user", "sh", "-c", script, &meminfo]);

        command.arg(program("ebbd")?).args(line.split(' ')).args(["--cluster", NAME, "--listen", &address]);
        command.args(["--min-free", "64MiB", "--log", "error"]).current_dir(self.dir.path());
        let server = self.servers.push_mut(command.spawn()?);
        while TcpStream::connect(&address).is_err() {
            ensure!(server.try_wait()?.is_none(), "ebbd {line} did not start");
            std::thread::sleep(Duration::from_millis(10));
        }
        Ok(address)
    }

    fn ecadmin(&self, line: &str) -> Result<Value> {
        let mut command = Command::new(program("ecadmin")?);
        command.args(line.split(' ')).args(["--json", "--config", "client.toml"]).current_dir(self.dir.path());
        let output = command.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "ecadmin {line} failed");
        Ok(serde_json::from_slice(&output.stdout)?)
    }

    /// The configuration of a client in the first zone.
    pub fn config(&self) -> ebbstore::Config {
        let mut config = ebbstore::Config::new(NAME, vec![self.coordinator.clone()]);
        config.zone = Some("zone-0".to_owned());
        config
    }

    /// One figure of `ecadmin status` for each data node.
    pub fn per_node(&self, field: &str) -> Result<Vec<f64>> {
        let status = self.ecadmin("status")?;
        elements(&status["nodes"]).iter().map(|node| number(&node[field])).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        for server in &mut self.servers {
            server.kill().and_then(|()| server.wait()).ok();
        }
    }
}
