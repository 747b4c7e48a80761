//! Clients that keep writing and reading while a test does its worst, and check all that they see.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};

use ebbstore::{Bucket, Error};
use tokio::task::JoinSet;

use crate::harness::{Cluster, Contents, eventually};

const CLIENTS: usize = 8;
const KEYS_PER_CLIENT: u64 = 16;

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    rounds: [AtomicU64; CLIENTS],
    unknown_outcomes: AtomicU64,
}

pub struct Load {
    progress: Arc<Progress>,
    clients: JoinSet<Contents>,
}

impl Load {
    pub async fn start(cluster: &Cluster) -> Load {
        Load::on(cluster.bucket().await)
    }

    pub fn on(bucket: Bucket) -> Load {
        let mut load = Load { progress: Arc::default(), clients: JoinSet::new() };
        (0..CLIENTS).for_each(|client| drop(load.clients.spawn(run(bucket.clone(), client, load.progress.clone()))));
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

/// Each key has one writer, so a read must return exactly what it last wrote.
async fn run(bucket: Bucket, client: usize, progress: Arc<Progress>) -> Contents {
    let mut written = Contents::new();
    while !progress.stop.load(Ordering::Relaxed) {
        let round = progress.rounds[client].load(Ordering::Relaxed);
        let key = format!("load/{client}/{}", round % KEYS_PER_CLIENT);
        assert_eq!(bucket.get(&key).await.unwrap().map(|record| record.value).as_ref(), written.get(&key), "{key}");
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
