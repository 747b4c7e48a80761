//! RocksDB as both kinds of server keep it: it notices when synced writes have gone missing, and
//! keeps room to go on when its file system fills up.

mod space;
#[cfg(test)]
mod tests;
mod witness;

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};

use rocksdb::{BlockBasedOptions, DB, DBCompressionType, DBRecoveryMode, ErrorKind, Options, WriteBatch, WriteOptions};
pub use space::{Free, Space};
use witness::Witness;

/// Sorted by what a server does about it.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// What is stored is wrong or missing. It must come from other servers.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// RocksDB takes no more writes until it is opened again.
    #[error("the disk is full: {0}")]
    Full(String),
    /// Nothing says that the data is harmed, as with a permission that is missing.
    #[error("the store failed: {0}")]
    Failed(String),
}

impl DiskError {
    /// Goes by RocksDB's words, since its bindings do not pass on its subcodes.
    pub fn from_words(words: String) -> DiskError {
        let says = |any: &[&str]| any.iter().any(|part| words.contains(part));
        if says(&["No space left", "quota exceeded"]) {
            DiskError::Full(words)
        } else if says(&["Corruption: ", "No such file"]) && !says(&["Permission denied", "Too many open files"]) {
            DiskError::Damaged(words)
        } else {
            DiskError::Failed(words)
        }
    }

    /// The cause, if an open store cannot be trusted after this. That goes for a failure of the device too.
    pub fn damage(&self) -> Option<&str> {
        match self {
            DiskError::Damaged(cause) => Some(cause),
            DiskError::Failed(cause) if cause.contains("Input/output error") => Some(cause),
            _ => None,
        }
    }
}

impl From<rocksdb::Error> for DiskError {
    fn from(error: rocksdb::Error) -> DiskError {
        DiskError::from_words(error.into_string())
    }
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> DiskError {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => DiskError::Full(error.to_string()),
            _ => DiskError::Failed(error.to_string()),
        }
    }
}

/// The options that decide the format, and what survives a fault.
pub fn options(mut table: BlockBasedOptions) -> Options {
    table.set_format_version(6);
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    // The default would open after damage in the middle of the WAL, and drop acknowledged writes.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_track_and_verify_wals_in_manifest(true);
    options.set_keep_log_file_num(4);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}

/// A log that was replayed and not flushed may have an end that only the page cache holds, and RocksDB
/// syncs only the logs that it has begun itself.
fn sync_logs(dir: &Path) -> io::Result<()> {
    for entry in std::fs::read_dir(dir)? {
        let path = entry?.path();
        if path.extension().is_some_and(|extension| extension == "log") {
            match File::open(path) {
                Err(error) if error.kind() == io::ErrorKind::NotFound => {}
                file => file?.sync_data()?,
            }
        }
    }
    Ok(())
}

/// Read through it as through a [`DB`], but write only with [`Database::write`].
pub struct Database {
    db: DB,
    /// Held during a write, so that what it records is never another thread's unsynced one.
    witness: Mutex<Witness>,
    space: Space,
}

impl Deref for Database {
    type Target = DB;

    fn deref(&self) -> &DB {
        &self.db
    }
}

impl Database {
    /// Makes the database if `path` has never held one. `min_free` is the watermark, if not the default.
    pub fn open(
        path: &Path,
        options: &Options,
        families: &[(&str, &Options)],
        min_free: Option<u64>,
    ) -> Result<Self, DiskError> {
        std::fs::create_dir_all(path)?;
        let space = Space::open(path, min_free)?;
        let mut witness = Witness::open(path)?;
        // Preallocation could take the last free space all at once, and so could a flush at the start.
        let is_short = space.look()?.is_past_watermark;
        let unbound = format!("allow_fallocate=false;avoid_flush_during_recovery={is_short}");
        let mut options = options.clone().get_options_from_string(unbound)?;
        options.create_if_missing(true);
        options.create_missing_column_families(true);
        let open = |options: &Options| {
            DB::open_cf_with_opts(options, path, families.iter().map(|&(name, options)| (name, options.clone())))
        };
        let db = open(&options).or_else(|error| {
            // A power cut can leave a record that was never synced half written. The look changes no file.
            options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
            let names = families.iter().map(|&(name, _)| name);
            let look = || DB::open_cf_for_read_only(&options, path, names, false).map(|db| db.latest_sequence_number());
            let is_torn = error.kind() == ErrorKind::Corruption && look().is_ok_and(|it| witness.vouches_for(it));
            if is_torn { open(&options) } else { Err(error) }
        })?;
        if is_short {
            sync_logs(path)?;
        }
        witness.check(db.latest_sequence_number())?;
        Ok(Database { db, witness: Mutex::new(witness), space })
    }

    /// An empty batch with `sync` makes the earlier ones durable.
    pub fn write(&self, batch: WriteBatch, sync: bool) -> Result<(), DiskError> {
        let mut witness = self.witness();
        self.space.look()?;
        if !batch.is_empty() {
            let mut options = WriteOptions::default();
            options.set_sync(sync);
            self.db.write_opt(batch, &options)?;
        } else if sync {
            self.db.flush_wal(true)?;
        }
        if sync { Ok(witness.note_synced(self.db.latest_sequence_number())?) } else { Ok(()) }
    }

    /// Call this every so often. It touches the disk only if something has changed.
    pub fn tend(&self) -> Result<Free, DiskError> {
        let free = self.space.look()?;
        self.witness().follow_manifest()?;
        Ok(free)
    }

    /// Makes everything durable before a stop, so that any later loss shows.
    pub fn sync_all(&self) -> Result<(), DiskError> {
        self.write(WriteBatch::default(), true)?;
        let mut witness = self.witness();
        witness.follow_manifest()?;
        Ok(witness.sync()?)
    }

    fn witness(&self) -> MutexGuard<'_, Witness> {
        self.witness.lock().unwrap_or_else(PoisonError::into_inner)
    }
}
