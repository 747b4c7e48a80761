//! One `ebbd`. It runs whenever its power hook has it on and no fault has it killed.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use rustix::process::{Pid, Signal, kill_process};
use serde_json::json;

use super::disk::Disk;
use super::{COORDINATORS, Network, beside_this_program};
use crate::sandbox::libfaketime;

/// What all the servers of a round have in common.
pub(super) struct Site<'a> {
    pub scratch: &'a Path,
    pub logs: &'a Path,
    pub cluster: &'a ebbstore::Config,
    pub hook_socket: &'a Path,
    pub isolated: bool,
    pub own_disks: bool,
    pub own_clocks: bool,
}

#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Ranked,
    Fast,
    Extension,
}

pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    pub class: Class,
    dir: PathBuf,
    disk: Option<Disk>,
    clock: PathBuf,
    state: Mutex<State>,
}

struct State {
    command: Command,
    process: Option<Child>,
    is_on: bool,
    is_killed: bool,
    starts: u64,
    /// The times that it ended when nobody asked it to.
    crashes: Vec<String>,
}

fn configuration(
    site: &Site,
    index: usize,
    name: &str,
    class: Class,
    address: SocketAddr,
    dir: &Path,
) -> Result<String> {
    let (cluster, coordinators, program) =
        (&site.cluster.cluster, &site.cluster.coordinators, std::env::current_exe()?);
    let hook = |switch| json!([program, "hook", site.hook_socket, switch, "{name}"]);
    let (insecure, min_free) = (site.isolated, "16 MiB");
    Ok(toml::to_string(&if index < COORDINATORS {
        let power = json!({ "on": hook("on"), "off": hook("off") });
        // Frequent snapshots, so that a coordinator that was away needs one.
        json!({ "cluster": cluster, "dir": dir, "listen": address, "insecure": insecure, "min_free": min_free, "snapshot_every": 40, "power": power })
    } else {
        // A fast node is small enough to evict all the time.
        let capacity = if class == Class::Fast { "8 MiB" } else { "1 TiB" };
        json!({ "cluster": cluster, "name": name, "class": class, "capacity": capacity, "dir": dir, "listen": address, "insecure": insecure, "min_free": min_free, "coordinators": coordinators })
    })?)
}

impl Server {
    pub(super) fn new(site: &Site, index: usize, class: Class, address: SocketAddr) -> Result<Server> {
        let (kind, name) = match index.checked_sub(COORDINATORS) {
            None => ("coordinator", format!("coordinator-{}", index + 1)),
            Some(below) => ("datanode", format!("node-{}", below + 1)),
        };
        let dir = site.scratch.join(&name);
        let (config, clock) = (dir.with_extension("toml"), dir.with_extension("clock"));
        fs::write(&config, configuration(site, index, &name, class, address, &dir)?)?;
        fs::write(&clock, "+0")?;
        fs::create_dir_all(site.logs)?;

        let ebbd = beside_this_program("ebbd")?;
        let mut command = Command::new(if site.isolated { Path::new("nsenter") } else { &ebbd });
        if site.isolated {
            command.arg(format!("--net={}", Network::namespace_path(index))).arg(&ebbd);
        }
        command.args([kind, "--config"]).arg(config).stdin(Stdio::null()).stdout(Stdio::null());
        command.stderr(File::options().create(true).append(true).open(site.logs.join(format!("{name}.log")))?);
        if site.own_clocks {
            command
                .env("LD_PRELOAD", libfaketime().context("libfaketime is missing")?)
                .env("FAKETIME_TIMESTAMP_FILE", &clock);
            command.envs([
                ("FAKETIME_DONT_FAKE_MONOTONIC", "1"),
                ("FAKETIME_CACHE_DURATION", "1"),
                ("FAKETIME_DISABLE_SHM", "1"),
            ]);
        }
        let state = State { command, process: None, is_on: false, is_killed: false, starts: 0, crashes: Vec::new() };
        Ok(Server {
            disk: site.own_disks.then(|| Disk::create(&dir)).transpose()?,
            dir,
            name,
            address,
            class,
            clock,
            state: state.into(),
        })
    }

    /// Locks the state, and notes if the process has ended by itself.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(Ok(Some(status))) = state.process.as_mut().map(Child::try_wait) {
            state.process = None;
            // A signal that comes before the server has begun to listen for it ends it at once.
            if !(state.is_killed && (status.success() || status.signal() == Some(Signal::TERM.as_raw()))) {
                state.crashes.push(format!("{} ended with {status}", self.name));
            }
        }
        state
    }

    pub fn switch(&self, on: bool) -> Result<()> {
        let mut state = self.state();
        state.is_on = on;
        if !on {
            state.end();
        }
        state.start_if_due()
    }

    pub fn kill(&self) {
        let mut state = self.state();
        state.is_killed = true;
        state.end();
    }

    pub fn ask_to_stop(&self) {
        if !std::mem::replace(&mut self.state().is_killed, true) {
            self.signal(Signal::TERM);
        }
    }

    /// Starts it again as a new, empty node.
    pub fn wipe(&self) -> Result<()> {
        let mut state = self.state();
        state.end();
        fs::remove_file(self.dir.join("identity.toml")).and_then(|()| fs::remove_dir_all(self.dir.join("store")))?;
        File::open(&self.dir)?.sync_all()?;
        state.start_if_due()
    }

    /// Undoes a kill, a stop or a pause.
    pub fn restore(&self) -> Result<()> {
        self.signal(Signal::CONT);
        let mut state = self.state();
        if std::mem::take(&mut state.is_killed) {
            state.end();
        }
        state.start_if_due()
    }

    pub fn signal(&self, signal: Signal) {
        if let Some(process) = &self.state().process {
            kill_process(Pid::from_child(process), signal).ok();
        }
    }

    /// The server must have been killed.
    pub fn drop_unsynced_bytes(&self) -> Result<()> {
        self.disk.as_ref().context("the server has no disk of its own")?.lose_power()
    }

    pub fn set_clock_offset(&self, seconds: i64) -> Result<()> {
        let new = self.clock.with_extension("new");
        Ok(fs::write(&new, format!("{seconds:+}")).and_then(|()| fs::rename(&new, &self.clock))?)
    }

    pub(super) fn crashes(&self) -> Vec<String> {
        self.state().crashes.clone()
    }

    pub(super) fn starts(&self) -> u64 {
        self.state().starts
    }
}

impl State {
    fn start_if_due(&mut self) -> Result<()> {
        if self.is_on && !self.is_killed && self.process.is_none() {
            self.process = Some(self.command.spawn().context("cannot start a server")?);
            self.starts += 1;
        }
        Ok(())
    }

    fn end(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).ok();
        }
    }
}
