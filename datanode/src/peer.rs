//! The service that other data nodes, and operators' tools, call.

use std::sync::Arc;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{Append, ClusterMap, Epoch, FetchReply, Node, PeerMessage, Replication, Write};
use ebb_proto::internal::peer_server::Peer;
use ebb_proto::internal::{Done, Frame, IdentifyRequest, InspectRequest, Inspection, SealRequest, Sealed};
use tonic::{Request, Response, Status, Streaming};

use crate::Shared;
use crate::driver::Event;
use ebb_replication::Input;

pub(crate) struct PeerService(pub Arc<Shared>);

fn is_intact(message: &PeerMessage) -> bool {
    let all = |writes: &[Write]| writes.iter().all(Write::is_intact);
    match &message.body {
        Some(Body::Replication(Replication { step: Some(step), .. })) => match step {
            Step::Append(Append { writes, .. }) => all(writes),
            Step::Join(log) | Step::Promise(log) => log.tails.iter().all(|tail| all(&tail.writes)),
            Step::Fence(_) | Step::Ack(_) | Step::Behind(_) => true,
        },
        Some(Body::FetchReply(FetchReply { outcome: Some(Outcome::Page(page)), .. })) => all(&page.writes),
        _ => true,
    }
}

#[tonic::async_trait]
impl Peer for PeerService {
    async fn deliver(&self, request: Request<Streaming<Frame>>) -> Result<Response<Done>, Status> {
        let mut frames = request.into_inner();
        while let Some(Frame { from, to, messages }) = frames.message().await? {
            let Some(from) = from.filter(|_| to == Some(self.0.identity.id)) else {
                return Err(Status::failed_precondition("another node lives at this address now"));
            };
            if !messages.iter().all(is_intact) {
                tracing::error!(%from, "a write from a peer fails its CRC");
                return Err(Status::data_loss("a write fails its CRC"));
            }
            self.0.events.send(Event::Peer(from, messages)).await.map_err(|_| Status::unavailable("stopping"))?;
        }
        Ok(Response::new(Done {}))
    }

    async fn identify(&self, _: Request<IdentifyRequest>) -> Result<Response<Node>, Status> {
        Ok(Response::new(self.0.introduction()))
    }

    async fn seal(&self, request: Request<SealRequest>) -> Result<Response<Sealed>, Status> {
        let (below, mut seals) = (Epoch(request.into_inner().below), self.0.sealed.subscribe());
        self.0.events.send(Event::Input(Input::Seal(below))).await.ok();
        let below = seals.wait_for(|&sealed| sealed >= below).await.map_err(|_| Status::unavailable("stopping"))?.0;
        let map = ClusterMap::clone(&self.0.map.borrow());
        Ok(Response::new(Sealed { node: Some(self.0.identity.id), below, map: Some(map) }))
    }

    async fn inspect(&self, request: Request<InspectRequest>) -> Result<Response<Inspection>, Status> {
        let InspectRequest { range, after } = request.into_inner();
        let range = range.filter(|range| range.start <= range.end);
        let range = range.ok_or_else(|| Status::invalid_argument("the range is missing or empty"))?;
        self.0.read_store(move |store| store.inspect(range, after.as_ref())).await.map(Response::new)
    }
}
