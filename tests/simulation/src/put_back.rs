//! Copies a node's disk, and later puts the copy back. See "A restart" in `docs/protocol.md`.
//!
//! The protocol rests on some other holder being within reach when the node returns, as `docs/disk-faults.md` says.
//! So in a random run one node at most has its disk put back, and until its partitions have gone on there is a
//! *truce*, in which no fault takes other nodes out of reach.

use ebb_common::{Epoch, FeatureLevel, NodeId, Partition};

use crate::World;
use crate::disk::Image;

impl World {
    /// Takes a snapshot of a node's disk, whether or not the node runs.
    pub fn copy_disk(&self, id: NodeId) -> Image {
        self.disk(id).clone()
    }

    /// Ends a node's process, and replaces its disk with a copy. The node stays off.
    pub fn put_disk_back(&mut self, id: NodeId, copy: Image) {
        self.crash(id);
        self.host_mut(id).disk.put_back(copy);
        self.oracle.put_back.insert(id);
    }
}

/// The random fault, which strikes twice: first to take the copy, and then to put it back.
#[derive(Default)]
pub(crate) struct PutBack {
    /// The node that this run's copies are of. It is picked at the first strike.
    victim: Option<NodeId>,
    /// The copy that the next strike puts back.
    copy: Option<Image>,
    /// The epoch in which a copy was last put back, while the truce lasts.
    truce_since: Option<Epoch>,
}

impl PutBack {
    /// Takes a copy, or puts one back. Returns whether it has put one back, and a truce must thus begin.
    pub fn strike(&mut self, candidate: NodeId, world: &mut World) -> bool {
        // With a single copy of a write there is nothing to catch up from.
        if world.map().settings.min_copies < 2 {
            return false;
        }

        let victim = *self.victim.get_or_insert(candidate);
        let Some(copy) = self.copy.take() else {
            let copy = world.copy_disk(victim);
            let map = copy.recover().map;
            // A node that finds a map of the first feature level takes its disk at its word.
            if !map.is_formed() || map.feature_level() >= FeatureLevel::RECORDED_RELEASES {
                self.copy = Some(copy);
            }
            return false;
        };

        let was_running = world.is_running(victim);
        world.put_disk_back(victim, copy);
        if was_running {
            world.boot(victim);
        }
        self.truce_since = Some(world.map().epoch);
        true
    }

    /// Whether some partition may still rely on the log that was put back.
    pub fn is_in_truce(&mut self, world: &World) -> bool {
        let (Some(victim), Some(since)) = (self.victim, self.truce_since) else { return false };
        let relies_on_victim = |partition: &Partition| {
            let names_victim = partition.write.contains(&victim) || partition.earlier_holders().any(|id| id == victim);
            names_victim && !(partition.started && partition.generation > since)
        };
        if !world.map().partitions.iter().any(relies_on_victim) {
            self.truce_since = None;
        }
        self.truce_since.is_some()
    }
}
