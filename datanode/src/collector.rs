//! Gives the collector of `ebb-objects` what it needs of this node: the store, the map, and a way to the cluster.

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_common::{ClusterMap, Key, NodeId, Time, Token, Write};
use ebb_disk::DiskError;
use ebb_net::{Coordinators, MapFollower};
use ebb_objects::Clock;
use ebb_objects::collector::{self, DataNode, Failure, Notices};
use ebb_router::Router;
use ebb_store::Store;
use tokio::time::Instant;

use crate::view::View;

/// Has the store tell the collector of its writes. This must come before the first of them.
pub(crate) fn watch(store: &mut Store) -> Arc<Notices> {
    let notices = Arc::new(Notices::default());
    let watching = notices.clone();
    store.watch(move |key, old_label, new_label| watching.note(key, old_label, new_label));
    notices
}

/// Runs the collector for as long as it is polled.
pub(crate) async fn collect(
    view: Arc<View>,
    store: Arc<Store>,
    notices: Arc<Notices>,
    coordinators: Coordinators,
) -> Infallible {
    collector::run(ThisNode { view, store, coordinators, started: Instant::now() }, notices).await
}

struct ThisNode {
    view: Arc<View>,
    store: Arc<Store>,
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
        self.view.id()
    }

    fn map(&self) -> Arc<ClusterMap> {
        self.view.map()
    }

    fn connect(&self) -> Router {
        Router::new(MapFollower::start(self.coordinators.clone(), self.map()), None)
    }

    fn store_changes(&self) -> u64 {
        self.store.batches()
    }

    fn is_short_of_space(&self) -> bool {
        self.view.garbage.is_cluster_short_of_space()
    }

    fn set_uncollected_bytes(&self, bytes: u64) {
        self.view.garbage.set_uncollected_bytes(bytes);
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

    async fn read_record(&self, key: Key) -> Result<Option<Write>, Failure> {
        self.read_store(move |store| store.record(&key)).await
    }

    async fn read_label(&self, key: Key) -> Result<Bytes, Failure> {
        let head = self.read_store(move |store| store.head(&key)).await?;
        Ok(head.map(|head| head.label).unwrap_or_default())
    }
}
