//! Watches every disk and every map from outside, and checks the invariants of `docs/protocol.md`.
//!
//! The checks in this file run at each step. Those in `at_rest` run once the cluster has settled, and
//! `rare_paths` counts the rare turns of the protocol that a run has taken.

mod at_rest;
mod machines;
mod rare_paths;

use std::collections::{BTreeMap, BTreeSet};

use ebb_checker::Content;
use ebb_common::map::Rejection;
use ebb_common::{
    ClusterMap, Command, Epoch, Key, NodeClass, NodeId, Partition, ReplicaState, Token, TokenRange, Version, Write,
};
use ebb_replication::{DiskBatch, Operation, Query};

use crate::clients::{content_of, micros};
use crate::disk::Image;
use crate::linearizable::Commit;
use crate::{Path, World};

/// Why a run has failed.
#[derive(Debug, thiserror::Error)]
pub enum Failure {
    /// An invariant does not hold.
    #[error("{0}")]
    Broken(String),
    /// Something that the test waited for did not happen in time.
    #[error("no progress {0}")]
    Stuck(String),
    #[error("a change was rejected: {0}")]
    Rejected(#[from] Rejection),
}

/// What an observer of the whole cluster knows, and no single node does.
#[derive(Default)]
pub struct Oracle {
    /// Every write that any node has settled.
    pub(crate) committed: BTreeMap<Key, BTreeMap<Version, Commit>>,
    /// The nodes whose disks have been put back. They may lack what they have acknowledged, and what the map says
    /// that they have.
    pub(crate) put_back: BTreeSet<NodeId>,
    /// How many batches the nodes have sent to their disks.
    batches: u64,
    /// How often each rare path has been taken. A path that has never been taken has no entry.
    pub paths: BTreeMap<Path, u64>,
}

/// The committed write of a key that has the highest version.
struct Latest<'a> {
    key: &'a Key,
    version: Version,
    /// This is `None` if the write is a delete.
    content: Content,
}

fn broken<T>(message: String) -> Result<T, Failure> {
    Err(Failure::Broken(message))
}

impl Oracle {
    /// Forgets the writes of each key above the version that `kept` gives for it, or all of them if it gives none.
    pub(crate) fn forget_writes_above(&mut self, kept: impl Fn(&Key) -> Option<Version>) {
        for (key, writes) in &mut self.committed {
            writes.retain(|&version, _| Some(version) <= kept(key));
        }
    }

    /// What the write of `key` with this version stored, if such a write has committed.
    pub(crate) fn content_at(&self, key: &Key, version: Version) -> Option<Content> {
        let commit = self.committed.get(key)?.get(&version)?;
        Some(commit.content)
    }

    fn latest_writes(&self) -> impl Iterator<Item = Latest<'_>> {
        self.committed.iter().filter_map(|(key, writes)| {
            let (&version, commit) = writes.last_key_value()?;
            Some(Latest { key, version, content: commit.content })
        })
    }
}

/// The state of the copy on this disk that `key` belongs to.
fn state_of<'a>(image: &'a Image, key: &Key) -> Option<&'a ReplicaState> {
    image.states.values().find(|state| state.range.contains(key.token()))
}

/// Whether the disk has this write of `key` or a later one. A purged tombstone counts as a later one.
fn has_write(image: &Image, key: &Key, version: Version) -> bool {
    image.log.contains_key(&(key.token(), version))
        || image.records.get(key).is_some_and(|record| record.version >= version)
        || state_of(image, key).is_some_and(|state| state.purge_floor >= version)
}

fn has_established_home(partition: Option<&Partition>, id: NodeId) -> bool {
    partition.is_some_and(|partition| partition.established_homes().any(|home| home == id))
}

impl World {
    /// Checks a batch that node `id` sends to its disk, before the disk has applied it.
    pub(crate) fn inspect_batch(&mut self, id: NodeId, batch: &DiskBatch) -> Result<(), Failure> {
        self.oracle.batches += 1;
        for operation in &batch.operations {
            match operation {
                Operation::Store(write) => self.note_committed(id, write)?,
                Operation::Mend(write) => {
                    self.oracle.count(Path::ValueHealed, true);
                    self.note_committed(id, write)?;
                }
                Operation::StoreLost(_) => self.oracle.count(Path::LostValueCopied, true),
                Operation::Log(write) => self.count_rolled_forward(id, write),
                Operation::Unlog(token, version) => self.count_discarded(id, batch, *token, *version),
                Operation::SaveState(state) => self.check_not_set_back(id, state)?,
                Operation::SaveMap(_) | Operation::SaveSeal(_) | Operation::ForgetState(_) => {}
            }
        }
        for query in &batch.queries {
            let Query::Purge(purges) = query else { continue };
            for purge in purges {
                self.check_purge(purge.range, purge.floor)?;
            }
        }
        Ok(())
    }

    /// Records a write that node `by` stores. A version names one write (invariant 1), and a write commits only
    /// once it is synced on every holder of the generation that commits it.
    fn note_committed(&mut self, by: NodeId, write: &Write) -> Result<(), Failure> {
        let name = write.key.name();
        let version = write.version;
        let content = content_of(write.value.as_ref());
        match self.oracle.content_at(&write.key, version) {
            Some(known) if known == content => return Ok(()),
            Some(_) => return broken(format!("two writes of {name} have version {version}")),
            None => {}
        }

        let needed = self.fewest_holders_since(write).max(self.map().settings.min_copies as usize);
        let copies = self.durable_copies(&write.key, version);
        if copies < needed {
            return broken(format!("node {by} settled {name} at {version} with only {copies} copies synced"));
        }

        let commit = Commit { content, at: micros(self.now) };
        self.oracle.committed.entry(write.key.clone()).or_default().insert(version, commit);
        Ok(())
    }

    /// The fewest holders that the write's partition has had since the write's generation began. Any of those
    /// generations may be the one that commits it.
    fn fewest_holders_since(&self, write: &Write) -> usize {
        let maps = self.coordinator.maps.iter().filter(|map| map.epoch >= write.version.generation);
        let partitions = maps.filter_map(|map| map.partition_of(write.key.token()));
        partitions.map(|partition| partition.write.len()).min().unwrap_or(0)
    }

    /// How many ranked nodes would have this write, or a later one of its key, after a power cut. A node whose
    /// disk was put back counts too, since it may have acknowledged the write before that.
    fn durable_copies(&self, key: &Key, version: Version) -> usize {
        let ranked = self.node_ids().filter(|&id| self.host(id).class == NodeClass::Ranked);
        ranked
            .filter(|id| self.oracle.put_back.contains(id) || has_write(&self.host(*id).disk.durable, key, version))
            .count()
    }

    /// The partition of `token` in the map that node `id` has, if that node is running.
    fn partition_known_to(&self, id: NodeId, token: Token) -> Option<&Partition> {
        self.host(id).process.as_ref()?.map().partition_of(token)
    }

    /// No purge floor passes a home's watermark (invariant 8), so of the homes only a move's target may be set
    /// back and sent its copy whole.
    fn check_not_set_back(&mut self, id: NodeId, new: &ReplicaState) -> Result<(), Failure> {
        let start = new.range.start;
        let Some(old) = self.disk(id).states.get(&start).filter(|old| old.range == new.range) else { return Ok(()) };

        let is_set_back = new.joined != Epoch::ZERO && new.leftovers_through > old.leftovers_through;
        if !is_set_back {
            return Ok(());
        }
        let had_writes = old.coverage.watermark() > Version::ZERO;
        self.oracle.count(Path::CopyBelowPurgeFloor, true);

        // Both maps must agree, since a node that is behind may not know that it has been replaced.
        let is_home = has_established_home(self.partition_known_to(id, start), id)
            && has_established_home(self.map().partition_of(start), id);
        if is_home && had_writes && !self.oracle.put_back.contains(&id) {
            let floor = new.leftovers_through;
            return broken(format!("tombstones up to {floor} were purged before node {id}, a home, had them"));
        }
        Ok(())
    }

    /// A tombstone is purged only once every home has it on disk (invariant 8).
    fn check_purge(&mut self, range: TokenRange, floor: Version) -> Result<(), Failure> {
        self.oracle.count(Path::TombstonePurged, true);
        for Latest { key, version, content } in self.oracle.latest_writes() {
            let is_purged = version <= floor && content.is_none() && range.contains(key.token());
            if !is_purged {
                continue;
            }

            let Some(partition) = self.map().partition_of(key.token()) else { continue };
            for id in partition.established_homes().filter(|id| !self.oracle.put_back.contains(id)) {
                let record = self.host(id).disk.durable.records.get(key);
                let has_deleted_value = record.is_some_and(|record| record.version < version && record.value.is_some());
                if has_deleted_value {
                    return broken(format!("tombstones up to {floor} were purged before node {id}, a home, had them"));
                }
            }
        }
        Ok(())
    }

    /// If a key's latest version lies in a copy's coverage, the copy has it. A fast node may have nothing instead.
    pub(crate) fn check_coverage(&self, id: NodeId) -> Result<(), Failure> {
        let image = self.disk(id);
        for Latest { key, version, content } in self.oracle.latest_writes() {
            let Some(state) = state_of(image, key) else { continue };

            // An accepted loss voids what a copy claimed before it.
            let partition = self.map().partition_of(key.token());
            if partition.is_some_and(|partition| state.joined < partition.loss_epoch) {
                continue;
            }

            let held = image.records.get(key).map(|record| record.version);
            let is_covered = state.coverage.spans.iter().any(|span| span.contains(version));
            if !is_covered || held == Some(version) {
                continue;
            }

            let is_purged = held.is_none() && content.is_none() && version <= state.purge_floor;
            let is_evicted = self.is_fast(id) && held.is_none_or(|held| held <= state.leftovers_through);
            if !is_purged && !is_evicted {
                return broken(format!("node {id} claims to cover {} at {version}, but has {held:?}", key.name()));
            }
        }
        Ok(())
    }

    /// Checks the map after the coordinators have applied `command` to the map `before`.
    pub(crate) fn inspect_commit(&mut self, command: &Command, before: &ClusterMap) -> Result<(), Failure> {
        let after = &self.coordinator.state.map;
        self.oracle.count(Path::NodeLeft, after.nodes.len() < before.nodes.len());
        for new in &after.partitions {
            let Some(old) = before.partition_of(new.range.start) else { continue };
            self.oracle.notice_partition(old, new, &self.coordinator.maps);
            self.check_readers_have_no_gap(new)?;
        }
        self.count_command(command, before);
        self.check_machines(before)
    }

    /// A reader's copy has no gap, even after a power cut (invariant 7).
    fn check_readers_have_no_gap(&self, partition: &Partition) -> Result<(), Failure> {
        for &id in partition.read.iter().filter(|id| !self.oracle.put_back.contains(id)) {
            let states = self.host(id).disk.durable.states.values();
            for piece in states.filter(|state| state.range.overlap(partition.range).is_some()) {
                if let Some(gap) = piece.coverage.first_gap(piece.stable) {
                    return broken(format!("node {id} is a reader but lacks {gap:?}"));
                }
            }
        }
        Ok(())
    }

    /// After an accepted loss, the writes above `kept` count as never made.
    pub fn forget_writes_after(&mut self, kept: Version) {
        for writes in self.oracle.committed.values_mut() {
            writes.retain(|&version, _| version <= kept);
        }
        self.clients.forget_after(kept);
    }
}
