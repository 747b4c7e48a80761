//! `bench`: measures throughput and latency with YCSB's mixes of reads and writes.
//!
//! The clients form a closed loop: each sends its next request when its last one has been answered.

use std::cell::{Cell, RefCell};
use std::pin::pin;
use std::time::{Duration, Instant};

use anyhow::{Context, Result, bail, ensure};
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
use crate::output::{Output, note, progress_bar, spinner};

const KEY_PREFIX: &str = "record/";
const DEFAULT_DURATION: Duration = Duration::from_secs(10);
const ZIPF_EXPONENT: f64 = 0.99;
/// In the hotspot distribution, one record in this many is hot.
const RECORDS_PER_HOT_RECORD: u64 = 5;
/// In the hotspot distribution, this share of the requests goes to the hot records.
const HOT_REQUEST_SHARE: f64 = 0.8;
/// The precision with which latencies are recorded.
const SIGNIFICANT_DIGITS: u8 = 3;

/// The mix of reads and writes.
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

/// How the clients choose the record for a request.
#[derive(Clone, Copy, ValueEnum)]
enum Distribution {
    Uniform,
    /// With YCSB's exponent of 0.99
    Zipfian,
    /// 80% of the requests go to 20% of the records
    Hotspot,
}

/// The flags of `bench`.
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

/// The command's JSON. All but `seconds` and `errors` cover only the requests that succeeded.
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

/// What the clients of one run share. They all run on one thread, so cells are enough.
struct Bench {
    options: Options,
    bucket: Bucket,
    zipf: Zipf<f64>,
    /// Random bytes. Values are slices of them, so that they cost little to make and do not compress.
    noise: Vec<u8>,
    /// The record that the workload `load` writes next. A client raises it when it takes that record.
    next_to_load: Cell<u64>,
    /// How long each request that succeeded took, in microseconds.
    latencies: RefCell<Histogram<u64>>,
    /// How many requests have failed.
    errors: Cell<u64>,
}

/// One request, on the record with this number.
enum Request {
    Read(u64),
    Write(u64),
}

pub async fn run(cluster: &Cluster, options: Options, out: Output) -> Result<()> {
    let bench = Bench::connect(cluster, options).await?;

    let mut duration = bench.options.duration;
    if bench.options.workload != Workload::Load {
        bench.load_missing_records().await.context("cannot load the records")?;
        duration = duration.or(Some(DEFAULT_DURATION));
    }

    let figures = bench.measure(duration).await;
    out.print(&figures, || {
        let Figures { ops_per_second, p50_ms, p99_ms, max_ms, errors, .. } = figures;
        format!(
            "{ops_per_second:.0} ops/s, p50 {p50_ms:.2} ms, p99 {p99_ms:.2} ms, max {max_ms:.2} ms, {errors} errors"
        )
    })
}

fn key_of(record: u64) -> String {
    format!("{KEY_PREFIX}{record:010}")
}

/// The inverse of [`key_of`].
fn record_of(key: &str) -> Option<usize> {
    key.strip_prefix(KEY_PREFIX)?.parse().ok()
}

impl Bench {
    async fn connect(cluster: &Cluster, options: Options) -> Result<Bench> {
        ensure!(options.value_size.0 <= MAX_VALUE_BYTES as u64, "--value-size is over the limit of 4 MiB");
        let mut noise = vec![0; options.value_size.0 as usize + MAX_VALUE_BYTES];
        rand::fill(&mut noise[..]);
        Ok(Bench {
            bucket: cluster.client().await?.bucket(&options.bucket)?,
            zipf: Zipf::new(options.records as f64, ZIPF_EXPONENT)?,
            noise,
            next_to_load: Cell::new(0),
            latencies: RefCell::new(Histogram::new(SIGNIFICANT_DIGITS)?),
            errors: Cell::new(0),
            options,
        })
    }

    /// Writes every record that the bucket lacks, or has with another size.
    async fn load_missing_records(&self) -> Result<()> {
        let is_present = self.find_present_records().await?;
        let missing = || (0..self.options.records).filter(|&record| !is_present[record as usize]);

        let bar = &progress_bar(missing().count() as u64, "records loaded");
        let load = |record| async move {
            self.write(record).await?;
            bar.inc(1);
            anyhow::Ok(())
        };
        futures::stream::iter(missing().map(Ok)).try_for_each_concurrent(self.options.clients as usize, load).await
    }

    /// Says for each record, by its number, whether the bucket has it with the right size.
    async fn find_present_records(&self) -> Result<Vec<bool>> {
        let mut is_present = vec![false; self.options.records as usize];
        let mut entries = pin!(self.bucket.list(KEY_PREFIX));
        while let Some(entry) = entries.try_next().await? {
            if let Some(record) = record_of(&entry.key)
                && record < is_present.len()
            {
                is_present[record] = entry.size == self.options.value_size.0;
            }
        }
        Ok(is_present)
    }

    /// Runs the clients until `duration` has passed or the workload has run out.
    async fn measure(&self, duration: Option<Duration>) -> Figures {
        let start = Instant::now();
        let spinner = spinner("measuring");
        let mut clients: FuturesUnordered<_> =
            (0..self.options.clients).map(|_| self.run_client(start, duration)).collect();
        while clients.next().await.is_some() {}
        let seconds = start.elapsed().as_secs_f64();
        drop(spinner);

        let latencies = self.latencies.borrow();
        let milliseconds_at = |quantile| latencies.value_at_quantile(quantile) as f64 / 1000.0;
        Figures {
            operations: latencies.len(),
            seconds,
            ops_per_second: latencies.len() as f64 / seconds,
            p50_ms: milliseconds_at(0.5),
            p99_ms: milliseconds_at(0.99),
            max_ms: milliseconds_at(1.0),
            errors: self.errors.get(),
        }
    }

    async fn run_client(&self, start: Instant, duration: Option<Duration>) {
        while duration.is_none_or(|duration| start.elapsed() < duration) {
            let Some(request) = self.next_request() else { return };
            let sent = Instant::now();
            let outcome = match request {
                Request::Read(record) => self.read(record).await,
                Request::Write(record) => self.write(record).await,
            };
            match outcome {
                Ok(()) => self.count_success(sent.elapsed()),
                Err(error) => self.count_error(&error),
            }
        }
    }

    /// Returns `None` when the workload `load` has given out every record. The other workloads never run out.
    fn next_request(&self) -> Option<Request> {
        match self.options.workload {
            Workload::A => Some(self.read_or_write(0.5)),
            Workload::B => Some(self.read_or_write(0.05)),
            Workload::C => Some(Request::Read(self.pick_record())),
            Workload::Load => {
                let record = self.next_to_load.get();
                if record >= self.options.records {
                    return None;
                }
                self.next_to_load.set(record + 1);
                Some(Request::Write(record))
            }
        }
    }

    fn read_or_write(&self, share_of_writes: f64) -> Request {
        let record = self.pick_record();
        if rand::random_bool(share_of_writes) { Request::Write(record) } else { Request::Read(record) }
    }

    fn pick_record(&self) -> u64 {
        let records = self.options.records;
        let mut rng = rand::rng();
        match self.options.distribution {
            Distribution::Uniform => rng.random_range(0..records),
            // Zipf's ranks start at 1, and the records' numbers at 0.
            Distribution::Zipfian => (rng.sample(self.zipf) as u64).clamp(1, records) - 1,
            Distribution::Hotspot => {
                let hot_records = records.div_ceil(RECORDS_PER_HOT_RECORD);
                let all_are_hot = hot_records == records;
                if all_are_hot || rng.random_bool(HOT_REQUEST_SHARE) {
                    rng.random_range(0..hot_records)
                } else {
                    rng.random_range(hot_records..records)
                }
            }
        }
    }

    fn count_success(&self, latency: Duration) {
        self.latencies.borrow_mut().record(latency.as_micros() as u64).ok();
    }

    /// Only the first error of a run is printed.
    fn count_error(&self, error: &anyhow::Error) {
        let earlier = self.errors.get();
        self.errors.set(earlier + 1);
        if earlier == 0 {
            note(format!("first error: {error:#}"));
        }
    }

    /// A value starts with as much of its record's number as fits, so that a read can tell that it got the right one.
    async fn write(&self, record: u64) -> Result<()> {
        let start = rand::random_range(0..MAX_VALUE_BYTES);
        let end = start + self.options.value_size.0 as usize;
        let mut value = self.noise[start..end].to_vec();

        let stamp = record.to_le_bytes();
        let length = stamp.len().min(value.len());
        value[..length].copy_from_slice(&stamp[..length]);

        self.bucket.put(&key_of(record), value).await?;
        Ok(())
    }

    async fn read(&self, record: u64) -> Result<()> {
        let key = key_of(record);
        let Some(found) = self.bucket.get(&key).await? else { bail!("{key} is missing") };

        let stamp = record.to_le_bytes();
        let length = stamp.len().min(found.value.len());
        ensure!(found.value[..length] == stamp[..length], "{key} has another record's value");
        Ok(())
    }
}
