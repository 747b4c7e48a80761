//! Reads the whole store a little at a time, so that damage shows before the data is needed.

use bytes::Bytes;
use prost::Message;
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};

use crate::layout::{Entry, Family, SCRUB};
use crate::{Result, Store, decode};

/// How far a pass has come.
#[derive(Clone, PartialEq, Message)]
pub struct Scrub {
    /// Counts through the column families.
    #[prost(uint32, tag = "1")]
    family: u32,
    /// The first key that has not been read.
    #[prost(bytes = "vec", tag = "2")]
    next: Vec<u8>,
    /// When the last pass ended, in seconds since 1970.
    #[prost(int64, tag = "3")]
    pub finished: i64,
}

impl Scrub {
    pub fn is_under_way(&self) -> bool {
        self.family > 0 || !self.next.is_empty()
    }
}

impl Store {
    pub fn load_scrub(&self) -> Result<Option<Scrub>> {
        self.db.get_cf(self.family(Family::Meta)?, [SCRUB])?.map(|bytes| decode(&*bytes)).transpose()
    }

    pub fn save_scrub(&self, scrub: &Scrub) -> Result<()> {
        let mut batch = WriteBatch::default();
        batch.put_cf(self.family(Family::Meta)?, [SCRUB], scrub.encode_to_vec());
        self.db.write(batch, false)
    }

    /// Reads on until it has `limit` bytes or a family ends, and returns how many. RocksDB checks each block.
    pub fn scrub(&self, scrub: &mut Scrub, limit: u64) -> Result<u64> {
        let family = Family::ALL[scrub.family as usize % Family::ALL.len()];
        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_lower_bound(scrub.next.clone());
        let mut bytes = 0;
        for entry in self.db.iterator_cf_opt(self.family(family)?, options, IteratorMode::Start) {
            let (key, value) = entry?;
            bytes += (key.len() + value.len()) as u64;
            if matches!(family, Family::Records) {
                let entry: Entry = decode(Bytes::from(value))?;
                let has_file = entry.file.is_some();
                bytes += self.record_from(entry)?.filter(|_| has_file).map_or(0, |write| write.size() as u64);
            }
            if bytes >= limit {
                scrub.next = [&key[..], &[0]].concat();
                return Ok(bytes);
            }
        }
        (scrub.family, scrub.next) = ((scrub.family + 1) % Family::ALL.len() as u32, Vec::new());
        Ok(bytes)
    }
}
