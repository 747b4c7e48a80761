//! Reads a range a page at a time, for another node's catch-up and for `ecadmin verify`.

use ebb_common::{Fetch, Key, NodeId, Page, TokenRange};
use ebb_disk::DiskError;
use ebb_proto::internal::{Inspected, Inspection};
use ebb_replication::QueryResult;

use crate::layout::Head;
use crate::losses::Record;
use crate::snapshot::{Run, Snapshot, up_to_bytes};
use crate::{Result, Store};

/// An inspection stops once it has checked this many bytes.
const INSPECTED_BYTES: u64 = 8 << 20;

/// A page that the protocol has asked for, with the store as it was just after that batch. Any thread may read it.
///
/// No later state would do: a purge or a sweep removes records that the page must have.
pub struct UnreadPage<'a> {
    pub(crate) store: &'a Store,
    pub(crate) snapshot: Snapshot<'a>,
    pub(crate) to: NodeId,
    pub(crate) fetch: Fetch,
    /// The page is full once it has this many bytes.
    pub(crate) limit: usize,
}

impl UnreadPage<'_> {
    /// A page that cannot be read does not end the node, which may still have other data to give.
    pub fn read(self) -> QueryResult {
        let page = self.page().inspect_err(|error| self.store.note(error)).ok();
        QueryResult::Page { to: self.to, fetch: self.fetch, page }
    }

    /// Chooses the records by their heads, and then reads only those.
    fn page(&self) -> Result<Page> {
        let is_scan = self.fetch.keys.is_empty();
        let run = if is_scan { self.scan()? } else { self.look_up()? };
        let mut entries = if is_scan && self.wants_most_of(&run) {
            self.snapshot.entries_of(&run)
        } else {
            self.snapshot.single_entries()
        };

        let mut page = Page { through: self.fetch.span.through, stopped_at: run.stopped_at, ..Page::default() };
        for (key, head) in run.heads.iter().filter(|(_, head)| self.wants(head)) {
            match entries.record(key, head)? {
                Some(Record::Whole(write)) if write.version == head.version => page.writes.push(write),
                Some(Record::Lost(lost)) if lost.version == head.version => page.lost.push(lost),
                // The record has been replaced since the snapshot, and its file is gone. A page never owes the asker a
                // key whose latest version lies above its span.
                Some(later) if later.version() > self.fetch.span.through => {}
                _ => return Err(DiskError::Failed("a record was removed while its page was read".to_owned())),
            }
        }
        Ok(page)
    }

    fn wants(&self, head: &Head) -> bool {
        self.fetch.span.contains(head.version)
    }

    /// Whether at least three quarters of the run's bytes are wanted.
    fn wants_most_of(&self, run: &Run) -> bool {
        let bytes = |(key, head): &(Key, Head)| head.bytes(key);
        let all: u64 = run.heads.iter().map(bytes).sum();
        let wanted: u64 = run.heads.iter().filter(|(_, head)| self.wants(head)).map(bytes).sum();
        4 * wanted >= 3 * all
    }

    /// Is told of one key after another, and says whether the page is full with it.
    fn gauge(&self) -> impl FnMut(&Key, &Head) -> bool {
        let mut is_full = up_to_bytes(self.limit as u64);
        move |key, head| self.wants(head) && is_full(key, head)
    }

    fn scan(&self) -> Result<Run> {
        self.snapshot.run_by_token(self.fetch.range, self.fetch.resume_after.as_ref(), self.gauge())
    }

    fn look_up(&self) -> Result<Run> {
        let mut is_full = self.gauge();
        let mut run = Run::default();
        for key in &self.fetch.keys {
            let Some(head) = self.snapshot.head(key)? else { continue };
            let is_last = is_full(key, &head);
            run.heads.push((key.clone(), head));
            if is_last {
                run.stopped_at = Some(key.clone());
                break;
            }
        }
        Ok(run)
    }
}

impl Store {
    /// Checks the next records of `range` against their CRCs and against the index. Sound tombstones are left out.
    ///
    /// A lost value is reported as damaged, and is then taken back if it can be read again.
    pub fn inspect(&self, range: TokenRange, after: Option<&Key>) -> Result<Inspection> {
        let snapshot = self.snapshot()?;
        let run = snapshot.run_by_token(range, after, up_to_bytes(INSPECTED_BYTES))?;
        let mut entries = snapshot.entries_of(&run);
        let mut records = Vec::new();
        for (key, head) in &run.heads {
            let is_indexed = snapshot.head(key)?.as_ref() == Some(head);
            if !is_indexed {
                // Both have passed RocksDB's checks, so nothing tells which of them is right.
                self.condemn("a record's two heads differ");
            }

            let Some(record) = entries.record(key, head)? else { continue };
            let version = Some(record.version());
            let (crc, intact) = match record {
                Record::Lost(_) => {
                    self.reread_lost_value(key)?;
                    (0, false)
                }
                Record::Whole(write) => match write.value {
                    Some(value) => (value.crc, is_indexed),
                    None if is_indexed => continue,
                    None => (0, false),
                },
            };
            records.push(Inspected { key: Some(key.clone()), version, crc, intact });
        }
        Ok(Inspection { records, stopped_at: run.stopped_at })
    }
}
