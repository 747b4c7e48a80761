//! Keeps Raft's log and vote in RocksDB.

use std::fmt::Debug;
use std::io;
use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use openraft::storage::{IOFlushed, RaftLogStorage};
use openraft::{LogState, RaftLogReader};
use prost::Message;
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};

use super::Types;
use super::disk::{COMMITTED, Disk, Durability, PURGED, VOTE, entry_key};
use super::syncer::Syncer;
use super::unknown::decode_entry;
use super::wire::{Entry, LogId, Vote, Wire};

/// The most bytes of entries in one append. An entry that is larger than this goes alone.
pub(super) const APPEND_BYTES: usize = 256 << 10;

/// The log as openraft reads and writes it.
#[derive(Clone)]
pub(super) struct Log {
    disk: Disk,
    syncer: Syncer,
}

impl Log {
    pub fn new(disk: Disk) -> Log {
        Log { syncer: Syncer::start(disk.database.clone()), disk }
    }

    /// The entries from `start` up to but not including `end`.
    fn entries(&self, start: u64, end: u64, mode: IteratorMode) -> impl Iterator<Item = io::Result<Entry>> {
        self.encoded_entries(start, end, mode).map(|encoded| decode(encoded?))
    }

    fn encoded_entries(&self, start: u64, end: u64, mode: IteratorMode) -> impl Iterator<Item = io::Result<Bytes>> {
        let mut options = ReadOptions::default();
        options.set_iterate_range(entry_key(start)..entry_key(end.max(start)));
        self.disk.database.iterator_opt(mode, options).map(|stored| {
            let (_key, bytes) = stored.map_err(io::Error::other)?;
            Ok(Bytes::from(bytes))
        })
    }
}

fn decode(encoded: Bytes) -> io::Result<Entry> {
    Entry::from_wire(decode_entry(encoded)?)
}

impl RaftLogReader<Types> for Log {
    async fn try_get_log_entries<R: RangeBounds<u64> + Clone + Debug + Send>(
        &mut self,
        range: R,
    ) -> io::Result<Vec<Entry>> {
        let start = match range.start_bound() {
            Bound::Included(&index) => index,
            Bound::Excluded(&index) => index.saturating_add(1),
            Bound::Unbounded => 0,
        };
        let end = match range.end_bound() {
            Bound::Included(&index) => index.saturating_add(1),
            Bound::Excluded(&index) => index,
            Bound::Unbounded => u64::MAX,
        };
        self.entries(start, end, IteratorMode::Start).collect()
    }

    /// Reads the entries for one append.
    async fn limited_get_log_entries(&mut self, start: u64, end: u64) -> io::Result<Vec<Entry>> {
        let mut entries = Vec::new();
        let mut bytes = 0;
        for encoded in self.encoded_entries(start, end, IteratorMode::Start) {
            let encoded = encoded?;
            bytes += encoded.len();
            if bytes > APPEND_BYTES && !entries.is_empty() {
                break;
            }
            entries.push(decode(encoded)?);
        }
        Ok(entries)
    }

    async fn read_vote(&mut self) -> io::Result<Option<Vote>> {
        Wire::from_wire(self.disk.get(VOTE)?)
    }
}

impl RaftLogStorage<Types> for Log {
    type LogReader = Log;

    async fn get_log_state(&mut self) -> io::Result<LogState<Types>> {
        let last_purged_log_id: Option<LogId> = Wire::from_wire(self.disk.get(PURGED)?)?;
        let last_log_id = match self.entries(0, u64::MAX, IteratorMode::End).next() {
            Some(last_entry) => Some(last_entry?.log_id),
            None => last_purged_log_id,
        };
        Ok(LogState { last_purged_log_id, last_log_id })
    }

    async fn get_log_reader(&mut self) -> Log {
        self.clone()
    }

    async fn save_vote(&mut self, vote: &Vote) -> io::Result<()> {
        self.syncer.finish_appends().await?;
        self.disk.put(VOTE, &vote.to_wire(), Durability::Synced).await
    }

    /// This is not synced, since losing it only makes a restarted coordinator wait for the leader to say it again.
    async fn save_committed(&mut self, committed: Option<LogId>) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        match committed {
            Some(committed) => batch.put(COMMITTED, committed.to_wire().encode_to_vec()),
            None => batch.delete(COMMITTED),
        }
        self.disk.write(batch, Durability::Unsynced).await
    }

    async fn read_committed(&mut self) -> io::Result<Option<LogId>> {
        Wire::from_wire(self.disk.get(COMMITTED)?)
    }

    async fn append<I>(&mut self, entries: I, callback: IOFlushed<Types>) -> io::Result<()>
    where
        I: IntoIterator<Item = Entry> + Send,
        I::IntoIter: Send,
    {
        let mut batch = WriteBatch::default();
        for entry in entries {
            batch.put(entry_key(entry.log_id.index), entry.to_wire().encode_to_vec());
        }
        self.disk.write(batch, Durability::Unsynced).await?;
        self.syncer.sync_soon(callback)
    }

    async fn truncate_after(&mut self, last: Option<LogId>) -> io::Result<()> {
        self.syncer.finish_appends().await?;
        let mut batch = WriteBatch::default();
        let first_deleted = last.map_or(0, |last| last.index + 1);
        batch.delete_range(entry_key(first_deleted), entry_key(u64::MAX));
        self.disk.write(batch, Durability::Synced).await
    }

    /// This needs no sync, since the snapshot that replaces these entries was synced when it was saved.
    async fn purge(&mut self, through: LogId) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(PURGED, through.to_wire().encode_to_vec());
        batch.delete_range(entry_key(0), entry_key(through.index + 1));
        self.disk.write(batch, Durability::Unsynced).await
    }
}
