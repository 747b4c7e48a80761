//! The coordinator's RocksDB: the Raft log, the vote, and the latest snapshot of the state. Every value is a protobuf
//! message. See `docs/storage.md`.

use std::io;
use std::path::Path;
use std::sync::Arc;

use ebb_disk::{Database, DiskError};
use prost::Message;
use rocksdb::{BlockBasedOptions, WriteBatch};

/// The key of this coordinator's latest vote.
pub(super) const VOTE: &[u8] = b"vote";
/// The key of the id of the last entry that is known to be committed.
pub(super) const COMMITTED: &[u8] = b"committed";
/// The key of the id of the last entry that has been deleted because a snapshot covers it.
pub(super) const PURGED: &[u8] = b"purged";
/// The key of the latest snapshot.
pub(super) const SNAPSHOT: &[u8] = b"snapshot";

const WRITE_BUFFER_BYTES: usize = 16 << 20;

/// The key of a log entry. The index is big-endian, so that the keys sort in the order of the log.
pub(super) fn entry_key(index: u64) -> Vec<u8> {
    [b"log/".as_slice(), &index.to_be_bytes()].concat()
}

/// Whether a write waits for the disk.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    /// The write survives a loss of power once it has returned.
    Synced,
    /// A loss of power may undo the write.
    Unsynced,
}

/// Reads and writes protobuf messages in the coordinator's database.
#[derive(Clone)]
pub(super) struct Disk {
    pub database: Arc<Database>,
}

impl Disk {
    pub fn open(path: &Path, min_free: Option<u64>) -> Result<Disk, DiskError> {
        let mut options = ebb_disk::options(BlockBasedOptions::default());
        options.set_write_buffer_size(WRITE_BUFFER_BYTES);
        let database = Database::open(path, &options, &[("default", &options)], min_free)?;
        Ok(Disk { database: Arc::new(database) })
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> io::Result<Option<T>> {
        match self.database.get_pinned(key).map_err(io::Error::other)? {
            Some(bytes) => Ok(Some(T::decode(&*bytes)?)),
            None => Ok(None),
        }
    }

    pub async fn put(&self, key: &[u8], value: &impl Message, durability: Durability) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(key, value.encode_to_vec());
        self.write(batch, durability).await
    }

    /// Writes on a thread that may block, since a sync can take long.
    pub async fn write(&self, batch: WriteBatch, durability: Durability) -> io::Result<()> {
        let database = self.database.clone();
        let write = move || database.write(batch, durability == Durability::Synced).map_err(io::Error::other);
        tokio::task::spawn_blocking(write).await?
    }
}
