//! The account of one copy of a partition: its log, and which versions its records cover.
//! It implements the life of a write under "A write" in `docs/protocol.md`, for leaders and followers alike.
//!
//! | a write is | when | method |
//! | --- | --- | --- |
//! | *logged* | this node has it in its log | [`Ledger::append`] |
//! | *committed* | every holder has synced it to its log | none: the leader works that out |
//! | *settled* | this node knows that it is committed, and has made it the key's record | [`Ledger::settle`] |
//! | *stable* | every holder has synced the settling, so the write can leave the log | [`Ledger::stabilize`] |
//!
//! Writes pass through these steps in order, so three versions say where they all are: `stable <= settled <= last`.
//! The exception is just after a merge, when each piece has a stable version of its own.
//!
//! The records themselves are only on the disk. The ledger changes at once and asks the disk to follow, so it runs
//! ahead of the disk. Its fields `applied` and `durable` say how far the disk has come.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{
    Coverage, Epoch, NodeId, Partition, ReplicaState, RequestId, Span, Tail, Tails, Time, TokenRange, Version, Write,
};
use tracing::{debug, trace};

use super::log::Log;
use super::{Pieces, discard, raise_purge_floor, store};
use crate::Operation;
use crate::context::Outputs;
use crate::invariants::assert_invariant;

/// The least time between two purges of one partition's tombstones.
const PURGE_INTERVAL: Duration = Duration::from_secs(1);

/// A summary of where a ledger stood at one moment.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(crate) struct Progress {
    /// The last generation that the copy had joined.
    pub joined: Epoch,
    /// The version up to which it had logged the writes.
    pub last: Version,
    /// The version up to which it had settled them.
    pub settled: Version,
    /// Whether it also had every older write, and no leftovers.
    pub complete: bool,
}

/// Versions that one piece lacks.
pub(crate) struct Gap<'a> {
    pub piece: &'a ReplicaState,
    pub span: Span,
}

/// What one copy of a partition holds, apart from the records themselves.
pub(crate) struct Ledger {
    range: TokenRange,
    /// The saved state of the copy. The pieces cover the range between them. There is just one, except for a while
    /// after a merge.
    pub pieces: Pieces,
    /// Every write that this copy has logged above the stable version of its piece, with none missing in between.
    log: Log,
    /// Where the ledger stood when it last gave the disk a batch. It tells `save` whether anything has changed.
    submitted: Progress,
    /// How far a read of the store finds this copy. The node updates it when the disk has applied a batch.
    pub applied: Progress,
    /// How far this copy would reach after a crash. The node updates it when the disk has synced a batch.
    pub durable: Progress,
    /// Whether this copy must not call itself current, since the healer has yet to ask a copy that would then be
    /// dropped. The node sets this before each step.
    pub is_held_back: bool,
    /// Tombstones up to this version may be purged, because the leader has found that every home has them.
    purgeable: Version,
    /// The earliest time for the next purge.
    next_purge: Time,
}

impl Ledger {
    /// Makes a ledger from the pieces of `range` and the logged writes to its keys, which may come in any order.
    pub fn new(range: TokenRange, pieces: Pieces, log: Vec<Write>) -> Ledger {
        let mut ledger = Ledger {
            range,
            pieces,
            log: Log::new(log),
            submitted: Progress::default(),
            applied: Progress::default(),
            durable: Progress::default(),
            is_held_back: false,
            purgeable: Version::ZERO,
            next_purge: Time::default(),
        };
        let progress = ledger.progress();
        ledger.submitted = progress;
        ledger.applied = progress;
        ledger.durable = progress;
        ledger
    }

    /// Takes the ledger apart into its pieces and its logged writes.
    pub fn into_parts(self) -> (Pieces, VecDeque<Write>) {
        (self.pieces, self.log.into_writes())
    }

    pub fn range(&self) -> TokenRange {
        self.range
    }

    pub fn log(&self) -> &Log {
        &self.log
    }

    /// The last generation that the whole copy has joined.
    pub fn joined(&self) -> Epoch {
        self.pieces.iter().map(|piece| piece.joined).min().unwrap_or_default()
    }

    /// The version up to which all writes have left the log.
    pub fn stable(&self) -> Version {
        self.pieces.iter().map(|piece| piece.stable).min().unwrap_or_default()
    }

    /// The version up to which this copy has made records of the writes in its log.
    pub fn settled(&self) -> Version {
        // It is capped at `last`, because after a split a piece may have settled writes that went to the other half.
        self.pieces.iter().map(settled_in).fold(self.last(), Version::min)
    }

    /// The version at which the log ends. For an empty log, that is the stable version.
    pub fn last(&self) -> Version {
        self.pieces.iter().map(|piece| piece.stable).fold(self.log.last_version(), Version::max)
    }

    /// The oldest gap of the first piece that has one. A gap lies below the stable version, so the log cannot fill it.
    pub fn first_gap(&self) -> Option<Gap<'_>> {
        for piece in self.pieces.iter() {
            if let Some(span) = piece.coverage.first_gap(piece.stable) {
                return Some(Gap { piece, span });
            }
        }
        None
    }

    /// Whether records of an earlier copy are still to be deleted.
    pub fn has_leftovers(&self) -> bool {
        self.pieces.iter().any(|piece| piece.leftovers_through > Version::ZERO)
    }

    /// Whether the records are right up to the settled version: none is missing, and none is a leftover.
    pub fn is_complete(&self) -> bool {
        self.first_gap().is_none() && !self.has_leftovers()
    }

    /// Whether this node may tell the leader, or as leader the coordinators, that its copy is current.
    pub fn may_claim_to_be_current(&self) -> bool {
        self.durable.complete && !self.is_held_back
    }

    /// The version above which the log is a single history, with one write to each version. That is the stable
    /// version, unless the log still mixes the histories of two partitions that have merged.
    pub fn single_history_after(&self) -> Version {
        let stable = self.stable();
        let pieces_agree = self.pieces.iter().all(|piece| piece.stable == stable);
        if pieces_agree && self.log.has_unique_versions() { stable } else { self.last() }
    }

    /// The log in the form that a promise or a join carries: one tail for each piece.
    pub fn tails(&self) -> Tails {
        let mut tails = Vec::new();
        for piece in self.pieces.iter() {
            let writes = self.log.iter().filter(|write| piece.range.contains(write.key.token())).cloned().collect();
            tails.push(Tail { range: piece.range, joined: piece.joined, stable: piece.stable, writes });
        }
        Tails { tails, doubt: None }
    }

    /// Joins the partition's generation, by replacing the log and the stable version with those of its leader.
    ///
    /// Dropping the old log loses nothing. A committed write in it is either in the new log, or at or below the new
    /// stable version, where this copy then has a gap for catch-up to fill.
    pub fn join(&mut self, partition: &Partition, leaders_log: Tails, me: NodeId, out: &mut Outputs) {
        for dropped in self.log.drain() {
            out.write(Operation::Unlog(dropped.key.token(), dropped.version));
        }

        let mut writes = Vec::new();
        let mut highest_stable = Version::ZERO;
        for tail in leaders_log.tails {
            for piece in self.pieces.edit(tail.range) {
                join_piece(piece, tail.stable, partition, me);
            }
            highest_stable = highest_stable.max(tail.stable);
            writes.extend(tail.writes);
        }

        writes.sort_unstable_by_key(|write| write.version);
        let leaders_last = writes.last().map_or(highest_stable, |write| write.version.max(highest_stable));
        for write in writes {
            self.log_write(write, out);
        }
        out.sync();

        assert_invariant!(
            CommitsSurvive,
            self.last() >= leaders_last,
            "the joined log ends at {}, before the leader's {leaders_last}",
            self.last()
        );
        debug!(
            partition = %self.range.start,
            generation = %partition.generation,
            stable = %self.stable(),
            last = %self.last(),
            gap = ?self.first_gap().map(|gap| gap.span),
            "generation joined"
        );
    }

    /// Turns the whole copy into leftovers, if any piece of it was last joined before the loss in this epoch.
    pub fn discard_if_joined_before(&mut self, loss_epoch: Epoch) {
        let is_from_before = |piece: &ReplicaState| Epoch::ZERO < piece.joined && piece.joined < loss_epoch;
        if self.pieces.iter().any(is_from_before) {
            for piece in self.pieces.edit(self.range) {
                discard(piece);
            }
        }
    }

    /// Whether leftovers from before the loss in this epoch are still to be deleted.
    pub fn has_leftovers_from_before(&self, loss_epoch: Epoch) -> bool {
        self.pieces
            .iter()
            .any(|piece| Version::ZERO < piece.leftovers_through && piece.leftovers_through.generation < loss_epoch)
    }

    /// Logs the next write, and has it synced. `request` names the client's request, if this node knows it.
    pub fn append(&mut self, write: Write, request: Option<RequestId>, out: &mut Outputs) {
        assert_invariant!(
            UniqueVersions,
            write.version > self.last(),
            "{} is logged after {}",
            write.version,
            self.last()
        );
        debug!(
            request = %request.unwrap_or_default(),
            partition = %self.range.start,
            bucket = ?write.key.bucket(),
            key = ?write.key.name(),
            version = %write.version,
            "write logged"
        );
        self.log_write(write, out);
        out.sync();
    }

    fn log_write(&mut self, write: Write, out: &mut Outputs) {
        out.write(Operation::Log(write.clone()));
        self.log.push(write);
    }

    /// Makes records of the logged writes up to `committed`, which the leader of `generation` has found committed.
    pub fn settle(&mut self, committed: Version, generation: Epoch, out: &mut Outputs) {
        let through = committed.min(self.last());
        if through <= self.settled() {
            return;
        }

        // The log of any other generation may have writes that never committed.
        assert_invariant!(
            CommittedRecords,
            self.joined() == generation,
            "a log of generation {} is settled on the word of generation {generation}",
            self.joined()
        );
        for piece in self.pieces.edit(self.range) {
            let newly_settled = Span { after: settled_in(piece), through };
            for write in self.log.after(newly_settled.after) {
                if write.version > through {
                    break;
                }
                if piece.range.contains(write.key.token()) {
                    store(piece, write.clone(), out);
                }
            }
            piece.coverage.add(newly_settled);
            assert_invariant!(UnbrokenCoverage, settled_in(piece) >= through, "settling up to {through} leaves a gap");
        }
        debug!(partition = %self.range.start, version = %through, "writes settled");

        // Writes leave the log only when their settling is synced, and a log that is filling up cannot wait for that.
        if self.log.is_filling_up() {
            out.sync();
        }
    }

    /// Takes the writes up to `stable` out of the log, and passes each one to `on_stable`.
    pub fn stabilize(&mut self, stable: Version, out: &mut Outputs, mut on_stable: impl FnMut(&Write)) {
        let stable = stable.min(self.settled());
        if stable <= self.stable() {
            return;
        }

        while let Some(write) = self.log.pop_through(stable) {
            on_stable(&write);
            out.write(Operation::Unlog(write.key.token(), write.version));
        }
        for piece in self.pieces.edit(self.range) {
            assert_invariant!(
                CommitsSurvive,
                settled_in(piece) >= stable,
                "{stable} leaves the log before it is settled"
            );
            piece.stable = piece.stable.max(stable);
        }
        trace!(partition = %self.range.start, version = %stable, "writes are stable");
    }

    /// Records that every home has the writes up to `through`, so that no home needs the tombstones among them.
    pub fn allow_purge(&mut self, through: Version) {
        self.purgeable = self.purgeable.max(through);
    }

    /// Gives up the tombstones that every home has. Returns whether that has to wait for [`PURGE_INTERVAL`] to pass.
    pub fn purge_tombstones(&mut self, now: Time) -> bool {
        if !self.has_something_to_purge() {
            return false;
        }
        if now < self.next_purge {
            return true;
        }

        self.next_purge = now + PURGE_INTERVAL;
        let floor = self.purgeable;
        for piece in self.pieces.edit(self.range) {
            raise_purge_floor(piece, floor);
        }
        debug!(partition = %self.range.start, %floor, "purge floor raised");
        false
    }

    /// Whether tombstones that have been given up are still to be removed.
    pub fn is_purging(&self) -> bool {
        self.pieces.iter().any(|piece| piece.is_purging)
    }

    fn has_something_to_purge(&self) -> bool {
        let highest_floor = self.pieces.iter().map(|piece| piece.purge_floor).max().unwrap_or_default();
        self.pieces.iter().any(|piece| {
            let can_rise = piece.purge_floor < self.purgeable;
            let has_tombstones = piece.purge_floor < piece.newest_tombstone;
            // The pieces of a merge become one only when they have the same floor.
            let lags_another_piece = piece.purge_floor < highest_floor;
            can_rise && (has_tombstones || lags_another_piece)
        })
    }

    /// Adds the changed pieces to the disk batch. Returns where the ledger stands with that batch, if that is new.
    pub fn save(&mut self, out: &mut Outputs) -> Option<Progress> {
        self.pieces.save(out);
        let progress = self.progress();
        if progress == self.submitted {
            return None;
        }
        self.submitted = progress;
        Some(progress)
    }

    fn progress(&self) -> Progress {
        let complete = self.is_complete() || Bug::ReaderBeforeCatchUp.is_planted();
        Progress { joined: self.joined(), last: self.last(), settled: self.settled(), complete }
    }
}

/// The version up to which a piece has settled. It is not saved as such: settling extends the piece's coverage from
/// its stable version on, so it is where that part of the coverage ends.
fn settled_in(piece: &ReplicaState) -> Version {
    piece.coverage.reach(piece.stable)
}

/// Moves one piece into the partition's generation, whose log for that piece starts after `stable`.
fn join_piece(piece: &mut ReplicaState, stable: Version, partition: &Partition, me: NodeId) {
    // An accepted loss voids the coverage. A copy can cover a version without having it, because the key was written
    // again later, and that later write may be one of those that were lost.
    if piece.joined < partition.loss_epoch {
        piece.coverage = Coverage::default();
        piece.scan = None;
    }
    piece.joined = partition.generation;
    piece.stable = stable;

    if partition.fast != Some(me) {
        // The writes that are settled from here on must not be deleted along with the leftovers.
        piece.leftovers_through = piece.leftovers_through.min(stable);
        return;
    }

    // A fast node does not fetch what it has missed. It deletes every record that a missed write may have replaced.
    if piece.coverage.first_gap(stable).is_some() {
        piece.leftovers_through = piece.leftovers_through.max(stable);
        piece.coverage.add(Span { after: Version::ZERO, through: stable });
    }
    assert_invariant!(FreshCache, piece.coverage.watermark() >= stable, "a fast node joins with a gap below {stable}");
}
