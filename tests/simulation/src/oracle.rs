//! Watches every disk and every map from outside, and checks the protocol's invariants.

use std::collections::BTreeMap;
use std::time::Duration;

use ebb_checker::Content;
use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::map::Rejection;
use ebb_common::peer_message::Body;
use ebb_common::{
    ClusterMap, Command, Epoch, Key, NodeClass, NodeId, PeerMessage, ReplicaState, TokenRange, Version, Write,
};
use ebb_replication::{DiskBatch, Operation};

use crate::clients::{content_of, micros};
use crate::disk::Image;
use crate::linearizable::Commit;
use crate::{Path, World};

#[derive(Debug, thiserror::Error)]
pub enum Failure {
    #[error("{0}")]
    Broken(String),
    #[error("no progress {0}")]
    Stuck(String),
    #[error("a change was rejected: {0}")]
    Rejected(#[from] Rejection),
}

#[derive(Default)]
pub struct Oracle {
    /// Every write that any node has settled.
    pub(crate) committed: BTreeMap<Key, BTreeMap<Version, Commit>>,
    batches: u64,
    pub paths: BTreeMap<Path, u64>,
}

fn broken<T>(message: String) -> Result<T, Failure> {
    Err(Failure::Broken(message))
}

impl Oracle {
    pub(crate) fn count(&mut self, path: Path, taken: bool) {
        if taken {
            *self.paths.entry(path).or_default() += 1;
        }
    }

    pub(crate) fn content_at(&self, key: &Key, version: Version) -> Option<Content> {
        self.committed.get(key)?.get(&version).map(|commit| commit.content)
    }

    fn latest(&self) -> impl Iterator<Item = (&Key, Version, Content)> {
        self.committed
            .iter()
            .filter_map(|(key, writes)| writes.last_key_value().map(|(&at, commit)| (key, at, commit.content)))
    }

    pub(crate) fn notice_message(&mut self, message: &PeerMessage) {
        match &message.body {
            Some(Body::Map(_)) => self.count(Path::MapFromPeer, true),
            Some(Body::Fetch(fetch)) if fetch.promotion => self.count(Path::Promotion, true),
            Some(Body::Fetch(fetch)) if fetch.keys.is_empty() => self.count(Path::CatchUpByScan, true),
            Some(Body::Fetch(_)) => self.count(Path::CatchUpByKeys, true),
            _ => {}
        }
    }
}

fn state_of<'a>(image: &'a Image, key: &Key) -> Option<&'a ReplicaState> {
    image.states.values().find(|state| state.range.contains(key.token()))
}

impl World {
    /// How many disks would have this write, or a later one of its key, after a power cut.
    fn durable_copies(&self, key: &Key, version: Version) -> usize {
        let has_it = |image: &&Image| {
            image.log.contains_key(&(key.token(), version))
                || image.records.get(key).is_some_and(|record| record.version >= version)
                || state_of(image, key).is_some_and(|state| state.purge_floor >= version)
        };
        self.hosts
            .iter()
            .filter(|host| host.class == NodeClass::Ranked)
            .map(|host| &host.disk.durable)
            .filter(has_it)
            .count()
    }

    /// A write commits only once it is synced on every holder of the generation that commits it.
    fn note_committed(&mut self, by: NodeId, write: &Write) -> Result<(), Failure> {
        let (name, version, content) = (write.key.name(), write.version, content_of(write.value.as_ref()));
        match self.oracle.content_at(&write.key, version) {
            Some(known) if known == content => return Ok(()),
            Some(_) => return broken(format!("two writes of {name} have version {version}")),
            None => {}
        }
        let maps = self.coordinator.maps.iter().filter(|map| map.epoch >= version.generation);
        let holders =
            maps.filter_map(|map| map.partition_of(write.key.token())).map(|it| it.write.len()).min().unwrap_or(0);
        let copies = self.durable_copies(&write.key, version);
        if copies < holders.max(self.map().settings.min_copies as usize) {
            return broken(format!("node {by} settled {name} at {version} with only {copies} copies synced"));
        }
        self.oracle
            .committed
            .entry(write.key.clone())
            .or_default()
            .insert(version, Commit { content, at: micros(self.now) });
        Ok(())
    }

    pub(crate) fn inspect_batch(&mut self, id: NodeId, batch: &DiskBatch) -> Result<(), Failure> {
        self.oracle.batches += 1;
        for operation in &batch.operations {
            match operation {
                Operation::Store(write) => self.note_committed(id, write)?,
                Operation::Purge { range, floor } => self.check_purge(*range, *floor)?,
                Operation::Log(write) => {
                    let map = self.host(id).process.as_ref().map(|node| node.map());
                    let generation = map.and_then(|map| map.partition_of(write.key.token())).map(|it| it.generation);
                    self.oracle.count(Path::WriteRolledForward, generation > Some(write.version.generation));
                }
                Operation::Unlog(token, version) => {
                    let logged_again = batch
                        .operations
                        .iter()
                        .any(|it| matches!(it, Operation::Log(write) if write.version == *version));
                    let logged = self.disk(id).log.get(&(*token, *version));
                    let unsettled = logged.is_some_and(|write| self.oracle.content_at(&write.key, *version).is_none());
                    self.oracle.count(Path::UnsettledWriteDiscarded, unsettled && !logged_again);
                }
                Operation::SaveState(state) => self.check_not_set_back(id, state)?,
                Operation::SaveMap(_) | Operation::SaveSeal(_) | Operation::ForgetState(_) => {}
            }
        }
        Ok(())
    }

    /// No purge floor passes a home's watermark, so only a move's target can have to be sent whole.
    fn check_not_set_back(&mut self, id: NodeId, new: &ReplicaState) -> Result<(), Failure> {
        let old = self.disk(id).states.get(&new.range.start).filter(|old| old.range == new.range);
        let is_set_back =
            new.joined != Epoch::ZERO && old.is_some_and(|old| new.leftovers_through > old.leftovers_through);
        self.oracle.count(Path::CopyBelowPurgeFloor, is_set_back);
        let partition = self.host(id).process.as_ref().and_then(|node| node.map().partition_of(new.range.start));
        // By both maps: a node that is behind may not know that it has been replaced.
        let is_old_home = [partition, self.map().partition_of(new.range.start)]
            .into_iter()
            .all(|partition| partition.is_some_and(|it| it.established_homes().any(|home| home == id)));
        if is_set_back && is_old_home && self.disk(id).states[&new.range.start].coverage.watermark() > Version::ZERO {
            return broken(format!(
                "tombstones up to {} were purged before node {id}, a home, had them",
                new.leftovers_through
            ));
        }
        Ok(())
    }

    /// A tombstone goes only once every home has it on disk.
    fn check_purge(&mut self, range: TokenRange, floor: Version) -> Result<(), Failure> {
        self.oracle.count(Path::TombstonePurged, true);
        let purged = self.oracle.latest().filter(|(_, version, content)| *version <= floor && content.is_none());
        for (key, version, _) in purged.filter(|(key, ..)| range.contains(key.token())) {
            let is_older = |record: &Write| record.version < version && record.value.is_some();
            let mut homes = self.map().partition_of(key.token()).into_iter().flat_map(|it| it.established_homes());
            if let Some(id) = homes.find(|&id| self.host(id).disk.durable.records.get(key).is_some_and(is_older)) {
                return broken(format!("tombstones up to {floor} were purged before node {id}, a home, had them"));
            }
        }
        Ok(())
    }

    /// If a key's latest version lies in a copy's coverage, the copy has it. A fast node may have nothing instead.
    pub(crate) fn check_coverage(&self, id: NodeId) -> Result<(), Failure> {
        let image = self.disk(id);
        for (key, version, content) in self.oracle.latest() {
            // An accepted loss voids what a copy claimed before it.
            let loss_epoch = self.map().partition_of(key.token()).map(|partition| partition.loss_epoch);
            let Some(state) = state_of(image, key).filter(|state| Some(state.joined) >= loss_epoch) else { continue };
            let held = image.records.get(key).map(|record| record.version);
            let is_purged = held.is_none() && content.is_none() && version <= state.purge_floor;
            let is_let_go = self.is_fast(id) && held.is_none_or(|held| held <= state.leftovers_through);
            let is_covered = state.coverage.spans.iter().any(|span| span.contains(version));
            if is_covered && held != Some(version) && !is_purged && !is_let_go {
                return broken(format!("node {id} claims to cover {} at {version}, but has {held:?}", key.name()));
            }
        }
        Ok(())
    }

    /// A read token is only ever held by a copy that has no gap, on disk.
    pub(crate) fn inspect_commit(&mut self, command: &Command, before: &ClusterMap) -> Result<(), Failure> {
        let state = &self.coordinator.state;
        self.oracle.count(Path::NodeLeft, state.map.nodes.len() < before.nodes.len());
        for new in &state.map.partitions {
            let Some(old) = before.partition_of(new.range.start) else { continue };
            self.oracle.count(Path::Split, new.range.end < old.range.end);
            self.oracle.count(Path::Merge, new.range.end > old.range.end);
            self.oracle.count(Path::MergeWithAHomeAbsent, new.range.end > old.range.end && new.lacks_a_home());
            if let Some(ended) = old.moving.filter(|_| new.moving.is_none()) {
                self.oracle
                    .count(if new.homes.contains(&ended.to) { Path::MoveFinished } else { Path::MoveAborted }, true);
            }
            self.oracle.count(Path::FenceAcrossGenerations, old.history.len() > 1 && new.started);
            // It is current again, without any of the homes that last were.
            let last_readers = || {
                self.coordinator
                    .maps
                    .iter()
                    .rev()
                    .filter_map(|map| map.partition(new.range))
                    .skip(1)
                    .find(|it| !it.read.is_empty())
            };
            let is_rebuilt = old.read.is_empty()
                && !new.read.is_empty()
                && last_readers().is_some_and(|last| !last.read.iter().any(|id| new.write.contains(id)));
            self.oracle.count(Path::RebuildFromParkedCopy, is_rebuilt);
            for &id in &new.read {
                let mut pieces =
                    self.host(id).disk.durable.states.values().filter(|it| it.range.overlap(new.range).is_some());
                if let Some(gap) = pieces.find_map(|piece| piece.coverage.first_gap(piece.stable)) {
                    return broken(format!("node {id} holds a read token but lacks {gap:?}"));
                }
            }
        }
        match &command.kind {
            Some(Kind::Change(change)) => {
                self.oracle.count(Path::LeaderRenewed, matches!(change.action, Some(Action::Renew(_))));
                self.oracle.count(Path::Steered, matches!(change.action, Some(Action::SteerPowerLevel(_))));
                if let Some(Action::Lend(lending)) = &change.action {
                    let had = |range, id| before.partition(range).is_some_and(|it| it.loan_to(id).is_some());
                    self.oracle.count(Path::LoanRenewed, lending.begin.iter().any(|it| had(it.range, it.borrower)));
                }
                self.oracle.count(Path::Repair, matches!(change.action, Some(Action::Repair(_))));
                self.oracle.count(Path::HandedOver, change.reason.starts_with("handed over"));
                self.oracle.count(Path::Replaced, matches!(change.action, Some(Action::Replace(_))));
                self.oracle.count(Path::CutLinkDetected, change.reason.starts_with("cut off"));
            }
            Some(Kind::NoteDirty(dirty)) => {
                let is_over = |keys: usize| keys as u64 > state.map.settings.dirty_limit;
                let is_marked = |range| state.dirty.entries_in(range) == 1;
                self.oracle.count(
                    Path::DirtyRangePastCap,
                    dirty.lists.iter().any(|it| is_over(it.keys.len()) && is_marked(it.range)),
                );
            }
            _ => {}
        }
        Ok(())
    }

    /// After an accepted loss, the writes above `kept` count as never made.
    pub fn forget_writes_after(&mut self, kept: Version) {
        self.oracle.committed.values_mut().for_each(|writes| writes.retain(|&version, _| version <= kept));
        self.clients.forget_after(kept);
    }

    /// With no load and no fault, the map stays as it is and no disk is written.
    pub fn check_quiet(&mut self) -> Result<(), Failure> {
        self.run_for(Duration::from_secs(2))?;
        let before = (self.map().epoch, self.oracle.batches);
        self.run_for(Duration::from_secs(2))?;
        let after = (self.map().epoch, self.oracle.batches);
        if before == after {
            Ok(())
        } else {
            broken(format!("at rest, the epoch and the disk batches went from {before:?} to {after:?}"))
        }
    }

    /// At rest and at full power, every home has the latest of every key and no other node has any.
    pub fn check_replicas(&self) -> Result<(), Failure> {
        for (key, version, content) in self.oracle.latest() {
            for id in self.map().nodes.iter().map(|node| node.id) {
                let is_home = self.map().partition_of(key.token()).is_some_and(|it| it.homes.contains(&id));
                let held =
                    self.disk(id).records.get(key).filter(|it| !is_home || it.value.is_some()).map(|it| it.version);
                let due = content.filter(|_| is_home).map(|_| version);
                if held != due {
                    return broken(format!("at rest, node {id} has {} at {held:?} instead of {due:?}", key.name()));
                }
            }
        }
        match self.status().dirty_entries {
            0 => Ok(()),
            entries => broken(format!("at rest, the dirty table has {entries} entries")),
        }
    }
}
