//! `bench`: closed-loop clients that run YCSB's mixes.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, anyhow, ensure};
use bytesize::ByteSize;
use clap::{Args, ValueEnum, value_parser};
use ebb_common::settings::parse_duration;
use ebbstore::{Bucket, MAX_VALUE_BYTES};
use futures::stream::FuturesUnordered;
use futures::{StreamExt, TryStreamExt};
use hdrhistogram::Histogram;
use rand::RngExt;
use rand_distr::Zipf;
use serde::Serialize;

use crate::cluster::Cluster;
use crate::output::{Output, note, progress};

const PREFIX: &str = "record/";
const DEFAULT_DURATION: Duration = Duration::from_secs(10);

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Workload {
    /// Half reads, half writes
    A,
    /// 95% reads
    B,
    /// Only reads
    C,
    /// Write each record once
    Load,
}

#[derive(Clone, Copy, ValueEnum)]
enum Distribution {
    Uniform,
    /// With YCSB's exponent of 0.99
    Zipfian,
    /// 80% of the requests go to 20% of the records
    Hotspot,
}

#[derive(Args)]
pub struct Options {
    #[arg(long, value_enum, ignore_case = true, default_value = "a")]
    workload: Workload,
    #[arg(long, value_enum, ignore_case = true, default_value = "zipfian")]
    distribution: Distribution,
    /// Any that are missing are written before the clock starts
    #[arg(long, default_value_t = 10_000, value_name = "N", value_parser = value_parser!(u64).range(1..=1_000_000_000))]
    records: u64,
    #[arg(long, default_value = "1KiB", value_name = "S")]
    value_size: ByteSize,
    /// Requests in flight
    #[arg(long, default_value_t = 64, value_name = "N", value_parser = value_parser!(u64).range(1..=10_000))]
    clients: u64,
    /// [default: 10s, and for load as long as it takes]
    #[arg(long, value_parser = parse_duration, value_name = "T")]
    duration: Option<Duration>,
    /// Where the records go; they stay there afterwards
    #[arg(long, default_value = "bench", value_name = "NAME")]
    bucket: String,
}

#[derive(Serialize)]
struct Figures {
    operations: u64,
    seconds: f64,
    ops_per_second: f64,
    p50_ms: f64,
    p99_ms: f64,
    max_ms: f64,
    errors: u64,
}

struct Bench {
    options: Options,
    bucket: Bucket,
    zipf: Zipf<f64>,
    /// Values are slices of this, so that they cost little to make and do not compress.
    noise: Vec<u8>,
    next_to_load: Cell<u64>,
    /// In microseconds, of the requests that succeeded.
    latencies: RefCell<Histogram<u64>>,
    errors: Cell<u64>,
}

pub async fn run(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    ensure!(options.value_size.0 <= MAX_VALUE_BYTES as u64, "--value-size is over the limit of 4 MiB");
    let mut noise = vec![0; options.value_size.0 as usize + MAX_VALUE_BYTES];
    rand::fill(&mut noise[..]);
    let bench = Bench {
        bucket: cluster.client().await?.bucket(&options.bucket)?,
        zipf: Zipf::new(options.records as f64, 0.99)?,
        noise,
        next_to_load: Cell::new(0),
        latencies: RefCell::new(Histogram::new(3)?),
        errors: Cell::new(0),
        options,
    };
    let mut duration = bench.options.duration;
    if bench.options.workload != Workload::Load {
        bench.load_missing().await.context("cannot load the records")?;
        duration = duration.or(Some(DEFAULT_DURATION));
    }

    let (start, spinner) = (Instant::now(), progress(None, "measuring"));
    let clients: FuturesUnordered<_> = (0..bench.options.clients).map(|_| bench.client(start, duration)).collect();
    clients.count().await;
    let (seconds, latencies) = (start.elapsed().as_secs_f64(), bench.latencies.borrow());
    drop(spinner);

    let milliseconds = |quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0;
    let (p50_ms, p99_ms, max_ms) = (milliseconds(0.5), milliseconds(0.99), milliseconds(1.0));
    let (operations, errors) = (latencies.len(), bench.errors.get());
    let ops_per_second = operations as f64 / seconds;
    out.print(&Figures { operations, seconds, ops_per_second, p50_ms, p99_ms, max_ms, errors }, || {
        format!(
            "{ops_per_second:.0} ops/s, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms, max {max_ms:.2} ms, {errors} errors"
        )
    })
}

fn key(record: u64) -> String {
    format!("{PREFIX}{record:010}")
}

impl Bench {
    async fn load_missing(&self) -> Result<()> {
        let mut missing = vec![true; self.options.records as usize];
        let mut entries = pin!(self.bucket.list(PREFIX));
        while let Some(entry) = entries.try_next().await? {
            let record = entry.key.strip_prefix(PREFIX).and_then(|number| number.parse::<usize>().ok());
            if let Some(missing) = record.and_then(|record| missing.get_mut(record)) {
                *missing = entry.size != self.options.value_size.0;
            }
        }
        let records = || (0..).zip(&missing).filter(|(_, missing)| **missing).map(|(record, _)| record);
        let bar = &progress(Some(records().count() as u64), "records loaded");
        let write = |record| async move { self.write(record).await.map(|()| bar.inc(1)) };
        futures::stream::iter(records().map(Ok)).try_for_each_concurrent(self.options.clients as usize, write).await
    }

    async fn client(&self, start: Instant, duration: Option<Duration>) {
        while duration.is_none_or(|duration| start.elapsed() < duration) {
            let (record, writes) = match self.options.workload {
                Workload::A => (self.pick(), rand::random_bool(0.5)),
                Workload::B => (self.pick(), rand::random_bool(0.05)),
                Workload::C => (self.pick(), false),
                Workload::Load => (self.next_to_load.replace(self.next_to_load.get() + 1), true),
            };
            if record >= self.options.records {
                return;
            }
            let began = Instant::now();
            match if writes { self.write(record).await } else { self.read(record).await } {
                Ok(()) => drop(self.latencies.borrow_mut().record(began.elapsed().as_micros() as u64)),
                Err(error) if self.errors.replace(self.errors.get() + 1) == 0 => {
                    note(format!("first error: {error:#}"))
                }
                Err(_) => {}
            }
        }
    }

    fn pick(&self) -> u64 {
        let (records, mut rng) = (self.options.records, rand::rng());
        let hot = records.div_ceil(5);
        match self.options.distribution {
            Distribution::Uniform => rng.random_range(0..records),
            Distribution::Zipfian => (rng.sample(self.zipf) as u64).clamp(1, records) - 1,
            Distribution::Hotspot if hot == records || rng.random_bool(0.8) => rng.random_range(0..hot),
            Distribution::Hotspot => rng.random_range(hot..records),
        }
    }

    /// A value starts with its record's number, so that a read can tell that it got the right one.
    async fn write(&self, record: u64) -> Result<()> {
        let noise = &self.noise[rand::random_range(0..MAX_VALUE_BYTES)..];
        let mut value = noise[..self.options.value_size.0 as usize].to_vec();
        value.iter_mut().zip(record.to_le_bytes()).for_each(|(byte, stamp)| *byte = stamp);
        Ok(self.bucket.put(&key(record), value).await.map(drop)?)
    }

    async fn read(&self, record: u64) -> Result<()> {
        let value = self.bucket.get(&key(record)).await?.ok_or_else(|| anyhow!("{} is missing", key(record)))?.value;
        ensure!(
            value.iter().zip(record.to_le_bytes()).all(|(&byte, stamp)| byte == stamp),
            "{} has another record's value",
            key(record)
        );
        Ok(())
    }
}
