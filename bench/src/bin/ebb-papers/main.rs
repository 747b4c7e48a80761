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

/// The least, the median and the most of one column.
fn spread<const N: usize>(runs: &[[f64; N]], column: usize) -> [f64; 3] {
    let mut values = Vec::from_iter(runs.iter().map(|run| run[column]));
    values.sort_by(f64::total_cmp);
    [0, values.len() / 2, values.len() - 1].map(|index| values[index])
}

#[tokio::main]
async fn main() -> Result<()> {
    let Options { experiments, trace, rounds } = Options::parse();
    for experiment in if experiments.is_empty() { Experiment::value_variants() } else { &experiments } {
        match experiment {
            Experiment::Phases => phases::run(rounds).await?,
            Experiment::Hours => modelled::hours(trace.as_deref())?,
            Experiment::Migration => modelled::migration()?,
            Experiment::Fast => fast::run(rounds)?,
        }
    }
    Ok(())
}
