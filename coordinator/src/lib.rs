//! The coordinator's server. `docs/architecture.md` says what it does, and `docs/coordinators.md` how to run it.
//!
//! The decisions are made in the crate `ebb-control`, which does no I/O. This crate gives it a replicated log, a clock
//! and a network. [`run`] builds these parts, and hands each service the ones that it needs:
//!
//! | part | job |
//! | --- | --- |
//! | `raft::Consensus` | replicates the state, and knows who leads |
//! | `fence::Fence` | shuts this coordinator out once it must not act for the cluster |
//! | `leadership::Leadership` | holds the controller of the term that this coordinator leads |
//! | `audit::AuditTrail` | commits an operator's command together with a record of who gave it |
//! | `group::Group` | knows what the other coordinators last said of themselves |
//! | `group::GroupChanges` | adds, removes and replaces coordinators |
//! | `reconciler::Reconciler` | proposes the controller's changes, and runs the power hooks |

mod admin;
mod audit;
mod config;
mod control;
mod dashboard;
mod fence;
mod group;
mod hooks;
mod leadership;
mod maps;
mod monitoring;
mod raft;
mod reconciler;
mod status;

use std::num::NonZeroU64;
use std::sync::Arc;
use std::time::Duration;

pub use config::Config;
use ebb_common::limits::MAX_CONNECTIONS;
use ebb_disk::DiskError;
use ebb_net::tls::TlsError;
use ebb_net::{Dialer, sized};
use ebb_proto::internal::control_server::ControlServer;
use ebb_proto::internal::coordinator_server::CoordinatorServer;
use ebb_proto::v1::admin_server::AdminServer;
use ebb_proto::v1::maps_server::MapsServer;
use ebb_server::{Listener, ServeError};
pub use hooks::PowerHooks;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::service::Routes;

use crate::admin::AdminService;
use crate::audit::AuditTrail;
use crate::control::ControlService;
use crate::dashboard::Dashboard;
use crate::fence::Fence;
use crate::group::{CoordinatorService, Group, GroupChanges, Links};
use crate::leadership::Leadership;
use crate::maps::MapsService;
use crate::monitoring::Monitor;
use crate::raft::Consensus;
use crate::reconciler::Reconciler;

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "raft";
/// How many log entries lie between two snapshots, unless the configuration says otherwise.
const SNAPSHOT_EVERY: u64 = 1000;
/// How long the hooks that are running may delay a stop. After that they are ended.
const HOOKS_TIMEOUT: Duration = Duration::from_secs(5);

/// Why a coordinator could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Disk(#[from] DiskError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Unknown(#[from] raft::Unknown),
}

/// Runs the coordinator that has this `id` in Raft. It serves until `stop`, and then hands over the lead.
/// `ready` is called once it listens.
pub async fn run(config: Config, id: u64, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> Result<(), Error> {
    let dialer = Dialer::new(config.cluster, config.tls.as_ref())?;
    let store = config.dir.join(STORE_DIR);
    let snapshot_every = config.snapshot_every.map_or(SNAPSHOT_EVERY, NonZeroU64::get);
    let min_free = config.min_free.map(|size| size.0);
    let consensus = Consensus::start(&store, id, dialer.clone(), snapshot_every, min_free).await?;

    let listen = config.listen.unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let connections = config.max_connections.unwrap_or(MAX_CONNECTIONS);
    let listener = Listener::bind(&listen, &dialer, config.insecure == Some(true), connections)?;
    tracing::info!(id = format!("{id:x}"), address = %listener.address(), "coordinator started");

    let cluster = dialer.cluster().to_string();
    let links = Arc::new(Links::new(dialer));
    let fence = Arc::new(Fence::new(consensus.clone()));
    let leadership = Arc::new(Leadership::new(consensus.clone(), fence.clone()));
    let audit = Arc::new(AuditTrail::new(consensus.clone(), leadership.clone()));
    let group = Arc::new(Group::new(consensus.clone(), fence.clone(), leadership.clone(), links.clone()));
    let group_changes = Arc::new(GroupChanges::new(consensus.clone(), group.clone(), audit.clone()));

    let admin = Arc::new(AdminService {
        consensus: consensus.clone(),
        leadership: leadership.clone(),
        audit,
        group: group.clone(),
        group_changes: group_changes.clone(),
    });
    let control = ControlService {
        consensus: consensus.clone(),
        fence: fence.clone(),
        leadership: leadership.clone(),
        group: group.clone(),
    };
    let coordinator = CoordinatorService { consensus: consensus.clone(), group: group.clone() };
    let maps = MapsService { replicated: consensus.replicated.clone() };
    let dashboard = Dashboard { cluster, consensus: consensus.clone(), admin: admin.clone(), links };
    let monitor = Monitor { consensus: consensus.clone(), fence, leadership: leadership.clone(), group: group.clone() };
    let hooks = config.power.unwrap_or_default();
    let reconciler = Reconciler { consensus: consensus.clone(), leadership, group: group.clone(), hooks };

    let services = Routes::new(consensus.service())
        .add_service(sized!(AdminServer::from_arc(admin)))
        .add_service(sized!(ControlServer::new(control)))
        .add_service(CoordinatorServer::new(coordinator))
        .add_service(MapsServer::new(maps));
    let routes = services.into_axum_router().merge(dashboard.routes());
    ready();
    tokio::select! {
        failed = ebb_server::serve(listener, routes.into(), Arc::new(monitor)) => Ok(failed?),
        failure = consensus.failure() => Err(failure.into()),
        unknown = consensus.met_unknown() => Err(unknown.into()),
        failure = group::monitor(&group, &group_changes) => Err(failure.into()),
        stopped = reconcile_until(stop, reconciler, &consensus) => Ok(stopped?),
    }
}

/// Runs the reconciler until `stop`, and then leaves in good order.
async fn reconcile_until(
    stop: impl Future<Output = ()>,
    reconciler: Reconciler,
    consensus: &Consensus,
) -> Result<(), DiskError> {
    let mut running_hooks = JoinSet::new();
    tokio::select! {
        never = Arc::new(reconciler).run(&mut running_hooks) => match never {},
        () = stop => {}
    }

    // A hook that outlived this leader could switch off a node that the next has woken.
    let hooks_finished = async { while running_hooks.join_next().await.is_some() {} };
    timeout(HOOKS_TIMEOUT, hooks_finished).await.ok();
    running_hooks.shutdown().await;

    consensus.step_down().await;
    tracing::info!("stopping");
    consensus.database.sync_all()
}
