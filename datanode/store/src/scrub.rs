//! Reads the whole store a little at a time, so that damage shows before the data is needed.
//! `docs/disk-faults.md` describes the scrub.

use ebb_common::TokenRange;
use prost::Message;
use rocksdb::{IteratorMode, ReadOptions, WriteBatch};

use crate::layout::{Family, just_after, key_of_record, meta, record_key};
use crate::losses::Record;
use crate::snapshot::up_to_bytes;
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
    /// RocksDB checks each block that is read, and each record is checked against its CRC besides. Damage does not end
    /// the pass: a bad value is marked as lost, and a family with a bad block is left to its rewrite.
    pub fn scrub(&self, scrub: &mut Scrub, limit: u64) -> Result<u64> {
        let family = Family::ALL[scrub.family as usize % Family::ALL.len()];
        if family == Family::Records {
            return self.scrub_records(scrub, limit);
        }

        let mut options = ReadOptions::default();
        options.fill_cache(false);
        options.set_iterate_lower_bound(scrub.next.clone());
        let switches = self.families.switches();
        let mut bytes = 0;
        for item in self.db.iterator_cf_opt(&self.family(family)?, options, IteratorMode::Start) {
            let (key, value) = match item.map_err(|error| self.failed_in(family, switches, error)) {
                Err(error) if error.damage().is_some() => break,
                item => item?,
            };
            bytes += (key.len() + value.len()) as u64;
            if bytes >= limit {
                scrub.next = just_after(&key);
                return Ok(bytes);
            }
        }
        scrub.finish_family();
        Ok(bytes)
    }

    /// Goes by the heads, and so gets past a bad block to the records beyond it.
    fn scrub_records(&self, scrub: &mut Scrub, limit: u64) -> Result<u64> {
        let after = scrub.next.split_last().map(|(_, last_read)| key_of_record(last_read));
        let snapshot = self.snapshot()?;
        let run = snapshot.run_by_token(TokenRange::ALL, after.as_ref(), up_to_bytes(limit))?;
        let mut entries = snapshot.entries_of(&run);
        let mut bytes = 0;
        for (key, head) in &run.heads {
            bytes += head.bytes(key);
            if let Some(Record::Lost(_)) = entries.record(key, head)? {
                self.reread_lost_value(key)?;
            }
        }

        match run.stopped_at {
            Some(last) => scrub.next = just_after(&record_key(&last)),
            None => scrub.finish_family(),
        }
        Ok(bytes)
    }
}
