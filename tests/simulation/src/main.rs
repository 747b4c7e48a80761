//! Runs a range of seeds on every core, and reports the failures and the rare paths reached.

use std::collections::BTreeMap;
use std::io::Write;
use std::process::ExitCode;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::mpsc;

use clap::Parser;
use ebb_simulation::{Path, random};

/// A run of this many seeds must take every rare path.
const LONG_RUN: u64 = 200;

/// Ebbstore's seeded simulation.
#[derive(Parser)]
struct Options {
    /// The first seed
    #[arg(long, default_value_t = 0)]
    seed: u64,
    /// How many seeds to run; it stops at the first that fails
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u64).range(1..))]
    count: u64,
    /// [default: one for each core]
    #[arg(long)]
    threads: Option<std::num::NonZeroUsize>,
}

/// Prints a line. A closed pipe is ignored, so that it cannot change the exit code.
fn say(line: &str) {
    writeln!(std::io::stdout(), "{line}").ok();
}

/// Runs one seed, and turns a panic into a failure like any other.
fn run_seed(seed: u64) -> Result<random::Summary, String> {
    match std::panic::catch_unwind(|| random::run(seed)) {
        Ok(outcome) => outcome.map_err(|failure| failure.to_string()),
        Err(_) => Err("it panicked".to_owned()),
    }
}

fn main() -> ExitCode {
    match run(&Options::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(failure) => {
            say(&failure);
            ExitCode::FAILURE
        }
    }
}

/// Runs the seeds and prints a summary. The error is the text to show for a run that fails.
fn run(options: &Options) -> Result<(), String> {
    let threads = options.threads.or(std::thread::available_parallelism().ok()).map_or(1, usize::from);
    // Each thread takes the next seed that no other has taken.
    let taken = AtomicU64::new(0);
    let mut succeeded = 0;
    let mut seeds_by_path = BTreeMap::<Path, u64>::new();
    std::thread::scope(|scope| {
        let (sender, results) = mpsc::sync_channel(threads);
        for sender in vec![sender; threads] {
            let offsets = std::iter::repeat_with(|| taken.fetch_add(1, Ordering::Relaxed));
            let offsets = offsets.take_while(|&offset| offset < options.count);
            let mut seeds = offsets.map(|offset| options.seed.wrapping_add(offset));
            // Sending fails once a seed has failed and the receiver is gone, which ends the thread.
            scope.spawn(move || seeds.try_for_each(|seed| sender.send((seed, run_seed(seed)))).ok());
        }
        for (seed, outcome) in results {
            let summary = outcome
                .map_err(|why| format!("seed {seed} fails: {why}\nreplay: make simulation SEED={seed} SEEDS=1"))?;
            succeeded += summary.succeeded;
            for path in summary.paths.into_keys() {
                *seeds_by_path.entry(path).or_default() += 1;
            }
        }
        Ok::<(), String>(())
    })?;

    say(&format!("{} seeds from {} are clean, with {succeeded} successful operations", options.count, options.seed));
    for path in Path::ALL {
        say(&format!("{:>8} reached {path:?}", seeds_by_path.get(&path).unwrap_or(&0)));
    }
    match Path::ALL.iter().find(|path| options.count >= LONG_RUN && !seeds_by_path.contains_key(path)) {
        Some(path) => Err(format!("no seed reached {path:?}, so the run says nothing about it")),
        None => Ok(()),
    }
}
