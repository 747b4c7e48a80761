//! What a node knows of itself and of its place in the cluster.

use std::path::PathBuf;
use std::sync::Arc;

use ebb_common::{ClusterMap, Epoch, Node, NodeId, Settings, Token};
use ebb_replication::Recovered;
use tokio::sync::watch;

use crate::admission::HolderSet;
use crate::garbage::Garbage;

/// The damaged store of an identity that this node has given up.
#[derive(Clone, Debug)]
pub struct SetAside {
    /// The identity that the store belonged to.
    pub id: NodeId,
    /// The folder that the store was moved to.
    pub dir: PathBuf,
}

/// The node's identity, and the map that its state machine acts on. Only the driver changes the map.
pub(crate) struct View {
    /// The node as its configuration describes it. The map has its rank and its state.
    pub identity: Node,
    /// The damaged stores that were in the data directory at the start.
    pub set_aside: Vec<SetAside>,
    /// What is known of the cluster's unused chunks.
    pub garbage: Garbage,
    /// Changes whenever the state machine adopts a map.
    map: watch::Sender<Arc<ClusterMap>>,
    /// The node has promised a restore to ignore every map below this epoch.
    sealed: watch::Sender<Epoch>,
}

impl View {
    pub fn new(identity: Node, set_aside: Vec<SetAside>, recovered: &Recovered) -> View {
        View {
            identity,
            set_aside,
            garbage: Garbage::default(),
            map: watch::Sender::new(Arc::new(recovered.map.clone())),
            sealed: watch::Sender::new(recovered.sealed),
        }
    }

    pub fn id(&self) -> NodeId {
        self.identity.id
    }

    /// The node as it presents itself to a cluster that may not know it. `since` is the epoch of its map.
    pub fn introduction(&self) -> Node {
        Node { since: self.epoch(), ..self.identity.clone() }
    }

    pub fn map(&self) -> Arc<ClusterMap> {
        self.map.borrow().clone()
    }

    pub fn epoch(&self) -> Epoch {
        self.map.borrow().epoch
    }

    pub fn settings(&self) -> Settings {
        self.map.borrow().settings
    }

    /// Follows the maps that the state machine adopts.
    pub fn subscribe(&self) -> watch::Receiver<Arc<ClusterMap>> {
        self.map.subscribe()
    }

    /// Whether the partition of `token` is still in `generation`. If it is not, what was just read from the store does
    /// not count. See [`ebb_replication::Answer::Readable`].
    pub fn is_still_in(&self, generation: Epoch, token: Token) -> bool {
        self.map.borrow().partition_of(token).is_some_and(|partition| partition.generation == generation)
    }

    /// The holders of the partition of `token`.
    pub fn holders_of(&self, token: Token) -> HolderSet {
        HolderSet::of(self.map.borrow().partition_of(token).map_or(&[], |partition| &partition.write))
    }

    pub fn publish_map(&self, map: Arc<ClusterMap>) {
        self.map.send_replace(map);
    }

    pub fn publish_seal(&self, below: Epoch) {
        let is_new = below != *self.sealed.borrow();
        if is_new {
            self.sealed.send_replace(below);
        }
    }

    /// Follows the epoch below which the node has promised to ignore maps.
    pub fn subscribe_to_seals(&self) -> watch::Receiver<Epoch> {
        self.sealed.subscribe()
    }
}
