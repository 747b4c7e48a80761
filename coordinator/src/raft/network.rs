//! Carries Raft's calls over gRPC. [`Connection`] makes them, and [`Service`] answers them.

use std::fmt::Display;
use std::io;
use std::time::Duration;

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

/// How long a follower has to sync an append. openraft would allow only a heartbeat's interval, and then send it again.
const APPEND_TIMEOUT: Duration = Duration::from_secs(3);
/// The largest snapshot that is taken in. It has room for the largest dirty table that the settings allow.
const MAX_SNAPSHOT_BYTES: u64 = 2 << 30;
/// The slowest rate, in bytes a second, at which a peer is expected to receive and store what it is sent.
const SLOWEST_RATE: f64 = (1 << 20) as f64;
/// The header that has the id of the coordinator that a call is meant for. A wiped coordinator at a member's address
/// has forgotten that member's votes, so it must not answer for it.
const TO_HEADER: &str = "ebb-to";

/// Makes openraft's connections.
pub(super) struct Network {
    pub dialer: Dialer,
}

/// Makes Raft's calls to one other coordinator.
pub(super) struct Connection {
    /// The client, or why none can be made for the address. Every call then fails with that reason.
    client: Result<RaftClient<Link>, Status>,
    /// The id of the coordinator that is called.
    to: u64,
}

impl RaftNetworkFactory<Types> for Network {
    type Network = Connection;

    async fn new_client(&mut self, to: u64, node: &BasicNode) -> Connection {
        Connection { client: self.dialer.link(&node.addr).map(RaftClient::new), to }
    }
}

impl Connection {
    /// Sends `message` with `method`, within openraft's time limit, and decodes the answer. Every failure is reported
    /// as the peer being unreachable.
    async fn call<M, T: Wire, Fut>(
        &self,
        option: RPCOption,
        message: M,
        method: impl FnOnce(RaftClient<Link>, Request<M>) -> Fut,
    ) -> Result<T, Unreachable<Types>>
    where
        Fut: Future<Output = Result<Response<T::Proto>, Status>>,
    {
        let unreachable = |status: Status| Unreachable::from_string(cause(&status));
        let client = self.client.clone().map_err(unreachable)?;
        let mut request = Request::new(message);
        request.metadata_mut().insert(TO_HEADER, self.to.into());

        let response = match tokio::time::timeout(option.hard_ttl(), method(client, request)).await {
            Ok(answer) => answer.map_err(unreachable)?,
            Err(elapsed) => return Err(Unreachable::new(&elapsed)),
        };
        T::from_wire(response.into_inner()).map_err(|error| Unreachable::new(&error))
    }
}

impl RaftNetworkV2<Types> for Connection {
    type SnapshotData = Bytes;

    async fn append_entries(
        &mut self,
        request: AppendEntriesRequest<Types>,
        _: RPCOption,
    ) -> Result<AppendEntriesResponse<Types>, RPCError<Types>> {
        let message = request.to_wire();
        let option = with_time_for(message.encoded_len(), &RPCOption::new(APPEND_TIMEOUT));
        let call = self.call(option, message, |mut peer, request| async move { peer.append(request).await });
        Ok(call.await?)
    }

    async fn vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let call =
            self.call(option, request.to_wire(), |mut peer, request| async move { peer.request_vote(request).await });
        Ok(call.await?)
    }

    async fn pre_vote(
        &mut self,
        request: VoteRequest<Types>,
        option: RPCOption,
    ) -> Result<VoteResponse<Types>, RPCError<Types>> {
        let call =
            self.call(option, request.to_wire(), |mut peer, request| async move { peer.pre_vote(request).await });
        Ok(call.await?)
    }

    async fn transfer_leader(
        &mut self,
        request: TransferLeaderRequest<Types>,
        option: RPCOption,
    ) -> Result<TransferLeaderResponse<Types>, RPCError<Types>> {
        let call = self
            .call(option, request.to_wire(), |mut peer, request| async move { peer.transfer_leader(request).await });
        Ok(Ok(call.await?))
    }

    async fn full_snapshot(
        &mut self,
        vote: Vote,
        snapshot: Snapshot,
        cancel: impl Future<Output = ReplicationClosed> + Send + 'static,
        option: RPCOption,
    ) -> Result<SnapshotResponse<Types>, StreamingError<Types>> {
        let option = with_time_for(snapshot.snapshot.len(), &option);
        let chunks = futures::stream::iter(into_chunks(vote, snapshot));
        let call = self.call(option, chunks, |mut peer, request| async move { peer.install_snapshot(request).await });
        tokio::select! {
            peers_vote = call => Ok(SnapshotResponse::new(peers_vote?)),
            closed = cancel => Err(closed.into()),
        }
    }
}

/// Adds to a call's time limit what its bytes may take. An entry or a snapshot cannot be sent in parts, so under a fixed
/// limit a large one would be sent again and again, and nothing after it would ever commit.
pub(super) fn with_time_for(bytes: usize, option: &RPCOption) -> RPCOption {
    RPCOption::new(option.hard_ttl() + Duration::from_secs_f64(bytes as f64 / SLOWEST_RATE))
}

/// Encodes a snapshot, and cuts it into pieces that each fit in a message.
fn into_chunks(vote: Vote, snapshot: Snapshot) -> Vec<pb::SnapshotChunk> {
    let message = pb::Snapshot { meta: snapshot.meta.to_wire(), image: snapshot.snapshot };
    let encoded = Bytes::from(message.encode_to_vec());
    let total_bytes = encoded.len() as u64;
    let chunk = |piece| pb::SnapshotChunk { vote: vote.to_wire(), total_bytes, data: encoded.slice_ref(piece) };
    encoded.chunks(BATCH_BYTES).map(chunk).collect()
}

/// A snapshot whose chunks have all arrived.
struct ReceivedSnapshot {
    /// The vote of the leader that sent it.
    vote: pb::Vote,
    snapshot: pb::Snapshot,
}

/// Puts together what [`into_chunks`] has cut up.
async fn receive_chunks(mut chunks: Streaming<pb::SnapshotChunk>) -> Result<ReceivedSnapshot, Status> {
    let mut encoded = BytesMut::new();
    while let Some(chunk) = chunks.message().await? {
        if chunk.total_bytes > MAX_SNAPSHOT_BYTES {
            break;
        }
        encoded.extend_from_slice(&chunk.data);
        if encoded.len() as u64 >= chunk.total_bytes {
            let snapshot = pb::Snapshot::decode(encoded.freeze());
            let snapshot = snapshot.map_err(|error| Status::invalid_argument(error.to_string()))?;
            return Ok(ReceivedSnapshot { vote: chunk.vote, snapshot });
        }
    }
    Err(Status::invalid_argument("the snapshot is cut short or too large"))
}

/// Answers the Raft calls of the other coordinators.
pub struct Service {
    pub(super) raft: Raft<Types, Machine>,
    /// Set when a call holds something that this release does not know, which stops the coordinator.
    pub(super) unknown: watch::Sender<Option<Unknown>>,
}

impl Service {
    /// Returns the call's message, unless the call is meant for another coordinator.
    fn accept<T>(&self, request: Request<T>) -> Result<T, Status> {
        let header = request.metadata().get(TO_HEADER).and_then(|value| value.to_str().ok());
        let meant_for = header.and_then(|id| id.parse::<u64>().ok());
        if meant_for != Some(*self.raft.node_id()) {
            return Err(Status::failed_precondition("another coordinator lives at this address now"));
        }
        Ok(request.into_inner())
    }

    /// Refuses the call, and has the coordinator stop.
    fn stop_at(&self, unknown: &Unknown) -> Status {
        self.unknown.send_replace(Some(unknown.clone()));
        Status::failed_precondition(unknown.to_string())
    }

    /// Refuses entries that cannot be decoded, and also stops if that is because this release does not know them.
    fn refuse_entries(&self, error: io::Error) -> Status {
        match error.get_ref().and_then(|cause| cause.downcast_ref::<Unknown>()) {
            Some(unknown) => self.stop_at(unknown),
            None => Status::from(error),
        }
    }
}

/// Encodes what openraft has answered.
fn reply<T: Wire>(outcome: Result<T, impl Display>) -> Result<Response<T::Proto>, Status> {
    match outcome {
        Ok(answer) => Ok(Response::new(answer.to_wire())),
        Err(error) => Err(Status::unavailable(error.to_string())),
    }
}

#[tonic::async_trait]
impl pb::raft_server::Raft for Service {
    async fn append(&self, request: Request<pb::AppendRequest>) -> Result<Response<pb::AppendResponse>, Status> {
        let request = Wire::from_wire(self.accept(request)?).map_err(|error| self.refuse_entries(error))?;
        reply(self.raft.append_entries(request).await)
    }

    async fn request_vote(&self, request: Request<pb::VoteRequest>) -> Result<Response<pb::VoteResponse>, Status> {
        let request = Wire::from_wire(self.accept(request)?)?;
        reply(self.raft.vote(request).await)
    }

    async fn pre_vote(&self, request: Request<pb::VoteRequest>) -> Result<Response<pb::VoteResponse>, Status> {
        let request = Wire::from_wire(self.accept(request)?)?;
        reply(self.raft.pre_vote(request).await)
    }

    async fn transfer_leader(
        &self,
        request: Request<pb::TransferRequest>,
    ) -> Result<Response<pb::TransferResponse>, Status> {
        let request = Wire::from_wire(self.accept(request)?)?;
        reply(self.raft.handle_transfer_leader(request).await.map(drop))
    }

    async fn install_snapshot(
        &self,
        request: Request<Streaming<pb::SnapshotChunk>>,
    ) -> Result<Response<pb::Vote>, Status> {
        let ReceivedSnapshot { vote, snapshot } = receive_chunks(self.accept(request)?).await?;
        // A state that this release does not know is refused before Raft stores any of it.
        decode_image(snapshot.image.clone()).map_err(|unknown| self.stop_at(&unknown))?;

        let snapshot = Snapshot { meta: Wire::from_wire(snapshot.meta)?, snapshot: snapshot.image };
        let installed = self.raft.install_full_snapshot(Wire::from_wire(vote)?, snapshot).await;
        reply(installed.map(|response| response.vote))
    }
}
