//! The gRPC service that other data nodes and operators' tools call, as `proto/ebb/internal/node.proto` defines it.

use std::sync::Arc;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{Append, ClusterMap, Epoch, FetchReply, LostValue, Node, PeerMessage, Replication, Write};
use ebb_proto::internal::peer_server::Peer;
use ebb_proto::internal::{Done, Frame, IdentifyRequest, InspectRequest, Inspection, SealRequest, Sealed};
use ebb_replication::Input;
use tonic::{Request, Response, Status, Streaming};

use crate::inbox::{Event, Inbox, Stopping};
use crate::storage::Storage;
use crate::view::View;

/// The receiving end of other nodes' links, and the answers to a tool's questions about this node.
pub(crate) struct PeerService {
    pub view: Arc<View>,
    pub store: Storage,
    pub inbox: Inbox,
}

#[tonic::async_trait]
impl Peer for PeerService {
    async fn deliver(&self, request: Request<Streaming<Frame>>) -> Result<Response<Done>, Status> {
        let mut frames = request.into_inner();
        while let Some(Frame { from, to, messages }) = frames.message().await? {
            let from = match from {
                Some(from) if to == Some(self.view.id()) => from,
                _ => return Err(Status::failed_precondition("another node lives at this address now")),
            };

            if !messages.iter().all(is_intact) {
                tracing::error!(%from, "a write from a peer fails its CRC");
                return Err(Status::data_loss("a write fails its CRC"));
            }

            self.inbox.send(Event::Peer(from, messages)).await?;
        }
        Ok(Response::new(Done {}))
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Node>, Status> {
        Ok(Response::new(self.view.introduction()))
    }

    /// Promises a restore to ignore the maps below an epoch, and replies with the last map that the node has adopted.
    async fn seal(&self, request: Request<SealRequest>) -> Result<Response<Sealed>, Status> {
        let asked = Epoch(request.into_inner().below);
        let mut seals = self.view.subscribe_to_seals();
        self.inbox.tell(Input::Seal(asked)).await;
        let sealed = *seals.wait_for(|&sealed| sealed >= asked).await.map_err(|_| Stopping)?;
        let map = ClusterMap::clone(&self.view.map());
        Ok(Response::new(Sealed { node: Some(self.view.id()), below: sealed.0, map: Some(map) }))
    }

    async fn inspect(&self, request: Request<InspectRequest>) -> Result<Response<Inspection>, Status> {
        let InspectRequest { range, after } = request.into_inner();
        let range = match range {
            Some(range) if range.start <= range.end => range,
            _ => return Err(Status::invalid_argument("the range is missing or empty")),
        };
        let inspection = self.store.run(move |store| store.inspect(range, after.as_ref())).await?;
        Ok(Response::new(inspection))
    }
}

/// Whether every write that the message carries passes its CRC.
fn is_intact(message: &PeerMessage) -> bool {
    let all_intact = |writes: &[Write]| writes.iter().all(Write::is_intact);
    match &message.body {
        Some(Body::Replication(Replication { step: Some(step), .. })) => match step {
            Step::Append(Append { writes, .. }) => all_intact(writes),
            Step::Join(log) | Step::Promise(log) => log.tails.iter().all(|tail| all_intact(&tail.writes)),
            Step::Fence(_) | Step::Ack(_) | Step::Behind(_) => true,
        },
        Some(Body::FetchReply(FetchReply { outcome: Some(Outcome::Page(page)), .. })) => {
            all_intact(&page.writes) && page.lost.iter().all(LostValue::is_intact)
        }
        _ => true,
    }
}
