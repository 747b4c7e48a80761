//! Runs a test in namespaces of its own, which take its mounts, network and processes with them when it ends.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use super::programs::{attempt, shell};

const INSIDE: &str = "EBB_IN_SANDBOX";
const UNSHARE: [&str; 6] = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];

#[derive(PartialEq)]
pub enum Needs {
    Namespaces,
    /// More than one user, which a user namespace does not give.
    Root,
}

/// True in the sandbox. Outside, it runs the calling test again in one, and the caller must then return.
pub fn is_entered(needs: Needs) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        shell(Path::new("/"), "ip link set lo up");
        return true;
    }
    let (thread, is_root) = (std::thread::current(), rustix::process::geteuid().is_root());
    let (test, path) = (thread.name().unwrap(), std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin");
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(UNSHARE).args((!is_root).then_some("--map-root-user")).env(INSIDE, "1").env("PATH", &path);
        command
    };
    if needs == Needs::Root && !is_root || attempt(unshare().arg("true")).is_err() {
        assert!(!is_root || std::env::var_os("CI").is_none(), "this run must be able to make namespaces");
        // Past the test runner's capture, so that it shows.
        writeln!(std::io::stderr(), "left out: {test}, which needs root and namespaces").unwrap();
        return false;
    }
    let (_turn, scratch) = (super::take_turn(), tempfile::TempDir::new().unwrap());
    let program = std::env::current_exe().unwrap();
    match attempt(unshare().arg(program).args(["--exact", test, "--nocapture"]).env("TMPDIR", scratch.path())) {
        Ok(printed) => assert!(printed.contains(" 1 passed"), "{printed}"),
        Err(printed) => panic!("{printed}\nits files are in {}", scratch.keep().display()),
    }
    false
}
