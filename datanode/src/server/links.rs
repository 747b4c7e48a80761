//! Streams to other data nodes. A message that cannot be sent is dropped; the protocol sends again.

use std::collections::HashMap;
use std::time::Duration;

use ebb_common::peer_message::Body;
use ebb_common::{ClusterMap, NodeId, PeerMessage};
use ebb_net::{ClusterId, batches, cause};
use ebb_proto::internal::Frame;
use ebb_proto::internal::peer_client::PeerClient;
use futures::StreamExt;
use prost::Message;
use tokio::sync::mpsc;
use tokio::task::JoinHandle;

const QUEUE: usize = 16 << 10;
const REDIAL_PAUSE: Duration = Duration::from_millis(50);

/// Each has a connection of its own, so that catch-up does not delay writes and leases.
#[derive(Clone, Copy, PartialEq, Eq, Hash)]
enum Lane {
    Live,
    Bulk,
}

struct Stream {
    queue: mpsc::Sender<PeerMessage>,
    task: JoinHandle<()>,
}

impl Drop for Stream {
    fn drop(&mut self) {
        self.task.abort();
    }
}

pub(super) struct Links {
    cluster: ClusterId,
    me: NodeId,
    addresses: HashMap<NodeId, String>,
    streams: HashMap<(NodeId, Lane), Stream>,
}

impl Links {
    pub fn new(cluster: ClusterId, me: NodeId) -> Links {
        Links { cluster, me, addresses: HashMap::new(), streams: HashMap::new() }
    }

    pub fn set_addresses(&mut self, map: &ClusterMap) {
        let addresses: HashMap<_, _> = map.nodes.iter().map(|node| (node.id, node.address.clone())).collect();
        self.streams.retain(|(id, _), _| addresses.get(id) == self.addresses.get(id));
        self.addresses = addresses;
    }

    pub fn send(&mut self, to: NodeId, message: PeerMessage) {
        let lane = if matches!(message.body, Some(Body::FetchReply(_))) { Lane::Bulk } else { Lane::Live };
        if self.streams.get(&(to, lane)).is_none_or(|stream| stream.task.is_finished()) {
            let Some(address) = self.addresses.get(&to) else { return };
            let (queue, messages) = mpsc::channel(QUEUE);
            let task = tokio::spawn(deliver(self.cluster.clone(), address.clone(), self.me, to, messages));
            self.streams.insert((to, lane), Stream { queue, task });
        }
        if let Some(stream) = self.streams.get(&(to, lane)) {
            stream.queue.try_send(message).ok();
        }
    }
}

async fn deliver(cluster: ClusterId, address: String, from: NodeId, to: NodeId, messages: mpsc::Receiver<PeerMessage>) {
    let frame = move |messages| Frame { from: Some(from), to: Some(to), messages };
    let frames = batches(messages, PeerMessage::encoded_len).map(frame);
    if let Err(status) = async { PeerClient::new(cluster.link(&address)?).deliver(frames).await }.await {
        tracing::debug!(address, "the stream to a peer broke: {}", cause(&status));
    }
    tokio::time::sleep(REDIAL_PAUSE).await;
}
