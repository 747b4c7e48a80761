//! Runs a data node: wires the state machine to the disk, the peers, the coordinators and the clients.

mod admission;
mod collector;
mod config;
mod control;
mod data;
mod driver;
mod ending;
mod fast;
mod gauges;
mod links;
mod monitoring;
mod peer;
mod processor;
mod scrubber;
mod session;
mod upkeep;

use std::sync::Arc;
use std::sync::atomic::AtomicU64;

pub use config::{Class, Config};
use ebb_common::limits::{MAX_CONNECTIONS, MAX_REQUEST_BYTES};
use ebb_common::{ClusterMap, Epoch, Gauge, Node, NodeClass, NodeId, Room};
use ebb_disk::{DiskError, Space};
use ebb_net::tls::TlsError;
use ebb_net::{CallError, Coordinators, Dialer, MapFollower, sized};
use ebb_proto::internal::peer_server::PeerServer;
use ebb_proto::v1::data_server::DataServer;
use ebb_server::{Listener, ServeError};
use futures::FutureExt;
use tokio::sync::{Semaphore, mpsc, watch};
use tokio::task::JoinSet;
use tonic::service::Routes;
pub use upkeep::SetAside;

use self::ending::Ending;
use ebb_store::Store;

/// The folder within the data directory that RocksDB is in.
pub const STORE_DIR: &str = "store";
/// Batches of events waiting for the state machine. Senders wait when it is full.
const EVENT_QUEUE: usize = 256;
/// What a node has in hand for its clients at once. Past each, more is refused.
const READS_IN_FLIGHT: usize = 16 << 10;
const LISTINGS_IN_FLIGHT: usize = 32;

#[derive(Debug, thiserror::Error)]
pub enum Error {
    #[error(transparent)]
    Disk(#[from] DiskError),
    /// A write has met damage, but the store may have what no other node has.
    #[error("the store is damaged: {0}")]
    DamagedButNeeded(String),
    #[error(transparent)]
    Serve(#[from] ServeError),
    #[error(transparent)]
    Tls(#[from] TlsError),
    #[error(transparent)]
    Coordinators(#[from] CallError),
    #[error("{0}")]
    Advertise(String),
    #[error("the disk thread cannot run: {0}")]
    DiskThread(std::io::Error),
}

/// What the services share.
struct Shared {
    identity: Node,
    set_aside: Vec<SetAside>,
    store: Arc<Store>,
    events: mpsc::Sender<driver::Event>,
    /// The map that the state machine acts on.
    map: watch::Sender<Arc<ClusterMap>>,
    sealed: watch::Sender<Epoch>,
    room: watch::Sender<Room>,
    gauge: watch::Sender<Gauge>,
    gauges: gauges::Peers,
    trouble: watch::Sender<Option<control::Trouble>>,
    /// Ends the clients' sessions, each of which holds a receiver.
    closing: watch::Sender<bool>,
    session_slots: Arc<Semaphore>,
    admission: admission::Admission,
    read_slots: Arc<Semaphore>,
    listing_slots: Semaphore,
    reads: AtomicU64,
    requests: monitoring::Requests,
    scrubbed: scrubber::Scrubbed,
    tier: fast::Tier,
}

impl Shared {
    /// `since` is the epoch of its map.
    fn introduction(&self) -> Node {
        Node { since: self.map.borrow().epoch, ..self.identity.clone() }
    }
}

fn advertised(config: &Config, listener: &Listener) -> Result<String, String> {
    match (&config.advertise, listener.address()) {
        (Some(address), _) => ebb_net::host_of(address).map(|_| address.clone()),
        (None, bound) if bound.ip().is_unspecified() => {
            Err(format!("others cannot reach this node at {bound}; set advertise to its HOST:PORT"))
        }
        (None, bound) => Ok(bound.to_string()),
    }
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
    let (store, recovered) = Store::open(&config.dir.join(STORE_DIR), config.min_free.map(|size| size.0))?;
    let listen = config.listen.clone().unwrap_or_else(|| format!("127.0.0.1:{}", Config::PORT));
    let connections = config.max_connections.unwrap_or(MAX_CONNECTIONS);
    let listener = Listener::bind(&listen, &dialer, config.insecure == Some(true), connections)?;
    let address = advertised(&config, &listener).map_err(Error::Advertise)?;
    tracing::info!(name = config.name, %id, address, epoch = %recovered.map.epoch, "data node started");

    let capacity = config.capacity.map_or_else(|| Space::total(&config.dir).unwrap_or(u64::MAX), |size| size.0);
    let map = Arc::new(recovered.map.clone());
    let maps = MapFollower::start(coordinators.clone(), map.clone());
    let (events, queue) = mpsc::channel(EVENT_QUEUE);
    let slots = |count: usize| Arc::new(Semaphore::new(count.min(Semaphore::MAX_PERMITS)));
    let shared = Arc::new(Shared {
        identity: Node {
            id,
            name: config.name,
            address,
            zone: config.zone.unwrap_or_default(),
            capacity,
            class: NodeClass::from(config.class.unwrap_or_default()),
            ..Node::default()
        },
        set_aside,
        store: Arc::new(store),
        events,
        map: watch::Sender::new(map),
        sealed: watch::Sender::new(recovered.sealed),
        room: watch::Sender::default(),
        gauge: watch::Sender::default(),
        gauges: gauges::Peers::default(),
        trouble: watch::Sender::default(),
        closing: watch::Sender::new(false),
        session_slots: slots(connections),
        admission: admission::Admission::new(),
        read_slots: slots(READS_IN_FLIGHT),
        listing_slots: Semaphore::new(LISTINGS_IN_FLIGHT),
        reads: AtomicU64::new(0),
        requests: monitoring::Requests::new(),
        scrubbed: scrubber::Scrubbed::default(),
        tier: fast::Tier::default(),
    });
    let data = DataServer::new(data::DataService(shared.clone())).max_decoding_message_size(MAX_REQUEST_BYTES);
    let routes = Routes::new(data).add_service(sized!(PeerServer::new(peer::PeerService(shared.clone()))));
    // As a task it shares a thread with the connections that feed it, which saves two wake-ups a request.
    let mut driver = JoinSet::new();
    driver.spawn(driver::drive(shared.clone(), recovered, queue, maps));
    ready();
    let stop = stop.shared();
    let ended = tokio::select! {
        failed = ebb_server::serve(listener, routes, shared.clone()) => failed.map_err(Error::from),
        Some(Ok(failed)) = driver.join_next() => failed,
        failed = upkeep::keep_up(&shared) => Err(failed.into()),
        never = scrubber::scrub(&shared) => match never {},
        never = fast::keep_up(&shared) => match never {},
        never = collector::collect(id, shared.store.clone(), shared.map.subscribe(), coordinators.clone()) => match never {},
        ended = ending::end(&shared, stop.clone()) => match ended {
            Ending::Stopped(synced) => synced.map_err(Error::from),
            Ending::GivenUp(damage) => return Err(DiskError::Damaged(damage).into()),
        },
    };
    drop(driver);
    let Err(Error::Disk(failure)) = &ended else { return ended };
    let Some(damage) = failure.damage().map(str::to_owned) else { return ended };
    let is_needless = tokio::select! {
        is_needless = ending::await_rebuild(&shared, coordinators, &damage) => is_needless,
        () = stop => false,
    };
    Err(if is_needless { DiskError::Damaged(damage).into() } else { Error::DamagedButNeeded(damage) })
}
