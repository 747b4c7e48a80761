//! A data node's records on disk, in RocksDB. `docs/storage.md` describes the format.
//!
//! The protocol changes the store only through [`Store::commit`], and `tests/store/` states what each of its operations
//! and queries does. Clients' reads go straight to the store, once the protocol has allowed them.
//!
//! | module | job |
//! | --- | --- |
//! | `layout`, `values` | how things are stored: the column families, and the files of large values |
//! | `options`, `open` | set RocksDB's options, open the store, and read back what the protocol has saved |
//! | `writer`, `transaction` | carry out the protocol's batches |
//! | `reads`, `pages` | reads for clients, and for other nodes |
//! | `listing` | walks the keys in the order of their names |
//! | `snapshot` | reads many records as they were at one moment, and around damage |
//! | `losses` | marks the records whose values cannot be read |
//! | `purge`, `markers` | remove old tombstones, and what RocksDB keeps of deleted entries |
//! | `damage`, `families`, `rewrite` | tell which family is damaged, and replace it with a fresh edition |
//! | `upgrade` | adds what a store of format 1 lacks |
//! | `byte_counts`, `scrub` | count the bytes in use, and look for damage |
//! | `garbage`, `reclaim_plan`, `reclaim` | estimate the space of dead records, decide what is worth freeing, and free it |
//! | `watcher` | shows the collector of chunks which records are replaced |
//! | `hits`, `heat` | a fast node's counts of reads, and its choice of what to evict |

mod byte_counts;
#[cfg(test)]
mod cost_tests;
mod damage;
mod families;
mod garbage;
pub mod heat;
mod hits;
mod layout;
mod listing;
mod losses;
mod markers;
mod open;
mod options;
mod pages;
mod purge;
mod reads;
mod reclaim;
mod reclaim_plan;
mod rewrite;
mod scrub;
mod snapshot;
#[cfg(test)]
mod tests;
mod transaction;
mod upgrade;
mod values;
mod watcher;
mod writer;

use std::sync::atomic::{AtomicBool, AtomicU64, Ordering};
use std::sync::{Arc, Mutex, MutexGuard, OnceLock, PoisonError};

use byte_counts::ByteCounts;
use ebb_common::{Report, TokenRange};
use ebb_disk::{Database, DiskError, Free};
use families::Families;
use garbage::Garbage;
pub use garbage::Survey;
pub use hits::RecordHeat;
use layout::Family;
pub use layout::Head;
pub use listing::{Found, Walk};
use losses::Losses;
use markers::Markers;
pub use options::DEFAULT_CACHE_BYTES;
pub use pages::UnreadPage;
use prost::Message;
pub use reclaim_plan::Need;
use rewrite::Places;
use rocksdb::BoundColumnFamily;
pub use scrub::Scrub;
use transaction::FilesInUse;
use values::Values;
pub use writer::Committed;

type Result<T> = std::result::Result<T, DiskError>;
/// A column family of RocksDB. It can be read for as long as this is kept, even if it is dropped meanwhile.
type Handle<'a> = Arc<BoundColumnFamily<'a>>;

fn damaged(what: &str) -> DiskError {
    DiskError::Damaged(what.to_owned())
}

/// Decodes something that the store has written. If that fails, the store is damaged.
fn decode<T: Message + Default>(bytes: impl bytes::Buf) -> Result<T> {
    T::decode(bytes).map_err(|_| damaged("an entry does not decode"))
}

/// Everything that a data node keeps on disk: its records, its logs, its map and the state of each of its ranges.
///
/// Any thread may use it. A call may wait for the disk, unless it says otherwise or only returns a count.
pub struct Store {
    db: Database,
    families: Families,
    /// How far each rewrite has come. It is locked for the whole of a step, before the writers' lock.
    places: Mutex<Places>,
    /// Whether the rewrite of the records has copied all that it can, and keeps the old ones for a lost value's sake.
    rewrite_awaits_healing: AtomicBool,
    values: Values,
    /// The bytes of the live records in each cell. They change after each write that changes a record.
    byte_counts: Mutex<ByteCounts>,
    /// The estimate of the space that dead records take. It changes with each record, just before the write.
    garbage: Mutex<Garbage>,
    /// The lock of all writers. It is held from the first look at a record to the write that changes it.
    writing: Mutex<FilesInUse>,
    /// The files of values that no entry names any more, though that may not be synced yet. They wait here for
    /// [`Store::maintain`] to delete them.
    obsolete_files: Mutex<Vec<u64>>,
    losses: Losses,
    /// The first damage that cannot be mended in place.
    damage: OnceLock<String>,
    /// Where deletion markers may be in the way of listings and purges.
    markers: Markers,
    /// The number of calls of [`Store::commit`] since the store was opened.
    batches: AtomicU64,
    /// Who is told of each record that is written.
    watcher: Option<watcher::Watcher>,
}

impl Store {
    /// Deletes the files that are no longer needed, and measures the space. Call this every so often. It touches
    /// the disk only if something has changed.
    pub fn maintain(&self) -> Result<Free> {
        self.delete_obsolete_files()?;
        self.update_garbage()?;
        self.db.maintain()
    }

    /// Makes everything durable before a stop.
    pub fn sync_all(&self) -> Result<()> {
        self.db.sync_all()
    }

    /// How often the protocol has used the disk since the start.
    pub fn batches(&self) -> u64 {
        self.batches.load(Ordering::Relaxed)
    }

    /// The bytes of the keys, values and labels of all live records.
    pub fn stored_bytes(&self) -> u64 {
        self.byte_counts().of_range(TokenRange::ALL)
    }

    /// Fills in the report's stored bytes and marks, and the size and the median of each range that it names.
    pub fn measure(&self, report: &mut Report) {
        report.stored_bytes = self.stored_bytes();
        if let Some(run) = &mut report.run {
            run.found_mark = self.db.found_mark();
            run.synced_mark = self.db.synced_mark();
        }
        let byte_counts = self.byte_counts();
        for usage in &mut report.usage {
            usage.bytes = byte_counts.of_range(usage.range);
            usage.median = byte_counts.median(usage.range);
        }
    }

    fn byte_counts(&self) -> MutexGuard<'_, ByteCounts> {
        self.byte_counts.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn garbage(&self) -> MutexGuard<'_, Garbage> {
        self.garbage.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn writing(&self) -> MutexGuard<'_, FilesInUse> {
        self.writing.lock().unwrap_or_else(PoisonError::into_inner)
    }

    fn obsolete_files(&self) -> MutexGuard<'_, Vec<u64>> {
        self.obsolete_files.lock().unwrap_or_else(PoisonError::into_inner)
    }

    /// The family's live edition.
    fn family(&self, family: Family) -> Result<Handle<'_>> {
        self.families.live(&self.db, family)
    }
}
