//! Measures how a cluster of ten nodes holds up while it is resized, and as its keys grow in number.
//!
//! `docs/performance.md` has the method and the results.

use std::fs::{self, File};
use std::io::Write;
use std::time::{Duration, Instant};

use anyhow::{Result, ensure};
use clap::{Parser, ValueEnum};
use ebb_bench::{DevCluster, KIB, Load, MIB, Records, Spread, Timings, heading, number};
use ebbstore::Bucket;
use rustix::fs::{Advice, fadvise};

const ROUNDS: usize = 3;
/// How long a steady load is measured for.
const STRETCH: Duration = Duration::from_secs(4);
/// YCSB's workload A.
const WORKLOAD_A: Load = Load { write_share: 0.5, is_zipfian: true, ..Load::writes(64) };
const KEYS: usize = 20_000;
/// How many keys are written while nodes sleep, before a wake-up is timed.
const BACKLOG: usize = 5_000;
const PAGE_KEYS: usize = 1000;
/// How long a restarted node may take to come back.
const PATIENCE: Duration = Duration::from_secs(60);

/// The parts of the benchmark. Each prints one table.
#[derive(Clone, Copy, ValueEnum)]
enum Part {
    Resizing,
    Tracking,
    Moves,
    Keys,
}

#[derive(Parser)]
struct Options {
    #[arg(value_enum, default_values = ["resizing", "tracking", "moves", "keys"])]
    parts: Vec<Part>,
}

/// Starts a cluster of ten nodes, once the disk has nothing else to write.
async fn up(flags: &str) -> Result<(DevCluster, Bucket)> {
    rustix::fs::sync();
    let cluster = DevCluster::up(format!("--nodes 10 {flags}").trim_end())?;
    let bucket = cluster.bucket().await?;
    Ok((cluster, bucket))
}

/// Runs `ecadmin`, and returns the seconds until the cluster has settled.
fn seconds_to_settle(cluster: &DevCluster, line: &str) -> Result<f64> {
    let start = Instant::now();
    cluster.run(line)?;
    cluster.run("wait")?;
    Ok(start.elapsed().as_secs_f64())
}

/// Measures one load while the cluster is steady, and while its size changes.
async fn resizing() -> Result<()> {
    const PHASES: [&str; 5] =
        ["ten nodes, steady", "going to three", "three nodes, steady", "going to ten", "adding one"];
    let mut rounds: Vec<[Timings; 5]> = Vec::new();
    for _ in 0..ROUNDS {
        let (cluster, bucket) = up("").await?;
        let records = Records::new(&bucket, KEYS, KIB).await?;
        let during = async |line: &str| records.run(WORKLOAD_A, cluster.run_aside(&[line, "wait"])).await;
        rounds.push([
            records.run_for(WORKLOAD_A, STRETCH).await?,
            during("power set 3").await?,
            records.run_for(WORKLOAD_A, STRETCH).await?,
            during("power set 10").await?,
            during(&format!("bootstrap-node {}", cluster.start_node("")?)).await?,
        ]);
    }

    heading(&["", "seconds", "requests a second", "share of ten steady nodes'", "longest request, ms", "errors"]);
    for (phase, name) in PHASES.into_iter().enumerate() {
        let time = Spread::of(&rounds, |round| round[phase].seconds);
        let rate = Spread::of(&rounds, |round| round[phase].per_second());
        let share = Spread::of(&rounds, |round| round[phase].per_second() / round[0].per_second());
        let longest = Spread::of(&rounds, |round| round[phase].ms_at(1.0));
        let errors: u64 = rounds.iter().map(|round| round[phase].errors).sum();
        println!("| {name} | {time} | {rate} | {share} | {longest} | {errors} |");
    }
    Ok(())
}

/// The writes a second at low power, with and without the dirty table tracking their keys.
struct WriteRates {
    tracked: f64,
    untracked: f64,
}

/// Measures what the dirty table costs.
async fn tracking() -> Result<()> {
    let (cluster, bucket) = up("").await?;
    let records = Records::new(&bucket, KEYS, KIB).await?;
    cluster.run("power set 3")?;
    let rate_with_limit = async |limit: u64| {
        cluster.run(&format!("settings set dirty_limit={limit}"))?;
        anyhow::Ok(records.run_for(Load::writes(64), STRETCH / 2).await?.per_second())
    };

    let mut rounds = Vec::new();
    for _ in 0..3 * ROUNDS {
        let tracked = rate_with_limit(1_000_000).await?;
        // With a limit of zero no key is tracked, and a partition that is written to is only marked.
        let untracked = rate_with_limit(0).await?;
        rounds.push(WriteRates { tracked, untracked });
    }

    heading(&["writes a second, tracked", "not tracked", "ratio"]);
    let tracked = Spread::of(&rounds, |rates| rates.tracked);
    let untracked = Spread::of(&rounds, |rates| rates.untracked);
    let ratio = Spread::of(&rounds, |rates| rates.tracked / rates.untracked);
    println!("| {tracked} | {untracked} | {ratio} |");
    Ok(())
}

/// Where the file that is copied is read from.
#[derive(PartialEq)]
enum Source {
    Disk,
    PageCache,
}

/// The MiB a second at which a plain file of this size is copied and synced.
fn file_copy_rate(cluster: &DevCluster, mib: f64, source: Source) -> Result<f64> {
    let from = cluster.path("original");
    let to = cluster.path("copy");
    let mut block = vec![0; MIB];
    rand::fill(&mut block[..]);
    let mut original = File::create(&from)?;
    for _ in 0..mib.ceil() as usize {
        original.write_all(&block)?;
    }
    rustix::fs::sync();
    if source == Source::Disk {
        fadvise(&original, 0, None, Advice::DontNeed)?;
    }

    let start = Instant::now();
    fs::copy(&from, &to)?;
    File::open(&to)?.sync_all()?;
    let seconds = start.elapsed().as_secs_f64();

    fs::remove_file(from)?;
    fs::remove_file(to)?;
    Ok(mib.ceil() / seconds)
}

/// The filling of one new node, beside the copying of a file of the same size. Rates are in MiB a second.
struct Filling {
    mib: f64,
    rate: f64,
    file_rate: f64,
    cached_file_rate: f64,
}

fn fill_a_new_node(cluster: &DevCluster) -> Result<Filling> {
    let copied_mib = || anyhow::Ok(number(&cluster.run("status")?["copied_bytes"])? / MIB as f64);
    let before = copied_mib()?;
    let address = cluster.start_node("")?;
    rustix::fs::sync();
    let seconds = seconds_to_settle(cluster, &format!("bootstrap-node {address}"))?;
    let mib = copied_mib()? - before;
    Ok(Filling {
        mib,
        rate: mib / seconds,
        file_rate: file_copy_rate(cluster, mib, Source::Disk)?,
        cached_file_rate: file_copy_rate(cluster, mib, Source::PageCache)?,
    })
}

/// Measures how fast data moves to a new node when `copy_rate` does not hold it back.
async fn moves() -> Result<()> {
    heading(&["values", "MiB moved", "MiB/s", "a file on disk, MiB/s", "ratio", "a cached file", "ratio"]);
    for (name, count, size) in [("4 MiB", 1024, 4 * MIB), ("1 KiB", 10 * KEYS, KIB)] {
        let (cluster, bucket) = up("--layout uniform --set copy_rate=1TiB").await?;
        Records::new(&bucket, count, size).await?;
        let rounds: Vec<Filling> = (0..ROUNDS).map(|_| fill_a_new_node(&cluster)).collect::<Result<_>>()?;
        println!(
            "| {name} | {} | {} | {} | {} | {} | {} |",
            Spread::of(&rounds, |filling| filling.mib),
            Spread::of(&rounds, |filling| filling.rate),
            Spread::of(&rounds, |filling| filling.file_rate),
            Spread::of(&rounds, |filling| filling.rate / filling.file_rate),
            Spread::of(&rounds, |filling| filling.cached_file_rate),
            Spread::of(&rounds, |filling| filling.rate / filling.cached_file_rate),
        );
    }
    Ok(())
}

/// The seconds taken by three things that should not get slower as the keys grow in number.
struct Durations {
    listing_page: f64,
    wake_up: f64,
    restart: f64,
}

async fn time_wake_up(cluster: &DevCluster, records: &Records<'_, Bucket>) -> Result<f64> {
    cluster.run("power set 3")?;
    records.write_each(0..BACKLOG).await?;
    seconds_to_settle(cluster, "power set 10")
}

/// The mean over the first ten pages.
async fn time_listing_page(bucket: &Bucket) -> Result<f64> {
    let start = Instant::now();
    let mut after = None;
    for _ in 0..10 {
        let page = bucket.list_page("", after.as_deref(), PAGE_KEYS).await?;
        ensure!(page.entries.len() == PAGE_KEYS, "a page is short");
        after = page.next;
    }
    Ok(start.elapsed().as_secs_f64() / 10.0)
}

fn time_restart(cluster: &DevCluster) -> Result<f64> {
    cluster.run("dev switch-off node-2")?;
    let start = Instant::now();
    cluster.run("dev switch-on node-2")?;
    let switched_on = Instant::now();
    while number(&cluster.run("status")?["nodes_on"])? < 10.0 {
        ensure!(switched_on.elapsed() < PATIENCE, "the node does not come back");
    }
    cluster.run("wait")?;
    Ok(start.elapsed().as_secs_f64())
}

/// Measures what ten times as many keys do to a listing, a wake-up and a restart.
async fn keys() -> Result<()> {
    let (cluster, bucket) = up("").await?;
    let mut records = Records::new(&bucket, 0, KIB).await?;
    let mut rounds_with = async |count| {
        records.grow(count).await?;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            let wake_up = time_wake_up(&cluster, &records).await?;
            let listing_page = time_listing_page(&bucket).await?;
            let restart = time_restart(&cluster)?;
            rounds.push(Durations { listing_page, wake_up, restart });
        }
        anyhow::Ok(rounds)
    };
    let with_few = rounds_with(KEYS).await?;
    let with_many = rounds_with(10 * KEYS).await?;

    heading(&["ms", &format!("{KEYS} keys"), &format!("{} keys", 10 * KEYS), "ratio"]);
    let print_row = |name: &str, seconds: fn(&Durations) -> f64| {
        let few = Spread::of(&with_few, |round| seconds(round) * 1000.0);
        let many = Spread::of(&with_many, |round| seconds(round) * 1000.0);
        println!("| {name} | {few} | {many} | {:.2} |", many.median / few.median);
    };
    print_row("a page of a listing", |round| round.listing_page);
    print_row("a wake-up", |round| round.wake_up);
    print_row("a restart", |round| round.restart);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    for part in Options::parse().parts {
        match part {
            Part::Resizing => resizing().await?,
            Part::Tracking => tracking().await?,
            Part::Moves => moves().await?,
            Part::Keys => keys().await?,
        }
    }
    Ok(())
}
