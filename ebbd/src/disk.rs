//! Runs a data node that is one disk of a machine, for as long as that disk is there. See "A disk that is not there"
//! in `docs/machines.md`.
//!
//! An empty directory may be the mount point of a missing disk, so such a node never takes one into use by itself.

use std::convert::Infallible;
use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use ebb_datanode::{Complainer, Config};
use tokio::task::spawn_blocking;
use tokio::time::{sleep, timeout};

use crate::data_dir::DataDir;
use crate::process;
use crate::serve::Next;
use crate::stop::StopSignal;

/// How often the node looks whether its disk has come or gone, and repeats a complaint.
const INTERVAL: Duration = Duration::from_millis(500);
/// How long a node whose disk has failed tells the coordinators so, before it tries again.
const PAUSE_AFTER_FAILURE: Duration = Duration::from_secs(3);

/// The disk of one data node.
pub struct Disk {
    dir: PathBuf,
    complainer: Complainer,
}

/// How the run of a disk's node has ended.
pub enum Ended {
    /// As that of any data node.
    As(Next),
    /// The disk has gone or failed. Only a new process lets go of the files that are open on it.
    WithoutItsDisk,
}

impl Disk {
    pub fn new(config: &Config) -> Result<Disk> {
        Ok(Disk { dir: config.dir.clone(), complainer: Complainer::new(config)? })
    }

    /// Waits until the disk is there, and then runs `node` until it ends or the disk goes.
    pub async fn run(&self, node: impl Future<Output = Result<Next>>, stop: &StopSignal) -> Result<Ended> {
        tokio::select! {
            () = self.wait_until_there() => {}
            () = stop.received() => return Ok(Ended::As(Next::Exit)),
        }

        let outcome = tokio::select! {
            outcome = node => outcome,
            () = self.wait_until_gone() => return Ok(Ended::WithoutItsDisk),
        };
        let error = match outcome {
            Ok(next) => return Ok(Ended::As(next)),
            // These are the errors that are not about the disk, such as a port that is taken.
            Err(error) if error.is::<ebb_datanode::Error>() => return Err(error),
            Err(error) => error,
        };

        let cause = format!("{error:#}");
        announce(&cause);
        tokio::select! {
            _ = timeout(PAUSE_AFTER_FAILURE, self.keep_complaining(&cause)) => Ok(Ended::WithoutItsDisk),
            () = stop.received() => Ok(Ended::As(Next::Exit)),
        }
    }

    async fn wait_until_there(&self) {
        let mut announced = None;
        loop {
            let dir = self.dir.display();
            let cause = match self.is_prepared().await {
                Ok(true) => return,
                Ok(false) => format!("{dir} holds no data directory: mount its disk, or `ebbd prepare` a new one"),
                Err(error) => format!("{dir} cannot be read: {error}"),
            };
            if announced.as_ref() != Some(&cause) {
                announce(&cause);
            }
            self.complainer.complain(&cause).await;
            announced = Some(cause);
            sleep(INTERVAL).await;
        }
    }

    /// A disk that gives errors has not gone. The node meets those itself, and may be able to mend them.
    async fn wait_until_gone(&self) {
        while !matches!(self.is_prepared().await, Ok(false)) {
            sleep(INTERVAL).await;
        }
    }

    async fn keep_complaining(&self, cause: &str) -> Infallible {
        loop {
            self.complainer.complain(cause).await;
            sleep(INTERVAL).await;
        }
    }

    /// A stalled disk holds this up, so it runs on a thread of its own.
    async fn is_prepared(&self) -> std::io::Result<bool> {
        let dir = self.dir.clone();
        spawn_blocking(move || DataDir::is_prepared(&dir)).await?
    }
}

/// Logs why the node does not run. A service manager is told that it has started, since it may wait for long.
fn announce(cause: &str) {
    tracing::error!("the node cannot use its disk: {cause}");
    process::announce_readiness();
}
