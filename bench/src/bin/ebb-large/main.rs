//! Fills three nodes to a tenth of a large size and then to the whole, and compares what the same work costs at each.
//!
//! `docs/performance.md` has the method and the results.

mod folders;
mod nodes;
mod report;
mod trial;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::{Result, ensure};
use bytesize::ByteSize;
use clap::{Parser, ValueEnum, value_parser};
use ebb_bench::{DevCluster, KIB, MIB};

use crate::folders::Foldered;
use crate::nodes::NODES;
use crate::trial::Trial;

/// The fill goes in this many slices, and the rate of the last one before each measurement counts.
const SLICES: usize = 20;
/// What a node's files take for each key, besides the value. It allows for compactions that are under way.
const BYTES_PER_KEY: u64 = 250;
/// What a node needs besides its records: its logs, its reserve and room to compact.
const BYTES_PER_NODE: u64 = 1 << 29;

/// Compares three nodes that hold much with the same nodes holding a tenth. The cluster lies in $TMPDIR.
#[derive(Parser)]
struct Options {
    /// How many keys of 100 bytes the first half stores
    #[arg(long, default_value_t = 10_000_000)]
    keys: usize,
    /// How much the second half stores, in values of mixed sizes; each of the three nodes holds it all
    #[arg(long, default_value = "20GB")]
    bytes: ByteSize,
    /// Run only this half
    #[arg(long)]
    only: Option<Half>,
    /// The directory of the ecadmin and ebbd to measure [default: that of this program]
    #[arg(long, value_name = "DIR")]
    programs: Option<PathBuf>,
    /// How often each figure is measured at each size
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u8).range(1..))]
    rounds: u8,
    /// For how many seconds each rate is measured in a round
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u64).range(1..))]
    seconds: u64,
    /// How much is written and deleted to time the return of space; at least 160 MiB
    #[arg(long, default_value = "256MiB")]
    deleted: ByteSize,
}

#[derive(Clone, Copy, PartialEq, ValueEnum)]
enum Half {
    Small,
    Mixed,
}

/// What one half stores.
struct Data {
    title: String,
    /// The keys take turns among these sizes of value.
    sizes: Vec<usize>,
    keys: usize,
    /// How many writes are under way while it is filled.
    fill_in_flight: usize,
    /// How many keys are written while a node is stopped.
    backlog: usize,
}

impl Data {
    fn of(half: Half, options: &Options) -> Data {
        match half {
            Half::Small => Data {
                title: format!("{} keys of 100 bytes", options.keys),
                sizes: vec![100],
                keys: options.keys,
                fill_in_flight: 2048,
                backlog: 20_000.min(options.keys / 10),
            },
            Half::Mixed => {
                // A node keeps the first kind in tables, the next two in blob files, and the last in files of their own.
                let sizes = [&[KIB; 48][..], &[32 * KIB; 10], &[256 * KIB; 5], &[2 * MIB]].concat();
                let keys = options.bytes.0 as usize / mean(&sizes);
                let title = format!("{} in {keys} keys of mixed sizes", options.bytes.display().si());
                Data { title, sizes, keys, fill_in_flight: 256, backlog: 2048.min(keys / 10) }
            }
        }
    }

    /// The disk space that the cluster needs at its largest.
    fn space(&self, options: &Options) -> u64 {
        let records = self.keys as u64 * (mean(&self.sizes) as u64 + BYTES_PER_KEY);
        // The measurements replace some values, whose space may stay dead.
        NODES.len() as u64 * (records + records / 20 + options.deleted.0 + BYTES_PER_NODE)
    }
}

fn mean(sizes: &[usize]) -> usize {
    sizes.iter().sum::<usize>() / sizes.len()
}

fn check(data: &Data, options: &Options) -> Result<()> {
    let Data { title, keys, .. } = data;
    ensure!(keys / 10 >= trial::PAGE, "{title} are too few: a tenth must fill a page of {}", trial::PAGE);

    let dir = std::env::temp_dir();
    let disk = rustix::fs::statvfs(&dir)?;
    let free = ByteSize(disk.f_bavail * disk.f_frsize);
    let needed = ByteSize(data.space(options));
    ensure!(
        free >= needed,
        "three copies of {title} need {needed}, and {} has {free} free; set TMPDIR, or ask for less",
        dir.display()
    );
    Ok(())
}

async fn run_half(data: &Data, options: &Options) -> Result<()> {
    let cluster = DevCluster::up_with(options.programs.as_deref(), "--nodes 3")?;
    let store = Foldered(cluster.bucket().await?);
    let plan = trial::Plan {
        rounds: options.rounds.into(),
        rate_time: Duration::from_secs(options.seconds),
        backlog: data.backlog,
        deleted_bytes: options.deleted.0,
    };
    let mut trial = Trial::new(&cluster, &store, data, plan)?;

    let mut fill_and_measure = async |slices: std::ops::RangeInclusive<usize>| {
        let mut fill_rate = 0.0;
        for slice in slices {
            fill_rate = trial.fill_to(data.keys * slice / SLICES).await?;
            eprintln!("{}% of {}, at {fill_rate:.0} keys a second", 100 * slice / SLICES, data.title);
        }
        trial.measure(fill_rate).await
    };
    let tenth = fill_and_measure(1..=SLICES / 10).await?;
    let whole = fill_and_measure(SLICES / 10 + 1..=SLICES).await?;
    report::print(&data.title, &tenth, &whole);
    Ok(())
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    ensure!(options.deleted >= ByteSize::mib(160), "a node need not free a quarter of less than 160 MiB");
    let halves = options.only.map_or(vec![Half::Small, Half::Mixed], |half| vec![half]);
    let halves: Vec<Data> = halves.into_iter().map(|half| Data::of(half, &options)).collect();
    for data in &halves {
        check(data, &options)?;
    }
    for data in &halves {
        run_half(data, &options).await?;
    }
    Ok(())
}
