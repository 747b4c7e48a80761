//! `ecadmin`: parses the command line, runs one command, and turns its outcome into an exit code.
//!
//! `docs/cli.md` describes the commands, their JSON and the exit codes.

mod accept_loss;
mod access_keys;
mod args;
mod backup;
mod bench;
mod buckets;
mod cluster;
mod coordinators;
mod data;
mod dev;
mod disks;
mod form;
mod init;
mod inspect;
mod lost;
mod manuals;
mod operations;
mod output;
mod power;
mod settings;
mod simulate;
mod status;
mod tree;
mod verify;
mod watch;

use std::path::PathBuf;
use std::process::ExitCode;

use anyhow::Result;
use args::{Cli, Command, Operations, Ranks, Settings};
use clap::Parser;
use cluster::Cluster;
use output::Output;

/// The exit codes of a command that fails. Clap exits with 2 by itself if it cannot parse the command line.
#[derive(Clone, Copy)]
enum Failure {
    FailedOrRefused = 1,
    KeyNotFound = 3,
    ConditionNotMet = 4,
    /// A write may or may not have happened.
    OutcomeUnknown = 5,
}

impl Failure {
    fn of(error: &anyhow::Error) -> Failure {
        if error.is::<data::NotFound>() {
            return Failure::KeyNotFound;
        }
        match error.downcast_ref() {
            Some(ebbstore::Error::ConditionFailed { .. }) => Failure::ConditionNotMet,
            Some(ebbstore::Error::OutcomeUnknown(_)) => Failure::OutcomeUnknown,
            _ => Failure::FailedOrRefused,
        }
    }
}

fn main() -> ExitCode {
    match run_to_completion(Cli::parse()) {
        Ok(()) => ExitCode::SUCCESS,
        Err(error) => {
            output::note(format!("error: {error:#}"));
            ExitCode::from(Failure::of(&error) as u8)
        }
    }
}

fn run_to_completion(cli: Cli) -> Result<()> {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build()?;
    runtime.block_on(run(cli))
}

/// The `client.toml` that the environment names. An empty variable names none.
fn config_from_environment() -> Option<PathBuf> {
    let path = std::env::var_os(args::CONFIG_VARIABLE)?;
    if path.is_empty() { None } else { Some(path.into()) }
}

async fn run(cli: Cli) -> Result<()> {
    let out = Output { json: cli.json };
    let config = cli.config.or_else(config_from_environment);
    // Some commands need no cluster, so each command that needs one loads it.
    let cluster = || Cluster::load(config.as_deref());

    match cli.command {
        // Keys and values.
        Command::Put { key, file, if_version, if_absent, target, placement } => {
            let bucket = cluster()?.placed_bucket(&target, placement).await?;
            data::put(&bucket, &key, file.as_deref(), data::condition(if_version, if_absent), out).await
        }
        Command::Get { key, file, offset, length, target, placement } => {
            let bucket = cluster()?.placed_bucket(&target, placement).await?;
            data::get(&bucket, &key, data::byte_range(offset, length), file.as_deref(), out).await
        }
        Command::Stat { key, target } => {
            let bucket = cluster()?.bucket(&target).await?;
            data::stat(&bucket, &key, out).await
        }
        Command::Delete { key, if_version, target } => {
            let bucket = cluster()?.bucket(&target).await?;
            data::delete(&bucket, &key, if_version, out).await
        }
        Command::List { prefix, target } => {
            let bucket = cluster()?.bucket(&target).await?;
            data::list(&bucket, &prefix.unwrap_or_default(), out).await
        }
        Command::Import(options) => {
            let bucket = cluster()?.placed_bucket(&options.target, options.placement).await?;
            tree::import(&bucket, &options.dir, &options.prefix, out).await
        }
        Command::Export(options) => {
            let bucket = cluster()?.placed_bucket(&options.target, options.placement).await?;
            tree::export(&bucket, &options.dir, &options.prefix, out).await
        }
        Command::Buckets(command) => buckets::run(&cluster()?, command, out).await,
        Command::AccessKeys(command) => access_keys::run(&cluster()?, command, out).await,
        Command::Bench(options) => bench::run(&cluster()?, options, out).await,

        // Looking at the cluster.
        Command::Status => inspect::status(&cluster()?, out).await,
        Command::Partitions => inspect::partitions(&cluster()?, out).await,
        Command::Locate { key, bucket } => inspect::locate(&cluster()?, &bucket, &key, out).await,
        Command::Epochs => inspect::epochs(&cluster()?, out).await,
        Command::Dirty { limit } => inspect::dirty(&cluster()?, limit, out).await,
        Command::Audit => inspect::audit(&cluster()?, out).await,
        Command::Wait { timeout, healthy } => watch::wait(&cluster()?, timeout, healthy, out).await,
        Command::Verify { repair: false } => verify::run(&cluster()?, out).await,
        Command::Verify { repair: true } => verify::repair(&cluster()?, out).await,

        // Power and settings.
        Command::Power(command) => power::run(&cluster()?, command, out).await,
        Command::Settings(Settings::List) => settings::list(&cluster()?, out).await,
        Command::Settings(Settings::Set { assignments }) => settings::set(&cluster()?, assignments, out).await,

        // Growing and shrinking.
        Command::BootstrapNode { address, replace: false, run } => {
            operations::bootstrap(&cluster()?, &address, run, out).await
        }
        Command::BootstrapNode { address, replace: true, run } => {
            operations::replace(&cluster()?, &address, run, out).await
        }
        Command::DecommissionNode { name, run } => operations::decommission(&cluster()?, &name, run, out).await,
        Command::Rebalance(run) => operations::rebalance(&cluster()?, run, out).await,
        Command::Ranks(Ranks::Set { name, rank, run }) => operations::set_rank(&cluster()?, name, rank, run, out).await,
        Command::Ranks(Ranks::Primaries { count, run }) => {
            operations::set_primaries(&cluster()?, count, run, out).await
        }
        Command::Ranks(Ranks::Disks { data, sizes }) => disks::show(&cluster()?, data, &sizes, out).await,
        Command::Operations(Operations::List) => operations::list(&cluster()?, out).await,
        Command::Operations(Operations::Cancel { id }) => operations::cancel(&cluster()?, id, out).await,
        Command::AcceptLoss { names, dry_run } => accept_loss::run(&cluster()?, names, dry_run, out).await,

        // Setting up a cluster, and looking after its coordinators.
        Command::Dev(command) => dev::run(command, config.as_deref(), out).await,
        Command::Init { source, renew } => init::init(&source, renew, out),
        Command::IssueCertificate { source, name, role } => init::issue_certificate(&source, &name, role, out),
        Command::Form(options) => form::run(&cluster()?, options, out).await,
        Command::Coordinators(command) => coordinators::run(&cluster()?, command, out).await,
        Command::Backup { file } => backup::backup(&cluster()?, &file, out).await,
        Command::Restore(options) => backup::restore(&cluster()?, options, out).await,

        // Tools that involve no cluster.
        Command::Simulate(options) => simulate::run(&options, out),
        Command::Completions { shell } => manuals::completions(shell),
        Command::Manuals { share } => manuals::install(&share),
    }
}
