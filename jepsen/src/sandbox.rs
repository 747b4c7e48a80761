//! What this machine allows, and the namespaces that keep a round away from the rest of it.

use std::path::{Path, PathBuf};
use std::process::{Command, Stdio};

use anyhow::{Context, Result, ensure};

use crate::nemesis::Fault;

/// Every device, mount and process of a round lives in the namespaces that these flags ask for, and goes
/// when the round ends.
const UNSHARE: [&str; 5] = ["--net", "--mount", "--pid", "--fork", "--kill-child"];

/// What this machine and this user can do, which decides the faults that can be run.
pub struct Abilities {
    /// Whether each server can have a network namespace with a TUN device.
    pub namespaces: bool,
    /// Whether each server can have an XFS file system on a loop device.
    xfs: bool,
    /// Whether libfaketime is installed.
    faketime: bool,
}

/// Runs a system tool to its end, and fails with what it printed unless it succeeds.
pub fn tool(program: &str, arguments: &[&str]) -> Result<()> {
    let output = Command::new(program)
        .args(arguments)
        .stdin(Stdio::null())
        .output()
        .with_context(|| format!("cannot run {program}"))?;
    ensure!(
        output.status.success(),
        "{program} {}: {}",
        arguments.join(" "),
        String::from_utf8_lossy(&output.stderr).trim()
    );
    Ok(())
}

/// Finds the library that gives a process a wall clock of its own.
pub fn libfaketime() -> Option<PathBuf> {
    let entries = ["/usr/lib", "/usr/lib64"].into_iter().flat_map(|top| walkdir::WalkDir::new(top).max_depth(3));
    entries.flatten().map(walkdir::DirEntry::into_path).find(|path| path.ends_with("libfaketimeMT.so.1"))
}

impl Abilities {
    /// If `unprivileged` is set, root's abilities are left unused.
    pub fn probe(unprivileged: bool) -> Abilities {
        let is_root = !unprivileged && rustix::process::geteuid().is_root();
        let make_a_device = [&UNSHARE[..], &["ip", "tuntap", "add", "mode", "tun"]].concat();
        let namespaces = is_root && tool("unshare", &make_a_device).is_ok();
        let xfs = namespaces && Path::new("/dev/loop-control").exists() && tool("xfs_io", &["-V"]).is_ok();
        Abilities { namespaces, xfs, faketime: libfaketime().is_some() }
    }

    /// What the fault needs that is not here.
    pub fn missing_for(&self, fault: Fault) -> Option<&'static str> {
        match fault {
            Fault::Kill | Fault::KillMachine | Fault::Stop | Fault::Pause | Fault::Power | Fault::PutBack => None,
            Fault::Split | Fault::Merge | Fault::Bootstrap | Fault::Decommission | Fault::Repair => None,
            Fault::FastNode | Fault::Loans | Fault::Autopilot => None,
            Fault::SlowDisk | Fault::StalledDisk => None,
            Fault::Flip | Fault::ReadError => None,
            Fault::Clock => (!self.faketime).then_some("libfaketime"),
            Fault::PowerLoss | Fault::Blackout => (!self.xfs).then_some("root, loop devices and xfsprogs"),
            _ => (!self.namespaces).then_some("root, network namespaces and iproute2"),
        }
    }

    /// Runs the round that is planned in `dir` as a child process, in new namespaces if there can be any.
    pub fn run_round(&self, dir: &Path) -> Result<()> {
        let program = std::env::current_exe()?;
        let mut command = Command::new(if self.namespaces { Path::new("unshare") } else { &program });
        if self.namespaces {
            command.args(UNSHARE).arg(&program);
        }
        // The directory is made out here, so that it is removed after the round's mounts have gone.
        let scratch = tempfile::TempDir::new()?;
        let status = command.arg("round").arg(dir).current_dir(scratch.path()).status()?;
        ensure!(status.success(), "the round could not be run; its logs are in {}", dir.display());
        Ok(())
    }
}
