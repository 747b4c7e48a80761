//! What a round was asked to do and what happened in it, as stored in its directory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_checker::Operation;
use serde::{Deserialize, Serialize};

use crate::nemesis::Fault;

const PLAN: &str = "plan.json";
const HISTORY: &str = "history.jsonl";

#[derive(Default, Serialize, Deserialize)]
pub struct Plan {
    pub seed: u64,
    pub nodes: u8,
    pub duration: Duration,
    pub faults: Vec<Fault>,
    pub left_out: Vec<String>,
    /// Each server has a network namespace of its own.
    pub isolated: bool,
}

/// How a request found its node: through the library, or straight to a node in this role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    Library,
    Leader,
    Follower,
    CatchingUp,
    StandIn,
    NoToken,
    FastNode,
    Borrower,
}

/// Times are in microseconds from the start of the round.
#[derive(Serialize, Deserialize)]
pub struct Outage {
    pub fault: Fault,
    pub what: String,
    pub from: u64,
    pub to: u64,
}

/// Something that the harness demanded of the cluster, apart from the workloads.
#[derive(Serialize, Deserialize)]
pub struct Demand {
    pub name: String,
    pub outcome: Result<String, String>,
}

/// One line of the history.
#[derive(Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Entry {
    Register {
        key: u64,
        via: Via,
        operation: Operation,
    },
    Insert {
        key: u64,
        operation: Operation,
    },
    Object {
        key: u64,
        operation: Operation,
    },
    /// The keys under the inserts' prefix after recovery.
    Listing(Vec<String>),
    Outage(Outage),
    Demand(Demand),
    /// The round ran to its end.
    End,
}

#[derive(Default)]
pub struct History {
    pub registers: BTreeMap<u64, Vec<Operation>>,
    /// Reads sent, and reads answered.
    pub reads: BTreeMap<Via, (u64, u64)>,
    pub inserts: BTreeMap<u64, Vec<Operation>>,
    pub objects: BTreeMap<u64, Vec<Operation>>,
    pub listing: Option<Vec<String>>,
    pub outages: Vec<Outage>,
    pub demands: Vec<Demand>,
    pub is_whole: bool,
}

impl Plan {
    pub fn save(&self, dir: &Path) -> Result<()> {
        let text = serde_json::to_string_pretty(self)?;
        fs::create_dir_all(dir)
            .and_then(|()| fs::write(dir.join(PLAN), text))
            .with_context(|| format!("cannot write to {}", dir.display()))
    }

    pub fn load(dir: &Path) -> Result<Plan> {
        let load = || anyhow::Ok(serde_json::from_slice(&fs::read(dir.join(PLAN))?)?);
        load().with_context(|| format!("cannot read {}", dir.join(PLAN).display()))
    }
}

impl History {
    pub fn load(dir: &Path) -> Result<History> {
        let (path, mut history) = (dir.join(HISTORY), History::default());
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        for (number, line) in (1..).zip(BufReader::new(file).lines()) {
            let entry = line.map_err(anyhow::Error::from).and_then(|line| Ok(serde_json::from_str(&line)?));
            history.add(entry.with_context(|| format!("cannot read line {number} of {}", path.display()))?);
        }
        Ok(history)
    }

    pub fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Register { key, via, operation } => {
                self.registers.entry(key).or_default().push(operation);
                if operation.action == ebb_checker::Action::Read {
                    let (sent, answered) = self.reads.entry(via).or_default();
                    (*sent, *answered) = (*sent + 1, *answered + u64::from(operation.succeeded()));
                }
            }
            Entry::Insert { key, operation } => self.inserts.entry(key).or_default().push(operation),
            Entry::Object { key, operation } => self.objects.entry(key).or_default().push(operation),
            Entry::Listing(keys) => self.listing = Some(keys),
            Entry::Outage(outage) => self.outages.push(outage),
            Entry::Demand(demand) => self.demands.push(demand),
            Entry::End => self.is_whole = true,
        }
    }

    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.registers.values().chain(self.inserts.values()).chain(self.objects.values()).flatten()
    }
}

/// Writes the history as it happens.
pub struct Recorder {
    origin: Instant,
    file: Mutex<std::io::Result<BufWriter<File>>>,
}

impl Recorder {
    pub fn create(dir: &Path) -> Result<Recorder> {
        Ok(Recorder { origin: Instant::now(), file: Mutex::new(Ok(BufWriter::new(File::create(dir.join(HISTORY))?))) })
    }

    pub fn now(&self) -> u64 {
        self.origin.elapsed().as_micros() as u64
    }

    /// A failure to write is kept for [`Recorder::finish`], since a history with a hole proves nothing.
    pub fn record(&self, entry: &Entry) {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        if let Ok(writer) = &mut *file
            && let Err(error) =
                serde_json::to_writer(&mut *writer, entry).map_err(Into::into).and_then(|()| writeln!(writer))
        {
            *file = Err(error);
        }
    }

    pub fn finish(&self) -> Result<()> {
        self.record(&Entry::End);
        match &mut *self.file.lock().unwrap_or_else(PoisonError::into_inner) {
            Ok(writer) => Ok(writer.flush()?),
            Err(error) => anyhow::bail!("cannot write the history: {error}"),
        }
    }
}
