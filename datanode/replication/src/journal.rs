//! Remembers what each disk batch will have achieved, until the disk says that it has.

use std::collections::VecDeque;
use std::sync::Arc;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{ClusterMap, Epoch, Time, Token};

use crate::replica::Progress;
use crate::{DiskBatch, Operation, Ticket};

/// How long a batch that nobody waits for stays unsynced, in the hope of sharing a later sync.
const LAZY_SYNC: Duration = Duration::from_millis(10);

#[derive(Clone)]
pub(crate) enum Milestone {
    Replica(Token, Progress),
    Map(Arc<ClusterMap>),
    Seal(Epoch),
}

#[derive(Default)]
pub(crate) struct Journal {
    /// The ticket of the batch being gathered.
    open: Ticket,
    unapplied: VecDeque<(Ticket, Milestone)>,
    unsynced: VecDeque<(Ticket, Milestone)>,
    sync_due: Option<Time>,
    /// When each batch that the disk has not finished was sealed.
    sealed: VecDeque<(Ticket, Time)>,
}

impl Journal {
    pub fn note(&mut self, milestone: Milestone) {
        self.unapplied.push_back((self.open, milestone.clone()));
        self.unsynced.push_back((self.open, milestone));
    }

    /// Closes the open batch, unless it has nothing to do.
    pub fn seal(&mut self, mut batch: DiskBatch, now: Time) -> Option<DiskBatch> {
        batch.sync |= self.sync_due.is_some_and(|due| due <= now);
        if batch.sync {
            self.sync_due = None;
        } else if !batch.operations.is_empty() {
            self.sync_due.get_or_insert(now + LAZY_SYNC);
        } else if batch.queries.is_empty() {
            return None;
        }
        if Bug::AnswerBeforeSyncing.is_planted() {
            batch.sync &= batch.operations.iter().any(|operation| matches!(operation, Operation::SaveMap(_)));
        }
        batch.ticket = self.open;
        self.sealed.push_back((self.open, now));
        self.open.0 += 1;
        Some(batch)
    }

    pub fn owes_a_sync(&self) -> bool {
        self.sync_due.is_some()
    }

    /// How long the oldest unfinished batch has waited.
    pub fn lag(&self, now: Time) -> Duration {
        self.sealed.front().map_or(Duration::ZERO, |&(_, sealed)| now.since(sealed))
    }

    pub fn next_applied(&mut self, done: Ticket) -> Option<Milestone> {
        while self.sealed.pop_front_if(|(ticket, _)| *ticket <= done).is_some() {}
        self.unapplied.pop_front_if(|(ticket, _)| *ticket <= done).map(|(_, milestone)| milestone)
    }

    pub fn next_synced(&mut self, done: Ticket) -> Option<Milestone> {
        self.unsynced.pop_front_if(|(ticket, _)| *ticket <= done).map(|(_, milestone)| milestone)
    }
}
