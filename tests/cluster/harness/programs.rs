//! Runs other programs than `ecadmin`: `ebbd` by hand, and the system's tools.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::net::TcpListener;
use std::path::{Path, PathBuf};
use std::process::{Child, Command, ExitStatus, Stdio};
use std::sync::Mutex;

use rustix::process::{Pid, Signal, kill_process};

use super::{Cluster, eventually};

/// A child process that is killed when this is dropped.
pub struct Owned(pub Child);

impl Drop for Owned {
    fn drop(&mut self) {
        self.0.kill().and_then(|()| self.0.wait()).ok();
    }
}

pub fn in_repository(path: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().join(path)
}

/// Finds a free port below those that the kernel gives to outgoing connections. It never returns the same one twice.
pub fn free_port() -> u16 {
    static GIVEN: Mutex<BTreeSet<u16>> = Mutex::new(BTreeSet::new());
    let mut ports = std::iter::repeat_with(|| rand::random_range(10_240..32_768));
    ports.find(|&port| GIVEN.lock().unwrap().insert(port) && TcpListener::bind(("127.0.0.1", port)).is_ok()).unwrap()
}

/// Runs a command and returns what it printed on both streams, as an error if it failed.
pub fn attempt(command: &mut Command) -> Result<String, String> {
    let output = command.stdin(Stdio::null()).output().unwrap_or_else(|error| panic!("{command:?}: {error}"));
    let printed = String::from_utf8_lossy(&[output.stdout, output.stderr].concat()).into_owned();
    if output.status.success() { Ok(printed) } else { Err(printed) }
}

/// Runs a script that must succeed.
pub fn shell(dir: &Path, script: &str) -> String {
    let outcome = attempt(Command::new("bash").args(["-euo", "pipefail", "-c", script]).current_dir(dir));
    outcome.unwrap_or_else(|printed| panic!("{script}\n{printed}"))
}

/// Runs curl and returns the body of the answer. For an error status, or no answer, the error also has curl's own
/// message.
pub fn curl(arguments: &[&str]) -> Result<String, String> {
    attempt(
        Command::new("curl").args(["-qsS", "--fail-with-body", "--noproxy", "*", "--max-time", "100"]).args(arguments),
    )
}

/// The value of a metric without labels.
pub fn metric(scrape: &str, name: &str) -> f64 {
    let line = scrape.lines().find_map(|line| line.strip_prefix(&format!("ebbstore_{name} ")));
    line.unwrap_or_else(|| panic!("no {name} in {scrape}")).parse().unwrap()
}

/// An `ebbd` that the test started itself, outside `ecadmin dev`. Dropping it kills the process.
pub struct Server {
    process: Owned,
    log: PathBuf,
}

impl Server {
    /// Starts `ebbd` and returns once it listens. If it ends instead, the error is its log. `line` holds the arguments,
    /// and any `EBBD_NAME=VALUE` in it goes to the environment.
    pub fn try_start(cluster: &Cluster, line: &str) -> Result<Server, String> {
        let log = cluster.path(&format!("ebbd-{:08x}.log", rand::random::<u32>()));
        let mut command = Command::new(env!("CARGO_BIN_EXE_ebbd"));
        for word in line.split_whitespace() {
            match word.split_once('=') {
                Some((name, value)) if word.starts_with("EBBD_") => command.env(name, value),
                _ => command.arg(word),
            };
        }
        let child = command.current_dir(cluster.path("")).stderr(File::create(&log).unwrap()).spawn().unwrap();
        let mut server = Server { process: Owned(child), log };
        let mut has_ended = false;
        eventually("it starts or ends", || {
            has_ended = server.process.0.try_wait().unwrap().is_some();
            has_ended || server.has_started()
        });
        if has_ended { Err(server.log()) } else { Ok(server) }
    }

    pub fn start(cluster: &Cluster, line: &str) -> Server {
        Server::try_start(cluster, line).unwrap_or_else(|log| panic!("ebbd {line}: {log}"))
    }

    /// Asserts that `ebbd` does not start, and that its log has these words.
    pub fn refuses(cluster: &Cluster, line: &str, words: &str) {
        let log = Server::try_start(cluster, line).err().unwrap_or_else(|| panic!("ebbd {line} starts"));
        assert!(log.contains(words), "ebbd {line}: {log}");
    }

    fn has_started(&self) -> bool {
        let announcements = ["node started", "coordinator started", "gateway started"];
        announcements.iter().any(|words| self.log().contains(words))
    }

    pub fn log(&self) -> String {
        fs::read_to_string(&self.log).unwrap()
    }

    /// Sends SIGTERM, and waits for the process to end.
    pub fn stop(&mut self) -> ExitStatus {
        kill_process(Pid::from_child(&self.process.0), Signal::TERM).unwrap();
        self.process.0.wait().unwrap()
    }
}
