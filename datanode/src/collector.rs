//! Gives the collector of `ebb-objects` what it needs of this node: the store, the map, and a way to the cluster.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_common::{ClusterMap, Key, NodeId, Time, Token, Write};
use ebb_disk::DiskError;
use ebb_net::{Coordinators, MapFollower};
use ebb_objects::Clock;
use ebb_objects::collector::{self, DataNode, Failure};
use ebb_router::Router;
use ebb_store::Store;
use tokio::sync::watch;
use tokio::time::Instant;

/// Runs the collector for as long as it is polled.
pub(crate) async fn collect(
    id: NodeId,
    store: Arc<Store>,
    map: watch::Receiver<Arc<ClusterMap>>,
    coordinators: Coordinators,
) -> Infallible {
    collector::run(ThisNode { id, store, map, coordinators, started: Instant::now() }).await
}

struct ThisNode {
    id: NodeId,
    store: Arc<Store>,
    map: watch::Receiver<Arc<ClusterMap>>,
    coordinators: Coordinators,
    /// The origin of the collector's clock.
    started: Instant,
}

impl ThisNode {
    /// Reads on a thread that may block, and tells the store of any error, since that may mean damage.
    async fn read_store<T: Send + 'static>(
        &self,
        read: impl FnOnce(&Store) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, Failure> {
        let store = self.store.clone();
        let reading = tokio::task::spawn_blocking(move || read(&store).inspect_err(|error| store.note(error)));
        Ok(reading.await??)
    }
}

impl Clock for ThisNode {
    fn now(&self) -> Time {
        Time::from_origin(self.started.elapsed())
    }

    fn wall_ms(&self) -> u64 {
        ebb_net::machine::now_ms()
    }

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep(duration)
    }
}

impl DataNode for ThisNode {
    type Cluster = Router;

    fn id(&self) -> NodeId {
        self.id
    }

    fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    fn connect(&self) -> Router {
        Router::new(MapFollower::start(self.coordinators.clone(), self.map()), None)
    }

    fn store_changes(&self) -> u64 {
        self.store.batches()
    }

    async fn list_keys(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
        limit: usize,
        wanted: impl Fn(Token) -> bool + Send + 'static,
    ) -> Result<Vec<Key>, Failure> {
        let listed = self.read_store(move |store| store.list(&prefix, &after, limit, wanted)).await?;
        Ok(listed.into_iter().map(|(key, _)| key).collect())
    }

    async fn read_records(&self, keys: Vec<Key>) -> Result<Vec<Write>, Failure> {
        let read = move |store: &Store| keys.iter().filter_map(|key| store.record(key).transpose()).collect();
        self.read_store(read).await
    }

    async fn read_labels(&self, keys: Vec<Key>) -> Result<Vec<Bytes>, Failure> {
        self.read_store(move |store| keys.iter().map(|key| label_of(store, key)).collect()).await
    }
}

fn label_of(store: &Store, key: &Key) -> Result<Bytes, DiskError> {
    Ok(store.head(key)?.map(|head| head.label).unwrap_or_default())
}
