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
/// The exponent of the Zipfian distribution, as in YCSB.
const ZIPF_EXPONENT: f64 = 0.99;

/// A key-value store that can be put under load.
pub trait Store {
    fn write(&self, key: &str, value: Bytes) -> impl Future<Output = Result<()>>;
    /// The value is expected to have `size` bytes.
    fn read(&self, key: &str, size: usize) -> impl Future<Output = Result<Bytes>>;
}

impl Store for Bucket {
    async fn write(&self, key: &str, value: Bytes) -> Result<()> {
        self.put(key, value).await?;
        Ok(())
    }

    async fn read(&self, key: &str, _: usize) -> Result<Bytes> {
        Ok(self.get(key).await?.context("the key is missing")?.value)
    }
}

/// Which requests are sent, and how fast.
#[derive(Clone, Copy)]
pub struct Load {
    /// How many clients there are. Each has one request under way at a time.
    pub in_flight: usize,
    /// The share of the requests that are writes.
    pub write_share: f64,
    /// Whether keys are picked from a Zipfian distribution. Otherwise all are equally likely.
    pub is_zipfian: bool,
    /// A fixed number of requests a second. Each is then timed from when it was due, so that a stall counts against
    /// all that it delays.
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

/// What was measured in one run of a load.
pub struct Timings {
    /// How long each request took.
    micros: Histogram<u64>,
    /// How long the run took.
    pub seconds: f64,
    /// How many tries failed. A write is timed over all its tries.
    pub errors: u64,
}

impl Timings {
    pub fn per_second(&self) -> f64 {
        self.micros.len() as f64 / self.seconds
    }

    /// The latency at a quantile between 0 and 1.
    pub fn ms_at(&self, quantile: f64) -> f64 {
        self.micros.value_at_quantile(quantile) as f64 / 1000.0
    }
}

/// How many writes of a key have begun, and how many have ended. A key has one write under way at a time.
#[derive(Clone, Copy, Default)]
struct Writes {
    begun: u64,
    ended: u64,
}

/// Numbered keys and their values. A value follows from its key and the number of the write.
pub struct Records<'a, S> {
    store: &'a S,
    /// The sizes of the values, among which the keys take turns.
    sizes: Vec<usize>,
    /// How many writes are under way while each key is written in turn.
    fill_in_flight: usize,
    /// The random bytes that every value is a slice of.
    noise: Bytes,
    /// The writes of each key, by its number.
    keys: Vec<Cell<Writes>>,
}

impl<'a, S: Store> Records<'a, S> {
    /// Writes `count` keys to the store.
    pub async fn new(store: &'a S, count: usize, size: usize) -> Result<Self> {
        let mut records = Records::empty(store, &[size], if size < MIB { 64 } else { 16 });
        records.grow(count).await?;
        Ok(records)
    }

    /// Has no keys until it [grows](Records::grow). They then take turns among the `sizes`.
    pub fn empty(store: &'a S, sizes: &[usize], fill_in_flight: usize) -> Self {
        let mut noise = vec![0; OFFSETS + sizes.iter().max().unwrap_or(&0)];
        rand::fill(&mut noise[..]);
        Records { store, sizes: sizes.to_vec(), fill_in_flight, noise: noise.into(), keys: Vec::new() }
    }

    /// Writes new keys until there are `count`.
    pub async fn grow(&mut self, count: usize) -> Result<()> {
        let first = self.keys.len();
        self.keys.resize(count, Cell::default());
        self.write_each(first..count).await
    }

    /// Gives each of these keys its next value.
    pub async fn write_each(&self, keys: std::ops::Range<usize>) -> Result<()> {
        let write = async |key| self.write(key).await.map(drop);
        futures::stream::iter(keys.map(Ok)).try_for_each_concurrent(self.fill_in_flight, &write).await
    }

    /// Runs a load until `until` is done. Fails if a read gives anything but a value that the key had during the read.
    pub async fn run(&self, load: Load, until: impl Future<Output = Result<()>>) -> Result<Timings> {
        ensure!(load.in_flight < self.keys.len(), "there are too few keys");
        let run = Run {
            load,
            start: Instant::now(),
            zipf: if load.is_zipfian { Some(Zipf::new(self.keys.len() as f64, ZIPF_EXPONENT)?) } else { None },
            scheduled: Cell::new(0),
            is_over: Cell::new(false),
            timings: RefCell::new(Timings { micros: Histogram::new(3)?, seconds: 0.0, errors: 0 }),
        };

        let clients: FuturesUnordered<_> = (0..load.in_flight).map(|_| self.run_client(&run)).collect();
        let stop = async {
            until.await?;
            run.is_over.set(true);
            anyhow::Ok(())
        };
        tokio::try_join!(clients.try_collect::<()>(), stop)?;
        Ok(Timings { seconds: run.start.elapsed().as_secs_f64(), ..run.timings.into_inner() })
    }

    async fn run_client(&self, run: &Run) -> Result<()> {
        while !run.is_over.get() {
            let began = run.wait_for_turn().await;
            let errors = if rand::random_bool(run.load.write_share) {
                self.write(self.pick_idle_key(run)).await?
            } else {
                self.read(self.pick_key(run)).await?
            };

            let mut timings = run.timings.borrow_mut();
            timings.errors += errors;
            timings.micros.record(began.elapsed().as_micros() as u64)?;
        }
        Ok(())
    }

    fn pick_key(&self, run: &Run) -> usize {
        match run.zipf {
            // The distribution counts from 1.
            Some(zipf) => (rand::rng().sample(zipf) as usize).clamp(1, self.keys.len()) - 1,
            None => rand::random_range(0..self.keys.len()),
        }
    }

    /// Picks a key that is not being written. There always is one, since there are more keys than clients.
    fn pick_idle_key(&self, run: &Run) -> usize {
        loop {
            let key = self.pick_key(run);
            let writes = self.keys[key].get();
            if writes.begun == writes.ended {
                return key;
            }
        }
    }

    /// Runs a load for a fixed time, and fails if any request does.
    pub async fn run_for(&self, load: Load, time: Duration) -> Result<Timings> {
        let until = async {
            sleep(time).await;
            Ok(())
        };
        let timings = self.run(load, until).await?;
        ensure!(timings.errors == 0, "{} requests failed", timings.errors);
        Ok(timings)
    }

    fn size(&self, key: usize) -> usize {
        self.sizes[key % self.sizes.len()]
    }

    fn name(&self, key: usize) -> String {
        format!("{}/{key:010}", self.size(key))
    }

    fn value(&self, key: usize, write: u64) -> Bytes {
        let offset = xxh3_64_with_seed(&write.to_le_bytes(), key as u64) as usize % OFFSETS;
        self.noise.slice(offset..offset + self.size(key))
    }

    /// Writes the key's next value, again and again until that succeeds. Returns the number of tries that failed.
    async fn write(&self, key: usize) -> Result<u64> {
        let number = self.keys[key].get().ended + 1;
        self.keys[key].set(Writes { begun: number, ended: number - 1 });

        let start = Instant::now();
        let mut errors = 0;
        while let Err(error) = self.store.write(&self.name(key), self.value(key, number)).await {
            ensure!(start.elapsed() < PATIENCE, error);
            errors += 1;
            sleep(RETRY_PAUSE).await;
        }

        self.keys[key].set(Writes { begun: number, ended: number });
        Ok(errors)
    }

    /// Tries once to read the key, and checks its value. Returns the number of tries that failed.
    async fn read(&self, key: usize) -> Result<u64> {
        let oldest = self.keys[key].get().ended;
        let value = match self.store.read(&self.name(key), self.size(key)).await {
            Ok(value) => value,
            Err(error) => {
                eprintln!("a read failed: {error:#}");
                return Ok(1);
            }
        };

        let newest = self.keys[key].get().begun;
        let is_right = (oldest..=newest).any(|write| value == self.value(key, write));
        ensure!(is_right, "{} has a value that is stale or wrong", self.name(key));
        Ok(0)
    }
}

/// What the clients of one run share. They are all on one thread.
struct Run {
    load: Load,
    start: Instant,
    /// The distribution of the keys, unless it is uniform.
    zipf: Option<Zipf<f64>>,
    /// Under a pace, how many requests have been given their time.
    scheduled: Cell<u32>,
    /// Once this is set, no client begins another request.
    is_over: Cell<bool>,
    timings: RefCell<Timings>,
}

impl Run {
    /// Waits until the next request is due, and returns the moment from which it is timed.
    async fn wait_for_turn(&self) -> Instant {
        let Some(pace) = self.load.pace else { return Instant::now() };
        let number = self.scheduled.get();
        self.scheduled.set(number + 1);
        let due = self.start + Duration::from_secs_f64(f64::from(number) / pace);
        sleep_until(due).await;
        due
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
            if !self.drops_writes.get() {
                self.values.borrow_mut().insert(key.to_owned(), value);
            }
            Ok(())
        }

        async fn read(&self, key: &str, _: usize) -> Result<Bytes> {
            tokio::task::yield_now().await;
            Ok(self.values.borrow()[key].clone())
        }
    }

    #[tokio::test]
    async fn a_store_that_drops_writes_is_caught() {
        let store = Memory::default();
        let mixed = Load { write_share: 0.5, ..Load::writes(4) };
        let records = Records::new(&store, 8, 64).await.unwrap();
        records.run_for(mixed, Duration::from_millis(20)).await.unwrap();
        store.drops_writes.set(true);
        let error = records.run(mixed, std::future::pending()).await.err().unwrap();
        assert!(error.to_string().contains("stale or wrong"), "{error}");
    }
}
