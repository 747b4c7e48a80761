//! A dev cluster, driven through the `ecadmin` and `ebbd` that are beside the benchmark.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use ebbstore::{Bucket, Client, Config};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::Value;

use crate::number;

/// A dev cluster in a temporary directory, which is stopped when this is dropped.
pub struct DevCluster(tempfile::TempDir);

fn finish(mut command: Command) -> Result<Value> {
    let output = command.stderr(Stdio::inherit()).output()?;
    ensure!(output.status.success(), "{command:?} failed");
    Ok(if output.stdout.is_empty() { Value::Null } else { serde_json::from_slice(&output.stdout)? })
}

impl DevCluster {
    pub fn up(flags: &str) -> Result<DevCluster> {
        let cluster = DevCluster(tempfile::TempDir::new()?);
        cluster.run(&format!("dev up {flags}")).map(|_| cluster)
    }

    pub fn path(&self, name: &str) -> PathBuf {
        self.0.path().join(name)
    }

    /// Runs `ecadmin`, and returns its JSON.
    pub fn run(&self, line: &str) -> Result<Value> {
        finish(self.command(line)?)
    }

    /// Runs the lines in turn on another thread, so that a load can go on meanwhile.
    pub async fn run_aside(&self, lines: &[&str]) -> Result<()> {
        let commands: Vec<Command> = lines.iter().map(|line| self.command(line)).collect::<Result<_>>()?;
        tokio::task::spawn_blocking(|| commands.into_iter().try_for_each(|command| finish(command).map(drop))).await?
    }

    fn command(&self, line: &str) -> Result<Command> {
        let mut command = Command::new(std::env::current_exe()?.with_file_name("ecadmin"));
        command.args(line.split(' ')).args(["--json", "--config"]).arg(self.path("client.toml"));
        Ok(command)
    }

    pub async fn bucket(&self) -> Result<Bucket> {
        Ok(Client::connect(&Config::load(self.path("client.toml"))?).await?.bucket("load")?)
    }

    /// Of the running servers whose names start so.
    pub fn pids(&self, prefix: &str) -> Result<Vec<u32>> {
        let servers = self.run("dev ps")?;
        let named = |server: &&Value| server["name"].as_str().is_some_and(|name| name.starts_with(prefix));
        let servers = servers.as_array().into_iter().flatten().filter(named);
        Ok(servers.filter_map(|server| server["pid"].as_u64()?.try_into().ok()).collect())
    }

    /// Kills the first of those servers.
    pub fn kill(&self, prefix: &str) -> Result<()> {
        let pid = self.pids(prefix)?.first().and_then(|&pid| Pid::from_raw(pid.try_into().ok()?));
        Ok(kill_process(pid.with_context(|| format!("{prefix} does not run"))?, Signal::KILL)?)
    }

    pub fn per_node(&self, field: &str) -> Result<Vec<f64>> {
        self.run("status")?["nodes"].as_array().into_iter().flatten().map(|node| number(&node[field])).collect()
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
