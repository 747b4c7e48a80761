//! The server's process as the system sees it: its limits, its readiness, and how it ends or restarts.

use std::os::unix::process::CommandExt;
use std::process::Command;

use rustix::fs::Mode;
use rustix::process::{
    Pid, Resource, Rlimit, Signal, getppid, getrlimit, set_parent_process_death_signal, setrlimit, umask,
};
use sd_notify::NotifyState;

/// Makes a panic in any task end the process.
///
/// A server with a dead task must stop, so that the cluster goes on without it.
pub fn abort_on_panic() {
    let report = std::panic::take_hook();
    std::panic::set_hook(Box::new(move |panic| {
        report(panic);
        std::process::abort()
    }));
}

/// Gives the group and other users no access to any file that the process creates.
pub fn keep_new_files_private() {
    umask(Mode::RWXG | Mode::RWXO);
}

/// Raises the soft limit on open files to the hard one. If that fails, the server runs with the limit that it has.
pub fn raise_open_file_limit() {
    let maximum = getrlimit(Resource::Nofile).maximum;
    setrlimit(Resource::Nofile, Rlimit { current: maximum, maximum }).ok();
}

/// Has the kernel kill this process when its parent ends. It fails if that has happened already.
pub fn end_with_parent(parent: Option<Pid>) -> anyhow::Result<()> {
    set_parent_process_death_signal(Some(Signal::KILL))?;
    anyhow::ensure!(getppid() == parent, "the machine's service has ended");
    Ok(())
}

/// Tells systemd that the server listens. Without systemd it does nothing.
pub fn announce_readiness() {
    if let Err(error) = sd_notify::notify(false, &[NotifyState::Ready]) {
        tracing::warn!("cannot notify the service manager: {error}");
    }
}

/// Tells systemd that the server has begun to stop. Without systemd it does nothing.
pub fn announce_stopping() {
    sd_notify::notify(false, &[NotifyState::Stopping]).ok();
}

/// Replaces this process with a new one that has the same id and arguments. Returns only if that fails.
pub fn restart() -> anyhow::Error {
    let error = match std::env::current_exe() {
        Ok(program) => Command::new(program).args(std::env::args_os().skip(1)).exec(),
        Err(error) => error,
    };
    anyhow::Error::new(error).context("cannot start again")
}

/// Ends the process without the C library's exit handlers, which would tear RocksDB down under its running threads.
pub fn exit(code: i32) -> ! {
    signal_hook::low_level::exit(code)
}
