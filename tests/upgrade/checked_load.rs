//! An application that uses the client library's public interface, and checks every answer that it gets.
//!
//! The upgrade test builds it against the released library. The linter builds it against today's, which shows that
//! a program written for the release still compiles.
//!
//! Usage: `checked_load CLIENT_TOML`. For each line on its input it waits until every writer has been through all of
//! its keys again, and prints how many writes have been acknowledged. At the end of its input it checks every key
//! once more. Any wrong answer ends it with an error.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::time::Duration;

use anyhow::{Context, Result, bail, ensure};
use ebbstore::{Bucket, Bytes, Client, Condition, Config, Error, MAX_VALUE_BYTES, Version};
use futures::TryStreamExt;
use tokio::io::{AsyncBufReadExt, BufReader};
use tokio::task::JoinSet;

const WRITERS: usize = 4;
const KEYS_PER_WRITER: u64 = 7;
/// One writer stores an object in chunks at every so many steps.
const STEPS_PER_LARGE_OBJECT: u64 = 50;
const TIMEOUT: Duration = Duration::from_secs(120);

#[derive(Default)]
struct Progress {
    stop: AtomicBool,
    steps: [AtomicU64; WRITERS],
}

/// The only writer of the keys under its prefix, so every read must return just what it last wrote.
struct Writer {
    bucket: Bucket,
    prefix: String,
    written: BTreeMap<String, (Version, Bytes)>,
}

impl Writer {
    async fn step(&mut self, step: u64, stores_large_objects: bool) -> Result<()> {
        let key = format!("{}{}", self.prefix, step % KEYS_PER_WRITER);
        self.check_key(&key).await?;

        let value = Bytes::from(format!("step {step} of {key};"));
        let outcome = if stores_large_objects && step.is_multiple_of(STEPS_PER_LARGE_OBJECT) {
            self.upload(&key, value.iter().copied().cycle().take(MAX_VALUE_BYTES + 1).collect()).await
        } else if step.is_multiple_of(5) {
            self.delete(&key).await
        } else {
            self.compare_and_set(&key, value.clone()).await
        };
        match outcome {
            Err(Error::OutcomeUnknown(_)) => self.overwrite(&key, value).await,
            outcome => outcome.with_context(|| format!("writing {key}")),
        }
    }

    async fn compare_and_set(&mut self, key: &str, value: Bytes) -> Result<(), Error> {
        let unchanged = self.written.get(key).map_or(Condition::Absent, |(version, _)| Condition::Version(*version));
        let version = self.bucket.put_if(key, value.clone(), unchanged).await?;
        self.written.insert(key.to_owned(), (version, value));
        Ok(())
    }

    async fn delete(&mut self, key: &str) -> Result<(), Error> {
        self.bucket.delete(key).await?;
        self.written.remove(key);
        Ok(())
    }

    async fn upload(&mut self, key: &str, value: Bytes) -> Result<(), Error> {
        let stat = self.bucket.upload(key, &value[..]).await?.commit(None).await?;
        self.written.insert(key.to_owned(), (stat.version, value));
        Ok(())
    }

    /// Settles an unknown outcome. This write goes to a later generation, after which the earlier one cannot land.
    async fn overwrite(&mut self, key: &str, value: Bytes) -> Result<()> {
        loop {
            match self.bucket.put(key, value.clone()).await {
                Ok(version) => {
                    self.written.insert(key.to_owned(), (version, value));
                    return Ok(());
                }
                Err(Error::OutcomeUnknown(_)) => {}
                Err(error) => bail!("overwriting {key}: {error}"),
            }
        }
    }

    async fn check_key(&self, key: &str) -> Result<()> {
        let found = match self.bucket.open(key).await? {
            Some(object) => {
                let pieces: Vec<Bytes> = object.read(..).try_collect().await?;
                Some((object.stat().version, Bytes::from(pieces.concat())))
            }
            None => None,
        };
        ensure!(found.as_ref() == self.written.get(key), "{key} is not what was last written");
        Ok(())
    }

    async fn check_all(&self) -> Result<()> {
        let listed: Vec<String> = self.bucket.list(&self.prefix).map_ok(|entry| entry.key).try_collect().await?;
        ensure!(listed.iter().eq(self.written.keys()), "the listing of {} is wrong: {listed:?}", self.prefix);
        for key in &listed {
            self.check_key(key).await?;
        }
        Ok(())
    }
}

async fn write_until_stopped(bucket: Bucket, index: usize, progress: Arc<Progress>) -> Result<()> {
    let mut writer = Writer { bucket, prefix: format!("writer-{index}/"), written: BTreeMap::new() };
    while !progress.stop.load(Ordering::Relaxed) {
        let step = progress.steps[index].load(Ordering::Relaxed);
        writer.step(step, index == 0).await?;
        if step.is_multiple_of(KEYS_PER_WRITER) {
            writer.check_all().await?;
        }
        progress.steps[index].store(step + 1, Ordering::Relaxed);
    }
    writer.check_all().await
}

/// Answers each line of the input once every writer has made progress, and returns at its end.
async fn report_progress(progress: &Progress) -> Result<()> {
    let steps = || progress.steps.each_ref().map(|steps| steps.load(Ordering::Relaxed));
    let mut lines = BufReader::new(tokio::io::stdin()).lines();
    while lines.next_line().await?.is_some() {
        let targets = steps().map(|steps| steps + KEYS_PER_WRITER + 1);
        while steps().iter().zip(&targets).any(|(steps, target)| steps < target) {
            tokio::time::sleep(Duration::from_millis(10)).await;
        }
        println!("{}", steps().iter().sum::<u64>());
    }
    Ok(())
}

async fn run() -> Result<()> {
    let path = std::env::args_os().nth(1).context("usage: checked_load CLIENT_TOML")?;
    let client = Client::connect(&Config::load(path)?).await?;
    let bucket = client.with_timeout(TIMEOUT).bucket("checked-load")?;

    let progress = Arc::new(Progress::default());
    let mut writers = JoinSet::new();
    for index in 0..WRITERS {
        writers.spawn(write_until_stopped(bucket.clone(), index, progress.clone()));
    }
    tokio::select! {
        reported = report_progress(&progress) => reported?,
        Some(failed) = writers.join_next() => return failed?,
    }

    progress.stop.store(true, Ordering::Relaxed);
    writers.join_all().await.into_iter().collect()
}

#[tokio::main]
async fn main() {
    // Returning would wait for the thread that reads the input.
    if let Err(error) = run().await {
        eprintln!("error: {error:#}");
        std::process::exit(1);
    }
}
