//! A disk that does what the real store does, and forgets in a crash what was not synced.
//!
//! The tests in `tests/store/` hold the two to the same behaviour. They differ on purpose in these ways only:
//!
//! - A page, or a step of a sweep or a purge, looks at [`RECORDS_PER_STEP`] keys here. The real store looks at a
//!   thousand or more, and at as many as a fetch names.
//! - Each batch is done by itself here. The real store joins the batches that are waiting, and reports only the last.
//! - A page comes with the report of its batch here. A real node reads it on another thread, and reports it later.
//! - Only values are ever damaged here, so there is always a page.
//! - [`Image::measure`] also reports the free space, which is endless. A real node measures that outside its store.

use std::collections::{BTreeMap, BTreeSet, VecDeque};

use ebb_common::{
    ClusterMap, Epoch, Fetch, Key, LostValue, Page, ReplicaState, Report, Token, TokenRange, Value, Version, Write,
};
use ebb_replication::{
    DiskBatch, DiskDone, LossChange, Operation, Purge, Purged, Query, QueryResult, Recovered, Sweep,
};

/// This is small, so that scans and sweeps take several steps.
const RECORDS_PER_STEP: usize = 2;

/// The contents of a disk at one moment.
#[derive(Clone, Default)]
pub struct Image {
    map: ClusterMap,
    sealed: Epoch,
    /// How many transactions the disk has had.
    pub mark: u64,
    /// The protocol's state of each range, by the range's first token.
    pub states: BTreeMap<Token, ReplicaState>,
    /// The writes that are not stable yet.
    pub log: BTreeMap<(Token, Version), Write>,
    /// The latest settled write of each key, which may be a tombstone. A value that has rotted or is lost fails its
    /// CRC here, so whatever serves a value must get it from [`Disk::read`].
    pub records: BTreeMap<Key, Write>,
    /// The keys whose records are marked as lost.
    pub lost: BTreeSet<Key>,
}

/// What a crash keeps or loses as a whole.
enum Transaction {
    /// The operations of one batch.
    Operations(Vec<Operation>),
    /// The records that a step of a sweep or a purge, or an eviction, removes.
    Delete(Vec<Key>),
    /// The value of this record goes bad.
    Rot(Key, Version),
    /// A read marks the key's record as lost.
    MarkLost(Key),
}

/// One data node's disk. It does a batch only when it is told to [work](Disk::work).
#[derive(Default)]
pub struct Disk {
    /// What reads see: every transaction so far.
    pub visible: Image,
    /// What is sure to be left after a crash: the transactions up to the last sync.
    pub durable: Image,
    /// The transactions since the last sync, oldest first.
    unsynced: Vec<Transaction>,
    /// The batches that have not been done yet, oldest first.
    pub queue: VecDeque<DiskBatch>,
    /// The changes to the lost values that have not been taken yet, oldest first.
    loss_changes: Vec<LossChange>,
}

impl Disk {
    /// Does the oldest queued batch.
    pub fn work(&mut self) -> Option<DiskDone> {
        let batch = self.queue.pop_front()?;
        self.write(Transaction::Operations(batch.operations));
        if batch.sync {
            for transaction in self.unsynced.drain(..) {
                self.durable.apply(&transaction);
            }
        }
        let results = batch.queries.into_iter().map(|query| self.answer(query)).collect();
        Some(DiskDone { ticket: batch.ticket, synced: batch.sync, results })
    }

    /// Removes a record as a fast node does: with no tombstone and no sync.
    pub fn evict(&mut self, key: &Key) {
        self.write(Transaction::Delete(vec![key.clone()]));
    }

    /// Spoils the value of the key's record, which nobody knows until it is read. Returns whether there was a sound one.
    pub fn rot(&mut self, key: &Key) -> bool {
        let Some(record) = self.visible.records.get(key) else { return false };
        if is_tombstone(record) || !record.is_intact() {
            return false;
        }
        // A crash does not undo it.
        let rot = Transaction::Rot(key.clone(), record.version);
        self.durable.apply(&rot);
        self.write(rot);
        true
    }

    /// Reads the key's record, which may be a tombstone. If its value is bad, this marks it as lost and fails.
    pub fn read(&mut self, key: &Key) -> Result<Option<Write>, LostValue> {
        let Some(record) = self.visible.records.get(key) else { return Ok(None) };
        match LostValue::of(record) {
            Some(lost) if !record.is_intact() => {
                self.write(Transaction::MarkLost(key.clone()));
                Err(lost)
            }
            _ => Ok(Some(record.clone())),
        }
    }

    /// Takes the changes to the set of lost values since the last call, oldest first.
    pub fn take_loss_changes(&mut self) -> Vec<LossChange> {
        std::mem::take(&mut self.loss_changes)
    }

    /// Loses the queued batches, and keeps the first `share`, from 0 to 1, of what was not synced.
    pub fn crash(&mut self, share: f64) {
        let kept = (self.unsynced.len() as f64 * share).round() as usize;
        for transaction in self.unsynced.drain(..).take(kept) {
            self.durable.apply(&transaction);
        }
        self.visible = self.durable.clone();
        self.queue.clear();
        self.loss_changes.clear();
    }

    /// Replaces all that the disk has with a copy from an earlier time.
    pub fn put_back(&mut self, copy: Image) {
        *self = Disk { visible: copy.clone(), durable: copy, ..Disk::default() };
    }

    fn write(&mut self, transaction: Transaction) {
        self.loss_changes.extend(self.visible.apply(&transaction));
        self.unsynced.push(transaction);
    }

    fn answer(&mut self, query: Query) -> QueryResult {
        match query {
            Query::Lookup { id, token, keys } => {
                let versions = keys.iter().map(|key| (key.clone(), self.visible.live_version(key))).collect();
                QueryResult::Lookup { id, token, versions }
            }
            Query::Page { to, fetch, limit } => QueryResult::Page { to, page: Some(self.page(&fetch, limit)), fetch },
            Query::Sweep(sweep) => QueryResult::Sweep { stopped_at: self.sweep(&sweep) },
            Query::Purge(purges) => QueryResult::Purge(self.purge(&purges)),
        }
    }

    fn page(&mut self, fetch: &Fetch, limit: usize) -> Page {
        let keys: Vec<Key> = if fetch.keys.is_empty() {
            let records = self.visible.records_in(fetch.range, fetch.resume_after.as_ref());
            records.take(RECORDS_PER_STEP).map(|record| record.key.clone()).collect()
        } else {
            fetch.keys.clone()
        };

        let mut page = Page { through: fetch.span.through, ..Page::default() };
        let mut bytes = 0;
        for (count, key) in (1..).zip(keys) {
            if let Some(record) = self.visible.records.get(&key)
                && fetch.span.contains(record.version)
            {
                bytes += record.size();
                match self.read(&key) {
                    Ok(record) => page.writes.extend(record),
                    Err(lost) => page.lost.push(lost),
                }
            }
            if count == RECORDS_PER_STEP || bytes >= limit {
                page.stopped_at = Some(key);
                break;
            }
        }
        page
    }

    /// Does one step of `purges`, in their order.
    fn purge(&mut self, purges: &[Purge]) -> Purged {
        let mut purged = Purged::default();
        let mut keys = Vec::new();
        let mut looked_at = 0;
        'step: for purge in purges {
            let records = self.visible.records_in(purge.range, purge.after.as_ref());
            for tombstone in records.filter(|record| is_tombstone(record)) {
                if tombstone.version <= purge.floor {
                    keys.push(tombstone.key.clone());
                }
                looked_at += 1;
                if looked_at == RECORDS_PER_STEP {
                    purged.stopped_at = Some(tombstone.key.clone());
                    break 'step;
                }
            }
            purged.finished += 1;
        }
        self.write(Transaction::Delete(keys));
        purged
    }

    /// Does one step of a sweep. Returns the last key that it looked at, if the range may hold more.
    fn sweep(&mut self, sweep: &Sweep) -> Option<Key> {
        let looked_at: Vec<&Write> =
            self.visible.records_in(sweep.range, sweep.after.as_ref()).take(RECORDS_PER_STEP).collect();
        let stopped_at = looked_at.get(RECORDS_PER_STEP - 1).map(|last| last.key.clone());
        let old = looked_at.iter().filter(|record| record.version <= sweep.through);
        let keys = old.map(|record| record.key.clone()).collect();
        self.write(Transaction::Delete(keys));
        stopped_at
    }
}

impl Image {
    /// What a node finds when it starts on this image.
    pub fn recover(&self) -> Recovered {
        Recovered {
            map: self.map.clone(),
            sealed: self.sealed,
            replicas: self.states.values().cloned().collect(),
            log: self.log.values().cloned().collect(),
            lost: self.lost.iter().map(|key| (key.clone(), self.records[key].version)).collect(),
        }
    }

    /// Fills in the report's free and stored bytes, and the size and the median of each range that it names.
    pub fn measure(&self, report: &mut Report) {
        // A node that stored something and had no free space would keep the autopilot at full power.
        report.room.free_bytes = u64::MAX;
        report.stored_bytes = self.live_records_in(TokenRange::ALL).map(bytes_of).sum();
        for usage in &mut report.usage {
            usage.bytes = self.live_records_in(usage.range).map(bytes_of).sum();
            usage.median = self.median(usage.range, usage.bytes);
        }
    }

    /// The edge of a cell that cuts the range's `total` bytes most evenly. There is none if they are all in one cell.
    fn median(&self, range: TokenRange, total: u64) -> Option<Token> {
        let bytes_below = |edge: usize| -> u64 {
            self.live_records_in(range).filter(|record| record.key.token().cell() < edge).map(bytes_of).sum()
        };

        let mut bytes_so_far = 0;
        let middle = self.live_records_in(range).find(|record| {
            bytes_so_far += bytes_of(record);
            2 * bytes_so_far >= total
        })?;

        // The best cut is at one of the two edges of the middle record's cell, and must leave some bytes on each side.
        let cell = middle.key.token().cell();
        let cuts = [cell, cell + 1].into_iter().filter(|&edge| (1..total).contains(&bytes_below(edge)));
        let best = cuts.min_by_key(|&edge| total.abs_diff(2 * bytes_below(edge)))?;
        Some(Token::first_of_cell(best))
    }

    /// The records of `range` that come after the key `after`, in token order.
    fn records_in<'a>(&'a self, range: TokenRange, after: Option<&'a Key>) -> impl Iterator<Item = &'a Write> {
        let is_ahead = move |key: &Key| after.is_none_or(|after| key > after);
        self.records.values().filter(move |record| range.contains(record.key.token()) && is_ahead(&record.key))
    }

    fn live_records_in(&self, range: TokenRange) -> impl Iterator<Item = &Write> {
        self.records_in(range, None).filter(|record| !is_tombstone(record))
    }

    /// Returns `None` for a key that is absent or deleted.
    fn live_version(&self, key: &Key) -> Option<Version> {
        let record = self.records.get(key)?;
        if is_tombstone(record) { None } else { Some(record.version) }
    }

    /// Returns how the transaction has changed the set of lost values.
    fn apply(&mut self, transaction: &Transaction) -> Vec<LossChange> {
        self.mark += 1;
        let mut changes = Vec::new();
        match transaction {
            Transaction::Operations(operations) => {
                for operation in operations {
                    self.operate(operation.clone(), &mut changes);
                }
            }
            Transaction::Delete(keys) => {
                for key in keys {
                    self.remove(key, &mut changes);
                }
            }
            Transaction::Rot(key, version) => {
                if let Some(record) = self.records.get_mut(key)
                    && record.version == *version
                {
                    spoil(record);
                }
            }
            Transaction::MarkLost(key) => self.mark_lost(key, &mut changes),
        }
        changes
    }

    fn remove(&mut self, key: &Key, changes: &mut Vec<LossChange>) {
        if let Some(old) = self.records.remove(key)
            && self.lost.remove(key)
        {
            changes.push(LossChange::Gone(old.key, old.version));
        }
    }

    fn mark_lost(&mut self, key: &Key, changes: &mut Vec<LossChange>) {
        if self.lost.insert(key.clone()) {
            changes.push(LossChange::Lost(key.clone(), self.records[key].version));
        }
    }

    fn has_at_least(&self, key: &Key, version: Version) -> bool {
        self.records.get(key).is_some_and(|record| record.version >= version)
    }

    fn replace(&mut self, write: Write, changes: &mut Vec<LossChange>) {
        self.remove(&write.key, changes);
        self.records.insert(write.key.clone(), write);
    }

    fn mend(&mut self, write: Write, changes: &mut Vec<LossChange>) {
        let has_that_version = self.records.get(&write.key).is_some_and(|record| record.version == write.version);
        if has_that_version && self.lost.remove(&write.key) {
            changes.push(LossChange::Healed(write.key.clone(), write.version));
            self.records.insert(write.key.clone(), write);
        }
    }

    fn operate(&mut self, operation: Operation, changes: &mut Vec<LossChange>) {
        match operation {
            Operation::SaveMap(map) => self.map = ClusterMap::clone(&map),
            Operation::SaveSeal(below) => self.sealed = below,
            Operation::SaveState(state) => {
                self.states.insert(state.range.start, state);
            }
            Operation::ForgetState(start) => {
                self.states.remove(&start);
            }
            Operation::Log(write) => {
                self.log.insert((write.key.token(), write.version), write);
            }
            Operation::Unlog(token, version) => {
                self.log.remove(&(token, version));
            }
            Operation::Store(write) if self.has_at_least(&write.key, write.version) => self.mend(write, changes),
            Operation::Store(write) => self.replace(write, changes),
            Operation::StoreLost(lost) => {
                if !self.has_at_least(&lost.key, lost.version) {
                    self.replace(without_its_value(&lost), changes);
                    self.mark_lost(&lost.key, changes);
                }
            }
            Operation::Mend(write) => self.mend(write, changes),
        }
    }
}

/// Makes the record's value fail its CRC, unless it does already.
fn spoil(record: &mut Write) {
    if record.is_intact()
        && let Some(value) = &mut record.value
    {
        value.crc = !value.crc;
    }
}

/// A record with the size and the label of `lost`, whose value fails its CRC.
fn without_its_value(lost: &LostValue) -> Write {
    let value = Value { bytes: vec![0; lost.size as usize].into(), crc: 0, label: lost.label.clone() };
    let mut record = Write { key: lost.key.clone(), version: lost.version, value: Some(value) };
    spoil(&mut record);
    record
}

fn is_tombstone(record: &Write) -> bool {
    record.value.is_none()
}

fn bytes_of(record: &Write) -> u64 {
    record.size() as u64
}
