//! Decides which cluster maps the node takes, and saves each one before the node acts on it.
//!
//! Every message shows its sender's epoch, and peers take that as a promise that the sender will never go back to an
//! older map. The promise must outlast a crash, so a map counts only once it is synced. See "A new generation" in
//! `docs/protocol.md`.
//!
//! A *seal* is a further promise, made while lost coordinators are being restored: the node takes no map below the
//! seal's epoch, so that a late map of the lost coordinators cannot compete with the restored one.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, NodeId, NodeState};
use tracing::{debug, trace};

use crate::Operation;
use crate::context::Outputs;
use crate::disk_batches::{DiskBatches, Milestone};
use crate::invariants::assert_invariant;

/// The node's map and its seal, and how far newer ones are on their way to the disk.
pub(crate) struct Maps {
    /// The map that the node acts on. It is replaced when a newer one has been synced.
    current: Arc<ClusterMap>,
    /// The epoch of the newest map that has been sent to the disk.
    submitted_epoch: Epoch,
    /// The setting `disk_timeout` in that map.
    disk_timeout: Duration,
    /// The highest seal that has been sent to the disk. Maps below it are ignored from that moment.
    submitted_seal: Epoch,
    /// The highest seal that has been synced.
    durable_seal: Epoch,
}

impl Maps {
    /// Starts from the map and the seal that were found on the disk.
    pub fn new(map: ClusterMap, seal: Epoch) -> Maps {
        Maps {
            submitted_epoch: map.epoch,
            disk_timeout: map.settings.disk_timeout(),
            current: Arc::new(map),
            submitted_seal: seal,
            durable_seal: seal,
        }
    }

    pub fn current(&self) -> &Arc<ClusterMap> {
        &self.current
    }

    /// How long the node waits for its disk. A change counts before it is synced, or it could not apply to a disk that
    /// hangs already.
    pub fn disk_timeout(&self) -> Duration {
        self.disk_timeout
    }

    pub fn durable_seal(&self) -> Epoch {
        self.durable_seal
    }

    /// Whether this map is newer than every map that the node has taken, synced or not.
    pub fn is_newer(&self, map: &ClusterMap) -> bool {
        map.epoch > self.submitted_epoch
    }

    /// Sends a map to the disk, unless the node must ignore it.
    pub fn save(&mut self, map: Arc<ClusterMap>, me: NodeId, batches: &mut DiskBatches, out: &mut Outputs) {
        if !self.is_newer(&map) {
            trace!(epoch = %map.epoch, "map ignored: it is not newer");
            return;
        }

        if map.epoch < self.submitted_seal {
            debug!(epoch = %map.epoch, seal = %self.submitted_seal, "map ignored: it is below the seal");
            return;
        }

        // Until a node is a member it takes no map, and so still counts as empty.
        if self.submitted_epoch == Epoch::ZERO && map.node(me).is_none() {
            debug!(epoch = %map.epoch, "map ignored: this node is not a member yet");
            return;
        }

        if self.sleeps_through(&map, me) {
            trace!(epoch = %map.epoch, "map ignored: this node is switched off");
            return;
        }

        self.submitted_epoch = map.epoch;
        self.disk_timeout = map.settings.disk_timeout();
        out.write(Operation::SaveMap(map.clone()));
        out.sync();
        batches.note(Milestone::Map(map));
    }

    /// Whether the node has handed over to sleep, and `map` has it switched off. If it still runs, it then misses that
    /// map as it would without power, so that its disk can stay spun down.
    fn sleeps_through(&self, map: &ClusterMap, me: NodeId) -> bool {
        let state_in = |map: &ClusterMap| map.node(me).map(|node| node.state);
        state_in(map) == Some(NodeState::Off)
            && matches!(state_in(&self.current), Some(NodeState::Stopping | NodeState::Off))
            && !self.current.awaited().contains(&me)
    }

    /// Makes a map that has been synced the one that the node acts on.
    pub fn on_map_synced(&mut self, map: Arc<ClusterMap>) {
        assert_invariant!(
            NoLateCommit,
            map.epoch > self.current.epoch,
            "the node went back from epoch {} to {}",
            self.current.epoch,
            map.epoch
        );
        debug!(epoch = %map.epoch, "map adopted");
        self.current = map;
    }

    /// Ignores the maps below this epoch from now on, and sends that promise to the disk.
    pub fn seal(&mut self, below: Epoch, batches: &mut DiskBatches, out: &mut Outputs) {
        if below <= self.submitted_seal {
            return;
        }
        self.submitted_seal = below;
        out.write(Operation::SaveSeal(below));
        out.sync();
        batches.note(Milestone::Seal(below));
    }

    /// Has the disk write and sync something that changes nothing, which is the seal as it stands.
    pub fn touch_disk(&self, out: &mut Outputs) {
        out.write(Operation::SaveSeal(self.submitted_seal));
        out.sync();
    }

    pub fn on_seal_synced(&mut self, below: Epoch) {
        self.durable_seal = below;
    }
}
