//! Streams map changes to nodes and clients. See "The map" in `docs/architecture.md`.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, FeatureLevel};
use ebb_proto::v1::map_update::Update;
use ebb_proto::v1::maps_server::Maps;
use ebb_proto::v1::{MapUpdate, WatchRequest};
use futures::StreamExt;
use futures::stream::BoxStream;
use tonic::{Request, Response, Status};

use crate::raft::Replicated;

/// A stream ends after this long without a change, so that its caller tries another coordinator.
const QUIET_LIMIT: Duration = Duration::from_secs(2);

/// Serves the map as this coordinator has applied it, whether or not it leads.
pub(crate) struct MapsService {
    pub replicated: Arc<Replicated>,
}

/// One caller's place in the sequence of maps.
struct Follower {
    replicated: Arc<Replicated>,
    /// The epoch of the map that the caller has once it has taken all that was sent.
    epoch: Epoch,
    /// The highest level whose changes the caller can apply.
    feature_level: FeatureLevel,
}

impl Follower {
    /// Waits for the map to move on, and returns the update that takes the caller further. It returns `None`
    /// if the map stays as it is for [`QUIET_LIMIT`].
    async fn next_update(&mut self) -> Option<MapUpdate> {
        let mut recent = self.replicated.recent.subscribe();
        loop {
            let next_change = recent.borrow_and_update().iter().find(|change| change.parent == self.epoch).cloned();
            let map = self.replicated.state().map.clone();

            // An older release would arrive at another map from the same change, but it can use a whole one.
            let can_apply = self.epoch != Epoch::ZERO && self.feature_level >= map.level_to_apply();
            if can_apply && let Some(change) = next_change {
                self.epoch = self.epoch.next();
                return Some(change.update);
            }
            if map.epoch > self.epoch {
                self.epoch = map.epoch;
                return Some(MapUpdate {
                    digest: self.replicated.digest_of(&map),
                    update: Some(Update::Whole(ClusterMap::clone(&map))),
                });
            }

            let Ok(Ok(())) = tokio::time::timeout(QUIET_LIMIT, recent.changed()).await else {
                return None;
            };
        }
    }
}

#[tonic::async_trait]
impl Maps for MapsService {
    type WatchStream = BoxStream<'static, Result<MapUpdate, Status>>;

    async fn watch(&self, request: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let request = request.into_inner();
        let follower = Follower {
            replicated: self.replicated.clone(),
            epoch: Epoch(request.epoch),
            feature_level: FeatureLevel(request.feature_level).max(FeatureLevel::FIRST),
        };
        let updates = futures::stream::unfold(follower, |mut follower| async move {
            let update = follower.next_update().await?;
            Some((Ok(update), follower))
        });
        Ok(Response::new(updates.boxed()))
    }
}
