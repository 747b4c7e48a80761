//! A dev cluster, driven through the `ecadmin` and `ebbd` that are beside the benchmark, or through others.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ebbstore::{Bucket, Client, Config};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::number;

/// A dev cluster in a temporary directory, which is stopped when this is dropped.
pub struct DevCluster {
    dir: tempfile::TempDir,
    /// The program that drives it, which starts the `ebbd` beside itself.
    ecadmin: PathBuf,
}

/// The elements of a JSON array. Any other value has none.
pub fn elements(array: &Value) -> &[Value] {
    array.as_array().map_or(&[], Vec::as_slice)
}

/// Runs a command to its end, and returns the JSON that it prints.
fn finish(mut command: Command) -> Result<Value> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    if output.stdout.is_empty() {
        return Ok(Value::Null);
    }
    Ok(serde_json::from_slice(&output.stdout)?)
}

impl DevCluster {
    /// Starts a cluster with these flags of `ecadmin dev up`.
    pub fn up(flags: &str) -> Result<DevCluster> {
        DevCluster::up_with(None, flags)
    }

    /// Like [`DevCluster::up`], but with the programs in this directory if one is given.
    pub fn up_with(programs: Option<&Path>, flags: &str) -> Result<DevCluster> {
        let ecadmin = match programs {
            Some(dir) => dir.join("ecadmin"),
            None => std::env::current_exe()?.with_file_name("ecadmin"),
        };
        ensure!(ecadmin.is_file(), "there is no {}", ecadmin.display());
        let cluster = DevCluster { dir: tempfile::TempDir::new()?, ecadmin };
        cluster.run(&format!("dev up {flags}"))?;
        Ok(cluster)
    }

    /// The path of a file in the cluster's directory.
    pub fn path(&self, name: &str) -> PathBuf {
        self.dir.path().join(name)
    }

    /// Runs `ecadmin`, and returns its JSON.
    pub fn run(&self, line: &str) -> Result<Value> {
        finish(self.command(line))
    }

    /// Runs the lines in turn on another thread, so that a load can go on meanwhile.
    pub async fn run_aside(&self, lines: &[&str]) -> Result<()> {
        let commands: Vec<Command> = lines.iter().map(|line| self.command(line)).collect();
        let run_all = || {
            for command in commands {
                finish(command)?;
            }
            Ok(())
        };
        tokio::task::spawn_blocking(run_all).await?
    }

    fn command(&self, line: &str) -> Command {
        let mut command = Command::new(&self.ecadmin);
        command.args(line.split(' ')).args(["--json", "--config"]).arg(self.path("client.toml"));
        command
    }

    /// Connects a new client to the bucket that the benchmarks use.
    pub async fn bucket(&self) -> Result<Bucket> {
        let config = Config::load(self.path("client.toml"))?;
        Ok(Client::connect(&config).await?.bucket("load")?)
    }

    /// The process ids of the running servers whose names start with `prefix`.
    pub fn pids(&self, prefix: &str) -> Result<Vec<u32>> {
        let servers = self.run("dev ps")?;
        let is_named = |server: &&Value| server["name"].as_str().is_some_and(|name| name.starts_with(prefix));
        let pid = |server: &Value| u32::try_from(server["pid"].as_u64()?).ok();
        Ok(elements(&servers).iter().filter(is_named).filter_map(pid).collect())
    }

    /// Kills the first running server whose name starts with `prefix`.
    pub fn kill(&self, prefix: &str) -> Result<()> {
        self.signal(prefix, Signal::KILL)
    }

    /// Tells the first running server whose name starts with `prefix` to stop in good order.
    pub fn terminate(&self, prefix: &str) -> Result<()> {
        self.signal(prefix, Signal::TERM)
    }

    fn signal(&self, prefix: &str, signal: Signal) -> Result<()> {
        let pid = self.pids(prefix)?.first().and_then(|&pid| Pid::from_raw(pid.try_into().ok()?));
        let pid = pid.with_context(|| format!("{prefix} does not run"))?;
        Ok(kill_process(pid, signal)?)
    }

    /// One figure of `ecadmin status` for each data node.
    pub fn per_node(&self, field: &str) -> Result<Vec<f64>> {
        let status = self.run("status")?;
        elements(&status["nodes"]).iter().map(|node| number(&node[field])).collect()
    }

    /// Starts an empty node, and returns its address.
    pub fn start_node(&self, flags: &str) -> Result<String> {
        let added = self.run(format!("dev add-node {flags}").trim_end())?;
        Ok(added["address"].as_str().context("there is no address")?.to_owned())
    }
}

impl Drop for DevCluster {
    fn drop(&mut self) {
        self.run("dev down").ok();
    }
}
