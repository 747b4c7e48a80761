//! A fast node's index of hit counts, and its evictions.

use ebb_common::{Key, Settings};
use prost::Message;
use rocksdb::WriteBatch;

use crate::heat::Heat;
use crate::layout::Family;
use crate::{Result, Store, decode};

const PAGE: usize = 1024;

impl Store {
    /// The default for a record that has not been read.
    pub fn heat(&self, key: &Key) -> Result<Heat> {
        let bytes = self.db.get_pinned_cf(self.family(Family::Heat)?, key.path())?;
        bytes.map_or(Ok(Heat::default()), |bytes| decode(&*bytes))
    }

    /// Reads of keys that have no record here are not kept.
    pub fn count_reads(&self, reads: impl Iterator<Item = (Key, u32)>, now_ms: u64, settings: &Settings) -> Result<()> {
        let (_writing, mut batch) = (self.writing(), WriteBatch::default());
        for (key, count) in reads {
            if self.head(&key)?.is_some() {
                let heat = self.heat(&key)?.after(count, now_ms, settings);
                batch.put_cf(self.family(Family::Heat)?, key.path(), heat.encode_to_vec());
            }
        }
        self.db.write(batch, false)
    }

    /// The next live records in listing order, each with its bytes. None are left once this is empty.
    pub fn heats(&self, after: &[u8]) -> Result<Vec<(Key, u64, Heat)>> {
        let listed = self.list(&[], after, PAGE, |_| true)?.into_iter();
        listed.map(|(key, head)| Ok((key.clone(), head.usage(&key), self.heat(&key)?))).collect()
    }
}
