//! `ebbd machine`: one service that runs a data node for each disk. See "One service for all disks" in
//! `docs/machines.md`.
//!
//! Each node is a process of its own. It can thus restart itself, crash, or hang on a stalled disk, and its neighbours
//! go on. This process never touches a disk.

mod config;

use std::io::Write;
use std::path::PathBuf;
use std::process::{ExitStatus, Stdio};
use std::time::Duration;

use anyhow::{Context, Result};
pub use config::{file_for, read_disks};
use futures::future::join_all;
use rustix::process::{Pid, Signal, kill_process};
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::process::{Child, ChildStderr, Command};
use tokio::time::timeout;

use crate::args::LogFormat;
use crate::process;
use crate::stop::StopSignal;

/// The time from the end of a node's process to its next start.
const RESTART_PAUSE: Duration = Duration::from_secs(3);

/// Keeps a node running on each disk until `stop`, and returns when all have handed over and ended.
///
/// The kernel kills a node when the thread that started it ends, so this must run on the main thread.
pub(crate) async fn run(disks: &[ebb_datanode::Config], log_format: LogFormat, stop: &StopSignal) -> Result<()> {
    // After an upgrade of the package the path of the running program is gone, so it is looked up only once.
    let program = std::env::current_exe().context("cannot find this program")?;
    let service = Service { program, log_format, stop };

    tracing::info!(disks = disks.len(), "machine started");
    process::announce_readiness();
    join_all(disks.iter().map(|disk| service.keep_running(&disk.name))).await;
    Ok(())
}

/// What the nodes of all disks are run with.
struct Service<'a> {
    program: PathBuf,
    log_format: LogFormat,
    stop: &'a StopSignal,
}

impl Service<'_> {
    async fn keep_running(&self, name: &str) {
        loop {
            match self.run_once(name).await {
                Ok(status) if status.success() => tracing::info!(node = name, "the node has stopped"),
                Ok(status) => tracing::error!(node = name, "the node has ended with {status}"),
                Err(error) => tracing::error!(node = name, "the node cannot run: {error}"),
            }
            if timeout(RESTART_PAUSE, self.stop.received()).await.is_ok() {
                return;
            }
        }
    }

    /// Runs the node's process to its end, and passes a signal to stop on to it.
    async fn run_once(&self, name: &str) -> std::io::Result<ExitStatus> {
        let mut child = self.spawn(name)?;
        let log = child.stderr.take();
        let wait = async {
            tokio::select! {
                status = child.wait() => return status,
                () = self.stop.received() => {}
            }
            if let Some(pid) = child.id().and_then(|id| Pid::from_raw(id as i32)) {
                kill_process(pid, Signal::TERM).ok();
            }
            child.wait().await
        };
        let (status, ()) = tokio::join!(wait, self.pass_on_log(name, log));
        status
    }

    fn spawn(&self, name: &str) -> std::io::Result<Child> {
        let mut command = Command::new(&self.program);
        command.args(std::env::args_os().skip(1));
        command.arg(format!("--disk={name}")).arg(format!("--service-pid={}", std::process::id()));
        // In a group of its own the node gets no signal from a terminal, which would be its second.
        command.process_group(0).env_remove("NOTIFY_SOCKET");
        command.stdin(Stdio::null()).stderr(Stdio::piped()).spawn()
    }

    /// Copies a node's log to this one, with the node's name in each line.
    async fn pass_on_log(&self, name: &str, log: Option<ChildStderr>) {
        let Some(log) = log else { return };
        let mut lines = BufReader::new(log).split(b'\n');
        while let Ok(Some(line)) = lines.next_segment().await {
            let line = String::from_utf8_lossy(&line);
            let named = match line.strip_prefix('{') {
                Some(fields) if self.log_format == LogFormat::Json => format!("{{\"disk\":{name:?},{fields}\n"),
                _ => format!("{line} disk={name}\n"),
            };
            std::io::stderr().write_all(named.as_bytes()).ok();
        }
    }
}
