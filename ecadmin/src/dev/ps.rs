//! `dev ps`: lists the servers of a dev cluster, whether they run or not.

use std::path::PathBuf;

use anyhow::Result;
use serde::Serialize;

use super::directory::DevDir;
use super::server::{Kind, Server};
use crate::output::{Output, table};

/// One entry of the command's JSON.
#[derive(Serialize)]
struct Process {
    name: String,
    kind: Kind,
    /// The machine that a data node is a disk of, if it names one.
    #[serde(skip_serializing_if = "Option::is_none")]
    machine: Option<String>,
    /// `None` if the server is not running.
    pid: Option<i32>,
    address: String,
    dir: PathBuf,
    config: PathBuf,
    log: PathBuf,
}

impl Process {
    fn of(server: &Server) -> Result<Process> {
        Ok(Process {
            name: server.name.clone(),
            kind: server.kind,
            machine: server.machine(),
            pid: server.pid()?.map(|pid| pid.as_raw_pid()),
            address: server.address()?.to_string(),
            dir: server.dir(),
            config: server.config(),
            log: server.log(),
        })
    }

    fn row(&self) -> [String; 5] {
        let pid = match self.pid {
            Some(pid) => pid.to_string(),
            None => "-".to_owned(),
        };
        let name = match &self.machine {
            Some(machine) => format!("{} on {machine}", self.name),
            None => self.name.clone(),
        };
        [name, self.kind.word().to_owned(), pid, self.address.clone(), self.dir.display().to_string()]
    }
}

pub fn run(dev: &DevDir, out: Output) -> Result<()> {
    let mut processes = Vec::new();
    for server in dev.all_servers() {
        processes.push(Process::of(&server)?);
    }
    out.print(&processes, || table(["NAME", "KIND", ">PID", "ADDRESS", "DIR"], processes.iter().map(Process::row)))
}
