//! Follows the coordinators' stream of map changes.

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

use crate::{CallError, Coordinators, Link, cause, is_turned_away, sized};

/// Longer than a coordinator keeps a quiet stream open.
const SILENCE: Duration = Duration::from_secs(3);
const RETRY_PAUSE: Duration = Duration::from_millis(100);

type Latest = watch::Sender<Arc<ClusterMap>>;

/// Keeps the newest map known, for as long as it lives.
pub struct MapFollower {
    latest: Latest,
    coordinators: Coordinators,
    _task: JoinSet<()>,
}

impl MapFollower {
    pub fn start(coordinators: Coordinators, known: Arc<ClusterMap>) -> MapFollower {
        let latest = watch::Sender::new(known);
        let mut task = JoinSet::new();
        task.spawn(follow(coordinators.clone(), latest.clone()));
        MapFollower { latest, coordinators, _task: task }
    }

    /// Starts from the map of whichever coordinator answers first.
    pub async fn connect(coordinators: Coordinators) -> Result<MapFollower, CallError> {
        let first = |(address, link)| async move {
            let update = async { next_update(&mut open(link, Epoch::ZERO).await?).await };
            (address, update.await.map(|update| update.and_then(|it| next_map(&ClusterMap::default(), it))))
        };
        let mut asked: FuturesUnordered<_> = coordinators.links().into_iter().map(first).collect();
        let (mut silent, mut refusal) = (Vec::new(), None);
        while let Some((address, outcome)) = asked.next().await {
            match outcome {
                Ok(Some(map)) => return Ok(MapFollower::start(coordinators, Arc::new(map))),
                Ok(None) => refusal = Some(Status::failed_precondition("the cluster is not formed yet")),
                Err(status) if is_turned_away(&status) => refusal = Some(status),
                Err(status) => silent.push(format!("{address}: {}", cause(&status))),
            }
        }
        silent.sort();
        Err(refusal.map_or_else(|| CallError::Unreachable(silent.join("; ")), CallError::Refused))
    }

    pub fn coordinators(&self) -> &Coordinators {
        &self.coordinators
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.latest.borrow().clone()
    }

    pub fn subscribe(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.latest.subscribe()
    }

    /// Takes a map that came from a data node, if it is newer and valid. The coordinators known so far
    /// did not send it, so they may have been replaced.
    pub fn offer(&self, map: ClusterMap) {
        if map.check().is_ok() {
            self.coordinators.learn(&map.coordinators);
            raise(&self.latest, map);
        }
    }
}

fn raise(latest: &Latest, map: ClusterMap) {
    latest.send_if_modified(|current| {
        let newer = map.epoch > current.epoch;
        if newer {
            *current = Arc::new(map);
        }
        newer
    });
}

async fn follow(coordinators: Coordinators, latest: Latest) {
    // Starting at different coordinators spreads the streams, and means that some peer hears first.
    let mut turn = rand::random::<u16>() as usize;
    let mut wants_whole = false;
    loop {
        let mut links = coordinators.links();
        turn += 1;
        let (address, link) = links.swap_remove(turn % links.len());
        if let Err(status) = follow_one(link, &latest, &mut wants_whole).await {
            tracing::debug!(address, "the map stream broke: {}", cause(&status));
            sleep(RETRY_PAUSE).await;
        }
    }
}

async fn follow_one(link: Link, latest: &Latest, wants_whole: &mut bool) -> Result<(), Status> {
    let epoch = if *wants_whole { Epoch::ZERO } else { latest.borrow().epoch };
    let mut stream = open(link, epoch).await?;
    while let Some(update) = next_update(&mut stream).await? {
        let current = latest.borrow().clone();
        if matches!(&update.update, Some(Update::Change(change)) if change.parent < current.epoch) {
            continue;
        }
        let next = next_map(&current, update);
        *wants_whole = next.is_none();
        raise(latest, next.ok_or_else(|| Status::data_loss("an update did not lead to the coordinator's map"))?);
    }
    Ok(())
}

async fn open(link: Link, epoch: Epoch) -> Result<Streaming<MapUpdate>, Status> {
    let mut client = sized!(MapsClient::new(link));
    let response =
        timeout(SILENCE, client.watch(WatchRequest { epoch: epoch.0, feature_level: FeatureLevel::CURRENT.0 })).await;
    Ok(response.map_err(|_| Status::deadline_exceeded("timed out"))??.into_inner())
}

async fn next_update(stream: &mut Streaming<MapUpdate>) -> Result<Option<MapUpdate>, Status> {
    timeout(SILENCE, stream.message()).await.map_err(|_| Status::deadline_exceeded("timed out"))?
}

/// `None` if the update cannot be trusted, as when a later release applies a change differently.
fn next_map(current: &ClusterMap, update: MapUpdate) -> Option<ClusterMap> {
    match update.update? {
        Update::Whole(map) => map.check().is_ok().then_some(map),
        Update::Change(change) => current.apply(&change).ok().filter(|map| map.digest() == update.digest),
    }
}
