//! The coordinator's RocksDB: the Raft log, the vote, and the latest snapshot of the state.

use std::io;
use std::path::Path;
use std::sync::Arc;

use ebb_disk::{Database, DiskError};
use prost::Message;
use rocksdb::{BlockBasedOptions, WriteBatch};

pub(super) const VOTE: &[u8] = b"vote";
pub(super) const COMMITTED: &[u8] = b"committed";
pub(super) const PURGED: &[u8] = b"purged";
pub(super) const SNAPSHOT: &[u8] = b"snapshot";

pub(super) fn entry_key(index: u64) -> Vec<u8> {
    [b"log/".as_slice(), &index.to_be_bytes()].concat()
}

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Durability {
    Synced,
    Lazy,
}

#[derive(Clone)]
pub(super) struct Disk(pub Arc<Database>);

impl Disk {
    pub fn open(path: &Path, min_free: Option<u64>) -> Result<Disk, DiskError> {
        let mut options = ebb_disk::options(BlockBasedOptions::default());
        options.set_write_buffer_size(16 << 20);
        Ok(Disk(Arc::new(Database::open(path, &options, &[("default", &options)], min_free)?)))
    }

    pub fn get<T: Message + Default>(&self, key: &[u8]) -> io::Result<Option<T>> {
        let bytes = self.0.get_pinned(key).map_err(io::Error::other)?;
        Ok(bytes.map(|bytes| T::decode(&*bytes)).transpose()?)
    }

    pub async fn put(&self, key: &[u8], value: &impl Message, durability: Durability) -> io::Result<()> {
        let mut batch = WriteBatch::default();
        batch.put(key, value.encode_to_vec());
        self.write(batch, durability).await
    }

    pub async fn write(&self, batch: WriteBatch, durability: Durability) -> io::Result<()> {
        let db = self.0.clone();
        let write = move || db.write(batch, durability == Durability::Synced).map_err(io::Error::other);
        tokio::task::spawn_blocking(write).await?
    }
}
