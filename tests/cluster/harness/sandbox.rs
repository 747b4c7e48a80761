//! Runs a test in namespaces of its own, which take its mounts, network and processes with them when it ends.

use std::io::Write;
use std::path::Path;
use std::process::Command;

use super::programs::{attempt, shell};

/// The environment variable that is set inside the sandbox.
const INSIDE: &str = "EBB_IN_SANDBOX";
const UNSHARE: [&str; 6] = ["--net", "--mount", "--pid", "--fork", "--kill-child", "--mount-proc"];

/// What a test needs of the machine. Without it, the test is left out.
#[derive(PartialEq)]
pub enum Needs {
    Namespaces,
    /// The test needs more than one user, which a user namespace does not give.
    Root,
}

/// Returns true inside the sandbox. Outside, it runs the calling test again in a sandbox and returns false, and the
/// caller must then return.
pub fn is_entered(needs: Needs) -> bool {
    if std::env::var_os(INSIDE).is_some() {
        shell(Path::new("/"), "ip link set lo up");
        return true;
    }
    let thread = std::thread::current();
    let is_root = rustix::process::geteuid().is_root();
    let test = thread.name().unwrap();
    let path = std::env::var("PATH").unwrap_or_default() + ":/usr/sbin:/sbin";
    let unshare = || {
        let mut command = Command::new("unshare");
        command.args(UNSHARE);
        if !is_root {
            command.arg("--map-root-user");
        }
        command.env(INSIDE, "1").env("PATH", &path);
        command
    };
    let lacks_root = needs == Needs::Root && !is_root;
    if lacks_root || attempt(unshare().arg("true")).is_err() {
        assert!(!is_root || std::env::var_os("CI").is_none(), "this run must be able to make namespaces");
        // Unlike `eprintln!`, this is not captured by the test runner, so it always shows.
        writeln!(std::io::stderr(), "left out: {test}, which needs root and namespaces").unwrap();
        return false;
    }
    let _turn = super::take_turn();
    let scratch = tempfile::TempDir::new().unwrap();
    let program = std::env::current_exe().unwrap();
    match attempt(unshare().arg(program).args(["--exact", test, "--nocapture"]).env("TMPDIR", scratch.path())) {
        Ok(printed) => assert!(printed.contains(" 1 passed"), "{printed}"),
        Err(printed) => panic!("{printed}\nits files are in {}", scratch.keep().display()),
    }
    false
}
