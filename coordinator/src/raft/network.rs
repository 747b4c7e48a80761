//! Raft's calls over gRPC, from both ends.

use std::fmt::Display;

use bytes::{Bytes, BytesMut};
use ebb_common::limits::BATCH_BYTES;
use ebb_net::{Dialer, Link, cause};
use ebb_proto::raft as pb;
use openraft::errors::{RPCError, ReplicationClosed, StreamingError, Unreachable};
use openraft::network::RPCOption;
use openraft::raft::{
    AppendEntriesRequest, AppendEntriesResponse, SnapshotResponse, TransferLeaderRequest, TransferLeaderResponse,
    VoteRequest, VoteResponse,
};
use openraft::{BasicNode, Raft, RaftNetworkFactory, RaftNetworkV2};
use pb::raft_client::RaftClient;
use prost::Message;
use tokio::sync::watch;
use tonic::{Request, Response, Status, Streaming};

use super::Types;
use super::machine::{Machine, Snapshot};
use super::unknown::{Unknown, decode_image};
use super::wire::{Vote, Wire};

/// Room for the largest dirty table that the settings allow.
const MAX_SNAPSHOT_BYTES: u64 = 2 << 30;
/// A wiped coordinator at a member's address has forgotten that member's votes, so it must not answer for it.
const TO_HEADER: &str = "ebb-to";

pub(super) struct Network(pub Dialer);

pub(super) struct Connection {
    client: Result<RaftClient<Link>, Status>,
    to: u64,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, to: u64, node: &BasicNode) -> Connection {
        Connection { client: self.0.link(&node.addr).map(RaftClient::new), to }
    }
}

impl Connection {
    async fn call<M, T: Wire, Fut>(
        &self,
        option: RPCOption,
        message: M,
        call: impl FnOnce(RaftClient<Link>, Request<M>) -> Fut,
    ) -> Result<T, Unreachable<Types>>
    where
        Fut: Future<Output = Result<Response<T::Proto>, Status>>,
    {
        let failed = |status: Status| Unreachable::from_string(cause(&status));
        let mut request = Request::new(message);
        request.metadata_mut().insert(TO_HEADER, self.to.into());
        let response =
            tokio::time::timeout(option.hard_ttl(), call(self.client.clone().map_err(failed)?, request)).await;
        let response = response.map_err(|elapsed| Unreachable::new(&elapsed))?.map_err(failed)?;
        T::from_wire(response.into_inner()).map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        option: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        Ok(self.call(option, request.to_wire(), |mut peer, it| async move { peer.append(it).await }).await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(option, request.to_wire(), |mut peer, it| async move { peer.request_vote(it).await }).await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        Ok(self.call(option, request.to_wire(), |mut peer, it| async move { peer.pre_vote(it).await }).await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        Ok(Ok(self
            .call(option, request.to_wire(), |mut peer, it| async move { peer.transfer_leader(it).await })
            .await?))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let bytes =
            Bytes::from(pb::Snapshot { meta: snapshot.meta.to_wire(), image: snapshot.snapshot }.encode_to_vec());
        let chunk = |data| pb::SnapshotChunk {
            vote: vote.to_wire(),
            total_bytes: bytes.len() as u64,
            data: bytes.slice_ref(data),
        };
        let chunks = futures::stream::iter(bytes.chunks(BATCH_BYTES).map(chunk).collect::<Vec<_>>());
        tokio::select! {
            vote = self.call(option, chunks, |mut peer, it| async move { peer.install_snapshot(it).await }) => Ok(SnapshotResponse::new(vote?)),
            closed = cancel => Err(closed.into()),
        }
    }
}

/// Answers the Raft calls of the other coordinators.
pub struct Service {
    pub(super) raft: Raft<Types, Machine>,
    pub(super) unknown: watch::Sender<Option<Unknown>>,
}

impl Service {
    /// Refuses the call, and has the coordinator stop.
    fn stop_at(&self, unknown: &Unknown) -> Status {
        self.unknown.send_replace(Some(unknown.clone()));
        Status::failed_precondition(unknown.to_string())
    }

    fn open<T>(&self, request: Request<T>) -> Result<T, Status> {
        let to = request.metadata().get(TO_HEADER).and_then(|to| to.to_str().ok()?.parse().ok());
        if to != Some(*self.raft.node_id()) {
            return Err(Status::failed_precondition("another coordinator lives at this address now"));
        }
        Ok(request.into_inner())
    }
}

fn reply<T: Wire>(outcome: Result<T, impl Display>) -> Result<Response<T::Proto>, Status> {
    outcome.map(|value| Response::new(value.to_wire())).map_err(|error| Status::unavailable(error.to_string()))
}

#[tonic::async_trait]
impl pb::raft_server::Raft for Service {
    async fn append(&self, request: Request<pb::AppendRequest>) -> Result<Response<pb::AppendResponse>, Status> {
        let request = Wire::from_wire(self.open(request)?).map_err(|error| {
            match error.get_ref().and_then(|cause| cause.downcast_ref()) {
                Some(unknown) => self.stop_at(unknown),
                None => Status::from(error),
            }
        })?;
        reply(self.raft.append_entries(request).await)
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Result<Response<pb::VoteResponse>, Status> {
        reply(self.raft.vote(Wire::from_wire(self.open(request)?)?).await)
    }

    async fn pre_vote(&self, request: Request<pb::VoteRequest>) -> Result<Response<pb::VoteResponse>, Status> {
        reply(self.raft.pre_vote(Wire::from_wire(self.open(request)?)?).await)
    }

    async fn transfer_leader(
        &self,
        request: Request<pb::TransferRequest>,
    ) -> Result<Response<pb::TransferResponse>, Status> {
        reply(self.raft.handle_transfer_leader(Wire::from_wire(self.open(request)?)?).await.map(drop))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotChunk>>,
    ) -> Result<Response<pb::Vote>, Status> {
        let (mut chunks, mut bytes) = (self.open(request)?, BytesMut::new());
        while let Some(chunk) = chunks.message().await?.filter(|chunk| chunk.total_bytes <= MAX_SNAPSHOT_BYTES) {
            bytes.extend_from_slice(&chunk.data);
            if bytes.len() as u64 >= chunk.total_bytes {
                let saved = pb::Snapshot::decode(bytes.freeze())
                    .map_err(|error| Status::invalid_argument(error.to_string()))?;
                decode_image(saved.image.clone()).map_err(|unknown| self.stop_at(&unknown))?;
                let snapshot = Snapshot { meta: Wire::from_wire(saved.meta)?, snapshot: saved.image };
                return reply(
                    self.raft.install_full_snapshot(Wire::from_wire(chunk.vote)?, snapshot).await.map(|it| it.vote),
                );
            }
        }
        Err(Status::invalid_argument("the snapshot is cut short or too large"))
    }
}
