//! Servers that a benchmark starts itself, and what the kernel knows of them.

use std::fs::{self, File};
use std::net::TcpListener;
use std::path::Path;
use std::process::{Child, Command, Stdio};

use anyhow::{Context, Result};

/// The unit of the processor times in `/proc`, which is the same on every Linux.
const TICKS_PER_SECOND: f64 = 100.0;

/// A child process, which is killed when this is dropped.
pub struct Server(Child);

impl Server {
    /// Starts the command, with all that it prints going to the file `log`.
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

/// Finds distinct addresses on loopback that nothing listens on, as `HOST:PORT`.
pub fn free_addresses(count: usize) -> Result<Vec<String>> {
    let listeners: Vec<_> = (0..count).map(|_| TcpListener::bind("127.0.0.1:0")).collect::<Result<_, _>>()?;
    listeners.iter().map(|listener| Ok(listener.local_addr()?.to_string())).collect()
}

/// The most memory that any of the processes has had resident.
pub fn peak_mib(pids: &[u32]) -> Result<f64> {
    let mut most: f64 = 0.0;
    for pid in pids {
        let status = fs::read_to_string(format!("/proc/{pid}/status"))?;
        let peak = status.lines().find_map(|line| line.strip_prefix("VmHWM:")?.strip_suffix("kB"));
        let kib: f64 = peak.context("the process has ended")?.trim().parse()?;
        most = most.max(kib / 1024.0);
    }
    Ok(most)
}

/// The processor time that a process has used since it started, in user and kernel mode together.
pub fn cpu_seconds(pid: u32) -> Result<f64> {
    let stat = fs::read_to_string(format!("/proc/{pid}/stat"))?;
    // The name stands in brackets and may have spaces, so the fields are counted from its end.
    let (_, after_name) = stat.rsplit_once(") ").context("the process has no name")?;
    let user_and_kernel = after_name.split(' ').skip(11).take(2);
    user_and_kernel.map(|ticks| Ok(ticks.parse::<f64>()? / TICKS_PER_SECOND)).sum()
}
