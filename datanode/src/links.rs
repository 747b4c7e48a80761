//! Streams to other data nodes. A message that cannot be sent is dropped; the protocol sends again.

use std::collections::HashMap;
use std::time::Duration;

use ebb_common::fetch_reply::Outcome;
use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, FetchReply, NodeId, PeerMessage};
use ebb_net::{Dialer, batches, cause, is_turned_away};
use ebb_proto::internal::Frame;
use ebb_proto::internal::peer_client::PeerClient;
use futures::StreamExt;
use prost::Message;
use rustc_hash::FxHashMap;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

/// The least time between the end of a stream and the next try.
const REDIAL_PAUSE: Duration = Duration::from_millis(50);
/// The further pause after a peer has turned this node away.
const REFUSED_PAUSE: Duration = Duration::from_secs(1);

/// A kind of traffic. Each has a connection of its own, so that catch-up does not delay writes, and writes do not delay
/// the probes that renew leases.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Probes,
    Replication,
    Pages,
}

impl Lane {
    fn of(message: &PeerMessage) -> Lane {
        match &message.body {
            Some(Body::Probe(_) | Body::ProbeReply(_)) => Lane::Probes,
            Some(Body::FetchReply(FetchReply { outcome: Some(Outcome::Page(_)), .. })) => Lane::Pages,
            _ => Lane::Replication,
        }
    }

    /// How many messages may wait. Queued writes share their bytes with the logs, which bound them; pages do not.
    fn capacity(self) -> usize {
        match self {
            Lane::Probes => 64,
            Lane::Replication => 16 << 10,
            Lane::Pages => 4,
        }
    }
}

/// One lane to one peer. Dropping it closes the connection.
struct Stream {
    queue: mpsc::Sender<PeerMessage>,
    /// Sends what is queued, and ends when the connection breaks.
    task: JoinHandle<()>,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.task.abort();
    }
}

/// This node's streams to its peers. Each is opened by the first message that needs it.
pub(crate) struct Links {
    dialer: Dialer,
    me: NodeId,
    /// The address of each member of the cluster, from the latest map.
    addresses: HashMap<NodeId, String>,
    streams: FxHashMap<(NodeId, Lane), Stream>,
}

impl Links {
    pub fn new(dialer: Dialer, me: NodeId) -> Links {
        Links { dialer, me, addresses: HashMap::new(), streams: FxHashMap::default() }
    }

    /// Takes the addresses from a new map, and closes the streams to the nodes that have moved or left.
    pub fn set_addresses(&mut self, map: &ClusterMap) {
        let addresses: HashMap<_, _> = map.members().map(|node| (node.id, node.address.clone())).collect();
        self.streams.retain(|(peer, _), _| addresses.get(peer) == self.addresses.get(peer));
        self.addresses = addresses;
    }

    /// Never waits. The message is dropped if the peer's address is not known, or its lane is full.
    pub fn send(&mut self, to: NodeId, message: PeerMessage) {
        let lane = Lane::of(&message);
        if let Some(stream) = self.streams.get(&(to, lane))
            && !stream.task.is_finished()
        {
            stream.queue.try_send(message).ok();
            return;
        }

        let Some(address) = self.addresses.get(&to) else { return };
        let (queue, messages) = mpsc::channel(lane.capacity());
        let task = tokio::spawn(deliver(self.dialer.clone(), address.clone(), self.me, to, messages));
        queue.try_send(message).ok();
        self.streams.insert((to, lane), Stream { queue, task });
    }
}

/// Sends `messages` to a peer until the connection breaks. It pauses before it returns, since the next message
/// after that opens a new stream.
async fn deliver(dialer: Dialer, address: String, from: NodeId, to: NodeId, messages: mpsc::Receiver<PeerMessage>) {
    let frame = move |messages| Frame { from: Some(from), to: Some(to), messages };
    let frames = batches(messages, PeerMessage::encoded_len).map(frame);
    let send_all = async { PeerClient::new(dialer.link(&address)?).deliver(frames).await };
    if let Err(status) = send_all.await {
        if is_turned_away(&status) {
            tracing::warn!(address, "a peer refuses this node: {}", status.message());
            tokio::time::sleep(REFUSED_PAUSE).await;
        }
        tracing::debug!(address, "the stream to a peer broke: {}", cause(&status));
    }
    tokio::time::sleep(REDIAL_PAUSE).await;
}
