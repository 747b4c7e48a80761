//! Starts and stops one server of a dev cluster.

use std::collections::BTreeSet;
use std::ffi::OsStr;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::net::{SocketAddr, TcpStream};
use std::os::fd::OwnedFd;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use ebbd::data_dir::DataDir;
use ebbd::files::{make_private_dir, write_toml};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};

use super::ports::{free_address, is_free};

const POLL_INTERVAL: Duration = Duration::from_millis(5);
const START_TIMEOUT: Duration = Duration::from_secs(50);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a server that has just ended may still hold its port.
const PORT_RELEASE_TIMEOUT: Duration = Duration::from_secs(1);
/// How much of a log is read to find out why its server did not start.
const MAX_STARTUP_LOG_BYTES: u64 = 1 << 16;

/// Which of `ebbd`'s servers a process is.
#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Coordinator,
    Datanode,
    Gateway,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Coordinator, Kind::Datanode, Kind::Gateway];

    /// The subcommand of `ebbd` that runs this kind. `dev ps` shows the same word.
    pub fn word(self) -> &'static str {
        match self {
            Kind::Coordinator => "coordinator",
            Kind::Datanode => "datanode",
            Kind::Gateway => "gateway",
        }
    }
}

/// One server of a dev cluster, whether it runs or not.
pub struct Server {
    /// The cluster's directory.
    pub root: PathBuf,
    pub kind: Kind,
    /// The name that the server's files carry, as in `logs/node-1.log`.
    pub name: String,
}

/// A server's process that has just been started.
struct Spawned {
    child: Child,
    /// The offset in the server's log at which the output of this process begins.
    log_start: u64,
}

impl Server {
    /// The server's data directory. A gateway has only its lock there.
    pub fn dir(&self) -> PathBuf {
        self.root.join(&self.name)
    }

    /// The data directory as the configuration file names it. The path is relative, so that the cluster can be moved.
    pub fn dir_from_config(&self) -> PathBuf {
        Path::new("..").join(&self.name)
    }

    pub fn config(&self) -> PathBuf {
        self.root.join(format!("conf/{}.toml", self.name))
    }

    pub fn log(&self) -> PathBuf {
        self.root.join(format!("logs/{}.log", self.name))
    }

    /// The folder that a disk of a machine locks while it runs, since its data directory may be missing.
    fn run_dir(&self) -> PathBuf {
        self.root.join("run").join(&self.name)
    }

    fn is_a_disk(&self) -> bool {
        self.run_dir().is_dir()
    }

    /// Writes the configuration of a new data node. A disk of a machine also gets its directory prepared.
    pub fn configure_node(&self, config: &ebb_datanode::Config) -> Result<()> {
        if config.machine.is_some() {
            fs::create_dir_all(self.run_dir())?;
            make_private_dir(&self.dir())?;
            DataDir::prepare(&self.dir(), &config.cluster)?;
        }
        write_toml(&self.config(), config)
    }

    /// The machine that the configuration file names, if it can be read and names one.
    pub fn machine(&self) -> Option<String> {
        let config: toml::Table = ebb_net::config::read(&self.config()).ok()?;
        Some(config.get("machine")?.as_str()?.to_owned())
    }

    /// The process that holds the server's lock, or `None` if the server is not running.
    pub fn pid(&self) -> Result<Option<Pid>> {
        DataDir::server_pid(&if self.is_a_disk() { self.run_dir() } else { self.dir() })
    }

    fn is_running(&self) -> Result<bool> {
        Ok(self.pid()?.is_some())
    }

    /// The address at which the configuration file has the server listen.
    pub fn address(&self) -> Result<SocketAddr> {
        /// The one key that is needed, which every kind of server has.
        #[derive(Deserialize)]
        struct Listening {
            listen: SocketAddr,
        }
        Ok(ebb_net::config::read::<Listening>(&self.config())?.listen)
    }

    /// Returns once the server listens. One that runs already is only resumed, in case it is frozen.
    pub async fn start(&self) -> Result<()> {
        if let Some(pid) = self.pid()? {
            kill_process(pid, Signal::CONT).ok();
            return Ok(());
        }

        let address = self.ensure_usable_address().await?;
        let mut spawned = self.spawn()?;
        let listens = holds_within(START_TIMEOUT, || self.is_listening(&mut spawned, address)).await?;
        ensure!(listens, "{} is slow to start; see {}", self.name, self.log().display());
        Ok(())
    }

    /// Whether a server that is starting listens yet. It is an error if the server has ended instead.
    fn is_listening(&self, spawned: &mut Spawned, address: SocketAddr) -> Result<bool> {
        // The child also ends if another start of the same server got there first, and that is no failure.
        let child_has_ended = spawned.child.try_wait()?.is_some();
        if child_has_ended && !self.is_running()? {
            bail!("{} did not start: {}", self.name, self.read_startup_error(spawned.log_start)?);
        }
        // A node that cannot use its disk runs without listening.
        if self.is_a_disk() && self.read_startup_error(spawned.log_start)?.contains("cannot use its disk") {
            return Ok(true);
        }
        Ok(self.is_running()? && TcpStream::connect(address).is_ok())
    }

    /// Returns once the process has ended.
    ///
    /// It would not do to wait for the lock on the data directory, which goes before the store's lock and the port.
    pub async fn stop(&self) -> Result<()> {
        let Some(pid) = self.pid()? else { return Ok(()) };
        let process = match pidfd_open(pid, PidfdFlags::empty()) {
            Ok(process) => process,
            // It has ended meanwhile.
            Err(Errno::SRCH) => return Ok(()),
            Err(error) => return Err(error).context(format!("cannot watch the process of {}", self.name)),
        };

        pidfd_send_signal(&process, Signal::TERM).ok();
        // A frozen process acts on SIGTERM only once it is resumed.
        pidfd_send_signal(&process, Signal::CONT).ok();

        let stopped = holds_within(STOP_TIMEOUT, || Ok(has_ended(&process))).await?;
        ensure!(stopped, "{} does not stop", self.name);
        Ok(())
    }

    /// Returns the address at which the server will listen. If its port was taken while it was off, it gets another.
    ///
    /// A data node tells the cluster of its new address itself. A coordinator cannot, so it keeps its address.
    async fn ensure_usable_address(&self) -> Result<SocketAddr> {
        let address = self.address()?;
        // If another start of this server has got there first, the port is in the right hands.
        let is_usable = holds_within(PORT_RELEASE_TIMEOUT, || Ok(is_free(address) || self.is_running()?)).await?;
        if is_usable || self.kind == Kind::Coordinator {
            return Ok(address);
        }

        let new_address = free_address(&mut BTreeSet::new())?;
        let mut config: toml::Table = ebb_net::config::read(&self.config())?;
        config.insert("listen".to_owned(), new_address.to_string().into());
        write_toml(&self.config(), &config)?;
        Ok(new_address)
    }

    fn spawn(&self) -> Result<Spawned> {
        let ebbd = std::env::current_exe()?.with_file_name("ebbd");
        fs::create_dir_all(self.root.join("logs"))?;
        let log = File::options().create(true).append(true).open(self.log())?;
        let log_start = log.metadata()?.len();

        let mut command = Command::new(&ebbd);
        command.arg(self.kind.word()).arg("--config").arg(self.config());
        if self.kind == Kind::Gateway {
            // A gateway has no data directory, so it is given one to lock. That is how `pid` finds it.
            fs::create_dir_all(self.dir())?;
            command.arg("--lock-dir").arg(self.dir());
        }
        if self.is_a_disk() {
            command.arg("--lock-dir").arg(self.run_dir());
        }
        for (name, _) in std::env::vars_os() {
            if overrides_config(&name) {
                command.env_remove(name);
            }
        }
        // In a process group of its own, the server gets no signal that is meant for this command.
        command.process_group(0).current_dir(&self.root);
        command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log);

        let child =
            command.spawn().with_context(|| format!("cannot run {}, which must be beside ecadmin", ebbd.display()))?;
        Ok(Spawned { child, log_start })
    }

    /// Reads the error that the server logged after the offset `log_start`, or else all that it logged there.
    fn read_startup_error(&self, log_start: u64) -> Result<String> {
        let mut log = File::open(self.log())?;
        log.seek(SeekFrom::Start(log_start))?;
        let mut bytes = Vec::new();
        log.take(MAX_STARTUP_LOG_BYTES).read_to_end(&mut bytes)?;

        let text = String::from_utf8_lossy(&bytes);
        let error = match text.split_once("error: ") {
            Some((_, error)) => error,
            None => &text,
        };
        Ok(error.trim().to_owned())
    }
}

/// Whether an environment variable overrides a key in `ebbd`'s configuration file.
///
/// The servers must not inherit such a variable, since it would give them all one address or one directory.
fn overrides_config(variable: &OsStr) -> bool {
    variable.to_str().is_some_and(|name| name.starts_with("EBBD_") && !name.starts_with("EBBD_LOG"))
}

/// Looks without waiting. A pidfd becomes readable when its process has ended.
fn has_ended(pidfd: &OwnedFd) -> bool {
    let no_wait = Timespec::default();
    let readable = poll(&mut [PollFd::new(pidfd, PollFlags::IN)], Some(&no_wait));
    readable == Ok(1)
}

/// Polls `condition`, and returns true as soon as it holds, or false if the time runs out first.
async fn holds_within(timeout: Duration, mut condition: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !condition()? {
        if start.elapsed() >= timeout {
            return Ok(false);
        }
        tokio::time::sleep(POLL_INTERVAL).await;
    }
    Ok(true)
}
