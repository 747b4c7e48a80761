//! A steady rate of requests, every one of which must succeed with the right value.

use std::time::Duration;

use ebbstore::Bucket;
use tokio::sync::watch;
use tokio::task::{JoinHandle, JoinSet};
use tokio::time::{MissedTickBehavior, interval};

use crate::harness::Contents;

const TICKS_PER_SECOND: u32 = 10;

pub struct Paced {
    rate: watch::Sender<u32>,
    task: JoinHandle<()>,
}

impl Paced {
    /// Takes the keys in turn. If it `writes`, one request in ten stores a key's value again.
    pub fn start(bucket: Bucket, contents: Contents, rate: u32, writes: bool) -> Paced {
        let (rate, current) = watch::channel(rate);
        let task = tokio::spawn(async move {
            let (mut ticks, mut requests) = (interval(Duration::from_secs(1) / TICKS_PER_SECOND), JoinSet::new());
            ticks.set_missed_tick_behavior(MissedTickBehavior::Skip);
            let mut turns = contents.into_iter().collect::<Vec<_>>().into_iter().cycle().zip(0..);
            while current.has_changed().is_ok() {
                ticks.tick().await;
                let count = *current.borrow() / TICKS_PER_SECOND;
                for ((key, value), turn) in turns.by_ref().take(count as usize) {
                    let bucket = bucket.clone();
                    requests.spawn(async move {
                        match writes && turn % 10 == 0 {
                            true => drop(bucket.put(&key, value).await.unwrap()),
                            false => assert!(bucket.get(&key).await.unwrap().unwrap().value == value, "{key}"),
                        }
                    });
                }
                std::iter::from_fn(|| requests.try_join_next()).for_each(Result::unwrap);
            }
            requests.join_all().await;
        });
        Paced { rate, task }
    }

    pub fn set(&self, rate: u32) {
        self.rate.send_replace(rate);
    }

    pub async fn stop(self) {
        drop(self.rate);
        self.task.await.unwrap();
    }
}
