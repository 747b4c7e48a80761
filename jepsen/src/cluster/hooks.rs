//! The coordinators' power hooks call back here, so that the harness owns every process.

use std::io::{BufRead, BufReader, Read, Write};
use std::os::unix::net::{UnixListener, UnixStream};
use std::path::Path;
use std::sync::Arc;

use anyhow::{Context, Result, ensure};

use super::Server;

const DONE: &str = "done";

pub(super) fn switch(servers: &[Server], name: &str, on: bool) -> Result<()> {
    servers
        .iter()
        .find(|server| server.name == name)
        .with_context(|| format!("there is no server {name:?}"))?
        .switch(on)
}

pub(super) fn serve(socket: &Path, servers: Arc<[Server]>) -> Result<()> {
    let listener = UnixListener::bind(socket)?;
    let answer = move |mut caller: UnixStream| {
        let mut line = String::new();
        BufReader::new(&caller).read_line(&mut line)?;
        let (word, name) = line.trim().split_once(' ').unwrap_or_default();
        let outcome = switch(&servers, name, word == "on");
        caller.write_all(outcome.map_or_else(|error| format!("{error:#}"), |()| DONE.to_owned()).as_bytes())
    };
    // A caller that has gone was killed with its coordinator.
    std::thread::spawn(move || listener.incoming().flatten().for_each(|caller| drop(answer(caller))));
    Ok(())
}

pub fn call_hook(socket: &Path, switch: &str, name: &str) -> Result<()> {
    let (mut harness, mut answer) = (UnixStream::connect(socket)?, String::new());
    harness.write_all(format!("{switch} {name}\n").as_bytes())?;
    harness.read_to_string(&mut answer)?;
    ensure!(answer == DONE, "{answer}");
    Ok(())
}
