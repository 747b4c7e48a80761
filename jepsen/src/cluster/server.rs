//! One `ebbd`. It runs whenever its power hook has it on and no fault has it killed.

use std::fs::{self, File};
use std::net::SocketAddr;
use std::os::unix::process::ExitStatusExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::sync::{Mutex, MutexGuard, PoisonError};

use anyhow::{Context, Result};
use ebb_faulty_disk::FaultyDisk;
use rustix::process::{Pid, Signal, kill_process};
use serde_json::{Value, json};

use super::disk::Disk;
use super::{COORDINATORS, Network, beside_this_program};
use crate::sandbox::{libfaketime, tool};

/// A server stops taking writes when its disk has less room than this.
const MIN_FREE: &str = "16 MiB";

/// The folder in a data directory for a copy of the store.
const STORE_COPY: &str = "copy-of-store";

/// What all the servers of a round have in common.
pub(super) struct Site<'a> {
    /// The directory for their data and their configuration files.
    pub scratch: &'a Path,
    /// The directory for their logs.
    pub logs: &'a Path,
    /// Names the cluster and its coordinators.
    pub cluster: &'a ebbstore::Config,
    /// Where the power hooks reach the harness.
    pub hook_socket: &'a Path,
    /// Whether each has its own network namespace.
    pub isolated: bool,
    /// How many ranked data nodes share a machine, if they do.
    pub disks_per_machine: Option<usize>,
    /// Whether each has its own file system, which can lose power.
    pub own_disks: bool,
    /// Whether each has its own wall clock, which can jump.
    pub own_clocks: bool,
}

/// The class of a data node, as its configuration file spells it.
#[derive(Clone, Copy, PartialEq, serde::Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Class {
    Ranked,
    Fast,
    Extension,
}

/// A coordinator or a data node, through all the times that its process is started.
pub struct Server {
    pub name: String,
    pub address: SocketAddr,
    pub class: Class,
    /// The machine that it is a disk of, if any.
    pub machine: Option<String>,
    /// The cluster's name.
    cluster: String,
    /// The directory of its data.
    dir: PathBuf,
    /// The file system that is mounted there, if it has its own.
    disk: Option<Disk>,
    /// The file from which libfaketime reads the offset of its wall clock.
    clock: PathBuf,
    state: Mutex<State>,
}

/// What the faults and the power hooks change, from different threads.
struct State {
    /// Starts the process.
    command: Command,
    /// The process, until it is known to have ended.
    process: Option<Child>,
    /// Whether its power was last switched on.
    is_on: bool,
    /// This is set by a fault that kills or stops it, and cleared when the fault ends.
    is_killed: bool,
    /// How often the process has been started.
    starts: u64,
    /// A message for each time that it ended when nobody asked it to.
    crashes: Vec<String>,
}

impl Site<'_> {
    fn coordinator_config(&self, dir: &Path, address: SocketAddr) -> Result<Value> {
        let harness = std::env::current_exe()?;
        let hook = |switch| json!([harness, "hook", self.hook_socket, switch, "{name}"]);
        Ok(json!({
            "cluster": self.cluster.cluster,
            "dir": dir,
            "listen": address,
            "insecure": self.isolated,
            "min_free": MIN_FREE,
            // Snapshots are frequent, so that a coordinator that was away needs one.
            "snapshot_every": 40,
            "power": { "on": hook("on"), "off": hook("off") },
        }))
    }

    fn data_node_config(&self, name: &str, class: Class, dir: &Path, address: SocketAddr) -> Value {
        // A fast node is small enough to evict all the time.
        let capacity = if class == Class::Fast { "8 MiB" } else { "1 TiB" };
        json!({
            "cluster": self.cluster.cluster,
            "name": name,
            "class": class,
            "capacity": capacity,
            "dir": dir,
            "listen": address,
            "insecure": self.isolated,
            "min_free": MIN_FREE,
            "coordinators": self.cluster.coordinators,
        })
    }

    /// The command that runs `ebbd` for the server with this index, so far without arguments.
    fn ebbd(&self, index: usize) -> Result<Command> {
        let ebbd = beside_this_program("ebbd")?;
        if !self.isolated {
            return Ok(Command::new(ebbd));
        }
        let mut command = Command::new("nsenter");
        command.arg(format!("--net={}", Network::namespace_path(index))).arg(ebbd);
        Ok(command)
    }
}

/// Has the command's wall clock, and no other, follow the offset in the file `clock`.
fn fake_wall_clock(command: &mut Command, clock: &Path) -> Result<()> {
    let libfaketime = libfaketime().context("libfaketime is missing")?;
    command.env("LD_PRELOAD", std::env::join_paths([Path::new(ebb_faulty_disk::LIBRARY), libfaketime.as_ref()])?);
    command.env("FAKETIME_TIMESTAMP_FILE", clock);
    command.env("FAKETIME_DONT_FAKE_MONOTONIC", "1");
    command.env("FAKETIME_CACHE_DURATION", "1");
    command.env("FAKETIME_DISABLE_SHM", "1");
    Ok(())
}

impl Server {
    /// Prepares the files of the server with this index in the cluster. It starts out switched off.
    pub(super) fn new(site: &Site, index: usize, class: Class, address: SocketAddr) -> Result<Server> {
        let is_coordinator = index < COORDINATORS;
        let (subcommand, name) = if is_coordinator {
            ("coordinator", format!("coordinator-{}", index + 1))
        } else {
            ("datanode", format!("node-{}", index - COORDINATORS + 1))
        };
        let dir = site.scratch.join(&name);

        let disks = site.disks_per_machine.filter(|_| !is_coordinator && class == Class::Ranked);
        let machine = disks.map(|disks| format!("machine-{}", (index - COORDINATORS) / disks + 1));

        let mut config = if is_coordinator {
            site.coordinator_config(&dir, address)?
        } else {
            site.data_node_config(&name, class, &dir, address)
        };
        if let Some(machine) = &machine {
            config["machine"] = json!(machine);
        }
        let config_path = dir.with_extension("toml");
        fs::write(&config_path, toml::to_string(&config)?)?;
        let clock = dir.with_extension("clock");
        fs::write(&clock, "+0")?;
        fs::create_dir_all(site.logs)?;

        let mut command = site.ebbd(index)?;
        let log = File::options().create(true).append(true).open(site.logs.join(format!("{name}.log")))?;
        command.args([subcommand, "--config"]).arg(config_path);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);
        command.envs(ebb_faulty_disk::environment(site.scratch)?);
        if site.own_clocks {
            fake_wall_clock(&mut command, &clock)?;
        }

        let disk = if site.own_disks { Some(Disk::create(&dir)?) } else { None };
        let state = State { command, process: None, is_on: false, is_killed: false, starts: 0, crashes: Vec::new() };
        let cluster = site.cluster.cluster.clone();
        let server = Server { name, machine, cluster, address, class, dir, disk, clock, state: Mutex::new(state) };
        server.prepare_if_a_disk()?;
        Ok(server)
    }

    /// A disk of a machine does not take an empty directory into use by itself.
    fn prepare_if_a_disk(&self) -> Result<()> {
        if self.machine.is_none() {
            return Ok(());
        }
        fs::create_dir_all(&self.dir)?;
        let ebbd = beside_this_program("ebbd")?;
        tool(&ebbd.to_string_lossy(), &["prepare", "--cluster", &self.cluster, &self.dir.to_string_lossy()])
    }

    /// Locks the state, and notes if the process has ended by itself.
    fn state(&self) -> MutexGuard<'_, State> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        if let Some(process) = &mut state.process
            && let Ok(Some(status)) = process.try_wait()
        {
            state.process = None;
            // A signal that comes before the server has begun to listen for it ends it at once.
            let has_obeyed = status.success() || status.signal() == Some(Signal::TERM.as_raw());
            let was_expected = state.is_killed && has_obeyed;
            if !was_expected {
                state.crashes.push(format!("{} ended with {status}", self.name));
            }
        }
        state
    }

    /// Switches the power. A server that a fault has killed does not start until it is restored.
    pub fn switch(&self, on: bool) -> Result<()> {
        let mut state = self.state();
        state.is_on = on;
        if !on {
            state.end();
        }
        state.start_if_due()
    }

    /// Kills the process, and keeps it from starting until [`Server::restore`].
    pub fn kill(&self) {
        let mut state = self.state();
        state.is_killed = true;
        state.end();
    }

    /// Sends SIGTERM, unless a fault has killed or stopped the server already.
    pub fn ask_to_stop(&self) {
        let mut state = self.state();
        if state.is_killed {
            return;
        }
        state.is_killed = true;
        drop(state);
        self.signal(Signal::TERM);
    }

    /// Starts it again as a new, empty node.
    pub fn wipe(&self) -> Result<()> {
        let mut state = self.state();
        state.end();
        fs::remove_file(self.dir.join("identity.toml"))?;
        fs::remove_dir_all(self.store_dir())?;
        File::open(&self.dir)?.sync_all()?;
        self.prepare_if_a_disk()?;
        state.start_if_due()
    }

    /// The folder of a data node's store.
    pub fn store_dir(&self) -> PathBuf {
        self.dir.join("store")
    }

    /// Copies a data node's store, with the process ended meanwhile. Returns whether it has a store.
    pub fn copy_store(&self) -> Result<bool> {
        let mut state = self.state();
        let store = self.store_dir();
        if !store.exists() {
            return Ok(false);
        }
        state.end();
        tool("cp", &["-a", &store.to_string_lossy(), &self.dir.join(STORE_COPY).to_string_lossy()])?;
        state.start_if_due()?;
        Ok(true)
    }

    /// Starts it again on the copy that [`Server::copy_store`] has made.
    pub fn put_store_back(&self) -> Result<()> {
        let mut state = self.state();
        state.end();
        fs::remove_dir_all(self.store_dir())?;
        fs::rename(self.dir.join(STORE_COPY), self.store_dir())?;
        // A later loss of power must not take the copy's files.
        tool("sync", &["--file-system", &self.dir.to_string_lossy()])?;
        state.start_if_due()
    }

    /// Undoes a kill, a stop or a pause.
    pub fn restore(&self) -> Result<()> {
        self.signal(Signal::CONT);
        let mut state = self.state();
        if state.is_killed {
            state.is_killed = false;
            // A server that was asked to stop may not be done yet.
            state.end();
        }
        state.start_if_due()
    }

    /// Signals the process, if there is one.
    pub fn signal(&self, signal: Signal) {
        if let Some(process) = &self.state().process {
            kill_process(Pid::from_child(process), signal).ok();
        }
    }

    /// Does to its disk what a loss of power would. The server must have been killed.
    pub fn drop_unsynced_bytes(&self) -> Result<()> {
        self.disk.as_ref().context("the server has no disk of its own")?.lose_power()
    }

    /// The controls that slow its disk down, or stall it.
    pub fn faulty_disk(&self) -> FaultyDisk {
        FaultyDisk::of(&self.dir)
    }

    /// Sets its wall clock this far from the real one.
    pub fn set_clock_offset(&self, seconds: i64) -> Result<()> {
        // The rename keeps the server from reading half a file.
        let new = self.clock.with_extension("new");
        fs::write(&new, format!("{seconds:+}"))?;
        fs::rename(&new, &self.clock)?;
        Ok(())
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

    /// Kills the process, if there is one, and waits for it.
    fn end(&mut self) {
        if let Some(mut process) = self.process.take() {
            process.kill().and_then(|()| process.wait()).ok();
        }
    }
}
