//! Puts the same load on any store, and checks every byte that it reads.

use std::cell::{Cell, RefCell};
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use bytes::Bytes;
use ebbstore::Bucket;
use futures::TryStreamExt;
use futures::stream::FuturesUnordered;
use hdrhistogram::Histogram;
use rand::RngExt;
use rand_distr::Zipf;
use tokio::time::{Instant, sleep, sleep_until};
use xxhash_rust::xxh3::xxh3_64_with_seed;

pub const KIB: usize = 1 << 10;
pub const MIB: usize = 1 << 20;
/// A value is a slice of random bytes that starts somewhere in this many.
const OFFSETS: usize = 16 * MIB;
const RETRY_PAUSE: Duration = Duration::from_millis(10);
/// A write that still fails after this long ends the benchmark.
const PATIENCE: Duration = Duration::from_secs(60);

pub trait Store {
    fn write(&self, key: &str, value: Bytes) -> impl Future<Output = Result<()>>;
    /// The value is expected to have `size` bytes.
    fn read(&self, key: &str, size: usize) -> impl Future<Output = Result<Bytes>>;
}

impl Store for Bucket {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        Ok(self.put(key, value).await.map(drop)?)
    }

    async fn read(&self, key: &str, _: usize) -> Result<Bytes> {
        Ok(self.get(key).await?.context("the key is missing")?.value)
    }
}

#[derive(Clone, Copy)]
pub struct Load {
    pub in_flight: usize,
    pub write_share: f64,
    /// With YCSB's exponent, and otherwise uniform.
    pub is_zipfian: bool,
    /// Requests a second. Each is then timed from when it was due, so that a stall counts against all that it delays.
    pub pace: Option<f64>,
}

impl Load {
    pub const fn writes(in_flight: usize) -> Load {
        Load { in_flight, write_share: 1.0, is_zipfian: false, pace: None }
    }

    pub const fn reads(in_flight: usize) -> Load {
        Load { write_share: 0.0, ..Load::writes(in_flight) }
    }
}

pub struct Timings {
    micros: Histogram<u64>,
    pub seconds: f64,
    /// Tries that failed. A write is timed over all its tries.
    pub errors: u64,
}

impl Timings {
    pub fn per_second(&self) -> f64 {
        self.micros.len() as f64 / self.seconds
    }

    pub fn ms_at(&self, quantile: f64) -> f64 {
        self.micros.value_at_quantile(quantile) as f64 / 1000.0
    }
}

/// How many writes of a key have begun, and how many have ended. There is one at a time.
#[derive(Clone, Copy, Default)]
struct Writes {
    begun: u64,
    ended: u64,
}

/// Keys with values of one size. A value follows from its key and the number of the write.
pub struct Records<'a, S> {
    store: &'a S,
    size: usize,
    noise: Bytes,
    keys: Vec<Cell<Writes>>,
}

impl<'a, S: Store> Records<'a, S> {
    pub async fn new(store: &'a S, count: usize, size: usize) -> Result<Self> {
        let mut noise = vec![0; OFFSETS + size];
        rand::fill(&mut noise[..]);
        let mut records = Records { store, size, noise: noise.into(), keys: Vec::new() };
        records.grow(count).await.map(|()| records)
    }

    /// Writes new keys until there are `count`.
    pub async fn grow(&mut self, count: usize) -> Result<()> {
        let first = self.keys.len();
        self.keys.resize(count, Cell::default());
        self.write_each(first..count).await
    }

    pub async fn write_each(&self, keys: std::ops::Range<usize>) -> Result<()> {
        let write = async |key| self.write(key).await.map(drop);
        futures::stream::iter(keys.map(Ok)).try_for_each_concurrent(if self.size < MIB { 64 } else { 16 }, &write).await
    }

    /// Fails if a read gives anything but a value that the key had during the read.
    pub async fn run(&self, load: Load, until: impl Future<Output = Result<()>>) -> Result<Timings> {
        ensure!(load.in_flight < self.keys.len(), "there are too few keys");
        let (start, is_over, sent) = (Instant::now(), Cell::new(false), Cell::new(0_u32));
        let timings = RefCell::new(Timings { micros: Histogram::new(3)?, seconds: 0.0, errors: 0 });
        let zipf = load.is_zipfian.then_some(Zipf::new(self.keys.len() as f64, 0.99)?);
        let pick = || match zipf {
            Some(zipf) => (rand::rng().sample(zipf) as usize).clamp(1, self.keys.len()) - 1,
            None => rand::random_range(0..self.keys.len()),
        };
        let is_idle = |&key: &usize| self.keys[key].get().begun == self.keys[key].get().ended;
        let client = async |_| {
            while !is_over.get() {
                let mut began = Instant::now();
                if let Some(pace) = load.pace {
                    began = start + Duration::from_secs_f64(f64::from(sent.replace(sent.get() + 1)) / pace);
                    sleep_until(began).await;
                }
                let errors = match rand::random_bool(load.write_share) {
                    true => self.write(std::iter::repeat_with(pick).find(is_idle).unwrap_or(0)).await?,
                    false => self.read(pick()).await?,
                };
                let mut timings = timings.borrow_mut();
                timings.errors += errors;
                timings.micros.record(began.elapsed().as_micros() as u64)?;
            }
            anyhow::Ok(())
        };
        let clients = FuturesUnordered::from_iter((0..load.in_flight).map(&client)).try_collect::<()>();
        tokio::try_join!(clients, async { until.await.map(|()| is_over.set(true)) })?;
        Ok(Timings { seconds: start.elapsed().as_secs_f64(), ..timings.into_inner() })
    }

    /// Fails if any request does.
    pub async fn run_for(&self, load: Load, time: Duration) -> Result<Timings> {
        let until = async {
            sleep(time).await;
            Ok(())
        };
        let timings = self.run(load, until).await?;
        ensure!(timings.errors == 0, "{} requests failed", timings.errors);
        Ok(timings)
    }

    fn name(&self, key: usize) -> String {
        format!("{}/{key:010}", self.size)
    }

    fn value(&self, key: usize, write: u64) -> Bytes {
        let offset = xxh3_64_with_seed(&write.to_le_bytes(), key as u64) as usize % OFFSETS;
        self.noise.slice(offset..offset + self.size)
    }

    /// Returns the number of tries that failed, as does `read`.
    async fn write(&self, key: usize) -> Result<u64> {
        let (number, start, mut errors) = (self.keys[key].get().ended + 1, Instant::now(), 0);
        self.keys[key].set(Writes { begun: number, ended: number - 1 });
        while let Err(error) = self.store.write(&self.name(key), self.value(key, number)).await {
            ensure!(start.elapsed() < PATIENCE, error);
            errors += 1;
            sleep(RETRY_PAUSE).await;
        }
        self.keys[key].set(Writes { begun: number, ended: number });
        Ok(errors)
    }

    async fn read(&self, key: usize) -> Result<u64> {
        let oldest = self.keys[key].get().ended;
        let read = self.store.read(&self.name(key), self.size).await;
        let Ok(value) = read.inspect_err(|error| eprintln!("a read failed: {error:#}")) else { return Ok(1) };
        let is_right = (oldest..=self.keys[key].get().begun).any(|write| value == self.value(key, write));
        ensure!(is_right, "{} has a value that is stale or wrong", self.name(key));
        Ok(0)
    }
}

#[cfg(test)]
mod tests {
    use std::collections::HashMap;

    use super::*;

    #[derive(Default)]
    struct Memory {
        values: RefCell<HashMap<String, Bytes>>,
        drops_writes: Cell<bool>,
    }

    impl Store for Memory {
        async fn write(&self, key: &str, value: Bytes) -> Result<()> {
            tokio::task::yield_now().await;
            self.values.borrow_mut().extend((!self.drops_writes.get()).then_some((key.to_owned(), value)));
            Ok(())
        }

        async fn read(&self, key: &str, _: usize) -> Result<Bytes> {
            tokio::task::yield_now().await;
            Ok(self.values.borrow()[key].clone())
        }
    }

    #[tokio::test]
    async fn a_store_that_drops_writes_is_caught() {
        let (store, mixed) = (Memory::default(), Load { write_share: 0.5, ..Load::writes(4) });
        let records = Records::new(&store, 8, 64).await.unwrap();
        records.run_for(mixed, Duration::from_millis(20)).await.unwrap();
        store.drops_writes.set(true);
        let error = records.run(mixed, std::future::pending()).await.err().unwrap();
        assert!(error.to_string().contains("stale or wrong"), "{error}");
    }
}
