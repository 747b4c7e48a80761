//! What a round was asked to do and what happened in it, as stored in its directory.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, BufRead, BufReader, BufWriter, Write};
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use anyhow::{Context, Result};
use ebb_checker::{Action, Operation};
use serde::{Deserialize, Serialize};

use crate::nemesis::Fault;

const PLAN: &str = "plan.json";
const HISTORY: &str = "history.jsonl";

/// What a round is to do.
#[derive(Default, Serialize, Deserialize)]
pub struct Plan {
    pub seed: u64,
    /// How many ranked data nodes the cluster is formed with.
    pub nodes: u8,
    /// How many of them share a machine. Without it, each is a machine by itself.
    pub disks: Option<u8>,
    /// The least time for which the faults go on.
    pub duration: Duration,
    pub faults: Vec<Fault>,
    /// The faults that were asked for and that this machine cannot run, each with what it needs.
    pub left_out: Vec<String>,
    /// Whether each server has a network namespace of its own.
    pub isolated: bool,
}

/// How a request found its node: through the library, or straight to a node in this role.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub enum Via {
    Library,
    Leader,
    /// A reader other than the leader.
    Follower,
    /// A home that is a holder, but not yet a reader.
    CatchingUp,
    StandIn,
    /// A node that has a copy but is no holder, such as one that the map has given up.
    NoToken,
    FastNode,
    Borrower,
}

/// One fault that was caused. Times are in microseconds from the start of the round.
#[derive(Serialize, Deserialize)]
pub struct Outage {
    pub fault: Fault,
    /// The account of what was done, and to which servers.
    pub what: String,
    pub from: u64,
    pub to: u64,
}

/// Something that the harness demanded of the cluster, apart from the workloads.
#[derive(Serialize, Deserialize)]
pub struct Demand {
    pub name: String,
    /// A summary if the demand was met, and otherwise the error.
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

/// The operations of one workload, by the number of their key.
pub type ByKey = BTreeMap<u64, Vec<Operation>>;

/// Counts reads of the registers.
#[derive(Default)]
pub struct Reads {
    pub sent: u64,
    pub answered: u64,
}

/// The entries of a round, sorted by their kind.
#[derive(Default)]
pub struct History {
    pub registers: ByKey,
    /// The reads of the registers, by how they found their node.
    pub reads: BTreeMap<Via, Reads>,
    pub inserts: ByKey,
    pub objects: ByKey,
    /// The final listing of the inserts, if the round got that far.
    pub listing: Option<Vec<String>>,
    pub outages: Vec<Outage>,
    pub demands: Vec<Demand>,
    /// Whether the round ran to its end.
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
        let path = dir.join(PLAN);
        let cannot_read = || format!("cannot read {}", path.display());
        let bytes = fs::read(&path).with_context(cannot_read)?;
        serde_json::from_slice(&bytes).with_context(cannot_read)
    }
}

impl History {
    pub fn load(dir: &Path) -> Result<History> {
        let path = dir.join(HISTORY);
        let file = File::open(&path).with_context(|| format!("cannot read {}", path.display()))?;
        let mut history = History::default();
        for (number, line) in (1..).zip(BufReader::new(file).lines()) {
            let cannot_read = || format!("cannot read line {number} of {}", path.display());
            let line = line.with_context(cannot_read)?;
            history.add(serde_json::from_str(&line).with_context(cannot_read)?);
        }
        Ok(history)
    }

    pub fn add(&mut self, entry: Entry) {
        match entry {
            Entry::Register { key, via, operation } => {
                self.registers.entry(key).or_default().push(operation);
                if operation.action == Action::Read {
                    let reads = self.reads.entry(via).or_default();
                    reads.sent += 1;
                    reads.answered += u64::from(operation.succeeded());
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

    /// The operations of all three workloads.
    pub fn operations(&self) -> impl Iterator<Item = &Operation> {
        self.registers.values().chain(self.inserts.values()).chain(self.objects.values()).flatten()
    }
}

/// Writes the history as it happens.
pub struct Recorder {
    /// When the round began.
    origin: Instant,
    /// The file, until the first error takes its place.
    file: Mutex<io::Result<BufWriter<File>>>,
}

impl Recorder {
    pub fn create(dir: &Path) -> Result<Recorder> {
        let origin = Instant::now();
        let writer = BufWriter::new(File::create(dir.join(HISTORY))?);
        Ok(Recorder { origin, file: Mutex::new(Ok(writer)) })
    }

    /// The microseconds since the round began.
    pub fn now(&self) -> u64 {
        self.origin.elapsed().as_micros() as u64
    }

    /// A failure to write is kept for [`Recorder::finish`], since a history with a hole proves nothing.
    pub fn record(&self, entry: &Entry) {
        let mut file = self.file.lock().unwrap_or_else(PoisonError::into_inner);
        let Ok(writer) = &mut *file else { return };
        if let Err(error) = write_line(writer, entry) {
            *file = Err(error);
        }
    }

    /// Marks the history as whole, and fails if any of it could not be written.
    pub fn finish(&self) -> Result<()> {
        self.record(&Entry::End);
        match &mut *self.file.lock().unwrap_or_else(PoisonError::into_inner) {
            Ok(writer) => Ok(writer.flush()?),
            Err(error) => anyhow::bail!("cannot write the history: {error}"),
        }
    }
}

fn write_line(writer: &mut impl Write, entry: &Entry) -> io::Result<()> {
    serde_json::to_writer(&mut *writer, entry)?;
    writeln!(writer)
}
