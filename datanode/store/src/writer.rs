//! Carries out the protocol's disk batches, many to one sync, and answers their queries.

use std::sync::atomic::Ordering;

use ebb_common::{Key, Version};
use ebb_replication::{DiskBatch, DiskDone, Query, QueryResult, Sweep};

use crate::pages::Next;
use crate::transaction::Transaction;
use crate::{Result, Store};

impl Store {
    /// Applies `first`, and as many more batches as `next` has ready, in one atomic write.
    ///
    /// A batch with queries is the last that is taken, since they must run before any later batch applies.
    pub fn commit(&self, first: DiskBatch, mut next: impl FnMut() -> Option<DiskBatch>) -> Result<DiskDone> {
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

        let results = batch.queries.into_iter().map(|query| self.answer(query)).collect::<Result<_>>()?;
        Ok(DiskDone { ticket: batch.ticket, synced: sync, results })
    }

    /// Removes the records of `keys`, and leaves no tombstones. Only a fast node may do this, and it may at any time.
    pub fn evict(&self, keys: &[Key]) -> Result<()> {
        let mut transaction = Transaction::new(self);
        for key in keys {
            transaction.remove(key)?;
        }
        transaction.commit(false)
    }

    fn answer(&self, query: Query) -> Result<QueryResult> {
        match query {
            Query::Lookup { id, token, keys } => {
                let mut versions = Vec::with_capacity(keys.len());
                for key in keys {
                    let version = self.live_version(&key)?;
                    versions.push((key, version));
                }
                Ok(QueryResult::Lookup { id, token, versions })
            }
            Query::Page { to, fetch, limit } => {
                // A page that cannot be read does not end the node, which may still have other data to give.
                let page = self.page(&fetch, limit).inspect_err(|error| self.note(error)).ok();
                Ok(QueryResult::Page { to, page, fetch })
            }
            Query::Sweep(sweep) => Ok(QueryResult::Sweep { stopped_at: self.sweep(&sweep)? }),
            Query::Purge(purges) => Ok(QueryResult::Purge(self.purge(&purges)?)),
        }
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
        let stopped_at = self.scan(sweep.range, sweep.after.as_ref(), |key, _| {
            let is_newer = transaction.head(key)?.is_some_and(|head| head.version > sweep.through);
            if !is_newer {
                transaction.remove(key)?;
            }
            Ok(Next::Continue)
        })?;
        transaction.commit(false)?;
        Ok(stopped_at)
    }
}
