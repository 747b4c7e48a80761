//! The clients. The workloads run at once, and record every operation.

mod direct;
mod inserts;
mod objects;
mod registers;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use direct::Direct;
use ebb_checker::{Action, Content, Operation, Outcome};
use ebbstore::{Bucket, Client, Condition, Config, Error, Version};
use inserts::Inserts;
pub use inserts::insert_name;
use objects::Objects;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use registers::Registers;
use tokio::task::JoinSet;

use crate::history::Recorder;

const REGISTER_CLIENTS: usize = 12;
const INSERT_CLIENTS: usize = 4;
const OBJECT_CLIENTS: usize = 3;
const TIMEOUT: Duration = Duration::from_millis(1500);
const FINAL_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that a client rests between operations on small values.
const REST_MS: u64 = 24;
const BUCKET: &str = "jepsen";
/// What a value that no client wrote reads as.
const GARBAGE: u64 = u64::MAX;

struct Shared {
    recorder: Arc<Recorder>,
    /// A client that can list the internal buckets too.
    inspector: ebb_router::Client,
    bucket: Bucket,
    /// With a longer timeout, for after the faults.
    patient: Bucket,
    direct: Direct,
    registers: Registers,
    inserts: Inserts,
    objects: Objects,
    is_stopping: AtomicBool,
}

pub struct Workloads {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

/// An outcome, and the version that was read or written.
type Reply = (Outcome, Option<Version>);

/// Most values are small, a few are large enough for RocksDB's blob files, and fewer for files of their own.
fn encode(content: u64) -> Vec<u8> {
    content.to_le_bytes().repeat(match content % 500 {
        0 => 1 << 17,
        rest if rest.is_multiple_of(100) => 4000,
        rest => 1 + rest as usize % 20,
    })
}

fn decode(value: &[u8]) -> Content {
    let content = value.first_chunk().map(|&bytes| u64::from_le_bytes(bytes));
    content.filter(|&content| encode(content) == value).or(Some(GARBAGE))
}

/// `version` is that of the content that a swap expects.
async fn through_library(bucket: &Bucket, name: &str, action: Action, version: Option<Version>) -> Reply {
    let written = match (action, version) {
        (Action::Read, _) => {
            let Ok(record) = bucket.get(name).await else { return (Outcome::Failed, None) };
            return (Outcome::Saw(record.as_ref().and_then(|it| decode(&it.value))), record.map(|it| it.version));
        }
        (Action::Write(Some(new)), _) => bucket.put(name, encode(new)).await.map(Some),
        (Action::Write(None), _) => bucket.delete(name).await.map(|()| None),
        (Action::Swap { new: Some(new), .. }, _) => {
            bucket.put_if(name, encode(new), version.map_or(Condition::Absent, Condition::Version)).await.map(Some)
        }
        (Action::Swap { new: None, .. }, Some(version)) => bucket.delete_if(name, version).await.map(|()| None),
        // The library has no way to ask for that, so nothing is sent.
        (Action::Swap { new: None, .. }, None) => return (Outcome::Failed, None),
    };
    outcome_of(written)
}

fn outcome_of(written: Result<Option<Version>, Error>) -> Reply {
    match written {
        Ok(version) => (Outcome::Written, version),
        Err(Error::ConditionFailed { .. }) => (Outcome::ConditionFailed, None),
        Err(Error::OutcomeUnknown(_)) => (Outcome::Unknown, None),
        Err(_) => (Outcome::Failed, None),
    }
}

impl Shared {
    async fn timed(&self, action: Action, call: impl Future<Output = Reply>) -> (Operation, Option<Version>) {
        let invoked = self.recorder.now();
        let (outcome, version) = call.await;
        (Operation { action, outcome, invoked, returned: self.recorder.now() }, version)
    }

    /// Returns whether to go on.
    async fn rest(&self, rng: &mut SmallRng, most_ms: u64) -> bool {
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..=most_ms))).await;
        !self.is_stopping.load(Ordering::Relaxed)
    }
}

impl Workloads {
    pub async fn start(config: &Config, recorder: Arc<Recorder>, rng: &mut SmallRng) -> Result<Workloads> {
        let client = Client::connect(config).await?;
        let shared = Arc::new(Shared {
            recorder,
            bucket: client.with_timeout(TIMEOUT).bucket(BUCKET)?,
            patient: client.with_timeout(FINAL_TIMEOUT).bucket(BUCKET)?,
            direct: Direct::connect(config).await?,
            registers: Registers::default(),
            inserts: Inserts::default(),
            objects: Objects::default(),
            inspector: ebb_router::connect(config).await?,
            is_stopping: AtomicBool::new(false),
        });
        let mut clients = JoinSet::new();
        for _ in 0..REGISTER_CLIENTS {
            clients.spawn(registers::run_client(shared.clone(), SmallRng::seed_from_u64(rng.random())));
        }
        for _ in 0..INSERT_CLIENTS {
            clients.spawn(inserts::run_client(shared.clone(), SmallRng::seed_from_u64(rng.random())));
        }
        for _ in 0..OBJECT_CLIENTS {
            clients.spawn(objects::run_client(shared.clone(), SmallRng::seed_from_u64(rng.random())));
        }
        Ok(Workloads { shared, clients })
    }

    /// Succeeds if every partition can be read and written.
    pub async fn probe(&self) -> Result<()> {
        let bucket = &self.shared.bucket;
        bucket.list_page("probe/", None, 1).await?;
        let names = self.shared.direct.name_in_each_partition("probe/")?;
        futures::future::try_join_all(names.iter().map(|name| bucket.put(name, ""))).await?;
        Ok(())
    }

    pub async fn stop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        std::mem::take(&mut self.clients).join_all().await;
    }

    pub async fn check_collected(&self) -> Result<()> {
        objects::check_collected(&self.shared).await
    }

    pub async fn read_everything(&self) -> Result<String> {
        inserts::list(&self.shared).await?;
        let (registers, inserts) = (registers::read_all(&self.shared).await, inserts::read_all(&self.shared).await);
        ensure!(registers && inserts && objects::read_all(&self.shared).await, "a read failed");
        Ok("of every key".to_owned())
    }
}
