//! The coordinators' power hooks call back here, so that the harness owns every process.
//!
//! A hook connects to a Unix socket and sends one line: `on NAME` or `off NAME`. The answer is `done`, or an error.

use std::io::{self, BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Result, ensure};

use super::Server;

const DONE: &str = "done";

/// Switches the server of this name on or off, or all those of the machine of this name.
pub(super) fn switch(servers: &[Server], name: &str, on: bool) -> Result<()> {
    let is_meant = |server: &&Server| server.name == name || server.machine.as_deref() == Some(name);
    let meant: Vec<&Server> = servers.iter().filter(is_meant).collect();
    ensure!(!meant.is_empty(), "there is no server {name:?}");
    meant.into_iter().try_for_each(|server| server.switch(on))
}

/// Answers the hooks one at a time, on a thread that lasts as long as the process.
pub(super) fn serve(socket: &Path, servers: Arc<[Server]>) -> Result<()> {
    let listener = UnixListener::bind(socket)?;
    std::thread::spawn(move || {
        for caller in listener.incoming().flatten() {
            // A caller that has gone was killed with its coordinator.
            answer(caller, &servers).ok();
        }
    });
    Ok(())
}

fn answer(mut caller: UnixStream, servers: &[Server]) -> io::Result<()> {
    let mut line = String::new();
    BufReader::new(&caller).read_line(&mut line)?;
    let (word, name) = line.trim().split_once(' ').unwrap_or_default();
    let answer = match switch(servers, name, word == "on") {
        Ok(()) => DONE.to_owned(),
        Err(error) => format!("{error:#}"),
    };
    caller.write_all(answer.as_bytes())
}

/// The hook's side: asks the harness to switch a server `on` or `off`, and waits until it has.
pub fn call_hook(socket: &Path, switch: &str, name: &str) -> Result<()> {
    let mut harness = UnixStream::connect(socket)?;
    harness.write_all(format!("{switch} {name}\n").as_bytes())?;
    let mut answer = String::new();
    harness.read_to_string(&mut answer)?;
    ensure!(answer == DONE, "{answer}");
    Ok(())
}
