//! `ebbd`: runs a gateway, or opens a data directory and runs a server on it.
//!
//! What a server has acknowledged is synced, so it may be killed anywhere. An orderly stop only
//! spares clients a pause.

mod args;
pub mod data_dir;
pub mod files;
mod process;

use std::cell::Cell;
use std::path::Path;

use anyhow::{Result, bail};
pub use args::Daemon;
use args::Role;
use clap::Parser;
use ebb_common::NodeId;
use ebb_disk::DiskError;
use process::Stop;

use crate::data_dir::{DataDir, Kind};

/// The C library's allocator is slower at small allocations, and maps a large value's buffers anew each time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// Bounds the reads from disk that run at once.
const BLOCKING_THREADS: usize = 64;

enum End {
    Stopped,
    /// Only a new process is rid of the old store and its threads.
    StartAgain,
}

pub fn main() {
    let daemon = Daemon::parse();
    // A gateway has no state to spoil, so a panic there costs only its connection.
    if !matches!(daemon.role, Role::Gateway(_)) {
        process::end_on_panic();
    }
    let run = || {
        process::prepare(&daemon.log, daemon.log_format)?;
        let mut builder = tokio::runtime::Builder::new_multi_thread();
        if matches!(daemon.role, Role::Datanode(_)) {
            // The other processors are for the disk thread, reads from disk and compaction.
            builder.worker_threads(std::thread::available_parallelism().map_or(1, |count| count.get().div_ceil(2)));
        }
        let runtime = builder.max_blocking_threads(BLOCKING_THREADS).enable_all().build()?;
        let served = runtime.block_on(serve(&daemon.role, daemon.config.as_deref()));
        // Dropping the runtime would wait for threads that may be stuck on a failed disk.
        std::mem::forget(runtime);
        match served? {
            End::Stopped => Ok(()),
            End::StartAgain => Err(process::start_again()),
        }
    };
    process::exit(run(), daemon.log_format)
}

async fn serve(role: &Role, file: Option<&Path>) -> Result<End> {
    let (stop, has_served) = (Stop::watch()?, Cell::new(false));
    let ready = || {
        has_served.set(true);
        process::announce_readiness();
    };
    let (failure, dir) = match role {
        Role::Gateway(flags) => {
            flags.lock_dir.as_deref().map_or(Ok(()), DataDir::lock)?;
            return Ok(ebb_gateway::run(flags.over(file)?, ready, stop.asked()).await.map(|()| End::Stopped)?);
        }
        Role::Coordinator(flags) => {
            let config = flags.over(file)?;
            let dir = DataDir::open(&config.dir, Kind::Coordinator, &config.cluster)?;
            match ebb_coordinator::run(config, dir.id, ready, stop.asked()).await {
                Err(ebb_coordinator::Error::Disk(damage @ DiskError::Damaged(_))) => {
                    bail!("{damage}; empty its data directory, start it, and run `ecadmin coordinators replace`")
                }
                Err(ebb_coordinator::Error::Disk(failure)) => (failure, dir),
                ended => return Ok(ended.map(|()| End::Stopped)?),
            }
        }
        Role::Datanode(flags) => {
            let config = flags.over(file)?;
            let dir = DataDir::open(&config.dir, Kind::Datanode, &config.cluster)?;
            match ebb_datanode::run(config, NodeId(dir.id), dir.stores_set_aside(), ready, stop.asked()).await {
                Err(ebb_datanode::Error::Disk(failure)) => (failure, dir),
                Err(damage @ ebb_datanode::Error::DamagedButNeeded(_)) => {
                    tracing::error!("{damage}; the node starts again on it, since it may have what no other has");
                    return start_again(&stop).await;
                }
                ended => return Ok(ended.map(|()| End::Stopped)?),
            }
        }
    };
    match failure {
        DiskError::Damaged(_) => {
            let aside = dir.set_store_aside()?;
            tracing::error!("{failure}; it is set aside in {}, and the node starts anew", aside.display());
        }
        DiskError::Full(_) if has_served.get() => tracing::error!("{failure}; the server starts again on its reserve"),
        _ => return Err(failure.into()),
    }
    start_again(&stop).await
}

async fn start_again(stop: &Stop) -> Result<End> {
    Ok(if stop.comes_within_pause().await? { End::Stopped } else { End::StartAgain })
}
