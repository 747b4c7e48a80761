//! Decides what each piece of damage costs: the rewrite of one family, a restart and then that, or the whole store.
//! `docs/storage.md` describes the three.

use std::path::Path;

use ebb_disk::DiskError;
use rocksdb::WriteBatch;

use crate::Store;
use crate::families::Health;
use crate::layout::{Family, meta};

/// Where the words of an error put the damage.
enum Blame {
    Family(Family),
    /// It is in a blob file, and so in one value. Only a compaction that frees the space of that file reads it.
    Blob,
    /// It is in a table that has gone since.
    Past,
    Unknown,
}

impl Store {
    /// The first damage that cannot be mended in place, if there is any. Such a store must be rebuilt whole.
    pub fn damage(&self) -> Option<&str> {
        self.damage.get().map(String::as_str)
    }

    /// Logs the error of a read. If it means damage, this has the family mended, or else condemns the store.
    pub fn note(&self, error: &DiskError) {
        let Some(cause) = error.damage() else {
            if !matches!(error, DiskError::Lost) {
                tracing::error!("a read failed: {error}");
            }
            return;
        };
        match self.blame(cause) {
            Blame::Family(family) => self.found_damage(family, cause),
            Blame::Blob | Blame::Past => {}
            Blame::Unknown => self.condemn(cause),
        }
    }

    /// After a write has failed, returns whether the store can be mended in place once it has been opened again.
    ///
    /// That is so if a compaction has met damage, after which RocksDB refuses every write with that error. This call
    /// leaves word of the damaged family, so that the next start keeps compactions away from it.
    pub fn prepare_mend_after_restart(&self) -> bool {
        let mut probe = WriteBatch::default();
        probe.delete([meta::NOTHING]);
        let Err(refusal) = self.db.write(probe, false) else { return false };
        let Some(cause) = refusal.damage() else { return false };

        // A disk that fails to write would fail again in the rewrite.
        let is_from_a_read = matches!(refusal, DiskError::Damaged(_)) || cause.contains("While pread");
        if !is_from_a_read {
            return false;
        }

        let family = match self.blame(cause) {
            Blame::Family(family) => family,
            Blame::Blob => Family::Records,
            Blame::Past | Blame::Unknown => return false,
        };
        let has_had_its_restart = self.families.health(family) == Health::DamagedFromTheStart;
        if has_had_its_restart {
            return false;
        }

        self.found_damage(family, cause);
        self.damage().is_none() && self.families.is_damage_on_disk(family)
    }

    /// Passes on the error of a read of `family`, and has the family mended if one of its tables is damaged.
    ///
    /// `switches` is the [count](Store::mended_families) from before the read. If it has moved, the damage may be in an
    /// edition that is gone, and is left for a later read to find.
    pub(crate) fn failed_in(&self, family: Family, switches: u64, error: impl Into<DiskError>) -> DiskError {
        let error = error.into();
        if let Some(cause) = error.damage()
            && !is_in_a_blob(cause)
            && switches == self.families.switches()
        {
            self.found_damage(family, cause);
        }
        error
    }

    pub(crate) fn has_a_damaged_family(&self) -> bool {
        Family::MENDABLE.into_iter().any(|family| self.families.health(family) != Health::Sound)
    }

    /// Records that the store cannot be mended in place.
    pub(crate) fn condemn(&self, cause: &str) {
        let is_first = self.damage.set(cause.to_owned()).is_ok();
        if is_first {
            tracing::error!("the store is damaged: {cause}");
        }
    }

    fn found_damage(&self, family: Family, cause: &str) {
        if !Family::MENDABLE.contains(&family) {
            self.condemn(cause);
            return;
        }
        let name = family.name();
        match self.families.mark_damaged(&self.db, family) {
            Ok(false) => {}
            Ok(true) => tracing::error!("the column family {name} is damaged, and will be rewritten: {cause}"),
            Err(error) => tracing::error!("the column family {name} is damaged ({cause}), and then: {error}"),
        }
    }

    fn blame(&self, cause: &str) -> Blame {
        if is_in_a_blob(cause) {
            return Blame::Blob;
        }
        let Some(table) = table_named_in(cause) else { return Blame::Unknown };
        let Ok(files) = self.db.live_files() else { return Blame::Unknown };
        let file = files.iter().find(|file| Path::new(&file.name).ends_with(table));
        match file.and_then(|file| self.families.family_of(&file.column_family_name)) {
            Some(family) => Blame::Family(family),
            None => Blame::Past,
        }
    }
}

/// RocksDB does not name the file of a bad blob, so this goes by its words.
fn is_in_a_blob(words: &str) -> bool {
    table_named_in(words).is_none() && ["Blob ", " blob", ".blob"].iter().any(|phrase| words.contains(phrase))
}

/// The file name of the table that RocksDB's words speak of, such as `000012.sst`.
pub(crate) fn table_named_in(words: &str) -> Option<&str> {
    const EXTENSION: &str = ".sst";
    let end = words.rfind(EXTENSION)?;
    let start = words[..end].trim_end_matches(|letter: char| letter.is_ascii_digit()).len();
    (start < end).then(|| &words[start..end + EXTENSION.len()])
}
