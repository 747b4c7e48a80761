//! Recognises the rare turns of the protocol, so that a long run can show that it has taken each.

use std::sync::Arc;

use ebb_common::change::Action;
use ebb_common::command::Kind;
use ebb_common::peer_message::Body;
use ebb_common::{Change, ClusterMap, Command, NodeId, Partition, PeerMessage, Token, Version, Write};
use ebb_replication::{DiskBatch, Operation};

use super::Oracle;
use crate::{Path, World};

impl Oracle {
    /// Counts `path` once, if it was `taken`.
    pub(crate) fn count(&mut self, path: Path, taken: bool) {
        if taken {
            *self.paths.entry(path).or_default() += 1;
        }
    }

    /// Counts the path that a message between two nodes shows.
    pub(crate) fn notice_message(&mut self, message: &PeerMessage) {
        let path = match &message.body {
            Some(Body::Map(_)) => Path::MapFromPeer,
            Some(Body::Fetch(fetch)) if fetch.promotion => Path::Promotion,
            Some(Body::Fetch(fetch)) if fetch.keys.is_empty() => Path::CatchUpByScan,
            Some(Body::Fetch(_)) => Path::CatchUpByKeys,
            _ => return,
        };
        self.count(path, true);
    }

    /// Counts the paths that one command took a partition along. `maps` are all the maps so far, oldest first.
    pub(super) fn notice_partition(&mut self, old: &Partition, new: &Partition, maps: &[Arc<ClusterMap>]) {
        let is_merged = new.range.end > old.range.end;
        self.count(Path::Split, new.range.end < old.range.end);
        self.count(Path::Merge, is_merged);
        self.count(Path::MergeWithAHomeAbsent, is_merged && new.has_an_absent_home());

        if let Some(ended) = old.moving
            && new.moving.is_none()
        {
            let path = if new.homes.contains(&ended.to) { Path::MoveFinished } else { Path::MoveAborted };
            self.count(path, true);
        }

        self.count(Path::FenceAcrossGenerations, old.history.len() > 1 && new.started);
        self.count(Path::RebuildFromParkedCopy, is_rebuilt(old, new, maps));
    }

    fn notice_change(&mut self, change: &Change, before: &ClusterMap) {
        match &change.action {
            Some(Action::Renew(_)) => self.count(Path::LeaderRenewed, true),
            Some(Action::RecordProgress(progress)) => {
                self.count(Path::ReaderFoundBehind, progress.partitions.iter().any(|report| !report.behind.is_empty()));
            }
            Some(Action::SteerPowerLevel(_)) => self.count(Path::Steered, true),
            Some(Action::Repair(_)) => self.count(Path::Repair, true),
            Some(Action::Replace(_)) => self.count(Path::Replaced, true),
            Some(Action::Lend(lending)) => {
                let is_renewed = lending.begin.iter().any(|loan| {
                    before.partition(loan.range).is_some_and(|partition| partition.loan_to(loan.borrower).is_some())
                });
                self.count(Path::LoanRenewed, is_renewed);
            }
            _ => {}
        }
        self.count(Path::HandedOver, change.reason.starts_with("handed over"));
        self.count(Path::CutLinkDetected, change.reason.starts_with("cut off"));
    }
}

/// Whether the partition has a reader again, while none of its last readers is a holder.
fn is_rebuilt(old: &Partition, new: &Partition, maps: &[Arc<ClusterMap>]) -> bool {
    let has_a_reader_again = old.read.is_empty() && !new.read.is_empty();
    if !has_a_reader_again {
        return false;
    }

    let mut earlier = maps.iter().rev().filter_map(|map| map.partition(new.range)).skip(1);
    let Some(last_readable) = earlier.find(|partition| !partition.read.is_empty()) else { return false };
    !last_readable.read.iter().any(|id| new.write.contains(id))
}

impl World {
    /// Counts a write that node `id` logs, if it comes from an earlier generation.
    pub(super) fn count_rolled_forward(&mut self, id: NodeId, write: &Write) {
        let partition = self.partition_known_to(id, write.key.token());
        let is_older = partition.is_some_and(|partition| partition.generation > write.version.generation);
        self.oracle.count(Path::WriteRolledForward, is_older);
    }

    /// Counts a write that node `id` takes out of its log for good, if no node has settled it.
    pub(super) fn count_discarded(&mut self, id: NodeId, batch: &DiskBatch, token: Token, version: Version) {
        let logs_it = |operation: &Operation| matches!(operation, Operation::Log(write) if write.version == version);
        let is_logged_again = batch.operations.iter().any(logs_it);
        let logged = self.disk(id).log.get(&(token, version));
        let is_unsettled = logged.is_some_and(|write| self.oracle.content_at(&write.key, version).is_none());
        self.oracle.count(Path::UnsettledWriteDiscarded, is_unsettled && !is_logged_again);
    }

    /// Counts the paths that a command shows, once it has been applied to the map `before`.
    pub(super) fn count_command(&mut self, command: &Command, before: &ClusterMap) {
        match &command.kind {
            Some(Kind::Change(change)) => self.oracle.notice_change(change, before),
            Some(Kind::NoteDirty(dirty)) => {
                // Past the limit, one entry for the whole range takes the place of the keys.
                let state = &self.coordinator.state;
                let is_past_limit = dirty.lists.iter().any(|list| {
                    list.keys.len() as u64 > state.map.settings.dirty_limit && state.dirty.entries_in(list.range) == 1
                });
                self.oracle.count(Path::DirtyRangePastCap, is_past_limit);
            }
            _ => {}
        }
    }
}
