//! A fast node's index of how often each record is read. [`crate::heat`] decides from it what to evict.

use ebb_common::{Key, Settings};
use prost::Message;
use rocksdb::WriteBatch;

use crate::heat::Heat;
use crate::layout::Family;
use crate::{Result, Store, decode};

/// The most records that one call of [`Store::heats`] returns.
const PAGE: usize = 1024;

/// A live record, as an eviction sees it.
pub struct RecordHeat {
    pub key: Key,
    /// What the record adds to the store's bytes.
    pub bytes: u64,
    pub heat: Heat,
}

impl Store {
    /// The heat of a key's record. One that has not been read, or whose heat is damaged, has the default.
    pub fn heat(&self, key: &Key) -> Result<Heat> {
        match self.get(Family::Heat, key.path()) {
            Ok(Some(bytes)) => decode(&*bytes),
            Err(error) if error.damage().is_none() => Err(error),
            Ok(None) | Err(_) => Ok(Heat::default()),
        }
    }

    /// Adds a number of reads to the heat of each key. Reads of keys that have no record here are not kept.
    pub fn count_reads(&self, reads: impl Iterator<Item = (Key, u32)>, now_ms: u64, settings: &Settings) -> Result<()> {
        // The lock keeps a record from being removed between the look at it and the write of its heat.
        let _writing = self.writing();
        let mut batch = WriteBatch::default();
        for (key, count) in reads {
            if self.head(&key)?.is_some() {
                let heat = self.heat(&key)?.after(count, now_ms, settings);
                batch.put_cf(&self.family(Family::Heat)?, key.path(), heat.encode_to_vec());
            }
        }
        self.db.write(batch, false)
    }

    /// The next live records after the path `after`, in listing order. An empty page means that none are left.
    pub fn heats(&self, after: &[u8]) -> Result<Vec<RecordHeat>> {
        let mut records = Vec::new();
        for (key, head) in self.list(&[], after, PAGE, |_| true)? {
            let bytes = head.live_bytes(&key);
            let heat = self.heat(&key)?;
            records.push(RecordHeat { key, bytes, heat });
        }
        Ok(records)
    }
}
