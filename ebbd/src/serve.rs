//! Runs one server until it ends, and decides whether the process then exits or restarts.
//!
//! `docs/disk-faults.md` describes the restarts, after a full disk and after damage.

use std::cell::Cell;

use anyhow::{Context, Result, anyhow, bail};
use ebb_common::NodeId;
use ebb_disk::DiskError;
use ebb_net::ClusterId;
use rustix::process::Pid;

use crate::args::{Daemon, Prepare, Role};
use crate::data_dir::{DataDir, Kind};
use crate::disk::{Disk, Ended};
use crate::stop::StopSignal;
use crate::{machine, process};

/// What the process does after its server has ended.
pub enum Next {
    Exit,
    /// The process replaces itself, since only a new process is rid of the old store and its threads.
    Restart,
}

/// Does what the command line asks for.
pub async fn serve(daemon: &Daemon) -> Result<Next> {
    let file = daemon.config.as_deref();
    let run = ServerRun { stop: StopSignal::listen()?, was_ready: Cell::new(false) };
    match &daemon.role {
        Role::Coordinator(flags) => run.coordinator(flags.over(file)?).await,
        Role::Datanode(flags) => {
            if let Some(dir) = &flags.lock_dir {
                DataDir::lock(dir)?;
            }
            let config = flags.over(file)?;
            if config.machine.is_some() { run.disk(config).await } else { run.datanode(config).await }
        }
        Role::Machine(flags) => {
            let disks = machine::read_disks(file.context("--config must name the file that lists the disks")?)?;
            let Some(name) = &flags.disk else {
                machine::run(&disks, daemon.log_format, &run.stop).await?;
                return Ok(Next::Exit);
            };
            process::end_with_parent(flags.service_pid.filter(|&pid| pid > 0).and_then(Pid::from_raw))?;
            let config = disks.into_iter().find(|disk| disk.name == *name);
            run.disk(config.with_context(|| format!("the configuration has no disk {name}"))?).await
        }
        Role::Prepare(arguments) => prepare(arguments),
        Role::Gateway(flags) => {
            if let Some(dir) = &flags.lock_dir {
                DataDir::lock(dir)?;
            }
            run.gateway(flags.over(file)?).await
        }
    }
}

fn prepare(arguments: &Prepare) -> Result<Next> {
    let cluster = ClusterId::try_from(arguments.cluster.clone()).map_err(|error| anyhow!(error))?;
    for dir in &arguments.dirs {
        DataDir::prepare(dir, &cluster)?;
        tracing::info!("{} is prepared", dir.display());
    }
    Ok(Next::Exit)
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

    /// Runs a data node that is one disk of a machine.
    async fn disk(&self, config: ebb_datanode::Config) -> Result<Next> {
        let disk = Disk::new(&config)?;
        match disk.run(self.datanode(config), &self.stop).await? {
            Ended::As(next) => Ok(next),
            Ended::WithoutItsDisk => self.restart_unless_stopped().await,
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
