//! Fills `heads` in a store of format 1, which has no such family, and takes the tombstones out of its index. That is
//! done before the store serves.

use ebb_common::Key;
use prost::Message;

use crate::layout::{Family, meta, record_key};
use crate::rewrite::{head_and_file, one_step};
use crate::snapshot::up_to_bytes;
use crate::transaction::Transaction;
use crate::{Result, Store};

/// A step that reads the values too ends after this many bytes.
const VALUE_BYTES_PER_STEP: u64 = 8 << 20;
/// The log gets a line after this many steps.
const STEPS_PER_LINE: u64 = 2000;

/// How far `heads` has been filled. Each step saves this with its heads, so the next start goes on from there.
#[derive(Clone, Message)]
pub(crate) struct HeadsFilled {
    #[prost(bool, tag = "1")]
    pub is_complete: bool,
    /// The last key that has its head, if any has.
    #[prost(message, optional, tag = "2")]
    pub after: Option<Key>,
    /// The index is damaged, so the keys come from `records`, in token order. Otherwise they come in path order.
    #[prost(bool, tag = "3")]
    pub is_from_records: bool,
}

impl Store {
    pub(crate) fn fill_heads(&self, mut filled: HeadsFilled) -> Result<()> {
        let mut steps = 0_u64;
        while !filled.is_complete {
            filled = self.fill_next_heads(&filled)?;
            steps += 1;
            if steps.is_multiple_of(STEPS_PER_LINE) {
                tracing::info!(steps, "still converting the store to format 2");
            }
        }
        Ok(())
    }

    pub(crate) fn fill_next_heads(&self, filled: &HeadsFilled) -> Result<HeadsFilled> {
        let mut transaction = Transaction::new(self);
        let snapshot = self.snapshot()?;
        let after = filled.after.as_ref();
        let run = if filled.is_from_records {
            snapshot.run_by_records(after, up_to_bytes(VALUE_BYTES_PER_STEP))?
        } else {
            match snapshot.run_by_path(after, one_step(Family::Heads)) {
                Err(error) if error.damage().is_some() => {
                    return Ok(HeadsFilled { is_from_records: true, ..HeadsFilled::default() });
                }
                outcome => outcome?,
            }
        };

        for (key, head) in &run.heads {
            transaction.put(Family::Heads, &record_key(key), &head_and_file(&snapshot, key, head)?)?;
            if head.is_tombstone() {
                transaction.delete(Family::Index, key.path())?;
            }
        }
        let next = HeadsFilled { is_complete: run.stopped_at.is_none(), after: run.stopped_at, ..*filled };
        transaction.put(Family::Meta, &[meta::HEADS_FILLED], &next)?;
        transaction.commit(false)?;
        Ok(next)
    }
}
