//! Opens the store, and reads back what the protocol has saved.

use std::path::Path;
use std::sync::atomic::{AtomicBool, AtomicU64};
use std::sync::{Mutex, OnceLock};

use bytes::Bytes;
use ebb_common::wire::decode_whole;
use ebb_common::{ClusterMap, Token, Write};
use ebb_disk::{Database, DiskError};
use ebb_replication::Recovered;
use rocksdb::{IteratorMode, Options, ReadOptions};

use crate::byte_counts::ByteCounts;
use crate::damage::table_named_in;
use crate::families::Families;
use crate::garbage::Hidden;
use crate::layout::{Entry, Family, key_of_record, meta};
use crate::losses::Losses;
use crate::markers::Markers;
use crate::options::{DEFAULT_CACHE_BYTES, common_options, family_options};
use crate::rewrite::Places;
use crate::transaction::FilesInUse;
use crate::upgrade::HeadsFilled;
use crate::values::Values;
use crate::{Result, Store, damaged, decode};

/// One of the two ways to open a [`Database`].
type Opener = fn(&Path, &Options, &[(&str, &Options)], Option<u64>) -> Result<Database>;

impl Store {
    /// Opens the store at `path`, or makes one there, and returns it with what the protocol had saved in it.
    ///
    /// The disk counts as full when it has less than `min_free` bytes left, or less than a default if that is `None`.
    pub fn open(path: &Path, min_free: Option<u64>) -> Result<(Store, Recovered)> {
        Store::open_with_cache(path, min_free, DEFAULT_CACHE_BYTES)
    }

    /// Like [`Store::open`], with a cache of `cache_bytes` for RocksDB's blocks.
    pub fn open_with_cache(path: &Path, min_free: Option<u64>, cache_bytes: u64) -> Result<(Store, Recovered)> {
        let common = common_options(cache_bytes)?;
        let open = |opener| Store::open_with(opener, path, min_free, &common);
        let mut mended = 0;
        loop {
            let failure = match open(Database::open) {
                Ok((store, recovered)) => {
                    store.families.count_earlier_switches(mended);
                    return Ok((store, recovered));
                }
                Err(failure) => failure,
            };

            // RocksDB opens some of its tables at once, and fails at the first that is bad. Each round is rid of one.
            let is_about_a_table = failure.damage().and_then(table_named_in).is_some();
            if !is_about_a_table {
                return Err(failure);
            }
            let Ok((store, _)) = open(Database::open_despite_bad_tables) else { return Err(failure) };
            store.note(&failure);
            store.mend_what_costs_no_value()?;

            mended += store.mended_families();
            if store.mended_families() == 0 || mended > Family::MENDABLE.len() as u64 {
                return Err(failure);
            }
        }
    }

    fn open_with(opener: Opener, path: &Path, min_free: Option<u64>, common: &Options) -> Result<(Store, Recovered)> {
        let families = Families::find(path, |family| family_options(common, family));
        let to_open = families.to_open();
        let to_open: Vec<_> = to_open.iter().map(|(name, options)| (name.as_str(), options)).collect();
        let db = opener(path, common, &to_open, min_free)?;

        let Saved { mut recovered, byte_counts, garbage, next_file, obsolete_files, heads_filled, places } =
            Saved::read(&db)?;
        let store = Store {
            db,
            families,
            places: Mutex::new(places),
            rewrite_awaits_healing: AtomicBool::new(false),
            values: Values::open(path, next_file)?,
            byte_counts: Mutex::new(byte_counts),
            garbage: Mutex::default(),
            writing: Mutex::new(FilesInUse::new(next_file)),
            obsolete_files: Mutex::new(obsolete_files),
            losses: Losses::new(&recovered.lost),
            damage: OnceLock::new(),
            markers: Markers::default(),
            batches: AtomicU64::new(0),
            watcher: None,
        };
        store.resume_garbage(garbage)?;
        recovered.log = store.recover_log()?;
        store.fill_heads(heads_filled)?;
        Ok((store, recovered))
    }

    /// Mends a store that has been opened despite a bad table.
    ///
    /// A table of records that cannot be read hides all the older values in its key range, which may be the whole
    /// store's. A rewrite would drop them before any other copy could be asked, so it is left undone.
    fn mend_what_costs_no_value(&self) -> Result<()> {
        while self.next_to_mend().is_some_and(|family| family != Family::Records) {
            self.mend()?;
        }

        let has_mended_the_bad_table = self.mended_families() > 0;
        if !has_mended_the_bad_table && self.is_mending() && self.can_walk_all_records()? {
            while self.is_mending() {
                self.mend()?;
            }
        }
        Ok(())
    }

    /// A walk needs no filter, so it gets through a table that does not open only because of that.
    fn can_walk_all_records(&self) -> Result<bool> {
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        let mut entries = self.db.iterator_cf_opt(&self.family(Family::Records)?, options, IteratorMode::Start);
        Ok(entries.all(|entry| entry.is_ok()))
    }

    /// Reads every logged write, and notes which files the log names.
    fn recover_log(&self) -> Result<Vec<Write>> {
        let mut log = Vec::new();
        for item in self.db.iterator_cf(&self.family(Family::Log)?, IteratorMode::Start) {
            let (_, bytes) = item?;
            let entry: Entry = decode(&*bytes)?;
            if let Some(file) = entry.file {
                self.writing().add_logged(&entry.key, entry.version, file);
                // An eviction that followed a failed write may have taken the entry for gone.
                self.obsolete_files().retain(|&obsolete| obsolete != file);
            }
            log.push(self.load(entry)?);
        }
        Ok(log)
    }
}

/// What [`Family::Meta`] holds, apart from the scrub's place.
#[derive(Default)]
struct Saved {
    /// The log is not in it yet.
    recovered: Recovered,
    byte_counts: ByteCounts,
    garbage: Hidden,
    next_file: u64,
    obsolete_files: Vec<u64>,
    heads_filled: HeadsFilled,
    places: Places,
}

impl Saved {
    fn read(db: &Database) -> Result<Saved> {
        let mut saved = Saved::default();
        for item in db.iterator(IteratorMode::Start) {
            let (key, value) = item?;
            match key.first().copied() {
                Some(meta::MAP) => saved.recovered.map = decode_map(Bytes::from(value))?,
                Some(meta::SEAL) => saved.recovered.sealed = decode(&*value)?,
                Some(meta::STATE) => saved.recovered.replicas.push(decode(&*value)?),
                Some(meta::CELL_BYTES) => saved.byte_counts.set(Token(meta::number_in(&key)).cell(), decode(&*value)?),
                Some(meta::GARBAGE) => saved.garbage = decode(&*value)?,
                Some(meta::NEXT_FILE) => saved.next_file = decode(&*value)?,
                Some(meta::OBSOLETE_FILE) => saved.obsolete_files.push(meta::number_in(&key)),
                Some(meta::LOST) => saved.recovered.lost.push((key_of_record(&key[1..]), decode(&*value)?)),
                Some(meta::HEADS_FILLED) => saved.heads_filled = decode(&*value)?,
                Some(meta::REWRITE) => {
                    let place = saved.places.get_mut(meta::number_in(&key) as usize);
                    *place.ok_or_else(|| damaged("a rewrite is of no known family"))? = decode(&*value)?;
                }
                Some(meta::SCRUB) => {}
                _ => return Err(damaged("an entry is of no known kind")),
            }
        }
        Ok(saved)
    }
}

/// A map that this release does not know is no damage: the node would set aside a store that a later release can use.
fn decode_map(bytes: Bytes) -> Result<ClusterMap> {
    decode_whole(bytes.clone()).map_err(|unknown| {
        // The empty message skips every field, so only bytes that are not protobuf at all fail to decode as one.
        match decode::<()>(bytes) {
            Ok(()) => DiskError::Failed(format!(
                "a later release of Ebbstore wrote its cluster map, and {unknown}; run that release on this node"
            )),
            Err(damage) => damage,
        }
    })
}
