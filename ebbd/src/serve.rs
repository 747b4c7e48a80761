//! Runs one server until it ends, and decides whether the process then exits or restarts.
//!
//! `docs/disk-faults.md` describes the restarts, after a full disk and after damage.

use std::cell::Cell;
use std::path::Path;

use anyhow::{Result, bail};
use ebb_common::NodeId;
use ebb_disk::DiskError;

use crate::args::Role;
use crate::data_dir::{DataDir, Kind};
use crate::process;
use crate::stop::StopSignal;

/// What the process does after its server has ended.
pub enum Next {
    Exit,
    /// The process replaces itself, since only a new process is rid of the old store and its threads.
    Restart,
}

/// `file` is the configuration file, if there is one.
pub async fn serve(role: &Role, file: Option<&Path>) -> Result<Next> {
    let run = ServerRun { stop: StopSignal::listen()?, was_ready: Cell::new(false) };
    match role {
        Role::Coordinator(flags) => run.coordinator(flags.over(file)?).await,
        Role::Datanode(flags) => run.datanode(flags.over(file)?).await,
        Role::Gateway(flags) => {
            if let Some(dir) = &flags.lock_dir {
                DataDir::lock(dir)?;
            }
            run.gateway(flags.over(file)?).await
        }
    }
}

/// The one run of a server in this process.
struct ServerRun {
    stop: StopSignal,
    /// Set when the server begins to listen, and never cleared.
    was_ready: Cell<bool>,
}

impl ServerRun {
    async fn gateway(&self, config: ebb_gateway::Config) -> Result<Next> {
        ebb_gateway::run(config, || self.on_ready(), self.stop.received()).await?;
        Ok(Next::Exit)
    }

    async fn coordinator(&self, config: ebb_coordinator::Config) -> Result<Next> {
        use ebb_coordinator::Error;

        let dir = DataDir::open(&config.dir, Kind::Coordinator, &config.cluster)?;
        match ebb_coordinator::run(config, dir.id, || self.on_ready(), self.stop.received()).await {
            Ok(()) => Ok(Next::Exit),
            Err(Error::Disk(damage @ DiskError::Damaged(_))) => {
                bail!("{damage}; empty its data directory, start it, and run `ecadmin coordinators replace`")
            }
            Err(Error::Disk(failure)) => self.restart_if_disk_filled(failure).await,
            Err(error) => Err(error.into()),
        }
    }

    async fn datanode(&self, config: ebb_datanode::Config) -> Result<Next> {
        use ebb_datanode::Error;

        let dir = DataDir::open(&config.dir, Kind::Datanode, &config.cluster)?;
        let set_aside = dir.stores_set_aside();
        match ebb_datanode::run(config, NodeId(dir.id), set_aside, || self.on_ready(), self.stop.received()).await {
            Ok(()) => Ok(Next::Exit),
            Err(Error::Disk(damage @ DiskError::Damaged(_))) => {
                let aside = dir.set_store_aside()?;
                tracing::error!("{damage}; it is set aside in {}, and the node starts anew", aside.display());
                self.restart_unless_stopped().await
            }
            Err(Error::Disk(failure)) => self.restart_if_disk_filled(failure).await,
            Err(damage @ Error::MendableAfterRestart(_)) => {
                tracing::error!("{damage}; the node restarts, and then mends it");
                self.restart_unless_stopped().await
            }
            Err(damage @ Error::DamagedButNeeded(_)) => {
                tracing::error!("{damage}; the node starts again on it, since it may have what no other has");
                self.restart_unless_stopped().await
            }
            Err(error) => Err(error.into()),
        }
    }

    fn on_ready(&self) {
        self.was_ready.set(true);
        process::announce_readiness();
    }

    /// A server whose disk filled up while it served can start again on its reserve. One that did not even get
    /// ready would only fail again, so that is an error, as is any other failure of the disk.
    async fn restart_if_disk_filled(&self, failure: DiskError) -> Result<Next> {
        let filled_while_serving = matches!(failure, DiskError::Full(_)) && self.was_ready.get();
        if !filled_while_serving {
            return Err(failure.into());
        }
        tracing::error!("{failure}; the server starts again on its reserve");
        self.restart_unless_stopped().await
    }

    async fn restart_unless_stopped(&self) -> Result<Next> {
        let is_asked_to_stop = self.stop.comes_during_restart_pause().await?;
        Ok(if is_asked_to_stop { Next::Exit } else { Next::Restart })
    }
}
