//! Takes a client's requests to the right data nodes, and tries again for as long as that is safe. `docs/client.md`
//! gives the rules.
//!
//! A [`Router`] is the [`ebb_objects::Cluster`] of a real network. The gateway, the tools and the collector use it
//! through the aliases here, and the `ebbstore` library wraps it for everyone else.
//!
//! At the debug level it logs each try of a request, why a try failed, each move to another node, and the outcome.
//! Every such line has the field `request`, which the data nodes log too.

mod cluster;
mod config;
mod gauges;
mod hedging;
mod listing;
mod nodes;
mod reading;
mod routing;
mod session;
mod tries;

use std::sync::{Arc, Mutex, MutexGuard, PoisonError};

pub use config::{Config, connect, dial};
use ebb_net::MapFollower;
use tokio::time::Instant;

use crate::gauges::Gauges;
use crate::hedging::Hedging;
use crate::listing::CachedShares;
use crate::nodes::Nodes;
use crate::routing::{CachedWeights, SilentFastNodes};

pub type AccessKeys = ebb_objects::AccessKeys<Router>;
pub type Bucket = ebb_objects::Bucket<Router>;
pub type Catalog = ebb_objects::Catalog<Router>;
pub type Client = ebb_objects::Client<Router>;
pub type Multipart = ebb_objects::Multipart<Router>;
pub type Object = ebb_objects::Object<Router>;
pub type Upload = ebb_objects::Upload<Router>;

/// One client's connections to a cluster, and what it has learned of the nodes. It needs a tokio runtime.
pub struct Router {
    /// It is shared with the tasks that fetch maps.
    nodes: Arc<Nodes>,
    gauges: Gauges,
    hedging: Hedging,
    read_weights: CachedWeights,
    silent_fast_nodes: SilentFastNodes,
    listing_shares: CachedShares,
    /// The origin of this router's clock.
    started: Instant,
}

impl Router {
    /// Connects to no node yet. `zone` is the client's, if that is configured.
    pub fn new(maps: MapFollower, zone: Option<String>) -> Router {
        Router {
            read_weights: CachedWeights::new(&maps.map()),
            nodes: Arc::new(Nodes::new(maps)),
            gauges: Gauges::new(zone),
            hedging: Hedging::default(),
            silent_fast_nodes: SilentFastNodes::default(),
            listing_shares: CachedShares::default(),
            started: Instant::now(),
        }
    }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}
