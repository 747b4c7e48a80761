//! Runs a data node: wires the state machine to the disk, the peers, the coordinators and the clients.

mod control;
mod data;
mod driver;
mod links;
mod peer;
mod processor;
mod session;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::sync::Arc;
use std::sync::atomic::AtomicU64;

use bytesize::ByteSize;
use ebb_common::{ClusterMap, Node, NodeId};
use ebb_net::{CallError, ClusterId, Coordinators, MapFollower, ServeError, sized};
use ebb_proto::internal::peer_server::PeerServer;
use ebb_proto::v1::data_server::DataServer;
use serde::{Deserialize, Serialize};
use tokio::sync::{Semaphore, mpsc, watch};
use tonic::service::Routes;

use crate::store::{Store, StoreError};

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "store";
/// Batches of events waiting for the state machine. Senders wait when it is full.
const EVENT_QUEUE: usize = 256;
/// The bytes of clients' writes that a node has in hand. Past it, writes are refused.
const WRITE_BYTES_IN_FLIGHT: usize = 64 << 20;

#[derive(Clone, Debug, Serialize, Deserialize)]
#[serde(deny_unknown_fields)]
pub struct Config {
    pub cluster: ClusterId,
    pub name: String,
    #[serde(default)]
    pub zone: String,
    pub dir: PathBuf,
    pub listen: SocketAddr,
    /// Where others reach this node, if not at `listen`.
    pub advertise: Option<String>,
    pub coordinators: Vec<String>,
    /// What it may store, if not the size of its file system.
    pub capacity: Option<ByteSize>,
}

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Store(#[from] StoreError),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Coordinators(#[from] CallError),
    #[error("the disk thread cannot run: {0}")]
    DiskThread(std::io::Error),
}

/// What the services share.
struct Shared {
    identity: Node,
    store: Arc<Store>,
    events: mpsc::Sender<driver::Event>,
    /// The map that the state machine acts on.
    map: watch::Sender<Arc<ClusterMap>>,
    write_bytes: Arc<Semaphore>,
    reads: AtomicU64,
}

/// Serves until the node fails. A failed disk write ends it, since nothing after one can be trusted.
pub async fn run(config: Config, id: NodeId) -> Result<(), Error> {
    let coordinators = Coordinators::new(config.cluster.clone(), &config.coordinators)?;
    let (store, recovered) = Store::open(&config.dir.join(STORE_DIR))?;
    let incoming = ebb_net::listen(config.listen)?;
    let listening = incoming.local_addr().unwrap_or(config.listen);
    let address = config.advertise.unwrap_or_else(|| listening.to_string());
    tracing::info!(name = config.name, %id, address, epoch = %recovered.map.epoch, "data node started");

    let file_system = || rustix::fs::statvfs(&config.dir).map_or(0, |disk| disk.f_blocks.saturating_mul(disk.f_frsize));
    let capacity = config.capacity.map_or_else(file_system, |capacity| capacity.0);
    let map = Arc::new(recovered.map.clone());
    let maps = MapFollower::start(coordinators, map.clone());
    let (events, queue) = mpsc::channel(EVENT_QUEUE);
    let shared = Arc::new(Shared {
        identity: Node { id, name: config.name, address, zone: config.zone, capacity, ..Node::default() },
        store: Arc::new(store),
        events,
        map: watch::Sender::new(map),
        write_bytes: Arc::new(Semaphore::new(WRITE_BYTES_IN_FLIGHT)),
        reads: AtomicU64::new(0),
    });
    let routes = Routes::new(sized!(DataServer::new(data::DataService(shared.clone()))))
        .add_service(sized!(PeerServer::new(peer::PeerService(shared.clone()))));
    tokio::select! {
        failed = ebb_net::serve(incoming, config.cluster, routes) => Ok(failed?),
        failed = driver::drive(shared, recovered, queue, maps) => failed,
    }
}
