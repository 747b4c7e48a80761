//! Keeps the cases of all the uploads that a collector follows, and picks the steps to take next.

use std::collections::{BTreeMap, VecDeque};
use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Epoch, NodeId, Time};

use super::case::{Case, Moment, Outcome, Step};
use super::looks_after_token;
use super::notices::UploadNotice;
use super::retry::Retry;
use crate::UploadId;

/// The most uploads that are followed at once. Any further ones are left to the backstop.
const MOST_CASES: usize = 100_000;
/// How many steps may be under way that take a request or two.
const QUICK_STEPS_AT_ONCE: usize = 16;
/// How many steps may be under way that go through an upload's chunks. They have places of their own, so that a few
/// huge objects cannot keep the waits of other uploads from beginning.
const LONG_STEPS_AT_ONCE: usize = 8;

/// The node's clocks and its view of the cluster, at one time.
pub(super) struct Readings {
    pub now: Time,
    pub wall_ms: u64,
    pub map: Arc<ClusterMap>,
    /// How long chunks are kept for readers.
    pub grace: Duration,
}

impl Readings {
    fn moment_for(&self, id: UploadId) -> Moment {
        Moment {
            now: self.now,
            settings: self.map.settings,
            grace: self.grace,
            generation: self.map.partition_of(id.token).map_or(Epoch::ZERO, |partition| partition.generation),
            wall_age: Duration::from_millis(self.wall_ms.saturating_sub(id.began_ms)),
        }
    }
}

/// A step for one upload.
#[derive(Clone, Copy)]
pub(super) struct Job {
    pub id: UploadId,
    pub step: Step,
}

/// The steps of one kind.
#[derive(Default)]
struct Lane {
    /// Those that were due at the last plan and have not begun, for the oldest upload first.
    due: VecDeque<Job>,
    under_way: usize,
}

impl Lane {
    fn begin_next(&mut self, at_once: usize) -> Option<Job> {
        if self.under_way >= at_once {
            return None;
        }
        let job = self.due.pop_front()?;
        self.under_way += 1;
        Some(job)
    }
}

#[derive(Default)]
struct Entry {
    case: Case,
    /// Whether a step is under way for it. There is never more than one.
    is_busy: bool,
}

#[derive(Default)]
pub(super) struct Agenda {
    entries: BTreeMap<UploadId, Entry>,
    quick: Lane,
    long: Lane,
    /// The epoch of the map at the last plan.
    epoch: Epoch,
    /// The grace at the last plan.
    grace: Duration,
}

/// A notice was dropped, since too many uploads are followed already.
pub(super) struct NoRoom;

impl Agenda {
    pub fn notice(&mut self, notice: UploadNotice) -> Result<(), NoRoom> {
        if self.entries.len() >= MOST_CASES && !self.entries.contains_key(&notice.id) {
            return Err(NoRoom);
        }
        self.entries.entry(notice.id).or_default().case.notice(notice.cause);
        Ok(())
    }

    pub fn is_crowded(&self) -> bool {
        self.entries.len() >= MOST_CASES / 2
    }

    pub fn uncollected_bytes(&self) -> u64 {
        self.entries.values().fold(0, |sum, entry| sum.saturating_add(entry.case.unused_bytes()))
    }

    /// Works out anew which steps are due, and forgets the uploads that node `me` does not look after any more.
    pub fn plan(&mut self, me: NodeId, readings: &Readings) {
        self.entries.retain(|id, entry| entry.is_busy || looks_after_token(me, &readings.map, id.token));

        // A new map may have mended what made a step fail, and a shortage of space makes every step urgent.
        let retries_now = readings.map.epoch != self.epoch || readings.grace < self.grace;
        self.epoch = readings.map.epoch;
        self.grace = readings.grace;

        self.quick.due.clear();
        self.long.due.clear();
        for (&id, entry) in self.entries.iter_mut().filter(|(_, entry)| !entry.is_busy) {
            if retries_now {
                entry.case.retry = Retry::default();
            }
            match entry.case.due(&readings.moment_for(id)) {
                Some(step) if is_quick(step) => self.quick.due.push_back(Job { id, step }),
                Some(step) => self.long.due.push_back(Job { id, step }),
                None => {}
            }
        }
    }

    /// Gives a job that is due and has a free place. The caller must [`finish`](Agenda::finish) it.
    pub fn begin_next(&mut self) -> Option<Job> {
        let job = self.quick.begin_next(QUICK_STEPS_AT_ONCE).or_else(|| self.long.begin_next(LONG_STEPS_AT_ONCE))?;
        let entry = self.entries.entry(job.id).or_default();
        assert!(!entry.is_busy, "an upload has one step under way at a time");
        entry.is_busy = true;
        entry.case.begin(job.step);
        Some(job)
    }

    /// `readings` must have been taken after the job ended.
    pub fn finish(&mut self, job: Job, outcome: Outcome, readings: &Readings) {
        let lane = if is_quick(job.step) { &mut self.quick } else { &mut self.long };
        lane.under_way -= 1;

        let entry = self.entries.entry(job.id).or_default();
        entry.is_busy = false;
        entry.case.finish(outcome, &readings.moment_for(job.id));
        if entry.case.is_over() {
            self.entries.remove(&job.id);
        }
    }
}

fn is_quick(step: Step) -> bool {
    match step {
        Step::Look | Step::Close(_) => true,
        Step::Measure | Step::Trim | Step::Collect(_) => false,
    }
}
