//! Runs real servers under faults, records what clients see, and checks it. See `docs/testing.md`.
//!
//! `run` writes a plan for each round, and starts this program again as `round`, inside the `sandbox`. The round
//! starts a `cluster`, runs the `workload` while the `nemesis` causes faults, and writes a `history`. The first
//! process then judges that history with `check`, and writes the `report`.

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
use sandbox::Abilities;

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
    /// Make the data nodes the disks of machines, this many to each
    #[arg(long, value_parser = clap::value_parser!(u8).range(2..))]
    disks: Option<u8>,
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
    match outcome {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            eprintln!("error: {error:#}");
            ExitCode::FAILURE
        }
    }
}

/// Runs and judges the rounds, and stops at the first that fails.
fn run(options: &Options) -> Result<()> {
    let machines = options.nodes.div_ceil(options.disks.unwrap_or(1));
    ensure!(machines >= 3, "there must be a machine for each of the three copies; raise --nodes");

    let abilities = Abilities::probe(options.unprivileged);
    let mut plan = first_plan(options, &abilities);
    for fault in &plan.left_out {
        println!("left out: {fault}");
    }
    ensure!(!plan.faults.is_empty(), "every fault was left out");

    for _ in 0..options.rounds {
        let dir = free_directory(&options.out, plan.seed)?;
        plan.save(&dir)?;
        println!("seed {}: running in {}", plan.seed, dir.display());

        // A round that broke off still gets its report.
        let ran = abilities.run_round(&dir);
        let judged = judge(&dir);
        ran?;
        judged?;
        plan.seed += 1;
    }
    Ok(())
}

/// The plan of the first round, with those of the faults that this machine can run.
fn first_plan(options: &Options, abilities: &Abilities) -> Plan {
    let mut plan = Plan {
        seed: options.seed.unwrap_or_else(rand::random).into(),
        nodes: options.nodes,
        disks: options.disks,
        duration: options.duration,
        faults: Vec::new(),
        left_out: Vec::new(),
        isolated: abilities.namespaces,
    };
    let asked = if options.faults.is_empty() { Fault::value_variants() } else { &options.faults };
    for &fault in asked {
        if fault == Fault::KillMachine && options.disks.is_none() {
            plan.left_out.push(format!("{fault}, which needs --disks"));
            continue;
        }
        match abilities.missing_for(fault) {
            None => plan.faults.push(fault),
            Some(missing) => plan.left_out.push(format!("{fault}, which needs {missing}")),
        }
    }
    plan
}

/// The absolute path of a directory under `out` that no earlier round has used.
fn free_directory(out: &Path, seed: u64) -> Result<PathBuf> {
    let mut candidates = (1..).map(|run| out.join(format!("seed-{seed}-run-{run}")));
    let free = candidates.find(|dir| !dir.exists()).context("no directory is free")?;
    Ok(std::path::absolute(free)?)
}

/// Checks the round that is stored in `dir`, writes its report, and fails unless it is clean.
fn judge(dir: &Path) -> Result<()> {
    let plan = Plan::load(dir)?;
    let history = History::load(dir)?;
    let checks = check::all(&plan, &history);

    let path = dir.join("report.html");
    let page = report::render(&plan, &history, &checks)?;
    std::fs::write(&path, page).with_context(|| format!("cannot write {}", path.display()))?;

    for check in &checks {
        let mark = if check.passed { "ok    " } else { "FAILED" };
        println!("  {mark} {}: {}", check.name, check.summary);
        for line in &check.evidence {
            println!("           {line}");
        }
    }
    ensure!(checks.iter().all(|check| check.passed), "seed {} fails; see {}", plan.seed, path.display());
    println!("seed {} is clean; see {}", plan.seed, path.display());
    Ok(())
}
