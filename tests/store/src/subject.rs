//! The two stores behind one trait, and the steps that tests build from it.

use ebb_common::{Fetch, Key, NodeId, Page, Report, Token, TokenRange, Usage, Version, Write};
use ebb_disk::DiskError;
use ebb_replication::{DiskBatch, DiskDone, LossChange, Operation, Purge, Query, QueryResult, Recovered, Sweep};
use ebb_simulation::Disk;
use ebb_store::Store;
use tempfile::TempDir;

/// A read has failed because the value is lost.
#[derive(Debug, PartialEq)]
pub struct Lost;

/// A store under test. The methods without a body are all that differs between the two.
pub trait Subject: Sized {
    fn empty() -> Self;

    /// Does the batches in order, as if all had been waiting. Returns every report of progress.
    fn commit_all(&mut self, batches: Vec<DiskBatch>) -> Vec<DiskDone>;

    /// Stops and starts again. Only what has been synced is sure to be there afterwards.
    fn restart(self) -> (Self, Recovered);

    /// What a client's get would read, or the key's tombstone.
    fn read(&mut self, key: &Key) -> Result<Option<Write>, Lost>;

    /// Spoils the value of the key's record, if it has one, behind the store's back. The changes to the lost values
    /// must have been taken.
    fn rot(self, key: &Key) -> Self;

    fn take_loss_changes(&mut self) -> Vec<LossChange>;

    /// What a listing of everything would find, in its order.
    fn live_keys(&self) -> Vec<Key>;

    fn evict(&mut self, key: &Key);

    fn measure(&self, report: &mut Report);

    /// Reads a record that must not be lost.
    fn record(&mut self, key: &Key) -> Option<Write> {
        self.read(key).unwrap()
    }

    fn commit(&mut self, batch: DiskBatch) -> DiskDone {
        self.commit_all(vec![batch]).pop().unwrap()
    }

    /// Applies the operations in one synced batch.
    fn apply(&mut self, operations: impl IntoIterator<Item = Operation>) {
        self.commit(DiskBatch { operations: operations.into_iter().collect(), sync: true, ..DiskBatch::default() });
    }

    /// Makes everything so far durable.
    fn sync(&mut self) {
        self.apply([]);
    }

    fn ask(&mut self, query: Query) -> QueryResult {
        self.commit(DiskBatch { queries: vec![query], ..DiskBatch::default() }).results.pop().unwrap()
    }

    fn look_up(&mut self, key: &Key) -> Option<Version> {
        match self.ask(Query::Lookup { id: 1, token: key.token(), keys: vec![key.clone()] }) {
            QueryResult::Lookup { versions, .. } => versions[0].1,
            other => panic!("a lookup gave {other:?}"),
        }
    }

    fn page(&mut self, fetch: &Fetch, limit: usize) -> Page {
        let result = self.ask(Query::Page { to: NodeId(7), fetch: fetch.clone(), limit });
        let QueryResult::Page { to, fetch: answered, page: Some(page) } = result else {
            panic!("a fetch gave {result:?}")
        };
        assert_eq!(to, NodeId(7));
        assert_eq!(answered, *fetch);
        assert_eq!(page.through, fetch.span.through);

        let before_last: usize = page.writes.iter().rev().skip(1).map(Write::size).sum();
        assert!(before_last < limit, "a page went on after it had {limit} bytes");
        page
    }

    /// Follows a fetch to its end, as a node that catches up does.
    fn pages(&mut self, mut fetch: Fetch, limit: usize) -> Vec<Page> {
        let mut pages = Vec::new();
        loop {
            let page = self.page(&fetch, limit);
            let stopped_at = page.stopped_at.clone();
            pages.push(page);
            let Some(stopped_at) = stopped_at else { return pages };

            if fetch.keys.is_empty() {
                assert!(fetch.resume_after.as_ref() < Some(&stopped_at), "a scan made no progress");
                fetch.resume_after = Some(stopped_at);
            } else {
                let last = fetch.keys.iter().position(|key| *key == stopped_at).unwrap();
                fetch.keys.drain(..=last);
                if fetch.keys.is_empty() {
                    return pages;
                }
            }
        }
    }

    /// The writes of all the pages of a fetch.
    fn fetch_all(&mut self, fetch: Fetch, limit: usize) -> Vec<Write> {
        self.pages(fetch, limit).into_iter().flat_map(|page| page.writes).collect()
    }

    /// Follows a sweep to its end, and returns how many steps it took.
    fn sweep_all(&mut self, mut sweep: Sweep) -> usize {
        let mut steps = 0;
        loop {
            steps += 1;
            match self.ask(Query::Sweep(sweep.clone())) {
                QueryResult::Sweep { stopped_at: None } => return steps,
                QueryResult::Sweep { stopped_at } => {
                    assert!(sweep.after < stopped_at, "a sweep made no progress");
                    sweep.after = stopped_at;
                }
                other => panic!("a sweep gave {other:?}"),
            }
        }
    }

    /// Follows some purges to their ends, and returns how many steps that took.
    fn purge_all(&mut self, mut purges: Vec<Purge>) -> usize {
        let mut steps = 0;
        while !purges.is_empty() {
            steps += 1;
            let result = self.ask(Query::Purge(purges.clone()));
            let QueryResult::Purge(purged) = result else { panic!("a purge gave {result:?}") };
            purges.drain(..purged.finished);
            if purged.stopped_at.is_some() {
                assert!(purges[0].after < purged.stopped_at, "a purge made no progress");
                purges[0].after = purged.stopped_at;
            } else {
                assert!(purged.finished > 0, "a step of a purge did nothing");
            }
        }
        steps
    }

    /// A report on `ranges`, with its sizes filled in.
    fn sizes(&self, ranges: &[TokenRange]) -> Report {
        let usage = ranges.iter().map(|&range| Usage { range, ..Usage::default() }).collect();
        let mut report = Report { usage, ..Report::default() };
        self.measure(&mut report);
        report
    }

    fn stored_bytes(&self) -> u64 {
        self.sizes(&[]).stored_bytes
    }
}

/// The store that ships, on RocksDB in a temporary folder.
pub struct Real {
    store: Store,
    dir: TempDir,
}

impl Real {
    fn open(dir: TempDir) -> (Real, Recovered) {
        let (store, recovered) = Store::open(dir.path(), Some(0)).unwrap();
        (Real { store, dir }, recovered)
    }
}

impl Subject for Real {
    fn empty() -> Real {
        Real::open(TempDir::new().unwrap()).0
    }

    fn commit_all(&mut self, batches: Vec<DiskBatch>) -> Vec<DiskDone> {
        let mut waiting = batches.into_iter();
        let mut done = Vec::new();
        while let Some(first) = waiting.next() {
            done.push(self.store.commit(first, || waiting.next()).unwrap());
        }
        // A node does this in the background. It would delete a file that was wrongly taken for obsolete.
        self.store.maintain().unwrap();
        done
    }

    fn restart(self) -> (Real, Recovered) {
        drop(self.store);
        Real::open(self.dir)
    }

    fn read(&mut self, key: &Key) -> Result<Option<Write>, Lost> {
        match self.store.record(key) {
            Err(DiskError::Lost) => Err(Lost),
            outcome => Ok(outcome.unwrap()),
        }
    }

    fn rot(self, key: &Key) -> Real {
        // Appended to a stored write, this is its value (field 3) once more, with nothing but another CRC (field 2).
        const WRONG_CRC: [u8; 7] = [3 << 3 | 2, 5, 2 << 3 | 5, 0xde, 0xad, 0xbe, 0xef];

        if self.store.head(key).unwrap().is_none_or(|head| head.size.is_none()) {
            return self;
        }
        drop(self.store);
        let options = rocksdb::Options::default();
        let families = rocksdb::DB::list_cf(&options, self.dir.path()).unwrap();
        let db = rocksdb::DB::open_cf(&options, self.dir.path(), families).unwrap();
        let records = db.cf_handle("records").unwrap();
        let record_key = [&key.token().0.to_be_bytes(), key.path()].concat();
        let stored = db.get_cf(records, &record_key).unwrap().unwrap();
        db.put_cf(records, record_key, [&stored[..], &WRONG_CRC].concat()).unwrap();
        drop(db);
        Real::open(self.dir).0
    }

    fn take_loss_changes(&mut self) -> Vec<LossChange> {
        assert_eq!(self.store.damage(), None);
        self.store.take_loss_changes()
    }

    fn live_keys(&self) -> Vec<Key> {
        let listed = self.store.list(&[], &[], usize::MAX, |_| true).unwrap();
        listed.into_iter().map(|(key, _)| key).collect()
    }

    fn evict(&mut self, key: &Key) {
        self.store.evict(std::slice::from_ref(key)).unwrap();
    }

    fn measure(&self, report: &mut Report) {
        self.store.measure(report);
    }
}

/// The disk that the simulation gives each node.
pub struct Simulated(Disk);

impl Subject for Simulated {
    fn empty() -> Simulated {
        Simulated(Disk::default())
    }

    fn commit_all(&mut self, batches: Vec<DiskBatch>) -> Vec<DiskDone> {
        self.0.queue.extend(batches);
        std::iter::from_fn(|| self.0.work()).collect()
    }

    fn restart(mut self) -> (Simulated, Recovered) {
        self.0.crash(0.0);
        let recovered = self.0.visible.recover();
        (self, recovered)
    }

    fn read(&mut self, key: &Key) -> Result<Option<Write>, Lost> {
        self.0.read(key).map_err(|_| Lost)
    }

    fn rot(mut self, key: &Key) -> Simulated {
        self.0.rot(key);
        self
    }

    fn take_loss_changes(&mut self) -> Vec<LossChange> {
        self.0.take_loss_changes()
    }

    fn live_keys(&self) -> Vec<Key> {
        let live = self.0.visible.records.values().filter(|record| record.value.is_some());
        let mut keys: Vec<Key> = live.map(|record| record.key.clone()).collect();
        keys.sort_by(|one, other| one.path().cmp(other.path()));
        keys
    }

    fn evict(&mut self, key: &Key) {
        self.0.evict(key);
    }

    fn measure(&self, report: &mut Report) {
        self.0.visible.measure(report);
        // The real store leaves the free space to its caller.
        report.room.free_bytes = 0;
    }
}

/// The value of a write that the real store keeps in a file of its own has at least this many bytes.
pub const LARGE: usize = 1 << 20;

/// An internal key, which lives at the token that its name ends with.
pub fn key_at(token: Token, name: &str) -> Key {
    Key::new("@b", &format!("{name}@{token}")).unwrap()
}

/// The lower and the upper half of the hash space.
pub fn halves() -> [TokenRange; 2] {
    let mut halves = TokenRange::equal_parts(2);
    [halves.next().unwrap(), halves.next().unwrap()]
}
