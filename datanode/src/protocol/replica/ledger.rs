//! What a copy holds: its log, and how far its records are complete.
//!
//! A write is *logged* when a holder has it, *committed* when every holder has synced it, *settled*
//! on a holder that knows so and has made it the key's record, and *stable* when every holder has
//! synced that too. Only then does it leave the log.

use std::collections::VecDeque;
use std::time::Duration;

use ebb_common::planted::Bug;
use ebb_common::{Epoch, Key, Promise, ReplicaState, Span, Tail, Time, TokenRange, Version, Write};

use crate::protocol::{Operation, Outputs};

/// The log takes no new write past either limit, so that it always fits in one message.
const MAX_LOG_WRITES: usize = 1024;
const MAX_LOG_BYTES: usize = 8 << 20;
const PURGE_INTERVAL: Duration = Duration::from_secs(1);

/// Where a ledger stood when a disk batch was sealed.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub(in crate::protocol) struct Progress {
    pub joined: Epoch,
    pub last: Version,
    pub settled: Version,
    /// No gap below `settled`.
    pub complete: bool,
}

pub(in crate::protocol) struct Ledger {
    state: ReplicaState,
    state_changed: bool,
    /// Every write above `state.stable` that this copy has logged, in order and without a gap.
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

impl Ledger {
    pub fn empty(range: TokenRange) -> Ledger {
        Ledger::restore(ReplicaState { range, ..ReplicaState::default() }, Vec::new())
    }

    pub fn restore(state: ReplicaState, mut log: Vec<Write>) -> Ledger {
        log.sort_unstable_by_key(|write| write.version);
        let mut ledger = Ledger {
            state,
            state_changed: false,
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

    pub fn range(&self) -> TokenRange {
        self.state.range
    }

    pub fn joined(&self) -> Epoch {
        self.state.joined
    }

    pub fn stable(&self) -> Version {
        self.state.stable
    }

    pub fn settled(&self) -> Version {
        self.state.coverage.reach(self.state.stable)
    }

    pub fn last(&self) -> Version {
        self.log.back().map_or(self.state.stable, |write| write.version)
    }

    pub fn gap(&self) -> Option<Span> {
        self.state.coverage.first_gap(self.state.stable)
    }

    /// The part of `span`, from its start, that this copy can give to another.
    pub fn can_give(&self, span: Span) -> Option<Span> {
        let through = self.state.coverage.reach(span.after).min(span.through);
        // A copy that is behind the purge floor would miss deletes.
        (span.after >= self.state.purge_floor && through > span.after).then_some(Span { through, ..span })
    }

    pub fn latest(&self, key: &Key) -> Option<&Write> {
        self.log.iter().rev().find(|write| write.key == *key)
    }

    pub fn has_logged(&self, version: Version) -> bool {
        self.log.binary_search_by_key(&version, |write| write.version).is_ok()
    }

    pub fn writes_after(&self, version: Version) -> impl Iterator<Item = &Write> {
        self.log.range(self.log.partition_point(|write| write.version <= version)..)
    }

    pub fn is_full(&self) -> bool {
        self.log.len() >= MAX_LOG_WRITES || self.log_bytes >= MAX_LOG_BYTES
    }

    pub fn tail(&self) -> Tail {
        Tail { stable: self.state.stable, writes: self.log.iter().cloned().collect() }
    }

    pub fn promise(&self) -> Promise {
        Promise { joined: self.state.joined, tail: self.tail() }
    }

    /// Replaces the log with the one that a generation starts from. Whatever of the old log was
    /// committed is in the new one, or else below its start and so open to catch-up.
    pub fn join(&mut self, generation: Epoch, tail: Tail, out: &mut Outputs) {
        self.clear_log(out);
        (self.state.joined, self.state.stable) = (generation, tail.stable);
        self.state_changed = true;
        out.disk.sync = true;
        tail.writes.into_iter().for_each(|write| self.append(write, out));
    }

    pub fn append(&mut self, write: Write, out: &mut Outputs) {
        out.write(Operation::Log(write.clone()));
        out.disk.sync = true;
        self.log_bytes += write.size();
        self.log.push_back(write);
    }

    /// Makes records of the logged writes up to `committed`.
    pub fn settle(&mut self, committed: Version, out: &mut Outputs) {
        let span = Span { after: self.settled(), through: committed.min(self.last()) };
        if span.through > span.after {
            let writes = self.writes_after(span.after).take_while(|write| span.contains(write.version));
            self.store(writes.cloned().collect(), Some(span), out);
            // A log that is filling up cannot wait for a lazy sync to make room.
            out.disk.sync |= self.log_bytes > MAX_LOG_BYTES / 4 || self.log.len() > MAX_LOG_WRITES / 4;
        }
    }

    /// Stores committed writes, which complete the span `covered` if there is one.
    pub fn store(&mut self, writes: Vec<Write>, covered: Option<Span>, out: &mut Outputs) {
        for write in writes {
            if write.value.is_none() {
                self.state.newest_tombstone = self.state.newest_tombstone.max(write.version);
            }
            out.write(Operation::Store { partition: self.state.range.start, write });
        }
        covered.into_iter().for_each(|span| self.state.coverage.add(span));
        self.state_changed = true;
    }

    /// Takes the writes up to `stable` out of the log, and shows each to `each`.
    pub fn stabilize(&mut self, stable: Version, out: &mut Outputs, mut each: impl FnMut(&Write)) {
        let stable = stable.min(self.settled());
        while let Some(write) = self.log.pop_front_if(|write| write.version <= stable) {
            each(&write);
            out.write(Operation::Unlog(write.key.token(), write.version));
            self.log_bytes -= write.size();
            self.state.stable = write.version;
            self.state_changed = true;
        }
    }

    pub fn allow_purge(&mut self, through: Version) {
        self.purgeable = self.purgeable.max(through);
    }

    /// Drops the tombstones that every home has. Returns whether some are left for a later call.
    pub fn purge(&mut self, now: Time, out: &mut Outputs) -> bool {
        let due = self.state.purge_floor < self.purgeable.min(self.state.newest_tombstone);
        if due && now >= self.next_purge {
            self.next_purge = now + PURGE_INTERVAL;
            self.state.purge_floor = self.purgeable;
            self.state_changed = true;
            out.write(Operation::Purge { range: self.state.range, floor: self.purgeable });
            return false;
        }
        due
    }

    /// Forgets the copy at once. Its records can then be deleted at leisure.
    pub fn abandon(mut self, out: &mut Outputs) {
        self.clear_log(out);
        out.write(Operation::SaveState(ReplicaState { range: self.state.range, ..ReplicaState::default() }));
    }

    /// Adds the state to the open disk batch. Returns the progress that the batch makes, if any.
    pub fn save(&mut self, out: &mut Outputs) -> Option<Progress> {
        if std::mem::take(&mut self.state_changed) {
            out.write(Operation::SaveState(self.state.clone()));
        }
        let progress = self.progress();
        (std::mem::replace(&mut self.submitted, progress) != progress).then_some(progress)
    }

    fn progress(&self) -> Progress {
        let complete = self.gap().is_none() || Bug::ReadTokenBeforeCatchUp.is_planted();
        Progress { joined: self.joined(), last: self.last(), settled: self.settled(), complete }
    }

    fn clear_log(&mut self, out: &mut Outputs) {
        self.log.drain(..).for_each(|write| out.write(Operation::Unlog(write.key.token(), write.version)));
        self.log_bytes = 0;
    }
}
