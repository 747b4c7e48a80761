//! What a copy holds: its log, and how far its records are complete.
//!
//! A write is *logged* when a holder has it, *committed* when every holder has synced it, *settled*
//! on a holder that knows so and has made it the key's record, and *stable* when every holder has
//! synced that too. Only then does it leave the log.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{
    Epoch, Key, NodeId, Partition, ReplicaState, Span, Tail, Tails, Time, Token, TokenRange, Version, Write,
};

use super::{Pieces, discard};
use crate::{Operation, Outputs};

/// The log takes no new write past either limit, so that it fits in one message even after a merge.
const MAX_LOG_WRITES: usize = 1024;
const MAX_LOG_BYTES: usize = 8 << 20;
const PURGE_INTERVAL: Duration = Duration::from_secs(1);

/// Where a ledger stood when a disk batch was sealed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    pub joined: Epoch,
    pub last: Version,
    pub settled: Version,
    /// No gap below `settled`, and no leftovers.
    pub complete: bool,
}

pub(crate) struct Ledger {
    range: TokenRange,
    /// They cover the range. There is just one, except for a while after a merge.
    pub pieces: Pieces,
    /// Every write that this copy has logged above its piece's stable version, in order and without
    /// a gap. Two from before a merge may share a version.
    log: VecDeque<Write>,
    log_bytes: usize,
    /// As last sent to the disk, as reads now see it, and as a crash would leave it.
    submitted: Progress,
    pub applied: Progress,
    pub durable: Progress,
    /// Every home has all writes up to here.
    purgeable: Version,
    next_purge: Time,
}

fn settled(piece: &ReplicaState) -> Version {
    piece.coverage.reach(piece.stable)
}

impl Ledger {
    pub fn new(range: TokenRange, pieces: Pieces, mut log: Vec<Write>) -> Ledger {
        log.sort_unstable_by_key(|write| write.version);
        let mut ledger = Ledger {
            range,
            pieces,
            log_bytes: log.iter().map(Write::size).sum(),
            log: log.into(),
            submitted: Progress::default(),
            applied: Progress::default(),
            durable: Progress::default(),
            purgeable: Version::ZERO,
            next_purge: Time::default(),
        };
        let progress = ledger.progress();
        (ledger.submitted, ledger.applied, ledger.durable) = (progress, progress, progress);
        ledger
    }

    pub fn dissolve(self) -> (Pieces, VecDeque<Write>) {
        (self.pieces, self.log)
    }

    pub fn range(&self) -> TokenRange {
        self.range
    }

    pub fn joined(&self) -> Epoch {
        self.pieces.iter().map(|piece| piece.joined).min().unwrap_or_default()
    }

    pub fn stable(&self) -> Version {
        self.pieces.iter().map(|piece| piece.stable).min().unwrap_or_default()
    }

    /// After a split the copy may have settled past its last write, which went to the other half.
    pub fn settled(&self) -> Version {
        self.pieces.iter().map(settled).fold(self.last(), Version::min)
    }

    pub fn last(&self) -> Version {
        let logged = self.log.back().map_or(Version::ZERO, |write| write.version);
        self.pieces.iter().map(|piece| piece.stable).fold(logged, Version::max)
    }

    /// The first piece that lacks something, and the oldest versions that it lacks.
    pub fn gap(&self) -> Option<(&ReplicaState, Span)> {
        self.pieces.iter().find_map(|piece| Some((piece, piece.coverage.first_gap(piece.stable)?)))
    }

    /// The version above which this log is one history, with one write to a version.
    pub fn one_history_after(&self) -> Version {
        let is_one = self.pieces.iter().all(|piece| piece.stable == self.stable())
            && self.log.iter().zip(self.log.iter().skip(1)).all(|(one, next)| one.version < next.version);
        if is_one { self.stable() } else { self.last() }
    }

    pub fn latest(&self, key: &Key) -> Option<&Write> {
        self.log.iter().rev().find(|write| write.key == *key)
    }

    pub fn has_logged(&self, token: Token, version: Version) -> bool {
        let from = self.log.range(self.log.partition_point(|write| write.version < version)..);
        from.take_while(|write| write.version == version).any(|write| write.key.token() == token)
    }

    pub fn writes_after(&self, version: Version) -> impl Iterator<Item = &Write> {
        self.log.range(self.log.partition_point(|write| write.version <= version)..)
    }

    pub fn is_full(&self) -> bool {
        self.log.len() >= MAX_LOG_WRITES || self.log_bytes >= MAX_LOG_BYTES
    }

    pub fn tails(&self) -> Tails {
        let tail = |piece: &ReplicaState| {
            let writes = self.log.iter().filter(|write| piece.range.contains(write.key.token())).cloned().collect();
            Tail { range: piece.range, joined: piece.joined, stable: piece.stable, writes }
        };
        Tails { tails: self.pieces.iter().map(tail).collect() }
    }

    /// Replaces the log with the one that a generation starts from. Whatever of the old log was
    /// committed is in the new one, or else below its start and so open to catch-up.
    pub fn join(&mut self, partition: &Partition, start: Tails, me: NodeId, out: &mut Outputs) {
        self.log.drain(..).for_each(|write| out.write(Operation::Unlog(write.key.token(), write.version)));
        self.log_bytes = 0;
        let mut writes = Vec::new();
        for tail in start.tails {
            for piece in self.pieces.within(tail.range) {
                if piece.joined < partition.loss_epoch {
                    // A copy skips a version when it knows of a later one, and that may be what was lost.
                    (piece.coverage, piece.scan) = Default::default();
                }
                (piece.joined, piece.stable) = (partition.generation, tail.stable);
                if partition.fast != Some(me) {
                    // What is settled from here on must not be swept away with the leftovers.
                    piece.leftovers_through = piece.leftovers_through.min(tail.stable);
                } else if piece.coverage.first_gap(tail.stable).is_some() {
                    // A fast node closes a gap by deleting every record that a write in it may have replaced.
                    piece.leftovers_through = piece.leftovers_through.max(tail.stable);
                    piece.coverage.add(Span { after: Version::ZERO, through: tail.stable });
                }
            }
            writes.extend(tail.writes);
        }
        writes.sort_unstable_by_key(|write| write.version);
        out.disk.sync = true;
        writes.into_iter().for_each(|write| self.append(write, out));
    }

    /// After an accepted loss an extra reader may hold writes that no copy has any more, and that are
    /// above what it would join at. Returns whether any such are yet to be deleted.
    pub fn shed_lost_writes(&mut self, loss_epoch: Epoch) -> bool {
        let is_older = |piece: &ReplicaState| Epoch::ZERO < piece.joined && piece.joined < loss_epoch;
        if self.pieces.iter().any(is_older) {
            self.pieces.within(self.range).for_each(discard);
        }
        self.pieces
            .iter()
            .any(|piece| Version::ZERO < piece.leftovers_through && piece.leftovers_through.generation < loss_epoch)
    }

    pub fn append(&mut self, write: Write, out: &mut Outputs) {
        out.write(Operation::Log(write.clone()));
        out.disk.sync = true;
        self.log_bytes += write.size();
        self.log.push_back(write);
    }

    /// Makes records of the logged writes up to `committed`.
    pub fn settle(&mut self, committed: Version, out: &mut Outputs) {
        let through = committed.min(self.last());
        if through <= self.settled() {
            return;
        }
        for piece in self.pieces.within(self.range) {
            let (range, span) = (piece.range, Span { after: settled(piece), through });
            let logged = self.log.range(self.log.partition_point(|write| write.version <= span.after)..);
            let due =
                logged.take_while(|write| write.version <= through).filter(|write| range.contains(write.key.token()));
            due.for_each(|write| store(piece, write.clone(), out));
            piece.coverage.add(span);
        }
        // A log that is filling up cannot wait for a lazy sync to make room.
        out.disk.sync |= self.log_bytes > MAX_LOG_BYTES / 4 || self.log.len() > MAX_LOG_WRITES / 4;
    }

    /// Takes the writes up to `stable` out of the log, and shows each to `each`.
    pub fn stabilize(&mut self, stable: Version, out: &mut Outputs, mut each: impl FnMut(&Write)) {
        let stable = stable.min(self.settled());
        if stable <= self.stable() {
            return;
        }
        while let Some(write) = self.log.pop_front_if(|write| write.version <= stable) {
            each(&write);
            out.write(Operation::Unlog(write.key.token(), write.version));
            self.log_bytes -= write.size();
        }
        self.pieces.within(self.range).for_each(|piece| piece.stable = piece.stable.max(stable));
    }

    pub fn allow_purge(&mut self, through: Version) {
        self.purgeable = self.purgeable.max(through);
    }

    /// Drops the tombstones that every home has. Returns whether some are left for a later call.
    pub fn purge(&mut self, now: Time, out: &mut Outputs) -> bool {
        let floor = self.purgeable;
        // A common floor also lets the pieces of a merge become one.
        let highest = self.pieces.iter().map(|piece| piece.purge_floor).max().unwrap_or_default();
        let due = self.pieces.iter().any(|piece| piece.purge_floor < floor.min(piece.newest_tombstone.max(highest)));
        if due && now >= self.next_purge {
            self.next_purge = now + PURGE_INTERVAL;
            self.pieces.within(self.range).for_each(|piece| piece.purge_floor = piece.purge_floor.max(floor));
            out.write(Operation::Purge { range: self.range, floor });
            return false;
        }
        due
    }

    /// Adds the pieces to the open disk batch. Returns the progress that the batch makes, if any.
    pub fn save(&mut self, out: &mut Outputs) -> Option<Progress> {
        self.pieces.save(out);
        let progress = self.progress();
        (std::mem::replace(&mut self.submitted, progress) != progress).then_some(progress)
    }

    fn progress(&self) -> Progress {
        let has_leftovers = self.pieces.iter().any(|piece| piece.leftovers_through > Version::ZERO);
        let complete = self.gap().is_none() && !has_leftovers || Bug::ReadTokenBeforeCatchUp.is_planted();
        Progress { joined: self.joined(), last: self.last(), settled: self.settled(), complete }
    }
}

/// Makes a committed write the record of its key, which lies in this piece.
pub(crate) fn store(piece: &mut ReplicaState, write: Write, out: &mut Outputs) {
    if write.value.is_none() {
        piece.newest_tombstone = piece.newest_tombstone.max(write.version);
    }
    out.write(Operation::Store(write));
}
