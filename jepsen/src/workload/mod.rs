//! The clients of a round. The three workloads of `docs/testing.md` run at once, and record every operation.
//!
//! The workloads are `registers`, `inserts` and `objects`. They send their requests through the `library`, or
//! `direct` to a node.

mod direct;
mod inserts;
mod library;
mod objects;
mod registers;

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use anyhow::{Result, ensure};
use direct::Direct;
use ebb_checker::{Action, Content, Operation, Outcome};
use ebbstore::{Bucket, Client, Config, Version};
use inserts::Inserts;
pub use inserts::insert_name;
use objects::Objects;
use rand::rngs::SmallRng;
use rand::{RngExt, SeedableRng};
use registers::Registers;
use tokio::task::JoinSet;

use crate::history::Recorder;

const REGISTER_CLIENTS: usize = 12;
const INSERT_CLIENTS: usize = 7;
const OBJECT_CLIENTS: usize = 3;
/// How long the library tries a request while the faults go on.
const TIMEOUT: Duration = Duration::from_millis(1500);
/// How long it tries one after the faults.
const FINAL_TIMEOUT: Duration = Duration::from_secs(15);
/// The longest that a client rests between operations on small values.
const REST_MS: u64 = 24;
/// How many of the final reads are under way at once.
const FINAL_READS_IN_FLIGHT: usize = 32;
const BUCKET: &str = "jepsen";
/// What a value that no client wrote reads as.
const GARBAGE: u64 = u64::MAX;

/// What all the clients share.
struct Shared {
    recorder: Arc<Recorder>,
    /// A client that can list the internal buckets too.
    inspector: ebb_router::Client,
    /// The bucket that has the keys of all the workloads.
    bucket: Bucket,
    /// The same bucket with a longer timeout, for after the faults.
    patient: Bucket,
    direct: Direct,
    registers: Registers,
    inserts: Inserts,
    objects: Objects,
    /// Once this is set, no client begins another operation.
    is_stopping: AtomicBool,
}

/// The running clients, and the checks that are made through them after the faults.
pub struct Workloads {
    shared: Arc<Shared>,
    clients: JoinSet<()>,
}

/// The answer to one request.
struct Reply {
    outcome: Outcome,
    /// The version that was read or written, if the answer names one.
    version: Option<Version>,
}

impl From<Outcome> for Reply {
    fn from(outcome: Outcome) -> Reply {
        Reply { outcome, version: None }
    }
}

/// A content that a key is known to have held. A swap names the content to the checker, and its version to the store.
#[derive(Clone, Copy)]
struct Seen {
    content: u64,
    version: Version,
}

impl Seen {
    /// Returns `None` for an absent key.
    fn new(content: Content, version: Option<Version>) -> Option<Seen> {
        Some(Seen { content: content?, version: version? })
    }
}

impl Shared {
    /// Waits for `call`, which carries out `action`. Returns the operation for the history, and the reply's version.
    async fn timed(&self, action: Action, call: impl Future<Output = Reply>) -> (Operation, Option<Version>) {
        let invoked = self.recorder.now();
        let Reply { outcome, version } = call.await;
        (Operation { action, outcome, invoked, returned: self.recorder.now() }, version)
    }

    /// Pauses a client for a random time, and returns whether it should go on.
    async fn rest(&self, rng: &mut SmallRng, most_ms: u64) -> bool {
        tokio::time::sleep(Duration::from_millis(rng.random_range(0..=most_ms))).await;
        !self.is_stopping.load(Ordering::Relaxed)
    }
}

impl Workloads {
    /// Starts every client, each with a generator of its own that is seeded from `rng`.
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

    /// Waits until every client has recorded its last operation.
    pub async fn stop(&mut self) {
        self.shared.is_stopping.store(true, Ordering::Relaxed);
        std::mem::take(&mut self.clients).join_all().await;
    }

    /// Succeeds if the collector has removed every chunk and intent that no object needs.
    pub async fn check_collected(&self) -> Result<()> {
        objects::check_collected(&self.shared).await
    }

    /// Lists the inserts and reads every key, for the history. Fails unless all of that is answered.
    pub async fn read_everything(&self) -> Result<String> {
        inserts::list(&self.shared).await?;
        let are_registers_read = registers::read_all(&self.shared).await;
        let are_inserts_read = inserts::read_all(&self.shared).await;
        ensure!(are_registers_read && are_inserts_read, "a read failed");
        ensure!(objects::read_all(&self.shared).await, "a read failed");
        Ok("of every key".to_owned())
    }
}
