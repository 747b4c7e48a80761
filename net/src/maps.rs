//! Follows the coordinators' stream of map changes. See "The map" in `docs/architecture.md`.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, FeatureLevel};
use ebb_proto::v1::map_update::Update;
use ebb_proto::v1::maps_client::MapsClient;
use ebb_proto::v1::{MapUpdate, WatchRequest};
use futures::StreamExt;
use futures::stream::FuturesUnordered;
use tokio::sync::watch;
use tokio::task::JoinSet;
use tokio::time::{sleep, timeout};
use tonic::{Status, Streaming};

use crate::coordinators::{Contact, Failures, timed_out};
use crate::{CallError, Coordinators, Link, cause, sized};

/// A coordinator that sends nothing for this long is given up. One that works ends a quiet stream sooner.
const SILENCE_TIMEOUT: Duration = Duration::from_secs(3);
/// How long to wait after a stream has broken, before the next coordinator is asked.
const RETRY_PAUSE: Duration = Duration::from_millis(100);

/// Holds the newest map known, and wakes its subscribers when a newer one comes.
type Latest = watch::Sender<Arc<ClusterMap>>;

/// Keeps the newest map known, for as long as it lives.
pub struct MapFollower {
    latest: Latest,
    coordinators: Coordinators,
    /// The task that follows the coordinators. Dropping the set stops it.
    _task: JoinSet<()>,
}

impl MapFollower {
    /// Starts from a map that the caller has, which may be the empty one. It does not wait for any coordinator.
    pub fn start(coordinators: Coordinators, known: Arc<ClusterMap>) -> MapFollower {
        let latest = watch::Sender::new(known);
        let mut task = JoinSet::new();
        task.spawn(Following { latest: latest.clone(), needs_whole_map: false }.run(coordinators.clone()));
        MapFollower { latest, coordinators, _task: task }
    }

    /// Asks all the coordinators at once, and starts from the map of whichever answers first.
    pub async fn connect(coordinators: Coordinators) -> Result<MapFollower, CallError> {
        let ask = |Contact { address, link }| async move { (address, fetch_whole_map(link).await) };
        let mut answers: FuturesUnordered<_> = coordinators.contacts().into_iter().map(ask).collect();

        let mut failures = Failures::default();
        while let Some((address, answer)) = answers.next().await {
            match answer {
                Ok(Some(map)) => return Ok(MapFollower::start(coordinators, Arc::new(map))),
                Ok(None) => failures.refusal = Some(Status::failed_precondition("the cluster is not formed yet")),
                Err(status) => failures.note(&address, status),
            }
        }
        // The message should not depend on which coordinator failed first.
        failures.unreachable.sort();
        Err(failures.into_error())
    }

    pub fn coordinators(&self) -> &Coordinators {
        &self.coordinators
    }

    /// The newest map known.
    pub fn map(&self) -> Arc<ClusterMap> {
        self.latest.borrow().clone()
    }

    /// Returns a receiver that is woken by newer maps. One that is slow skips to the newest.
    pub fn subscribe(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.latest.subscribe()
    }

    /// Takes a map that came from a data node, if it is newer and valid.
    pub fn offer(&self, map: ClusterMap) {
        if map.check().is_err() {
            return;
        }
        // The coordinators known so far did not send this map, so they may have been replaced.
        self.coordinators.learn(&map.coordinators);
        publish_if_newer(&self.latest, map);
    }
}

fn publish_if_newer(latest: &Latest, map: ClusterMap) {
    latest.send_if_modified(|current| {
        let is_newer = map.epoch > current.epoch;
        if is_newer {
            *current = Arc::new(map);
        }
        is_newer
    });
}

/// The state of the task that follows the coordinators.
struct Following {
    latest: Latest,
    /// Set when an update has not led to the coordinator's map, and cleared by the next one that does.
    needs_whole_map: bool,
}

impl Following {
    /// Follows one coordinator after another, each until its stream ends.
    async fn run(mut self, coordinators: Coordinators) {
        // Starting at different coordinators spreads the streams, and means that some peer hears first.
        let mut turn = rand::random::<u16>() as usize;
        loop {
            let mut contacts = coordinators.contacts();
            turn += 1;
            let Contact { address, link } = contacts.swap_remove(turn % contacts.len());
            if let Err(status) = self.follow_stream(link).await {
                tracing::debug!(address, "the map stream broke: {}", cause(&status));
                sleep(RETRY_PAUSE).await;
            }
        }
    }

    async fn follow_stream(&mut self, link: Link) -> Result<(), Status> {
        let after = if self.needs_whole_map { Epoch::ZERO } else { self.latest.borrow().epoch };
        let mut stream = open_stream(link, after).await?;
        while let Some(update) = next_update(&mut stream).await? {
            let current = self.latest.borrow().clone();

            // A data node may have offered a map that has this change already.
            if let Some(Update::Change(change)) = &update.update
                && change.parent < current.epoch
            {
                continue;
            }

            let Some(next) = map_after(&current, update) else {
                self.needs_whole_map = true;
                return Err(Status::data_loss("an update did not lead to the coordinator's map"));
            };
            self.needs_whole_map = false;
            publish_if_newer(&self.latest, next);
        }
        Ok(())
    }
}

/// Asks one coordinator for its map. It has none to give until the cluster is formed.
async fn fetch_whole_map(link: Link) -> Result<Option<ClusterMap>, Status> {
    let mut stream = open_stream(link, Epoch::ZERO).await?;
    let first_update = next_update(&mut stream).await?;
    Ok(first_update.and_then(|update| map_after(&ClusterMap::default(), update)))
}

/// Asks for the updates that follow an epoch. After epoch zero, the first is the whole map.
async fn open_stream(link: Link, after: Epoch) -> Result<Streaming<MapUpdate>, Status> {
    let mut client = sized!(MapsClient::new(link));
    let request = WatchRequest { epoch: after.0, feature_level: FeatureLevel::CURRENT.0 };
    let response = timeout(SILENCE_TIMEOUT, client.watch(request)).await.map_err(|_| timed_out())??;
    Ok(response.into_inner())
}

/// The next update, or `None` once the coordinator has ended the stream.
async fn next_update(stream: &mut Streaming<MapUpdate>) -> Result<Option<MapUpdate>, Status> {
    timeout(SILENCE_TIMEOUT, stream.message()).await.map_err(|_| timed_out())?
}

/// The map that an update leads to. There is none if the update cannot be trusted, as when a later release applies a
/// change differently.
fn map_after(current: &ClusterMap, update: MapUpdate) -> Option<ClusterMap> {
    match update.update? {
        Update::Whole(map) => {
            map.check().ok()?;
            Some(map)
        }
        Update::Change(change) => {
            let map = current.apply(&change).ok()?;
            if map.digest() == update.digest { Some(map) } else { None }
        }
    }
}
