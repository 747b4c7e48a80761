//! Servers that a benchmark starts itself, and what the kernel knows of them.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// `/proc` counts in these on every Linux.
const TICKS_PER_SECOND: f64 = 100.0;

/// Is killed when dropped.
pub struct Server(Child);

impl Server {
    pub fn start(command: &mut Command, log: &Path) -> Result<Server> {
        let log = File::create(log)?;
        let child = command.stdin(Stdio::null()).stdout(log.try_clone()?).stderr(log).spawn();
        child.map(Server).with_context(|| format!("cannot run {}", command.get_program().display()))
    }

    pub fn pid(&self) -> u32 {
        self.0.id()
    }
}

impl Drop for Server {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

/// On loopback, as `HOST:PORT`.
pub fn free_addresses(count: usize) -> Result<Vec<String>> {
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    listeners.iter().map(|listener| Ok(listener.local_addr()?.to_string())).collect()
}

/// The most memory that any of the processes has had resident.
pub fn peak_mib(pids: &[u32]) -> Result<f64> {
    pids.iter().try_fold(0.0, |most: f64, pid| {
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let kib = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        Ok(most.max(kib.context("the process has ended")?.trim().parse::<f64>()? / 1024.0))
    })
}

/// In user and kernel mode, since the process started.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    let fields = stat.rsplit_once(") ").context("the process has no name")?.1.split(' ');
    fields.skip(11).take(2).map(|ticks| Ok(ticks.parse::<f64>()? / TICKS_PER_SECOND)).sum()
}
