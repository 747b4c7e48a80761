//! Carries out the protocol's disk batches, many to one sync, and answers their queries.

use std::sync::atomic::Ordering;

use ebb_common::{Key, Version};
use ebb_replication::{DiskBatch, DiskDone, Query, QueryResult, Sweep};

use crate::pages::UnreadPage;
use crate::transaction::Transaction;
use crate::{Result, Store};

/// What [`Store::commit_but_for_pages`] has done, and what it has left to do.
pub struct Committed<'a> {
    /// It has the results of all queries but the pages.
    pub done: DiskDone,
    pub pages: Vec<UnreadPage<'a>>,
}

impl Store {
    /// Like [`Store::commit_but_for_pages`], and then reads the pages too.
    pub fn commit(&self, first: DiskBatch, next: impl FnMut() -> Option<DiskBatch>) -> Result<DiskDone> {
        let Committed { mut done, pages } = self.commit_but_for_pages(first, next)?;
        done.results.extend(pages.into_iter().map(UnreadPage::read));
        Ok(done)
    }

    /// Applies `first`, and as many more batches as `next` has ready, in one atomic write.
    ///
    /// A batch with queries is the last that is taken, since they must run before any later batch applies.
    pub fn commit_but_for_pages(
        &self,
        first: DiskBatch,
        mut next: impl FnMut() -> Option<DiskBatch>,
    ) -> Result<Committed<'_>> {
        let mut transaction = Transaction::new(self);
        let mut batch = first;
        let mut sync = false;
        loop {
            sync |= batch.sync;
            for operation in batch.operations.drain(..) {
                transaction.add(operation)?;
            }
            if !batch.queries.is_empty() {
                break;
            }
            let Some(following) = next() else { break };
            batch = following;
        }
        transaction.commit(sync)?;
        self.batches.fetch_add(1, Ordering::Relaxed);

        let done = DiskDone { ticket: batch.ticket, synced: sync, results: Vec::new() };
        let mut committed = Committed { done, pages: Vec::new() };
        for query in batch.queries {
            self.answer(query, &mut committed)?;
        }
        Ok(committed)
    }

    /// Removes the records of `keys`, and leaves no tombstones. Only a fast node may do this, and it may at any time.
    pub fn evict(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = Transaction::new(self);
        for key in keys {
            transaction.remove(key)?;
        }
        transaction.commit(false)
    }

    fn answer<'a>(&'a self, query: Query, committed: &mut Committed<'a>) -> Result<()> {
        let results = &mut committed.done.results;
        match query {
            Query::Lookup { id, token, keys } => {
                let mut versions = Vec::with_capacity(keys.len());
                for key in keys {
                    let version = self.live_version(&key)?;
                    versions.push((key, version));
                }
                results.push(QueryResult::Lookup { id, token, versions });
            }
            Query::Page { to, fetch, limit } => {
                committed.pages.push(UnreadPage { store: self, snapshot: self.snapshot()?, to, fetch, limit });
            }
            Query::Purge(purges) => results.push(QueryResult::Purge(self.purge(&purges)?)),
            Query::Sweep(sweep) => results.push(QueryResult::Sweep { stopped_at: self.sweep(&sweep)? }),
        }
        Ok(())
    }

    /// Returns `None` for a key that is absent or deleted.
    fn live_version(&self, key: &Key) -> Result<Option<Version>> {
        match self.head(key)? {
            Some(head) if head.is_live() => Ok(Some(head.version)),
            _ => Ok(None),
        }
    }

    /// Does one step of a sweep. Returns the last key that it looked at, if the range may hold more.
    fn sweep(&self, sweep: &Sweep) -> Result<Option<Key>> {
        let mut transaction = Transaction::new(self);
        let run = self.snapshot()?.run_by_token(sweep.range, sweep.after.as_ref(), |_, _| false)?;
        for (key, head) in &run.heads {
            if head.version <= sweep.through {
                transaction.remove(key)?;
            }
        }
        transaction.commit(false)?;
        Ok(run.stopped_at)
    }
}
