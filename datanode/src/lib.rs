//! Runs a data node: wires the state machine of `ebb-replication` to the disk, the peers, the coordinators and the
//! clients. `docs/servers.md` describes a node as its operator sees it.
//!
//! A client's request comes in through `data`, and `session` checks it and puts it in the `inbox`. The `driver` hands
//! it to the state machine, and carries out what that asks for: disk batches, messages over the `links` to other nodes,
//! and calls to the coordinators through `control`. At last `responses` turns the answer into the client's response.
//!
//! Beside that run the background tasks: `upkeep`, `scrubber`, `mender`, `fast`, `collector` and `ending`. `parts` makes the
//! state that they share, and gives each service and task the parts that it uses.

mod admission;
mod collector;
mod config;
mod control;
mod data;
mod disk_reads;
mod driver;
mod ending;
mod fast;
mod garbage;
mod gauges;
mod inbox;
mod links;
mod listing;
mod markers;
mod mender;
mod monitoring;
mod page_reader;
mod parse;
mod parts;
mod peer;
mod processor;
mod reclaim_schedule;
mod refusals;
mod responses;
mod scrubber;
mod session;
mod storage;
mod unusable;
mod upkeep;
mod view;
mod vitals;

use std::net::SocketAddr;
use std::sync::Arc;

pub use config::{Class, Config};
use ebb_common::limits::{MAX_CONNECTIONS, MAX_REQUEST_BYTES};
use ebb_common::{Node, NodeClass, NodeId, TooOld};
use ebb_disk::{DiskError, Space};
use ebb_net::tls::TlsError;
use ebb_net::{CallError, Coordinators, Dialer, MapFollower, sized};
use ebb_proto::internal::peer_server::PeerServer;
use ebb_proto::v1::data_server::DataServer;
use ebb_server::{Listener, ServeError};
use ebb_store::Store;
use futures::FutureExt;
use tokio::task::JoinSet;
use tonic::service::Routes;
pub use unusable::Complainer;
pub use view::SetAside;

use self::ending::{Ending, Shutdown};
use self::inbox::Inbox;
use self::parts::Parts;
use self::view::View;

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "store";

/// Why a data node could not start, or had to stop.
#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// A write has met damage, but the store may have what no other node has.
    #[error("the store is damaged: {0}")]
    DamagedButNeeded(String),
    /// RocksDB has met damage in a compaction, and takes no writes until it is opened again.
    #[error("the store is damaged: {0}")]
    MendableAfterRestart(String),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Coordinators(#[from] CallError),
    /// The configuration's `advertise` is not an address.
    #[error("{0}")]
    Advertise(String),
    /// The node listens on every interface, and the configuration does not say which address others should use.
    #[error("others cannot reach this node at {0}; set advertise to its HOST:PORT")]
    NothingToAdvertise(SocketAddr),
    /// The cluster uses a feature level that this release does not know.
    #[error("this data node stops: {0}")]
    TooOld(#[from] TooOld),
    #[error("the disk thread cannot run: {0}")]
    DiskThread(std::io::Error),
}

/// Serves until `stop`, and then hands over. `ready` is called once it listens.
///
/// A failed disk write ends it, since nothing after one can be trusted. After
/// [`DiskError::Damaged`] the store must not be used again under this identity.
pub async fn run(
    config: Config,
    id: NodeId,
    set_aside: Vec<SetAside>,
    ready: impl FnOnce(),
    stop: impl Future<Output = ()>,
) -> Result<(), Error> {
    let dialer = Dialer::new(config.cluster.clone(), config.tls.as_ref())?;
    let coordinators = Coordinators::new(dialer.clone(), &config.coordinators)?;
    let min_free = config.min_free.map(|size| size.0);
    let cache_bytes = config.cache_size.map_or(ebb_store::DEFAULT_CACHE_BYTES, |size| size.0);
    let (mut store, recovered) = Store::open_with_cache(&config.dir.join(STORE_DIR), min_free, cache_bytes)?;
    let notices = collector::watch(&mut store);
    let store = Arc::new(store);

    let listen = config.listen.clone().unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let max_connections = config.max_connections.unwrap_or(MAX_CONNECTIONS);
    let listener = Listener::bind(&listen, &dialer, config.insecure == Some(true), max_connections)?;
    let address = advertised_address(&config, &listener)?;
    tracing::info!(name = config.name, %id, address, epoch = %recovered.map.epoch, "data node started");

    let view = Arc::new(View::new(identity(config, id, address), set_aside, &recovered));
    let maps = MapFollower::start(coordinators.clone(), view.map());
    let (inbox, events) = Inbox::new();
    let parts = Parts::new(view.clone(), store.clone(), inbox);

    let data = DataServer::new(parts.data_service(max_connections)).max_decoding_message_size(MAX_REQUEST_BYTES);
    let routes = Routes::new(data).add_service(sized!(PeerServer::new(parts.peer_service())));
    // As a task the driver shares a thread with the connections that feed it, which saves two wake-ups a request.
    let mut driver = JoinSet::new();
    driver.spawn(driver::drive(parts.driver_parts(), recovered, events, maps));
    ready();

    let stop = stop.shared();
    let shutdown = parts.shutdown();
    let ended = tokio::select! {
        failed = ebb_server::serve(listener, routes, Arc::new(parts.monitor())) => failed.map_err(Error::from),
        Some(Ok(failed)) = driver.join_next() => failed,
        failed = parts.upkeep().run() => Err(failed.into()),
        failed = mender::mend(storage::Storage::new(store.clone())) => Err(failed.into()),
        never = parts.scrubber().run() => match never {},
        never = parts.compact_markers() => match never {},
        never = parts.keep_up_fast_tier() => match never {},
        never = collector::collect(view.clone(), store.clone(), notices, coordinators.clone()) => match never {},
        ending = shutdown.run(stop.clone()) => match ending {
            Ending::Stopped { last_sync } => last_sync.map_err(Error::from),
            Ending::StoreGivenUp { damage } => return Err(DiskError::Damaged(damage).into()),
        },
    };
    drop(driver);

    if let Err(Error::Disk(failure)) = &ended
        && let Some(damage) = failure.damage()
    {
        let is_mendable = tokio::task::spawn_blocking(move || store.prepare_mend_after_restart()).await;
        if is_mendable.unwrap_or(false) {
            return Err(Error::MendableAfterRestart(damage.to_owned()));
        }
        return Err(after_damaged_write(&shutdown, coordinators, damage.to_owned(), stop).await);
    }
    ended
}

/// The address at which other servers and clients are told to reach this node.
fn advertised_address(config: &Config, listener: &Listener) -> Result<String, Error> {
    if let Some(address) = &config.advertise {
        ebb_net::host_of(address).map_err(|error| Error::Advertise(error.to_string()))?;
        return Ok(address.clone());
    }

    let bound = listener.address();
    if bound.ip().is_unspecified() {
        return Err(Error::NothingToAdvertise(bound));
    }
    Ok(bound.to_string())
}

/// This node as it describes itself to the cluster.
fn identity(config: Config, id: NodeId, address: String) -> Node {
    let capacity = match config.capacity {
        Some(size) => size.0,
        None => Space::total(&config.dir).unwrap_or(u64::MAX),
    };
    Node {
        id,
        name: config.name,
        address,
        machine: config.machine,
        zone: config.zone.unwrap_or_default(),
        capacity,
        class: NodeClass::from(config.class.unwrap_or_default()),
        ..Node::default()
    }
}

/// Waits for the other nodes to rebuild this one's data, and returns the error that says whether the store may go.
async fn after_damaged_write(
    shutdown: &Shutdown,
    coordinators: Coordinators,
    damage: String,
    stop: impl Future<Output = ()>,
) -> Error {
    let others_have_all = tokio::select! {
        others_have_all = shutdown.await_rebuild(coordinators, &damage) => others_have_all,
        () = stop => false,
    };
    if others_have_all { DiskError::Damaged(damage).into() } else { Error::DamagedButNeeded(damage) }
}
