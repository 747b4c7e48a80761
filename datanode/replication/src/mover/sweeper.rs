//! Deletes leftovers, a few records at a time. See "Moves" in `docs/protocol.md`.
//!
//! *Leftovers* are the records of a copy that the node has given up: because the partition has moved away, because the
//! copy was too old to build on, or because a fast node has missed writes. A piece marks them by a version,
//! `leftovers_through`. A *sweep* walks the piece's range and deletes every record up to that version.

use std::collections::BTreeSet;

use ebb_common::{Epoch, Key, ReplicaState, Token, Version};
use tracing::debug;

use crate::context::Outputs;
use crate::replica::{Pieces, Replicas, replica_at_or_before};
use crate::{Query, Sweep};

/// Sweeps one piece at a time.
#[derive(Default)]
pub(crate) struct Sweeper {
    /// The replicas that may have leftovers, by their first token.
    wanted: BTreeSet<Token>,
    /// The sweep that is under way.
    current: Option<Job>,
    /// Whether the disk is doing a step of that sweep.
    is_step_in_flight: bool,
}

/// The sweep of one piece.
struct Job {
    /// The next step for the disk.
    sweep: Sweep,
    /// The generation that the piece had joined when the sweep began. If a fast node joins a later one, records that
    /// the sweep has passed may have become leftovers, so it starts again.
    joined: Epoch,
}

impl Job {
    /// A sweep of this piece from the start of its range, if it has leftovers.
    fn for_piece(piece: &ReplicaState) -> Option<Job> {
        if piece.leftovers_through == Version::ZERO {
            return None;
        }
        let sweep = Sweep { range: piece.range, through: piece.leftovers_through, after: None };
        Some(Job { sweep, joined: piece.joined })
    }

    /// Whether the two are the same work, however far each has come.
    fn is_same_as(&self, other: &Job) -> bool {
        self.sweep.range == other.sweep.range
            && self.sweep.through == other.sweep.through
            && self.joined == other.joined
    }

    /// Whether this job, once it has ended, has deleted all of a piece's leftovers. A piece that has changed its bounds
    /// or gained leftovers meanwhile has to be swept again.
    fn has_cleared(&self, piece: &ReplicaState) -> bool {
        piece.range == self.sweep.range && piece.joined == self.joined && piece.leftovers_through <= self.sweep.through
    }
}

impl Sweeper {
    pub fn is_busy(&self) -> bool {
        self.current.is_some()
    }

    /// Has the leftovers of the replica that starts at this token deleted.
    pub fn want(&mut self, start: Token) {
        self.wanted.insert(start);
    }

    /// Gives the disk the next step, unless it has one. `abandoned` has the pieces that belong to no replica.
    pub fn advance(&mut self, replicas: &Replicas, abandoned: &Pieces, out: &mut Outputs) {
        if self.is_step_in_flight {
            return;
        }

        let Some(next) = self.most_urgent_job(replicas, abandoned) else {
            if self.current.take().is_some() {
                // The coordinators may be waiting for the sweeping to end.
                out.has_news = true;
            }
            return;
        };

        let job = match self.current.take() {
            Some(current) if current.is_same_as(&next) => current,
            _ => {
                debug!(range = %next.sweep.range.start, through = %next.sweep.through, "deleting leftovers");
                next
            }
        };
        out.query(Query::Sweep(job.sweep.clone()));
        self.current = Some(job);
        self.is_step_in_flight = true;
    }

    /// Replicas come before abandoned pieces, because their catch-up waits for the sweep.
    fn most_urgent_job(&mut self, replicas: &Replicas, abandoned: &Pieces) -> Option<Job> {
        let job_in_replica = |start: &Token| replicas.get(start)?.ledger.pieces.iter().find_map(Job::for_piece);
        self.wanted.retain(|start| job_in_replica(start).is_some());
        match self.wanted.first() {
            Some(start) => job_in_replica(start),
            None => abandoned.iter().find_map(Job::for_piece),
        }
    }

    /// Takes in the result of a step. Returns the first token of the replica that it may have changed.
    pub fn on_swept(
        &mut self,
        stopped_at: Option<Key>,
        replicas: &mut Replicas,
        abandoned: &mut Pieces,
        out: &mut Outputs,
    ) -> Option<Token> {
        self.is_step_in_flight = false;
        let job = self.current.as_mut()?;
        job.sweep.after = stopped_at;
        if job.sweep.after.is_some() {
            return None;
        }

        // The sweep has reached the end of its range. The piece is either an abandoned one, or a replica's.
        debug!(range = %job.sweep.range.start, "leftovers deleted");
        abandoned.forget(|piece| job.has_cleared(piece), out);

        let (start, replica) = replica_at_or_before(replicas, job.sweep.range.start)?;
        let pieces = &mut replica.ledger.pieces;
        if pieces.iter().any(|piece| job.has_cleared(piece)) {
            for piece in pieces.edit(job.sweep.range) {
                piece.leftovers_through = Version::ZERO;
            }
        }
        Some(start)
    }
}
