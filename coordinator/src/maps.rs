//! Streams map changes to nodes and clients.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch};
use ebb_proto::v1::map_update::Update;
use ebb_proto::v1::maps_server::Maps;
use ebb_proto::v1::{MapUpdate, WatchRequest};
use futures::StreamExt;
use futures::stream::BoxStream;
use tonic::{Request, Response, Status};

use crate::raft::Replicated;

const QUIET: Duration = Duration::from_secs(2);

pub(crate) struct MapsService(pub Arc<Replicated>);

/// The update that leads on from `epoch` and the epoch that it leads to, unless none comes in time.
async fn next_update(replicated: &Replicated, epoch: Epoch) -> Option<(MapUpdate, Epoch)> {
    let mut recent = replicated.recent.subscribe();
    loop {
        let change =
            recent.borrow_and_update().iter().find(|(parent, _)| *parent == epoch).map(|(_, update)| update.clone());
        if let Some(update) = change.filter(|_| epoch != Epoch::ZERO) {
            return Some((update, epoch.next()));
        }
        let map = replicated.state().map.clone();
        if map.epoch > epoch {
            let whole = MapUpdate { digest: map.digest(), update: Some(Update::Whole(ClusterMap::clone(&map))) };
            return Some((whole, map.epoch));
        }
        tokio::time::timeout(QUIET, recent.changed()).await.ok()?.ok()?;
    }
}

#[tonic::async_trait]
impl Maps for MapsService {
    type WatchStream = BoxStream<'static, Result<MapUpdate, Status>>;

    async fn watch(&self, request: Request<WatchRequest>) -> Result<Response<Self::WatchStream>, Status> {
        let start = (self.0.clone(), Epoch(request.into_inner().epoch));
        let updates = futures::stream::unfold(start, |(replicated, epoch)| async move {
            let (update, epoch) = next_update(&replicated, epoch).await?;
            Some((Ok(update), (replicated, epoch)))
        });
        Ok(Response::new(updates.boxed()))
    }
}
