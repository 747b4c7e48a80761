//! How `ecadmin dev` handles its processes.

use std::process::Command;

use crate::harness::{Cluster, eventually};

/// Stands in for a server that lets go of its directory a while before it ends.
const SLOW_TO_END: &str = "
import fcntl, signal, sys, time
signal.pthread_sigmask(signal.SIG_BLOCK, [signal.SIGTERM])
with open(sys.argv[1], 'a') as lock:
    fcntl.lockf(lock, fcntl.LOCK_EX)
    signal.sigtimedwait([signal.SIGTERM], 120)
time.sleep(1)
";

#[test]
fn down_returns_only_once_every_process_has_ended() {
    let cluster = Cluster::up("--nodes 3");
    cluster.run("dev down");
    let lock = cluster.path("dev/node-2/ebbd.lock");
    let mut server = Command::new("python3").args(["-c", SLOW_TO_END]).arg(lock).spawn().unwrap();
    eventually("it counts as the node", || cluster.process("node-2")["pid"] == server.id());
    cluster.run("dev down");
    let had_ended = server.try_wait().unwrap().is_some();
    assert!(server.wait().unwrap().success() && had_ended);
}
