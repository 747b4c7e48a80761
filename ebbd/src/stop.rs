//! The signals that ask a server to stop. See "Starting and stopping" in `docs/servers.md`.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;
use std::time::Duration;

use anyhow::Result;
use signal_hook::consts::{SIGINT, SIGTERM};
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::watch;

use crate::process;

/// The pause before a restart. It keeps a fault that comes back at every start from making the process spin.
const RESTART_PAUSE: Duration = Duration::from_millis(500);

/// Tells when SIGTERM or SIGINT has asked the server for an orderly stop.
pub struct StopSignal {
    /// Becomes true at the first signal, and stays so.
    has_come: watch::Receiver<bool>,
}

impl StopSignal {
    /// Starts a task that notes the first signal, and ends the process at once on a second.
    pub fn listen() -> Result<StopSignal> {
        let mut terminate = signal(SignalKind::terminate())?;
        let mut interrupt = signal(SignalKind::interrupt())?;
        let (sender, has_come) = watch::channel(false);
        tokio::spawn(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => {}
                    _ = interrupt.recv() => {}
                }
                let is_second_signal = sender.send_replace(true);
                if is_second_signal {
                    tracing::warn!("stopping at once, on a second signal");
                    process::exit(1);
                }
                process::announce_stopping();
            }
        });
        Ok(StopSignal { has_come })
    }

    /// Returns once the first signal has come.
    pub async fn received(&self) {
        self.has_come.clone().wait_for(|&has_come| has_come).await.ok();
    }

    /// Makes the pause before a restart. Returns true, without waiting longer, if the server has been asked to stop.
    ///
    /// From this call on, a signal ends the process at once with code 0. One that was only noted after the pause
    /// would be lost when the process is replaced.
    pub async fn comes_during_restart_pause(&self) -> Result<bool> {
        for signal in [SIGTERM, SIGINT] {
            let always = Arc::new(AtomicBool::new(true));
            signal_hook::flag::register_conditional_shutdown(signal, 0, always)?;
        }
        Ok(tokio::time::timeout(RESTART_PAUSE, self.received()).await.is_ok())
    }
}
