//! Estimates how many bytes in RocksDB's files belong to records that have been replaced or removed.
//!
//! RocksDB learns that a record is dead only when a compaction meets both it and its successor. Until then the record
//! is *hidden* garbage, which only the store can know of, since it sees every record that it replaces. Nothing here
//! does I/O, and a wrong estimate costs only space or work.

use ebb_common::Key;
use prost::Message;

use crate::layout::Head;
use crate::options::BLOB_BYTES;
use crate::values::FILE_BYTES;

/// What a record takes in the tables of all families, besides its path, its label and its value.
const TABLE_OVERHEAD: u64 = 64;
/// The same for a record in a blob file. It errs on the high side, so that live records never pass for garbage.
const BLOB_OVERHEAD: u64 = 80;

/// The estimate of the hidden garbage, in bytes. It is saved, so that a restart does not forget it.
#[derive(Clone, Copy, PartialEq, Eq, Message)]
pub(crate) struct Hidden {
    /// By how much the records in tables have shrunk since the tables were last all merged. Growth is taken off
    /// again, since new writes make RocksDB compact by itself.
    #[prost(uint64, tag = "1")]
    pub in_tables: u64,
    /// What RocksDB takes to be live in blob files, and is not.
    #[prost(uint64, tag = "2")]
    pub in_blobs: u64,
    /// The records for blob files that have died since the last merge. RocksDB may have found some by itself.
    #[prost(uint64, tag = "3")]
    pub lately_in_blobs: u64,
}

/// RocksDB's own figures, in bytes.
#[derive(Clone, Copy, Default)]
pub(crate) struct Sizes {
    /// The tables of all families.
    pub tables: u64,
    /// The write buffers of all families.
    pub buffers: u64,
    /// The values in blob files that a table still names.
    pub named_blobs: u64,
    /// The other values in blob files. A file is deleted once it has only those.
    pub dead_blobs: u64,
}

/// How the store's space was used at one moment.
#[derive(Clone, Copy, Default)]
pub struct Survey {
    pub(crate) sizes: Sizes,
    pub(crate) hidden: Hidden,
    /// The bytes of all the records that have died since the store was opened, but for values with a file of their own.
    pub died_bytes: u64,
}

impl Survey {
    /// About how much space dead records take.
    pub fn reclaimable_bytes(&self) -> u64 {
        self.hidden.in_tables + self.hidden.in_blobs + self.sizes.dead_blobs
    }
}

/// The bytes that one record takes in each of RocksDB's kinds of file.
#[derive(Default)]
struct Footprint {
    in_tables: u64,
    in_blobs: u64,
}

impl Footprint {
    fn of(key: &Key, head: Option<&Head>) -> Footprint {
        let Some(head) = head else { return Footprint::default() };
        let path = key.path().len() as u64;
        let label = head.label.len() as u64;
        let value = head.size.filter(|&size| size < FILE_BYTES as u64).unwrap_or(0);

        let entry = path + label + value;
        let without_entry = TABLE_OVERHEAD + 2 * path + label;
        if entry >= BLOB_BYTES {
            Footprint { in_tables: without_entry, in_blobs: BLOB_OVERHEAD + path + entry }
        } else {
            Footprint { in_tables: without_entry + entry, in_blobs: 0 }
        }
    }
}

/// Follows every change of a record, and keeps the estimate.
#[derive(Default)]
pub(crate) struct Garbage {
    /// The estimate is current, but for [`Hidden::in_blobs`]. That and the sizes are from the last [`Garbage::observe`].
    survey: Survey,
    /// What the live records take in blob files, or will once they are flushed.
    live_in_blobs: u64,
    /// The estimate as the store has it on disk.
    saved: Hidden,
}

impl Garbage {
    /// The estimate is saved once it is off by this many bytes.
    const WORTH_SAVING: u64 = 1 << 20;

    /// Goes on from the estimate that was `saved`, in a store that has just been opened.
    pub fn resume(saved: Hidden, sizes: Sizes) -> Garbage {
        let live_in_blobs = sizes.named_blobs.saturating_sub(saved.in_blobs);
        let mut garbage = Garbage { survey: Survey { hidden: saved, ..Survey::default() }, live_in_blobs, saved };
        garbage.observe(sizes);
        garbage
    }

    pub fn survey(&self) -> Survey {
        self.survey
    }

    /// Notes that the key's record is replaced. `None` stands for no record at all.
    pub fn note_change(&mut self, key: &Key, old: Option<&Head>, new: Option<&Head>) {
        let old = Footprint::of(key, old);
        let new = Footprint::of(key, new);
        let hidden = &mut self.survey.hidden;
        hidden.in_tables = (hidden.in_tables + old.in_tables).saturating_sub(new.in_tables);
        hidden.lately_in_blobs = hidden.lately_in_blobs.saturating_add(old.in_blobs);
        self.live_in_blobs = (self.live_in_blobs + new.in_blobs).saturating_sub(old.in_blobs);
        self.survey.died_bytes += old.in_tables + old.in_blobs;
    }

    /// Brings the estimate up to date with RocksDB's figures.
    pub fn observe(&mut self, sizes: Sizes) {
        self.survey.sizes = sizes;
        let hidden = &mut self.survey.hidden;
        hidden.in_blobs = sizes.named_blobs.saturating_sub(self.live_in_blobs);
        // Records that compress well take less than their footprints.
        hidden.in_tables = hidden.in_tables.min(sizes.tables + sizes.buffers);
    }

    /// Notes a merge of the upper levels. `before` is the estimate from when it began.
    pub fn note_upper_merge(&mut self, before: Hidden, sizes: Sizes) {
        let hidden = &mut self.survey.hidden;
        hidden.lately_in_blobs = hidden.lately_in_blobs.saturating_sub(before.lately_in_blobs);
        self.observe(sizes);
    }

    /// Notes a merge of all tables. `before` is the estimate from when it began.
    pub fn note_full_merge(&mut self, before: Hidden, sizes: Sizes) {
        self.survey.hidden.in_tables = self.survey.hidden.in_tables.saturating_sub(before.in_tables);
        self.note_upper_merge(before, sizes);

        // Only what has died meanwhile can still be hidden. Any more is an error of the estimate, which would
        // otherwise ask for one merge after another.
        let hidden = self.survey.hidden;
        self.live_in_blobs += hidden.in_blobs.saturating_sub(hidden.lately_in_blobs);
        self.observe(sizes);
    }

    /// Returns the estimate if it should be saved, and takes it that the caller does so.
    pub fn take_unsaved(&mut self) -> Option<Hidden> {
        let hidden = self.survey.hidden;
        let off_by = hidden.in_tables.abs_diff(self.saved.in_tables)
            + hidden.in_blobs.abs_diff(self.saved.in_blobs)
            + hidden.lately_in_blobs.abs_diff(self.saved.lately_in_blobs);
        if off_by < Garbage::WORTH_SAVING {
            return None;
        }
        self.saved = hidden;
        Some(hidden)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const MIB: u64 = 1 << 20;

    #[test]
    fn a_full_merge_ends_an_error_of_the_estimate_but_keeps_what_died_meanwhile() {
        let sizes = Sizes { named_blobs: 100 * MIB, ..Sizes::default() };
        let mut garbage = Garbage::resume(Hidden { in_blobs: 60 * MIB, ..Hidden::default() }, sizes);
        let before = garbage.survey().hidden;
        assert_eq!(garbage.survey().reclaimable_bytes(), 60 * MIB);

        let head = Head { size: Some(MIB / 2), ..Head::default() };
        garbage.note_change(&Key::new("b", "k").unwrap(), Some(&head), None);
        garbage.note_full_merge(before, sizes);
        assert!((MIB / 2..MIB).contains(&garbage.survey().reclaimable_bytes()));
    }
}
