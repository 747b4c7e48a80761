//! What the server's process does for the system around it: logs, signals, limits and systemd's notices.

use std::io::IsTerminal;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::Arc;
use std::time::Duration;

use anyhow::{Context, Result};
use rustix::fs::Mode;
use rustix::process::{Resource, Rlimit, getrlimit, setrlimit, umask};
use sd_notify::NotifyState;
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;
use tracing_subscriber::EnvFilter;

use crate::args::LogFormat;

/// Keeps a fault that comes back at every start from spinning.
const RESTART_PAUSE: Duration = Duration::from_millis(500);

/// A server with a dead task must stop, so that the cluster goes on without it.
pub fn end_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
}

pub fn prepare(filter: &str, format: LogFormat) -> Result<()> {
    umask(Mode::RWXG | Mode::RWXO);
    let files = getrlimit(Resource::Nofile);
    setrlimit(Resource::Nofile, Rlimit { current: files.maximum, ..files }).ok();

    let parsed = EnvFilter::try_new(filter).with_context(|| format!("{filter:?} is not a log filter"));
    let log = tracing_subscriber::fmt().with_target(false).log_internal_errors(false).with_writer(std::io::stderr);
    // s3s would log signatures, and an error for every key that is not found.
    let log = log.with_env_filter(EnvFilter::new(format!("{},s3s=off", if parsed.is_ok() { filter } else { "error" })));
    match format {
        LogFormat::Text => log.with_ansi(std::io::stderr().is_terminal()).init(),
        LogFormat::Json => log.json().flatten_event(true).init(),
    }
    parsed.map(drop)
}

pub fn announce_readiness() {
    if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// Replaces this process with a new one of the same id. Returns only if that fails.
pub fn start_again() -> anyhow::Error {
    let again = |program| Command::new(program).args(std::env::args_os().skip(1)).exec();
    anyhow::Error::new(std::env::current_exe().map_or_else(|error| error, again)).context("cannot start again")
}

pub fn exit(outcome: Result<()>, format: LogFormat) -> ! {
    match (&outcome, format) {
        (Ok(()), _) => {}
        (Err(error), LogFormat::Text) => eprintln!("error: {error:#}"),
        (Err(error), LogFormat::Json) => tracing::error!("{error:#}"),
    }
    leave(outcome.is_err().into())
}

/// Skips the C library's exit handlers, which would tear RocksDB down under its running threads.
fn leave(code: i32) -> ! {
    signal_hook::low_level::exit(code)
}

/// Whether the server has been asked to stop.
pub struct Stop(watch::Receiver<bool>);

impl Stop {
    pub fn watch() -> Result<Stop> {
        let (mut terminate, mut interrupt) = (signal(SignalKind::terminate())?, signal(SignalKind::interrupt())?);
        let (asked, stop) = watch::channel(false);
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => {}
                    _ = interrupt.recv() => {}
                }
                if asked.send_replace(true) {
                    tracing::warn!("stopping at once, on a second signal");
                    leave(1);
                }
                sd_notify::notify(false, &[NotifyState::Stopping]).ok();
            }
        });
        Ok(Stop(stop))
    }

    pub async fn asked(&self) {
        self.0.clone().wait_for(|&asked| asked).await.ok();
    }

    /// From here on a signal ends the process at once. One that was only noted would be lost to `start_again`.
    pub async fn comes_within_pause(&self) -> Result<bool> {
        for signal in [SIGTERM, SIGINT] {
            signal_hook::flag::register_conditional_shutdown(signal, 0, Arc::new(true.into()))?;
        }
        Ok(tokio::time::timeout(RESTART_PAUSE, self.asked()).await.is_ok())
    }
}
