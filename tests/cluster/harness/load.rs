//! Clients that keep writing and reading while a test causes faults, and that check all they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ebbstore::{Bucket, Error};
use tokio::task::JoinSet;

use crate::harness::{Cluster, Contents, eventually};

const CLIENTS: usize = 8;
const KEYS_PER_CLIENT: u64 = 16;

/// What the clients share with the test.
#[derive(Default)]
struct Progress {
    /// Set by the test, to make each client end after its current round.
    stop: AtomicBool,
    /// How many rounds each client has finished. A round reads one key and then writes it.
    rounds: [AtomicU64; CLIENTS],
    /// How many puts were sent again because the outcome of the first was unknown.
    unknown_outcomes: AtomicU64,
}

/// A running set of clients, each with keys of its own.
pub struct Load {
    progress: Arc<Progress>,
    clients: JoinSet<Contents>,
}

impl Load {
    pub async fn start(cluster: &Cluster) -> Load {
        Load::on(cluster.bucket().await)
    }

    /// Starts the clients, and returns once each has written all of its keys.
    pub fn on(bucket: Bucket) -> Load {
        let mut load = Load { progress: Arc::default(), clients: JoinSet::new() };
        for client in 0..CLIENTS {
            load.clients.spawn(run(bucket.clone(), client, load.progress.clone()));
        }
        load.keeps_going();
        load
    }

    /// Waits until every client has written and read each of its keys again.
    pub fn keeps_going(&mut self) {
        let rounds = || self.progress.rounds.iter().map(|rounds| rounds.load(Ordering::Relaxed));
        let targets: Vec<u64> = rounds().map(|rounds| rounds + KEYS_PER_CLIENT + 1).collect();
        eventually("every client gets on", || {
            assert!(self.clients.try_join_next().is_none(), "a client failed");
            rounds().zip(&targets).all(|(rounds, target)| rounds >= *target)
        });
    }

    /// How many rounds the clients have finished in all.
    pub fn rounds(&self) -> u64 {
        self.progress.rounds.iter().map(|rounds| rounds.load(Ordering::Relaxed)).sum()
    }

    /// Returns what the keys must hold now, and how many writes had an unknown outcome.
    pub async fn stop(self) -> (Contents, u64) {
        self.progress.stop.store(true, Ordering::Relaxed);
        let contents = self.clients.join_all().await.into_iter().flatten().collect();
        (contents, self.progress.unknown_outcomes.load(Ordering::Relaxed))
    }
}

/// Runs one client, and returns what it last wrote to each key. Each key has one writer, so a read must return exactly
/// that.
async fn run(bucket: Bucket, client: usize, progress: Arc<Progress>) -> Contents {
    let mut written = Contents::new();
    while !progress.stop.load(Ordering::Relaxed) {
        let round = progress.rounds[client].load(Ordering::Relaxed);
        let key = format!("load/{client}/{}", round % KEYS_PER_CLIENT);
        let found = bucket.get(&key).await.unwrap().map(|record| record.value);
        assert_eq!(found.as_ref(), written.get(&key), "{key}");
        let value = ebbstore::Bytes::from(format!("round {round}"));
        match bucket.put(&key, value.clone()).await {
            Ok(_) => {}
            // The next write goes to a later generation, after which this one can no longer land.
            Err(Error::OutcomeUnknown(_)) => loop {
                progress.unknown_outcomes.fetch_add(1, Ordering::Relaxed);
                if bucket.put(&key, value.clone()).await.is_ok() {
                    break;
                }
            },
            Err(error) => panic!("{key}: {error}"),
        }
        written.insert(key, value);
        progress.rounds[client].fetch_add(1, Ordering::Relaxed);
    }
    written
}
