//! Starts and stops one server of a dev cluster.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{Read, Seek, SeekFrom};
use std::net::{SocketAddr, TcpStream};
use std::os::unix::process::CommandExt;
use std::path::PathBuf;
use std::process::{Child, Command, Stdio};
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
use rustix::event::{PollFd, PollFlags, Timespec, poll};
use rustix::io::Errno;
use rustix::process::{Pid, PidfdFlags, Signal, kill_process, pidfd_open, pidfd_send_signal};
use serde::{Deserialize, Serialize};

use super::layout::{free_address, is_free};
use ebbd::data_dir::DataDir;
use ebbd::files::write_toml;

const POLL: Duration = Duration::from_millis(5);
const START_TIMEOUT: Duration = Duration::from_secs(50);
const STOP_TIMEOUT: Duration = Duration::from_secs(20);
/// How long a server that has just ended may still hold its port.
const PORT_RELEASE: Duration = Duration::from_secs(1);

#[derive(Clone, Copy, PartialEq, Eq, Serialize)]
#[serde(rename_all = "lowercase")]
pub enum Kind {
    Coordinator,
    Datanode,
    Gateway,
}

impl Kind {
    pub const ALL: [Kind; 3] = [Kind::Coordinator, Kind::Datanode, Kind::Gateway];

    pub fn word(self) -> &'static str {
        ["coordinator", "datanode", "gateway"][self as usize]
    }
}

pub struct Server {
    pub root: PathBuf,
    pub kind: Kind,
    pub name: String,
}

/// Polls until `done` holds or the time is up, and returns which.
async fn within(timeout: Duration, mut done: impl FnMut() -> Result<bool>) -> Result<bool> {
    let start = Instant::now();
    while !done()? {
        if start.elapsed() >= timeout {
            return Ok(false);
        }
        tokio::time::sleep(POLL).await;
    }
    Ok(true)
}

impl Server {
    pub fn dir(&self) -> PathBuf {
        self.root.join(&self.name)
    }

    pub fn config(&self) -> PathBuf {
        self.root.join(format!("conf/{}.toml", self.name))
    }

    pub fn log(&self) -> PathBuf {
        self.root.join(format!("logs/{}.log", self.name))
    }

    pub fn pid(&self) -> Result<Option<Pid>> {
        DataDir::server(&self.dir())
    }

    pub fn address(&self) -> Result<SocketAddr> {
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
        let address = self.usable_address().await?;
        let (mut child, log_start) = self.spawn()?;
        let listens = || {
            // It also ends if another start of the same server got there first.
            if child.try_wait()?.is_some() && self.pid()?.is_none() {
                bail!("{} did not start: {}", self.name, self.last_words(log_start)?);
            }
            Ok(self.pid()?.is_some() && TcpStream::connect(address).is_ok())
        };
        ensure!(within(START_TIMEOUT, listens).await?, "{} is slow to start; see {}", self.name, self.log().display());
        Ok(())
    }

    /// Returns once the process has ended. Its directory's lock goes earlier than its store's, and its port.
    pub async fn stop(&self) -> Result<()> {
        let Some(pid) = self.pid()? else { return Ok(()) };
        let process = match pidfd_open(pid, PidfdFlags::empty()) {
            Err(Errno::SRCH) => return Ok(()),
            opened => opened.with_context(|| format!("cannot watch the process of {}", self.name))?,
        };
        // A frozen process acts on the first signal only after the second.
        for signal in [Signal::TERM, Signal::CONT] {
            pidfd_send_signal(&process, signal).ok();
        }
        let has_ended = || Ok(poll(&mut [PollFd::new(&process, PollFlags::IN)], Some(&Timespec::default())) == Ok(1));
        ensure!(within(STOP_TIMEOUT, has_ended).await?, "{} does not stop", self.name);
        Ok(())
    }

    /// One whose port was taken while it was off moves to another. A data node tells the cluster itself.
    async fn usable_address(&self) -> Result<SocketAddr> {
        let address = self.address()?;
        let is_usable = within(PORT_RELEASE, || Ok(is_free(address) || self.pid()?.is_some())).await?;
        if is_usable || self.kind == Kind::Coordinator {
            return Ok(address);
        }
        let listen = free_address(&mut BTreeSet::new())?;
        let mut config: toml::Table = ebb_net::config::read(&self.config())?;
        config.insert("listen".to_owned(), listen.to_string().into());
        write_toml(&self.config(), &config)?;
        Ok(listen)
    }

    /// Returns the process, and where in the log its output starts.
    fn spawn(&self) -> Result<(Child, u64)> {
        let ebbd = std::env::current_exe()?.with_file_name("ebbd");
        fs::create_dir_all(self.root.join("logs"))?;
        let log = File::options().create(true).append(true).open(self.log())?;
        let log_start = log.metadata()?.len();
        let mut command = Command::new(&ebbd);
        command.args([self.kind.word(), "--config"]).arg(self.config()).current_dir(&self.root).process_group(0);
        if self.kind == Kind::Gateway {
            fs::create_dir_all(self.dir())?;
            command.arg("--lock-dir").arg(self.dir());
        }
        // One server's address or directory would otherwise go over every server's file.
        let is_setting = |name: &str| name.starts_with("EBBD_") && !name.starts_with("EBBD_LOG");
        for (name, _) in std::env::vars_os().filter(|(name, _)| name.to_str().is_some_and(is_setting)) {
            command.env_remove(name);
        }
        let child = command.stdin(Stdio::null()).stdout(Stdio::null()).stderr(log).spawn();
        Ok((child.with_context(|| format!("cannot run {}, which must be beside ecadmin", ebbd.display()))?, log_start))
    }

    fn last_words(&self, log_start: u64) -> Result<String> {
        let (mut log, mut bytes) = (File::open(self.log())?, Vec::new());
        log.seek(SeekFrom::Start(log_start))?;
        log.take(1 << 16).read_to_end(&mut bytes)?;
        let text = String::from_utf8_lossy(&bytes);
        Ok(text.split_once("error: ").map_or(&*text, |(_, error)| error).trim().to_owned())
    }
}
