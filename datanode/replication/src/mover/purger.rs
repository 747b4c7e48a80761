//! Removes the tombstones at or below the purge floors, a few at a time. See "Purging" in `docs/protocol.md`.
//!
//! A ledger raises a piece's floor, and marks the piece with `is_purging`. The purger walks the tombstones of each
//! marked piece once, and then clears the mark. The mark is saved, so a purge that a restart cuts short is done again.

use std::collections::{BTreeSet, VecDeque};
use std::mem::take;
use std::time::Duration;

use ebb_common::{ReplicaState, Time, Token};
use tracing::debug;

use crate::agenda::Agenda;
use crate::context::Outputs;
use crate::replica::{Replicas, replica_at_or_before};
use crate::{Purge, Purged, Query};

/// The most pieces that one step walks.
const PIECES_PER_STEP: usize = 128;
/// The least time between the starts of two rounds, so that the purges of many partitions share a step.
const ROUND_INTERVAL: Duration = Duration::from_millis(200);

/// Purges in rounds, each of all the pieces that were marked when it began. The disk has one step at a time, so a
/// write never waits for more than one.
#[derive(Default)]
pub(crate) struct Purger {
    /// The replicas that may have a marked piece, by their first token. They wait for the next round.
    wanted: BTreeSet<Token>,
    /// The purges of this round that no step has taken yet, or that a step has left unfinished.
    queued: VecDeque<Purge>,
    /// The purges of the step that the disk is doing. It is empty if there is no such step.
    in_flight: Vec<Purge>,
    /// The earliest time for the next round.
    next_round: Time,
}

impl Purger {
    /// Has the marked pieces of the replica that starts at this token purged.
    pub fn want(&mut self, start: Token) {
        self.wanted.insert(start);
    }

    /// Gives the disk the next step, unless it has one.
    pub fn advance(&mut self, replicas: &Replicas, now: Time, out: &mut Outputs) {
        if !self.in_flight.is_empty() {
            return;
        }

        if self.queued.is_empty() && !self.wanted.is_empty() && now >= self.next_round {
            self.next_round = now + ROUND_INTERVAL;
            self.begin_round(replicas);
        }

        while self.in_flight.len() < PIECES_PER_STEP
            && let Some(purge) = self.queued.pop_front()
        {
            if is_allowed(&purge, replicas) {
                self.in_flight.push(purge);
            }
        }
        if !self.in_flight.is_empty() {
            out.query(Query::Purge(self.in_flight.clone()));
        }
    }

    fn begin_round(&mut self, replicas: &Replicas) {
        for start in take(&mut self.wanted) {
            let Some(replica) = replicas.get(&start) else { continue };
            for piece in replica.ledger.pieces.iter().filter(|piece| piece.is_purging) {
                self.queued.push_back(Purge { range: piece.range, floor: piece.purge_floor, after: None });
            }
        }
    }

    /// Takes in the result of a step.
    pub fn on_purged(&mut self, purged: Purged, replicas: &mut Replicas, agenda: &mut Agenda) {
        let mut purges = take(&mut self.in_flight).into_iter();
        for finished in purges.by_ref().take(purged.finished) {
            clear_mark(&finished, replicas, agenda);
        }

        for unfinished in purges.rev() {
            self.queued.push_front(unfinished);
        }
        if let Some(key) = purged.stopped_at
            && let Some(stopped) = self.queued.front_mut()
        {
            stopped.after = Some(key);
        }
    }
}

/// Whether a purge may go on. One that may not is dropped, and a later round has its piece if that is still marked.
///
/// A tombstone may go only while its piece's floor says so, since that is how other copies learn that it has gone
/// (`NoResurrection`). A copy with a gap waits, since catch-up may bring it tombstones behind the purge's back.
fn is_allowed(purge: &Purge, replicas: &Replicas) -> bool {
    let Some((_, replica)) = replicas.range(..=purge.range.start).next_back() else { return false };
    let has_the_floor = |piece: &ReplicaState| piece.range == purge.range && piece.purge_floor >= purge.floor;
    replica.ledger.is_complete() && replica.ledger.pieces.iter().any(has_the_floor)
}

/// A piece whose floor has risen during its purge keeps its mark.
fn clear_mark(finished: &Purge, replicas: &mut Replicas, agenda: &mut Agenda) {
    let Some((start, replica)) = replica_at_or_before(replicas, finished.range.start) else { return };
    let pieces = &mut replica.ledger.pieces;
    if !pieces.iter().any(|piece| piece.range == finished.range && piece.purge_floor == finished.floor) {
        return;
    }

    for piece in pieces.edit(finished.range) {
        piece.is_purging = false;
    }
    agenda.touch(start);
    debug!(range = %finished.range.start, floor = %finished.floor, "tombstones purged");
}
