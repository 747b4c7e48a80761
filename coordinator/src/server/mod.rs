//! Runs a coordinator: Raft, the reconciler, and the services.

mod admin;
mod control;
mod hooks;
mod maps;
mod reconciler;
mod views;

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::num::NonZeroU64;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};
use std::time::Instant;

use ebb_common::Time;
use ebb_net::{ClusterId, ServeError, sized};
use ebb_proto::internal::control_server::ControlServer;
use ebb_proto::v1::admin_server::AdminServer;
use ebb_proto::v1::maps_server::MapsServer;
pub use hooks::PowerHooks;
use serde::{Deserialize, Serialize};
use tokio::sync::Notify;
use tonic::Status;
use tonic::service::Routes;

use crate::control::Controller;
use crate::raft::{Consensus, NotLeader};
use crate::state::State;

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "raft";
const SNAPSHOT_EVERY: u64 = 1000;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    /// Which of `peers` this is.
    pub id: u64,
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// Log entries between snapshots.
    pub snapshot_every: Option<NonZeroU64>,
    #[serde(default)]
    pub power: PowerHooks,
    /// Every coordinator, the same on each.
    pub peers: Vec<Peer>,
}

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Peer {
    pub id: u64,
    pub address: String,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error("the peers must have different ids, and one must have this coordinator's, {0}")]
    Peers(u64),
    #[error("{0}")]
    Address(String),
    #[error("the Raft store failed: {0}")]
    Raft(#[from] std::io::Error),
    #[error(transparent)]
    Serve(#[from] ServeError),
}

/// What the services and the reconciler share.
struct Shared {
    consensus: Consensus,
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

    /// Runs `work` if this coordinator leads, on a controller that has seen only this term.
    fn as_leader<T>(&self, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Result<T, NotLeader> {
        self.in_term(self.consensus.term_led()?, work).ok_or(NotLeader(None))
    }

    /// Runs `work` unless a later term has been led since.
    fn in_term<T>(&self, term: u64, work: impl FnOnce(&mut Controller, &State, Time) -> T) -> Option<T> {
        let mut slot = self.controller.lock().unwrap_or_else(PoisonError::into_inner);
        let now = self.now();
        slot.take_if(|(made_for, _)| *made_for < term);
        let (made_for, controller) = slot.get_or_insert_with(|| (term, Controller::new(now)));
        (*made_for == term).then(|| work(controller, &self.consensus.replicated.state(), now))
    }
}

/// Serves until the coordinator fails.
pub async fn run(config: Config) -> Result<(), Error> {
    let voters: BTreeMap<u64, String> = config.peers.iter().map(|peer| (peer.id, peer.address.clone())).collect();
    if voters.len() != config.peers.len() || !voters.contains_key(&config.id) {
        return Err(Error::Peers(config.id));
    }
    for address in voters.values() {
        config.cluster.link(address).map_err(|status| Error::Address(status.message().to_owned()))?;
    }
    let incoming = ebb_net::listen(config.listen)?;
    let snapshot_every = config.snapshot_every.map_or(SNAPSHOT_EVERY, NonZeroU64::get);
    let consensus =
        Consensus::start(&config.dir.join(STORE_DIR), config.id, voters, config.cluster.clone(), snapshot_every)
            .await?;
    tracing::info!(id = config.id, address = %config.listen, "coordinator started");

    let shared =
        Arc::new(Shared { consensus, controller: Mutex::new(None), wake: Notify::new(), origin: Instant::now() });
    let routes = Routes::new(shared.consensus.service())
        .add_service(sized!(AdminServer::new(admin::AdminService(shared.clone()))))
        .add_service(sized!(ControlServer::new(control::ControlService(shared.clone()))))
        .add_service(MapsServer::new(maps::MapsService(shared.consensus.replicated.clone())));
    tokio::select! {
        failed = ebb_net::serve(incoming, config.cluster, routes) => Ok(failed?),
        failure = shared.consensus.failure() => Err(failure.into()),
        never = reconciler::reconcile(shared.clone(), config.power) => match never {},
    }
}
