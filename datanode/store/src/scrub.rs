//! Reads the whole store a little at a time, so that damage shows before the data is needed.
//! `docs/disk-faults.md` describes the scrub.

use bytes::Bytes;
use ebb_common::Key;
use prost::Message;
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};

use crate::layout::{Entry, Family, just_after, key_of_record, meta};
use crate::losses::Record;
use crate::{Result, Store, decode};

/// How far a pass of the scrub has come.
#[derive(Clone, PartialEq, Message)]
pub struct Scrub {
    /// The column family that is being read, as an index into `Family::ALL`.
    #[prost(uint32, tag = "1")]
    family: u32,
    /// The first key of that family that has not been read.
    #[prost(bytes = "vec", tag = "2")]
    next: Vec<u8>,
    /// When the last pass ended, in seconds since 1970. The caller sets this.
    #[prost(int64, tag = "3")]
    pub finished: i64,
}

impl Scrub {
    /// Whether a pass has begun and not ended.
    pub fn is_under_way(&self) -> bool {
        self.family > 0 || !self.next.is_empty()
    }

    /// Goes on to the next column family. After the last, that ends the pass.
    fn finish_family(&mut self) {
        self.family = (self.family + 1) % Family::ALL.len() as u32;
        self.next = Vec::new();
    }
}

impl Store {
    /// The place that was last saved, if any has been.
    pub fn load_scrub(&self) -> Result<Option<Scrub>> {
        let Some(bytes) = self.db.get_cf(&self.family(Family::Meta)?, [meta::SCRUB])? else { return Ok(None) };
        decode(&*bytes).map(Some)
    }

    /// Saves the place without a sync, since losing it only makes the scrub read something again.
    pub fn save_scrub(&self, scrub: &Scrub) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(&self.family(Family::Meta)?, [meta::SCRUB], scrub.encode_to_vec());
        self.db.write(batch, false)
    }

    /// Reads on until it has `limit` bytes or a family ends, and returns how many it has read.
    ///
    /// RocksDB checks each block that is read, and each record is checked against its CRC besides.
    pub fn scrub(&self, scrub: &mut Scrub, limit: u64) -> Result<u64> {
        let family = Family::ALL[scrub.family as usize % Family::ALL.len()];
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_lower_bound(scrub.next.clone());

        let mut bytes = 0;
        for item in self.db.iterator_cf_opt(&self.family(family)?, options, IteratorMode::Start) {
            let (key, value) = item?;
            bytes += (key.len() + value.len()) as u64;
            if matches!(family, Family::Records) {
                bytes += self.check_record(&key_of_record(&key), decode(Bytes::from(value)).ok())?;
            }
            if bytes >= limit {
                scrub.next = just_after(&key);
                return Ok(bytes);
            }
        }
        scrub.finish_family();
        Ok(bytes)
    }

    /// Marks the record as lost if it is bad. Returns its size if a file had to be read for it, and otherwise zero.
    fn check_record(&self, key: &Key, entry: Option<Entry>) -> Result<u64> {
        let has_file = entry.as_ref().is_some_and(|entry| entry.file.is_some());
        match self.record_from(key, entry.filter(|entry| entry.key == *key))? {
            Some(Record::Whole(write)) if has_file => Ok(write.size() as u64),
            _ => Ok(0),
        }
    }
}
