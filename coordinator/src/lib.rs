//! Runs a coordinator: Raft, the reconciler, and the services.

mod admin;
mod audit;
mod config;
mod control;
mod dashboard;
mod group;
mod hooks;
mod maps;
mod monitoring;
mod raft;
mod reconciler;
mod reseat;
mod views;

use std::num::NonZeroU64;
use std::sync::{Arc, Mutex, OnceLock, PoisonError};
use std::time::{Duration, Instant};

pub use config::Config;
use ebb_common::Time;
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
use tokio::sync::Notify;
use tokio::task::JoinSet;
use tokio::time::timeout;
use tonic::Status;
use tonic::service::Routes;

use crate::raft::{Consensus, NotLeader};
use ebb_control::Controller;
use ebb_control::state::State;

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "raft";
const SNAPSHOT_EVERY: u64 = 1000;
/// How long the hooks that are running may delay a stop. After that they are ended.
const HOOKS_TIMEOUT: Duration = Duration::from_secs(5);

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

/// What the services and the reconciler share.
struct Shared {
    consensus: Consensus,
    dialer: Dialer,
    group: group::Group,
    /// Why this coordinator has been put out of the cluster.
    fence: OnceLock<String>,
    /// With the term that it was made for.
    controller: Mutex<Option<(u64, Controller)>>,
    /// Tells the reconciler to look again. It carries no data.
    wake: Notify,
    origin: Instant,
}

impl From<NotLeader> for Status {
    fn from(NotLeader(leader): NotLeader) -> Status {
        ebb_net::not_leader(leader.as_deref())
    }
}

impl Shared {
    fn now(&self) -> Time {
        Time::from_origin(self.origin.elapsed())
    }

    /// From now on it answers nobody, and never leads.
    fn put_out(&self, why: &str) {
        let message = format!("this coordinator is fenced: {why}");
        if self.fence.set(message.clone()).is_ok() {
            tracing::error!("{message}");
            self.consensus.withdraw();
        }
    }

    /// Runs `work` if this coordinator leads, on a controller that has seen only this term.
    fn as_leader<T>(&self, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Result<T, NotLeader> {
        self.in_term(self.consensus.term_led()?, work).ok_or(NotLeader(None))
    }

    /// Runs `work` unless a later term has been led since.
    fn in_term<T>(&self, term: u64, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Option<T> {
        let mut slot = self.controller.lock().unwrap_or_else(PoisonError::into_inner);
        let now = self.now();
        if self.fence.get().is_some() {
            return None;
        }
        slot.take_if(|(made_for, _)| *made_for < term);
        let (made_for, controller) = slot.get_or_insert_with(|| (term, Controller::new(now)));
        (*made_for == term).then(|| work(controller, &self.consensus.replicated.state(), now))
    }
}

/// Serves until `stop`, and then hands over the lead. `ready` is called once it listens.
pub async fn run(config: Config, id: u64, ready: impl FnOnce(), stop: impl Future<Output = ()>) -> Result<(), Error> {
    let dialer = Dialer::new(config.cluster, config.tls.as_ref())?;
    let snapshot_every = config.snapshot_every.map_or(SNAPSHOT_EVERY, NonZeroU64::get);
    let (path, min_free) = (config.dir.join(STORE_DIR), config.min_free.map(|size| size.0));
    let consensus = Consensus::start(&path, id, dialer.clone(), snapshot_every, min_free).await?;
    let listen = config.listen.unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let connections = config.max_connections.unwrap_or(MAX_CONNECTIONS);
    let listener = Listener::bind(&listen, &dialer, config.insecure == Some(true), connections)?;
    tracing::info!(id = format!("{id:x}"), address = %listener.address(), "coordinator started");

    let shared = Arc::new(Shared {
        consensus,
        dialer,
        group: group::Group::default(),
        fence: OnceLock::new(),
        controller: Mutex::new(None),
        wake: Notify::new(),
        origin: Instant::now(),
    });
    let routes = Routes::new(shared.consensus.service())
        .add_service(sized!(AdminServer::new(admin::AdminService(shared.clone()))))
        .add_service(sized!(ControlServer::new(control::ControlService(shared.clone()))))
        .add_service(CoordinatorServer::new(group::CoordinatorService(shared.clone())))
        .add_service(MapsServer::new(maps::MapsService(shared.consensus.replicated.clone())));
    let routes = routes.into_axum_router().merge(dashboard::routes(shared.clone()));
    ready();
    let work = async {
        let mut hooks = JoinSet::new();
        tokio::select! {
            never = reconciler::reconcile(shared.clone(), config.power.unwrap_or_default(), &mut hooks) => match never {},
            () = stop => {}
        }
        // A hook that outlived this leader could switch off a node that the next has woken.
        timeout(HOOKS_TIMEOUT, async { while hooks.join_next().await.is_some() {} }).await.ok();
        hooks.shutdown().await;
        shared.consensus.step_down().await;
        tracing::info!("stopping");
        shared.consensus.database.sync_all()
    };
    tokio::select! {
        failed = ebb_server::serve(listener, routes.into(), shared.clone()) => Ok(failed?),
        failure = shared.consensus.failure() => Err(failure.into()),
        unknown = shared.consensus.met_unknown() => Err(unknown.into()),
        failure = shared.keep_in_touch() => Err(failure.into()),
        stopped = work => Ok(stopped?),
    }
}
