//! One coordinator and twelve data nodes, two to a zone, of which three see little free memory.

use std::fs;
use std::net::{TcpListener, TcpStream};
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use serde_json::Value;

pub const NODES: usize = 12;
const NAME: &str = "bench";

/// Than the client's, which is the first.
pub fn is_in_another_zone(node: usize) -> bool {
    node >= 2
}

pub fn is_short_of_memory(node: usize) -> bool {
    node % 4 == 3
}

pub struct Cluster {
    servers: Vec<Child>,
    coordinator: String,
    dir: tempfile::TempDir,
}

fn program(name: &str) -> Result<PathBuf> {
    Ok(std::env::current_exe()?.with_file_name(name))
}

impl Cluster {
    pub fn start(capacity: u64) -> Result<Cluster> {
        let mut cluster = Cluster { servers: Vec::new(), coordinator: String::new(), dir: tempfile::TempDir::new()? };
        cluster.coordinator = cluster.spawn("coordinator --dir coordinator", false)?;
        let (coordinator, mut nodes) = (cluster.coordinator.clone(), Vec::new());
        fs::write(
            cluster.dir.path().join("client.toml"),
            format!("cluster = '{NAME}'\ncoordinators = ['{coordinator}']"),
        )?;
        for node in 0..NODES {
            let flags = format!("--zone zone-{} --capacity {capacity} --coordinators {coordinator}", node / 2);
            nodes.push(
                cluster.spawn(&format!("datanode --name n{node} --dir n{node} {flags}"), is_short_of_memory(node))?,
            );
        }
        // The collector's reads would count as the client's.
        cluster.ecadmin(&format!(
            "form {} --layout uniform --set failure_timeout=1h --set collect_after=1d",
            nodes.join(" ")
        ))?;
        cluster.ecadmin("wait")?;
        Ok(cluster)
    }

    /// Returns its address. In a mount namespace of its own, a file stands in for the machine's memory.
    fn spawn(&mut self, line: &str, is_short: bool) -> Result<String> {
        let address = TcpListener::bind("127.0.0.1:0")?.local_addr()?.to_string();
        let (meminfo, available) =
            (format!("meminfo-{}", self.servers.len()), if is_short { 1 << 19 } else { 8 << 20 });
        fs::write(
            self.dir.path().join(&meminfo),
            format!("MemTotal: {} kB\nMemAvailable: {available} kB\n", 16 << 20),
        )?;
        let mut command = Command::new("unshare");
        command.args([
            "--mount",
            "--map-root-user",
            "sh",
            "-c",
            r#"mount --bind "$0" /proc/meminfo && exec "$@""#,
            &meminfo,
        ]);
        command.arg(program("ebbd")?).args(line.split(' ')).args(["--cluster", NAME, "--listen", &address]);
        let server = self
            .servers
            .push_mut(command.args(["--min-free", "64MiB", "--log", "error"]).current_dir(self.dir.path()).spawn()?);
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

    pub fn config(&self) -> ebbstore::Config {
        let mut config = ebbstore::Config::new(NAME, vec![self.coordinator.clone()]);
        config.zone = Some("zone-0".to_owned());
        config
    }

    pub fn per_node(&self, field: &str) -> Result<Vec<f64>> {
        let figure = |node: &Value| node[field].as_f64().context("a figure is missing");
        self.ecadmin("status")?["nodes"].as_array().into_iter().flatten().map(figure).collect()
    }
}

impl Drop for Cluster {
    fn drop(&mut self) {
        self.servers.iter_mut().for_each(|server| drop(server.kill().and_then(|()| server.wait())));
    }
}
