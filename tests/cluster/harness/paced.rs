//! A steady rate of requests, every one of which must succeed with the right value.

use std::time::Duration;

use ebbstore::Bucket;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use crate::harness::Contents;

const TICKS_PER_SECOND: u32 = 10;

/// A task that sends requests at a set rate, without waiting for their answers.
pub struct Paced {
    /// The requests per second. Dropping it tells the task to end.
    rate: watch::Sender<u32>,
    task: JoinHandle<()>,
}

impl Paced {
    /// Reads the keys in turn, `rate` times a second. If `writes` is set, one request in ten stores a key's value again
    /// instead.
    pub fn start(bucket: Bucket, contents: Contents, rate: u32, writes: bool) -> Paced {
        let (rate, current) = watch::channel(rate);
        let task = tokio::spawn(async move {
            let mut ticks = interval(Duration::from_secs(1) / TICKS_PER_SECOND);
            let mut requests = JoinSet::new();
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            let mut turns = contents.into_iter().collect::<Vec<_>>().into_iter().cycle().zip(0..);
            while current.has_changed().is_ok() {
                ticks.tick().await;
                let count = *current.borrow() / TICKS_PER_SECOND;
                for ((key, value), turn) in turns.by_ref().take(count as usize) {
                    let bucket = bucket.clone();
                    requests.spawn(async move {
                        if writes && turn % 10 == 0 {
                            bucket.put(&key, value).await.unwrap();
                        } else {
                            let record = bucket.get(&key).await.unwrap().unwrap();
                            assert!(record.value == value, "{key}");
                        }
                    });
                }
                while let Some(finished) = requests.try_join_next() {
                    finished.unwrap();
                }
            }
            requests.join_all().await;
        });
        Paced { rate, task }
    }

    /// Changes the number of requests per second.
    pub fn set(&self, rate: u32) {
        self.rate.send_replace(rate);
    }

    /// Waits for the requests in flight, and panics if any request has failed.
    pub async fn stop(self) {
        drop(self.rate);
        self.task.await.unwrap();
    }
}
