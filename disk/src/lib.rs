//! RocksDB as both kinds of server keep it: it notices when synced writes have gone missing, and keeps room to go on
//! when its file system fills up. `docs/disk-faults.md` describes both.

mod error;
mod space;
#[cfg(test)]
mod tests;
mod witness;

use std::fs::File;
use std::io;
use std::ops::Deref;
use std::path::Path;
use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Mutex, MutexGuard, PoisonError};

pub use error::DiskError;
use rocksdb::{
    BlockBasedOptions, DBCompressionType, DBRecoveryMode, DBWithThreadMode, ErrorKind, MultiThreaded, Options,
    WriteBatch, WriteOptions,
};
pub use space::{Free, Space};
use witness::Witness;

/// RocksDB in the mode in which column families can be made and dropped while other threads use it.
pub type Rocks = DBWithThreadMode<MultiThreaded>;

/// RocksDB looks for compactions that are due at least this often, and says so in its log. That would wake an idle disk
/// twice a day, so it is set to ten years.
const NO_WAKE_UPS: &str = "max_compaction_trigger_wakeup_seconds=315360000";

/// The options that decide the format and what survives a fault, and those that let an idle disk sleep.
pub fn options(mut table: BlockBasedOptions) -> Options {
    table.set_format_version(6);
    let mut options = Options::default();
    options.set_block_based_table_factory(&table);
    options.set_compression_type(DBCompressionType::Lz4);
    // The default would open after damage in the middle of the WAL, and drop acknowledged writes.
    options.set_wal_recovery_mode(DBRecoveryMode::TolerateCorruptedTailRecords);
    options.set_track_and_verify_wals_in_manifest(true);
    options.set_keep_log_file_num(4);

    options.set_ttl(0);
    options.set_periodic_compaction_seconds(0);
    options.set_stats_dump_period_sec(0);
    options.set_stats_persist_period_sec(0);
    options
}

/// A RocksDB with a witness of what it has synced, and a watch on its free space.
///
/// Read through it as through a [`Rocks`], but write only with [`Database::write`].
pub struct Database {
    db: Rocks,
    /// This is locked for the whole of a write, so that it never records another thread's unsynced write as synced.
    witness: Mutex<Witness>,
    space: Space,
    /// The mark that the database had when it was opened. A *mark* is RocksDB's sequence number, which counts changes.
    found_mark: u64,
    /// The mark at the last sync. The witness has it too, but stays locked while a write waits for the disk.
    synced_mark: AtomicU64,
}

impl Deref for Database {
    type Target = Rocks;

    fn deref(&self) -> &Rocks {
        &self.db
    }
}

impl Database {
    /// Opens the database in the folder `path`, or makes it if that has never held one. It fails as damaged if the
    /// database has lost anything that was synced. It never makes the folder, whose disk may have been unmounted.
    ///
    /// `min_free` is the watermark of free bytes, or `None` for the default.
    pub fn open(
        path: &Path,
        options: &Options,
        families: &[(&str, &Options)],
        min_free: Option<u64>,
    ) -> Result<Self, DiskError> {
        let space = Space::open(path, min_free)?;
        let mut witness = Witness::open(path)?;

        // Preallocation could take the last free space all at once, and so could a flush at the start.
        let is_short_of_space = space.measure()?.is_past_watermark;
        let sparing = format!("allow_fallocate=false;avoid_flush_during_recovery={is_short_of_space}");
        let mut options = options.clone().get_options_from_string(format!("{sparing};{NO_WAKE_UPS}"))?;
        options.create_if_missing(true);
        options.create_missing_column_families(true);

        let db = open_despite_torn_log(path, options, families, &witness)?;
        if is_short_of_space {
            sync_logs(path)?;
        }
        let found_mark = db.latest_sequence_number();
        witness.check(found_mark)?;
        Ok(Database { db, witness: Mutex::new(witness), space, found_mark, synced_mark: AtomicU64::new(found_mark) })
    }

    /// How many changes the database had had when it was opened.
    pub fn found_mark(&self) -> u64 {
        self.found_mark
    }

    /// How many changes it is sure to have when it is next opened, unless its folder is put back to an earlier state.
    pub fn synced_mark(&self) -> u64 {
        self.synced_mark.load(Ordering::Relaxed)
    }

    /// Like [`Database::open`], but a table that cannot be opened only fails the reads that need it.
    ///
    /// RocksDB then also goes on after errors that should stop its writes. So use this only to be rid of such a table.
    pub fn open_despite_bad_tables(
        path: &Path,
        options: &Options,
        families: &[(&str, &Options)],
        min_free: Option<u64>,
    ) -> Result<Self, DiskError> {
        // Without its checks RocksDB would skip damage in its log, so the log is checked first. Opening for reading
        // does that, and opens no table of a family that is not named.
        Rocks::open_for_read_only(options, path, false)?;
        let mut lenient = options.clone();
        lenient.set_paranoid_checks(false);
        Database::open(path, &lenient, families, min_free)
    }

    /// Applies the batch atomically. With `sync`, it and all earlier ones are durable afterwards, even if it is empty.
    pub fn write(&self, batch: WriteBatch, sync: bool) -> Result<(), DiskError> {
        let mut witness = self.witness();
        // This gives up the reserve if the write may need its space.
        self.space.measure()?;

        if !batch.is_empty() {
            let mut options = WriteOptions::default();
            options.set_sync(sync);
            self.db.write_opt(batch, &options)?;
        } else if sync {
            self.db.flush_wal(true)?;
        }

        if sync {
            let mark = self.db.latest_sequence_number();
            witness.note_synced(mark)?;
            self.synced_mark.store(mark, Ordering::Relaxed);
        }
        Ok(())
    }

    /// Makes all earlier writes durable. Unlike a synced [`Database::write`], it holds up no other write meanwhile.
    pub fn sync_beside_writes(&self) -> Result<(), DiskError> {
        let written = self.db.latest_sequence_number();
        self.db.flush_wal(true)?;
        Ok(self.witness().note_synced(written)?)
    }

    /// Measures the free space, and brings the reserve and the witness up to date. Call this every so often. It touches
    /// the disk only if something has changed.
    pub fn maintain(&self) -> Result<Free, DiskError> {
        let free = self.space.measure()?;
        self.witness().follow_manifest()?;
        Ok(free)
    }

    /// Makes everything durable before a stop, the witness included, so that any later loss shows.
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

/// Opens RocksDB. A power cut can leave half of a record that was never synced, which RocksDB takes for corruption.
/// In that case this drops the log from that record on, provided that the witness knows of nothing synced there.
fn open_despite_torn_log(
    path: &Path,
    mut options: Options,
    families: &[(&str, &Options)],
    witness: &Witness,
) -> Result<Rocks, rocksdb::Error> {
    let open = |options: &Options| {
        Rocks::open_cf_with_opts(options, path, families.iter().map(|&(name, options)| (name, options.clone())))
    };
    let corruption = match open(&options) {
        Err(error) if error.kind() == ErrorKind::Corruption => error,
        outcome => return outcome,
    };

    // Opening for reading shows how far the log is sound, and changes no file.
    options.set_wal_recovery_mode(DBRecoveryMode::PointInTime);
    // It cannot add a family, so it is given only those that exist.
    let names = Rocks::list_cf(&options, path).unwrap_or_default();
    let sound_through =
        Rocks::open_cf_for_read_only(&options, path, names, false).map(|db| db.latest_sequence_number());
    match sound_through {
        Ok(sequence) if witness.knows_nothing_synced_after(sequence) => open(&options),
        _ => Err(corruption),
    }
}

/// Syncs RocksDB's write-ahead logs. One that was replayed and not flushed may have an end that only the page cache
/// holds, and RocksDB syncs only the logs that it has begun itself.
fn sync_logs(dir: &Path) -> io::Result<()> {
    for entry in std::fs::read_dir(dir)? {
        let path = entry?.path();
        if path.extension().is_none_or(|extension| extension != "log") {
            continue;
        }
        match File::open(path) {
            Ok(file) => file.sync_data()?,
            // RocksDB has deleted the log meanwhile.
            Err(error) if error.kind() == io::ErrorKind::NotFound => {}
            Err(error) => return Err(error),
        }
    }
    Ok(())
}
