//! Values that rot on a disk, and the checks that they are healed. A flipped byte and an unreadable sector are the same
//! thing here, since the store turns both into a lost value.

use std::collections::BTreeMap;

use ebb_common::{Key, NodeClass, NodeId, Version};

use crate::disk::Image;
use crate::{Failure, World};

/// The values that have rotted somewhere and that the cluster must not lose, by their keys.
#[derive(Default)]
pub(crate) struct Rotten(BTreeMap<Key, RottenValue>);

struct RottenValue {
    version: Version,
    /// On how many disks it has rotted.
    times: u32,
}

/// Whether the disk has good bytes for this version of the key, as its record or in its log.
fn has_good_copy(image: &Image, key: &Key, version: Version) -> bool {
    image.log.contains_key(&(key.token(), version)) || has_good_record(image, key, version)
}

fn has_good_record(image: &Image, key: &Key, version: Version) -> bool {
    image.records.get(key).is_some_and(|record| record.version == version && record.is_intact())
}

impl World {
    /// Spoils the key's value on one node, whatever other copies there are. Nobody knows until it is read.
    pub fn rot(&mut self, id: NodeId, key: &Key) -> bool {
        self.host_mut(id).disk.rot(key)
    }

    /// Like [`World::rot`], but only if the cluster can be expected to survive it. Another copy must have the value, and
    /// one version rots on fewer disks than there are replicas. From then on the value must never be lost.
    pub fn rot_survivably(&mut self, id: NodeId, key: &Key) {
        let Some(version) = self.disk(id).records.get(key).map(|record| record.version) else { return };
        if self.committed_versions(key).last() != Some(&version) {
            return;
        }

        let earlier = self.rotten.0.get(key).filter(|rotten| rotten.version == version);
        let times = earlier.map_or(0, |rotten| rotten.times) + 1;
        if times >= self.map().replicas {
            return;
        }

        let Some(partition) = self.map().partition_of(key.token()) else { return };
        // A write that is only in a log does not count, since a node that has been away drops its log.
        let is_good = |other: NodeId| other != id && has_good_record(&self.host(other).disk.durable, key, version);
        if !partition.copies().any(is_good) {
            return;
        }

        if self.rot(id, key) {
            self.rotten.0.insert(key.clone(), RottenValue { version, times });
        }
    }

    /// Has a node read all its records, as its scrub would, so that it knows which values it has lost.
    pub fn scrub(&mut self, id: NodeId) {
        if !self.is_running(id) {
            return;
        }
        let disk = &mut self.host_mut(id).disk;
        let keys: Vec<Key> = disk.visible.records.keys().cloned().collect();
        for key in keys {
            disk.read(&key).ok();
        }
    }

    /// No copy is dropped while it has the last good bytes of a key's latest version.
    pub(crate) fn check_good_copies(&self) -> Result<(), Failure> {
        for (key, &RottenValue { version, .. }) in &self.rotten.0 {
            let latest = self.oracle.committed.get(key).and_then(|writes| writes.keys().next_back());
            let mut ranked = self.hosts.iter().filter(|host| host.class == NodeClass::Ranked);
            if latest == Some(&version) && !ranked.any(|host| has_good_copy(&host.disk.durable, key, version)) {
                return Err(Failure::Broken(format!("the last good copy of {} at {version} is gone", key.name())));
            }
        }
        Ok(())
    }

    /// Scrubs every node, and demands that all which this finds is healed.
    pub fn check_healed(&mut self) -> Result<(), Failure> {
        if self.rotten.0.is_empty() {
            return Ok(());
        }
        for id in self.node_ids() {
            self.scrub(id);
        }
        self.run_until("every lost value is healed", |world| {
            world.map().nodes.iter().all(|node| world.disk(node.id).lost.is_empty())
        })?;
        self.settle()
    }
}
