//! A disk that does what the real store does, and forgets in a crash what was not synced.

use std::collections::{BTreeMap, VecDeque};

use ebb_common::{ClusterMap, Epoch, Fetch, Key, Page, ReplicaState, Report, Token, TokenRange, Version, Write};
use ebb_replication::{DiskBatch, DiskDone, Operation, Query, QueryResult, Recovered};

/// Small, so that scans and sweeps take several steps.
const RECORDS_PER_STEP: usize = 2;

#[derive(Clone, Default)]
pub struct Image {
    map: ClusterMap,
    sealed: Epoch,
    pub states: BTreeMap<Token, ReplicaState>,
    pub log: BTreeMap<(Token, Version), Write>,
    pub records: BTreeMap<Key, Write>,
}

/// What a crash keeps or loses as a whole.
enum Transaction {
    Operations(Vec<Operation>),
    Delete(Vec<Key>),
}

#[derive(Default)]
pub struct Disk {
    pub visible: Image,
    pub durable: Image,
    unsynced: Vec<Transaction>,
    pub queue: VecDeque<DiskBatch>,
}

impl Image {
    fn keys_in(&self, range: TokenRange) -> impl Iterator<Item = &Key> {
        self.records.keys().filter(move |key| range.contains(key.token()))
    }

    fn apply(&mut self, transaction: &Transaction) {
        match transaction {
            Transaction::Operations(operations) => operations.iter().cloned().for_each(|it| self.operate(it)),
            Transaction::Delete(keys) => self.records.retain(|key, _| !keys.contains(key)),
        }
    }

    fn operate(&mut self, operation: Operation) {
        match operation {
            Operation::SaveMap(map) => self.map = ClusterMap::clone(&map),
            Operation::SaveSeal(below) => self.sealed = below,
            Operation::SaveState(state) => drop(self.states.insert(state.range.start, state)),
            Operation::Log(write) => drop(self.log.insert((write.key.token(), write.version), write)),
            Operation::Unlog(token, version) => drop(self.log.remove(&(token, version))),
            Operation::ForgetState(start) => drop(self.states.remove(&start)),
            Operation::Store(write) => {
                if self.records.get(&write.key).is_none_or(|old| old.version < write.version) {
                    self.records.insert(write.key.clone(), write);
                }
            }
            Operation::Purge { range, floor } => {
                self.records.retain(|key, it| !range.contains(key.token()) || it.value.is_some() || it.version > floor);
            }
        }
    }

    fn page(&self, fetch: &Fetch, limit: usize) -> Page {
        let scanned = self.keys_in(fetch.range).filter(|key| Some(*key) > fetch.resume_after.as_ref());
        let keys: Vec<&Key> = if fetch.keys.is_empty() { scanned.collect() } else { fetch.keys.iter().collect() };
        let mut page = Page { through: fetch.span.through, ..Page::default() };
        for (count, key) in (1..).zip(keys) {
            page.writes.extend(self.records.get(key).filter(|write| fetch.span.contains(write.version)).cloned());
            if count == RECORDS_PER_STEP || page.writes.iter().map(Write::size).sum::<usize>() >= limit {
                page.stopped_at = Some(key.clone());
                break;
            }
        }
        page
    }

    /// Fills in the sizes of what the report names.
    pub(crate) fn measure(&self, report: &mut Report) {
        for usage in &mut report.usage {
            let live: Vec<&Key> = self.keys_in(usage.range).filter(|key| self.records[key].value.is_some()).collect();
            usage.bytes = live.iter().map(|key| self.records[key].size() as u64).sum();
            usage.median =
                live.get(live.len() / 2).filter(|_| live.len() > 1).map(|key| Token::first_of_cell(key.token().cell()));
        }
    }

    pub fn recover(&self) -> Recovered {
        Recovered {
            map: self.map.clone(),
            sealed: self.sealed,
            replicas: self.states.values().cloned().collect(),
            log: self.log.values().cloned().collect(),
        }
    }
}

impl Disk {
    /// Does the oldest queued batch.
    pub fn work(&mut self) -> Option<DiskDone> {
        let batch = self.queue.pop_front()?;
        self.write(Transaction::Operations(batch.operations));
        if batch.sync {
            self.unsynced.drain(..).for_each(|transaction| self.durable.apply(&transaction));
        }
        let results = batch.queries.into_iter().map(|query| self.answer(query)).collect();
        Some(DiskDone { ticket: batch.ticket, synced: batch.sync, results })
    }

    pub fn evict(&mut self, key: &Key) {
        self.write(Transaction::Delete(vec![key.clone()]));
    }

    fn write(&mut self, transaction: Transaction) {
        self.visible.apply(&transaction);
        self.unsynced.push(transaction);
    }

    fn answer(&mut self, query: Query) -> QueryResult {
        match query {
            Query::Lookup { id, token, keys } => {
                let live = |key: &Key| self.visible.records.get(key).filter(|write| write.value.is_some());
                let versions = keys.iter().map(|key| (key.clone(), live(key).map(|write| write.version))).collect();
                QueryResult::Lookup { id, token, versions }
            }
            Query::Page { to, fetch, limit } => {
                QueryResult::Page { to, page: Some(self.visible.page(&fetch, limit)), fetch }
            }
            Query::Sweep(sweep) => {
                let ahead = self.visible.keys_in(sweep.range).filter(|key| Some(*key) > sweep.after.as_ref());
                let keys: Vec<Key> = ahead.take(RECORDS_PER_STEP).cloned().collect();
                let doomed =
                    keys.iter().filter(|key| self.visible.records[key].version <= sweep.through).cloned().collect();
                self.write(Transaction::Delete(doomed));
                QueryResult::Sweep { stopped_at: keys.get(RECORDS_PER_STEP - 1).cloned() }
            }
        }
    }

    /// Keeps the first `share`, from 0 to 1, of what was not synced.
    pub fn crash(&mut self, share: f64) {
        let kept = (self.unsynced.len() as f64 * share).round() as usize;
        self.unsynced.drain(..).take(kept).for_each(|transaction| self.durable.apply(&transaction));
        self.visible = self.durable.clone();
        self.queue.clear();
    }
}
