//! What the benchmarks share. They use the `ecadmin` and `ebbd` that are beside them.

use std::path::PathBuf;
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};
use serde_json::Value;

/// A dev cluster in a temporary directory, which is stopped when this is dropped.
pub struct DevCluster(tempfile::TempDir);

pub fn number(value: &Value) -> Result<f64> {
    value.as_f64().context("a figure is missing")
}

/// Prints the heading of a Markdown table.
pub fn heading(columns: &[&str]) {
    println!("\n| {} |\n|{}", columns.join(" | "), " --- |".repeat(columns.len()));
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
        let mut command = Command::new(std::env::current_exe()?.with_file_name("ecadmin"));
        command.args(line.split(' ')).args(["--json", "--config"]).arg(self.path("client.toml"));
        let output = command.stderr(Stdio::inherit()).output()?;
        ensure!(output.status.success(), "ecadmin {line} failed");
        Ok(if output.stdout.is_empty() { Value::Null } else { serde_json::from_slice(&output.stdout)? })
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
