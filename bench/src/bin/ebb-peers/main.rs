//! Measures Ebbstore beside etcd and Ceph. `docs/performance.md` has the method and the results.

mod ceph;
mod ebbstore;
mod etcd;
mod measures;
mod report;

use std::path::PathBuf;
use std::time::Duration;

use anyhow::Result;
use clap::{Parser, ValueEnum, value_parser};
use ebb_bench::Store;
use measures::{Measure, Round};

/// The systems that are compared.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum)]
enum Name {
    Etcd,
    Ceph,
    Ebbstore,
}

impl Name {
    /// The name as its makers spell it.
    fn word(self) -> &'static str {
        match self {
            Name::Etcd => "etcd",
            Name::Ceph => "Ceph",
            Name::Ebbstore => "Ebbstore",
        }
    }
}

/// Three servers with a copy each, in a temporary directory. They are stopped when this is dropped.
trait System: Store {
    /// The process ids of the servers that hold the data.
    fn pids(&self) -> Result<Vec<u32>>;
    /// A number that changes when the system fails over.
    async fn epoch(&self) -> Result<u64>;
    /// Kills a server that writes go through, so that the system must fail over.
    async fn kill_leader(&self) -> Result<()>;
}

#[derive(Parser)]
struct Options {
    #[arg(long, default_value_t = 3, value_parser = value_parser!(u32).range(1..))]
    rounds: u32,
    /// Of each measurement, after a fifth as many to warm up
    #[arg(long, default_value_t = 5, value_parser = value_parser!(u64).range(1..=3600))]
    seconds: u64,
    /// In the order of a round. Ebbstore is paced only by peers that come before it
    #[arg(long, value_enum, value_delimiter = ',', default_value = "etcd,ceph,ebbstore")]
    systems: Vec<Name>,
    /// [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    measures: Vec<Measure>,
    #[arg(long, default_value = "target/peers.svg")]
    plot: PathBuf,
}

#[tokio::main(flavor = "current_thread")]
async fn main() -> Result<()> {
    let options = Options::parse();
    let wanted = if options.measures.is_empty() { Measure::value_variants() } else { &options.measures };
    let mut rounds = Vec::new();
    for _ in 0..options.rounds {
        let mut round = Round::new(wanted, Duration::from_secs(options.seconds));
        for &name in &options.systems {
            // What the last system left unwritten is not this one's to pay for.
            rustix::fs::sync();
            match name {
                Name::Etcd => round.measure(name, &etcd::Etcd::start().await?).await?,
                Name::Ceph => round.measure(name, &ceph::Ceph::start()?).await?,
                Name::Ebbstore => round.measure(name, &ebbstore::Ebbstore::start().await?).await?,
            }
        }
        rounds.push(round);
    }
    report::print(&rounds);
    std::fs::write(&options.plot, report::plot(&rounds)?)?;
    eprintln!("the plot is in {}", options.plot.display());
    Ok(())
}
