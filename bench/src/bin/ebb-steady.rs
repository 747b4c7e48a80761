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
const STRETCH: Duration = Duration::from_secs(4);
const WORKLOAD_A: Load = Load { write_share: 0.5, is_zipfian: true, ..Load::writes(64) };
const KEYS: usize = 20_000;
const BACKLOG: usize = 5_000;
const PATIENCE: Duration = Duration::from_secs(60);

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

async fn up(flags: &str) -> Result<(DevCluster, Bucket)> {
    rustix::fs::sync();
    let cluster = DevCluster::up(format!("--nodes 10 {flags}").trim_end())?;
    cluster.bucket().await.map(|bucket| (cluster, bucket))
}

fn seconds(work: impl FnOnce() -> Result<()>) -> Result<f64> {
    let start = Instant::now();
    work().map(|()| start.elapsed().as_secs_f64())
}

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
        let over = |figure: fn(&Timings) -> f64| Spread::from_iter(rounds.iter().map(|round| figure(&round[phase])));
        let share = Spread::from_iter(rounds.iter().map(|round| round[phase].per_second() / round[0].per_second()));
        let (time, rate, longest) = (over(|it| it.seconds), over(Timings::per_second), over(|it| it.ms_at(1.0)));
        let errors: u64 = rounds.iter().map(|round| round[phase].errors).sum();
        println!("| {name} | {time} | {rate} | {share} | {longest} | {errors} |");
    }
    Ok(())
}

/// With a limit of zero no key is tracked, and a partition that is written to is only marked.
async fn tracking() -> Result<()> {
    let (cluster, bucket) = up("").await?;
    let records = Records::new(&bucket, KEYS, KIB).await?;
    cluster.run("power set 3")?;
    let rate = async |limit: u64| {
        cluster.run(&format!("settings set dirty_limit={limit}"))?;
        anyhow::Ok(records.run_for(Load::writes(64), STRETCH / 2).await?.per_second())
    };
    let mut pairs = Vec::new();
    for _ in 0..3 * ROUNDS {
        pairs.push([rate(1_000_000).await?, rate(0).await?]);
    }
    let [with, without] = [0, 1].map(|index| Spread::from_iter(pairs.iter().map(|pair| pair[index])));
    heading(&["writes a second, tracked", "not tracked", "ratio"]);
    println!("| {with} | {without} | {} |", Spread::from_iter(pairs.iter().map(|[with, without]| with / without)));
    Ok(())
}

/// MiB a second.
fn copy_rate(cluster: &DevCluster, mib: f64, is_cached: bool) -> Result<f64> {
    let (from, to, mut block) = (cluster.path("original"), cluster.path("copy"), vec![0; MIB]);
    rand::fill(&mut block[..]);
    let mut original = File::create(&from)?;
    (0..mib.ceil() as usize).try_for_each(|_| original.write_all(&block))?;
    rustix::fs::sync();
    if !is_cached {
        fadvise(&original, 0, None, Advice::DontNeed)?;
    }
    let time = seconds(|| Ok(fs::copy(&from, &to).and_then(|_| File::open(&to)?.sync_all())?))?;
    [from, to].iter().try_for_each(fs::remove_file)?;
    Ok(mib.ceil() / time)
}

async fn moves() -> Result<()> {
    heading(&["values", "MiB moved", "MiB/s", "a file on disk, MiB/s", "ratio", "a cached file", "ratio"]);
    for (name, count, size) in [("4 MiB", 1024, 4 * MIB), ("1 KiB", 10 * KEYS, KIB)] {
        let (cluster, bucket) = up("--layout uniform --set copy_rate=1TiB").await?;
        Records::new(&bucket, count, size).await?;
        let copied = || anyhow::Ok(number(&cluster.run("status")?["copied_bytes"])? / MIB as f64);
        let round = |_| {
            let (before, address) = (copied()?, cluster.start_node("")?);
            rustix::fs::sync();
            let time =
                seconds(|| cluster.run(&format!("bootstrap-node {address}")).and(cluster.run("wait")).map(drop))?;
            let mib = copied()? - before;
            let (rate, cold, cached) = (mib / time, copy_rate(&cluster, mib, false)?, copy_rate(&cluster, mib, true)?);
            Ok([mib, rate, cold, rate / cold, cached, rate / cached])
        };
        let rounds: Vec<[f64; 6]> = (0..ROUNDS).map(round).collect::<Result<_>>()?;
        let cells =
            [0, 1, 2, 3, 4, 5].map(|index| Spread::from_iter(rounds.iter().map(|round| round[index])).to_string());
        println!("| {name} | {} |", cells.join(" | "));
    }
    Ok(())
}

/// Milliseconds for a page of a listing, a wake-up and a restart.
async fn chores(cluster: &DevCluster, bucket: &Bucket, records: &Records<'_, Bucket>) -> Result<[f64; 3]> {
    cluster.run("power set 3")?;
    records.write_each(0..BACKLOG).await?;
    let wake = seconds(|| cluster.run("power set 10").and(cluster.run("wait")).map(drop))?;

    let (start, mut after) = (Instant::now(), None);
    for _ in 0..10 {
        let page = bucket.list_page("", after.as_deref(), 1000).await?;
        ensure!(page.entries.len() == 1000, "a page is short");
        after = page.next;
    }
    let page = start.elapsed().as_secs_f64() / 10.0;

    cluster.run("dev switch-off node-2")?;
    let restart = seconds(|| {
        cluster.run("dev switch-on node-2")?;
        let start = Instant::now();
        while number(&cluster.run("status")?["nodes_on"])? < 10.0 {
            ensure!(start.elapsed() < PATIENCE, "the node does not come back");
        }
        cluster.run("wait").map(drop)
    })?;
    Ok([page, wake, restart].map(|seconds| seconds * 1000.0))
}

async fn keys() -> Result<()> {
    let (cluster, bucket) = up("").await?;
    let (mut records, mut columns) = (Records::new(&bucket, 0, KIB).await?, Vec::new());
    for count in [KEYS, 10 * KEYS] {
        records.grow(count).await?;
        let mut rounds = Vec::new();
        for _ in 0..ROUNDS {
            rounds.push(chores(&cluster, &bucket, &records).await?);
        }
        columns.push([0, 1, 2].map(|index| Spread::from_iter(rounds.iter().map(|round| round[index]))));
    }
    heading(&["ms", &format!("{KEYS} keys"), &format!("{} keys", 10 * KEYS), "ratio"]);
    for (index, name) in ["a page of a listing", "a wake-up", "a restart"].into_iter().enumerate() {
        let (few, many) = (columns[0][index], columns[1][index]);
        println!("| {name} | {few} | {many} | {:.2} |", many.median / few.median);
    }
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
