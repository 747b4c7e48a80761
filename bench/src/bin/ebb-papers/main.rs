//! Reruns the experiments of the papers that Ebbstore builds on. `docs/papers.md` has the method and the results.

mod fast;
mod modelled;
mod phases;
mod throttle;

use std::path::PathBuf;

use anyhow::Result;
use clap::{Parser, ValueEnum};

#[derive(Clone, Copy, ValueEnum)]
enum Experiment {
    /// The three-phase workload, on real nodes
    Phases,
    /// Machine hours by what a change of power copies, modelled
    Hours,
    /// Loans over a day and over 21 days of growth, modelled
    Migration,
    /// Zipfian reads on real nodes with throttled disks; needs root
    Fast,
}

#[derive(Parser)]
struct Options {
    /// [default: all]
    experiments: Vec<Experiment>,
    /// A trace for the machine hours, besides the made-up ones
    #[arg(long)]
    trace: Option<PathBuf>,
    /// Each figure from real nodes is the median of this many runs
    #[arg(long, default_value_t = 3, value_parser = clap::value_parser!(u8).range(1..))]
    rounds: u8,
}

#[tokio::main]
async fn main() -> Result<()> {
    let Options { experiments, trace, rounds } = Options::parse();
    let wanted = if experiments.is_empty() { Experiment::value_variants() } else { &experiments };
    for experiment in wanted {
        match experiment {
            Experiment::Phases => phases::run(rounds).await?,
            Experiment::Hours => modelled::hours(trace.as_deref())?,
            Experiment::Migration => modelled::migration()?,
            Experiment::Fast => fast::run(rounds)?,
        }
    }
    Ok(())
}
