//! `ecadmin`: parses the command line, runs one command, and turns its outcome into an exit code.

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
mod manuals;
mod operations;
mod output;
mod power;
mod settings;
mod simulate;
mod tree;
mod verify;
mod watch;

use std::process::ExitCode;

use anyhow::Result;
use args::{Cli, Command, Operations, Ranks, Settings};
use clap::Parser;
use cluster::Cluster;
use ebb_proto::v1::operate_request::Operation as Order;
use ebb_proto::v1::{RebalanceRequest, Rerank};
use ebbstore::Condition;
use output::Output;

fn main() -> ExitCode {
    let cli = Cli::parse();
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build();
    let Err(error) = runtime.map_err(Into::into).and_then(|runtime| runtime.block_on(run(cli))) else {
        return ExitCode::SUCCESS;
    };
    output::note(format!("error: {error:#}"));
    ExitCode::from(match error.downcast_ref() {
        _ if error.is::<data::NotFound>() => 3,
        Some(ebbstore::Error::ConditionFailed { .. }) => 4,
        Some(ebbstore::Error::OutcomeUnknown(_)) => 5,
        _ => 1,
    })
}

async fn run(cli: Cli) -> Result<()> {
    let out = Output { json: cli.json };
    let from_environment = std::env::var_os(args::CONFIG_VARIABLE).filter(|path| !path.is_empty());
    let config = cli.config.or(from_environment.map(Into::into));
    let cluster = || Cluster::load(config.as_deref());
    match cli.command {
        Command::Dev(command) => dev::run(command, config.as_deref(), out).await,
        Command::Put { key, file, if_version, if_absent, target, placement } => {
            let condition = if_version.map(Condition::Version).or(if_absent.then_some(Condition::Absent));
            data::put(&cluster()?.placing(&target, placement).await?, &key, file.as_deref(), condition, out).await
        }
        Command::Get { key, file, offset, length, target, placement } => {
            let range = offset.0..length.map_or(u64::MAX, |length| offset.0.saturating_add(length.0));
            data::get(&cluster()?.placing(&target, placement).await?, &key, range, file.as_deref(), out).await
        }
        Command::Stat { key, target } => data::stat(&cluster()?.bucket(&target).await?, &key, out).await,
        Command::Delete { key, if_version, target } => {
            data::delete(&cluster()?.bucket(&target).await?, &key, if_version, out).await
        }
        Command::List { prefix, target } => {
            data::list(&cluster()?.bucket(&target).await?, &prefix.unwrap_or_default(), out).await
        }
        Command::Import(it) => {
            tree::import(&cluster()?.placing(&it.target, it.placement).await?, &it.dir, &it.prefix, out).await
        }
        Command::Export(it) => {
            tree::export(&cluster()?.placing(&it.target, it.placement).await?, &it.dir, &it.prefix, out).await
        }
        Command::Buckets(command) => buckets::run(&cluster()?, command, out).await,
        Command::AccessKeys(command) => access_keys::run(&cluster()?, command, out).await,
        Command::Status => inspect::status(&cluster()?, out).await,
        Command::Partitions => inspect::partitions(&cluster()?, out).await,
        Command::Locate { key, bucket } => inspect::locate(&cluster()?, &bucket, &key, out).await,
        Command::Epochs => inspect::epochs(&cluster()?, out).await,
        Command::Dirty { limit } => inspect::dirty(&cluster()?, limit, out).await,
        Command::Power(command) => power::run(&cluster()?, command, out).await,
        Command::BootstrapNode { address, replace: true, run } => {
            operations::replace(&cluster()?, &address, run, out).await
        }
        Command::BootstrapNode { address, run, .. } => operations::bootstrap(&cluster()?, &address, run, out).await,
        Command::DecommissionNode { name, run } => {
            operations::run(&cluster()?, Order::Decommission(name), run, out).await
        }
        Command::Rebalance(run) => operations::run(&cluster()?, Order::Rebalance(RebalanceRequest {}), run, out).await,
        Command::Ranks(Ranks::Set { name, rank, run }) => {
            operations::run(&cluster()?, Order::Rerank(Rerank { node: name, rank }), run, out).await
        }
        Command::Ranks(Ranks::Primaries { count, run }) => {
            operations::run(&cluster()?, Order::Primaries(count), run, out).await
        }
        Command::Ranks(Ranks::Disks { data, sizes }) => disks::show(&cluster()?, data, &sizes, out).await,
        Command::Operations(Operations::List) => operations::list(&cluster()?, out).await,
        Command::Operations(Operations::Cancel { id }) => operations::cancel(&cluster()?, id, out).await,
        Command::AcceptLoss { names, dry_run } => operations::accept_loss(&cluster()?, names, dry_run, out).await,
        Command::Wait { timeout, healthy } => watch::wait(&cluster()?, timeout, healthy, out).await,
        Command::Verify => verify::run(&cluster()?, out).await,
        Command::Settings(Settings::List) => settings::list(&cluster()?, out).await,
        Command::Settings(Settings::Set { assignments }) => settings::set(&cluster()?, assignments, out).await,
        Command::Bench(options) => bench::run(&cluster()?, options, out).await,
        Command::Simulate(options) => simulate::run(&options, out),
        Command::Init { source, renew } => init::init(&source, renew, out),
        Command::IssueCertificate { source, name, role } => init::issue_certificate(&source, &name, role, out),
        Command::Form(options) => form::run(&cluster()?, options, out).await,
        Command::Coordinators(command) => coordinators::run(&cluster()?, command, out).await,
        Command::Backup { file } => backup::backup(&cluster()?, &file, out).await,
        Command::Restore(options) => backup::restore(&cluster()?, options, out).await,
        Command::Audit => inspect::audit(&cluster()?, out).await,
        Command::Completions { shell } => manuals::completions(shell),
        Command::Manuals { share } => manuals::install(&share),
    }
}
