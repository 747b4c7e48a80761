//! The coordinator's RocksDB: the Raft log, the vote, and the latest snapshot of the state.

use std::io;
use std::path::Path;
use std::sync::Arc;

use prost::Message;
use rocksdb::{BlockBasedOptions, DB, DBCompressionType, DBRecoveryMode, Options, WriteBatch, WriteOptions};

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
pub(super) struct Disk(pub Arc<DB>);

impl Disk {
    pub fn open(path: &Path) -> io::Result<Disk> {
        let mut table = BlockBasedOptions::default();
        table.set_format_version(6);
        let mut options = Options::default();
        options.create_if_missing(true);
        options.set_block_based_table_factory(&table);
        options.set_compression_type(DBCompressionType::Lz4);
        // The default would open after damage in the middle of the WAL, and forget votes and entries.
        options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
        options.set_write_buffer_size(16 << 20);
        options.set_keep_log_file_num(4);
        Ok(Disk(Arc::new(DB::open(&options, path).map_err(io::Error::other)?)))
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
        let write = move || {
            let mut options = WriteOptions::default();
            options.set_sync(durability == Durability::Synced);
            db.write_opt(batch, &options).map_err(io::Error::other)
        };
        tokio::task::spawn_blocking(write).await?
    }
}
