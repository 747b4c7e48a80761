//! Tracks the disk batches that are in flight, and decides which of them are synced.
//!
//! The node may not act on something that it has written until the disk has caught up. So it notes a [`Milestone`]
//! with the batch, and gets it back twice: when reads can see the batch, and when the batch is durable.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, Epoch, Time, Token};

use crate::replica::Progress;
use crate::{DiskBatch, Operation, Ticket};

/// How long a batch that nobody waits for stays unsynced, in the hope of sharing a later sync.
const LAZY_SYNC: Duration = Duration::from_millis(10);
/// A disk counts as *stalled* while a batch has waited for it this long.
pub(crate) const STALL: Duration = Duration::from_millis(500);

/// Something that will be true of the disk once it has done a batch.
#[derive(Clone)]
pub(crate) enum Milestone {
    /// The replica whose range starts at this token has come this far.
    Replica(Token, Progress),
    /// This map is saved.
    Map(Arc<ClusterMap>),
    /// This seal is saved.
    Seal(Epoch),
}

/// The batches that have been sent to the disk and are not both applied and synced. Each queue is oldest first.
#[derive(Default)]
pub(crate) struct DiskBatches {
    /// The ticket that the batch being gathered will get.
    next_ticket: Ticket,
    /// The milestones of the batches that reads cannot see yet.
    unapplied: VecDeque<(Ticket, Milestone)>,
    /// The milestones of the batches that a crash could still lose.
    unsynced: VecDeque<(Ticket, Milestone)>,
    /// When a sync must be asked for at the latest. It is `None` if every operation so far has had one asked for.
    sync_due: Option<Time>,
    /// When each batch that the disk has not finished was submitted.
    submitted_at: VecDeque<(Ticket, Time)>,
    /// When the last sync was asked for.
    last_sync: Option<Time>,
    /// The batch that has the latest page of catch-up, until the disk has finished it.
    last_page: Option<Ticket>,
}

impl DiskBatches {
    /// Attaches a milestone to the batch being gathered.
    pub fn note(&mut self, milestone: Milestone) {
        self.unapplied.push_back((self.next_ticket, milestone.clone()));
        self.unsynced.push_back((self.next_ticket, milestone));
    }

    /// Gives the gathered batch its ticket, and returns it for the disk. Returns `None` if it has nothing to do.
    pub fn submit(&mut self, mut batch: DiskBatch, now: Time) -> Option<DiskBatch> {
        if self.sync_due.is_some_and(|due| due <= now) {
            batch.sync = true;
        }
        if !batch.sync && batch.operations.is_empty() && batch.queries.is_empty() {
            return None;
        }

        if batch.sync {
            self.sync_due = None;
            self.last_sync = Some(now);
        } else if !batch.operations.is_empty() && self.sync_due.is_none() {
            self.sync_due = Some(now + LAZY_SYNC);
        }
        if Bug::AnswerBeforeSyncing.is_planted() {
            batch.sync &= batch.operations.iter().any(|operation| matches!(operation, Operation::SaveMap(_)));
        }

        batch.ticket = self.next_ticket;
        self.next_ticket.0 += 1;
        self.submitted_at.push_back((batch.ticket, now));
        Some(batch)
    }

    /// Notes that the batch being gathered has a page of catch-up.
    pub fn note_page(&mut self) {
        self.last_page = Some(self.next_ticket);
    }

    /// Whether a page of catch-up still waits for the disk.
    pub fn has_a_page(&self) -> bool {
        self.last_page.is_some()
    }

    /// Whether a sync has been asked for within this time.
    pub fn has_synced_within(&self, time: Duration, now: Time) -> bool {
        self.last_sync.is_some_and(|last| now < last + time)
    }

    /// Whether some operation still waits for its lazy sync.
    pub fn owes_a_sync(&self) -> bool {
        self.sync_due.is_some()
    }

    /// How long the oldest unfinished batch has waited for the disk.
    pub fn lag(&self, now: Time) -> Duration {
        match self.submitted_at.front() {
            Some(&(_, submitted_at)) => now.since(submitted_at),
            None => Duration::ZERO,
        }
    }

    /// Records that the disk has finished the batches up to `done`, so that they no longer count as lag.
    pub fn finish(&mut self, done: Ticket) {
        while pop_through(&mut self.submitted_at, done).is_some() {}
        self.last_page.take_if(|ticket| *ticket <= done);
    }

    /// Takes the next milestone that reads can see, given that the batches up to `done` are applied.
    pub fn next_applied(&mut self, done: Ticket) -> Option<Milestone> {
        pop_through(&mut self.unapplied, done)
    }

    /// Takes the next milestone that is durable, given that the batches up to `done` are synced.
    pub fn next_synced(&mut self, done: Ticket) -> Option<Milestone> {
        pop_through(&mut self.unsynced, done)
    }
}

/// Takes the first item of a queue, if it belongs to a batch up to `done`.
fn pop_through<T>(queue: &mut VecDeque<(Ticket, T)>, done: Ticket) -> Option<T> {
    let (_, item) = queue.pop_front_if(|(ticket, _)| *ticket <= done)?;
    Some(item)
}
