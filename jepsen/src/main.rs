//! Runs real servers under faults, records what clients see, and checks it. See `docs/testing.md`.

mod check;
mod cluster;
mod history;
mod nemesis;
mod report;
mod round;
mod sandbox;
mod workload;

use std::path::{Path, PathBuf};
use std::process::ExitCode;
use std::time::Duration;

use anyhow::{Context, Result, ensure};
use clap::{Args, Parser, ValueEnum};
use ebb_common::settings::parse_duration;
use history::{History, Plan};
use nemesis::Fault;

/// Jepsen-style tests of Ebbstore. It uses the ebbd and ecadmin that are beside it.
#[derive(Parser)]
enum Command {
    /// Run clusters under faults and check their histories
    Run(Options),
    /// Check a stored run again, and write its report anew
    Check { dir: PathBuf },
    /// Carries out the plan in a run's directory
    #[command(hide = true)]
    Round { dir: PathBuf },
    /// The power hook that the coordinators call
    #[command(hide = true)]
    Hook { socket: PathBuf, switch: String, name: String },
}

#[derive(Args)]
struct Options {
    /// Decides the faults and the operations, though not their timing [default: random]
    #[arg(long)]
    seed: Option<u32>,
    /// How long each round's faults go on, at least
    #[arg(long, default_value = "2m", value_parser = parse_duration)]
    duration: Duration,
    /// Each has a new cluster and the next seed
    #[arg(long, default_value_t = 1, value_parser = clap::value_parser!(u32).range(1..))]
    rounds: u32,
    /// Data nodes
    #[arg(long, default_value_t = 6, value_parser = clap::value_parser!(u8).range(3..=22))]
    nodes: u8,
    /// [default: all]
    #[arg(long, value_enum, value_delimiter = ',')]
    faults: Vec<Fault>,
    /// Use neither namespaces nor mounts, as a user who is not root
    #[arg(long)]
    unprivileged: bool,
    /// Where each round leaves a directory
    #[arg(long, default_value = "target/jepsen")]
    out: PathBuf,
}

fn main() -> ExitCode {
    let outcome = match Command::parse() {
        Command::Run(options) => run(&options),
        Command::Check { dir } => judge(&dir),
        Command::Round { dir } => round::run(&dir),
        Command::Hook { socket, switch, name } => cluster::call_hook(&socket, &switch, &name),
    };
    outcome.map_or_else(
        |error| {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        },
        |()| ExitCode::SUCCESS,
    )
}

fn run(options: &Options) -> Result<()> {
    let abilities = sandbox::Abilities::probe(options.unprivileged);
    let asked = if options.faults.is_empty() { Fault::value_variants() } else { &options.faults };
    let (mut faults, mut left_out) = (Vec::new(), Vec::new());
    for &fault in asked {
        match abilities.lack_for(fault) {
            None => faults.push(fault),
            Some(lack) => left_out.push(format!("{fault}, which needs {lack}")),
        }
    }
    left_out.iter().for_each(|fault| println!("left out: {fault}"));
    ensure!(!faults.is_empty(), "every fault was left out");

    let first = options.seed.unwrap_or_else(rand::random);
    for seed in (0..options.rounds).map(|round| u64::from(first) + u64::from(round)) {
        let free = (1..).map(|run| options.out.join(format!("seed-{seed}-run-{run}"))).find(|dir| !dir.exists());
        let dir = std::path::absolute(free.context("no directory is free")?)?;
        let Options { nodes, duration, .. } = *options;
        Plan {
            seed,
            nodes,
            duration,
            faults: faults.clone(),
            left_out: left_out.clone(),
            isolated: abilities.namespaces,
        }
        .save(&dir)?;
        println!("seed {seed}: running in {}", dir.display());
        // A round that broke off still gets its report.
        let ran = abilities.run_round(&dir);
        ran.and(judge(&dir))?;
    }
    Ok(())
}

fn judge(dir: &Path) -> Result<()> {
    let (plan, history) = (Plan::load(dir)?, History::load(dir)?);
    let checks = check::all(&plan, &history);
    let path = dir.join("report.html");
    std::fs::write(&path, report::render(&plan, &history, &checks)?)
        .with_context(|| format!("cannot write {}", path.display()))?;
    for check in &checks {
        println!("  {} {}: {}", if check.passed { "ok    " } else { "FAILED" }, check.name, check.summary);
        check.evidence.iter().for_each(|line| println!("           {line}"));
    }
    ensure!(checks.iter().all(|check| check.passed), "seed {} fails; see {}", plan.seed, path.display());
    println!("seed {} is clean; see {}", plan.seed, path.display());
    Ok(())
}
