//! `ebbd`: runs a gateway, or opens a data directory and runs a server on it. See `docs/servers.md`.
//!
//! What a server has acknowledged is synced, so it may be killed anywhere. An orderly stop only
//! spares clients a pause.
//!
//! `ecadmin` uses the public modules to write the servers' files, and to find their processes.

mod args;
pub mod data_dir;
mod disk;
pub mod files;
mod logging;
pub mod machine;
mod process;
mod serve;
mod stop;

use anyhow::Result;
pub use args::Daemon;
use args::Role;
use clap::Parser;
use serve::{Next, serve};
use tokio::runtime::Runtime;

/// The C library's allocator is slower at small allocations, and maps a large value's buffers anew each time.
#[global_allocator]
static ALLOCATOR: mimalloc::MiMalloc = mimalloc::MiMalloc;

/// This bounds the reads from disk that run at once.
const BLOCKING_THREADS: usize = 64;

/// Runs the server that the command line asks for, and then ends the process.
pub fn main() {
    let daemon = Daemon::parse();
    // A gateway has no state to spoil, so a panic there costs only its connection.
    if !matches!(daemon.role, Role::Gateway(_)) {
        process::abort_on_panic();
    }

    match run(&daemon) {
        Ok(()) => process::exit(0),
        Err(error) => {
            logging::report_fatal(&error, daemon.log_format);
            process::exit(1)
        }
    }
}

fn run(daemon: &Daemon) -> Result<()> {
    process::keep_new_files_private();
    process::raise_open_file_limit();
    logging::start(&daemon.log, daemon.log_format)?;

    let runtime = build_runtime(&daemon.role)?;
    let next = runtime.block_on(serve(daemon));
    // Dropping the runtime would wait for threads that may be stuck on a failed disk.
    std::mem::forget(runtime);

    match next? {
        Next::Exit => Ok(()),
        Next::Restart => Err(process::restart()),
    }
}

fn build_runtime(role: &Role) -> std::io::Result<Runtime> {
    let mut builder = tokio::runtime::Builder::new_multi_thread();
    if matches!(role, Role::Datanode(_) | Role::Machine(_)) {
        // The other half of the processors is for the disk thread, reads from disk and compaction.
        let processors = std::thread::available_parallelism().map_or(1, |count| count.get());
        builder.worker_threads(processors.div_ceil(2));
    }
    builder.max_blocking_threads(BLOCKING_THREADS).enable_all().build()
}
