//! Finds where in its chunks an object's bytes are.

use std::ops::Range;

use crate::{ChunkId, Manifest, Run, UploadId};

/// What a read wants of one chunk.
#[derive(Debug, PartialEq, Eq)]
pub struct Slice {
    pub chunk: ChunkId,
    /// The number of the candidate that the chunk was stored at.
    pub choice: u8,
    /// The length of the whole chunk.
    pub chunk_size: usize,
    /// The offsets of the wanted bytes within the chunk.
    pub wanted: Range<usize>,
}

impl Run {
    /// Whether the run has one choice for each chunk that its size calls for.
    fn is_consistent(&self) -> bool {
        self.chunk_size > 0 && self.size.div_ceil(self.chunk_size.into()) == self.choices.len() as u64
    }

    /// Each of its chunks in whole, in order.
    fn whole_chunks(self, upload: UploadId) -> impl Iterator<Item = Slice> {
        let Run { id, size, chunk_size, choices } = self;
        let full_size = u64::from(chunk_size);
        (0..).zip(choices).map(move |(index, choice): (u64, u8)| {
            let bytes_left = size - index * full_size;
            let chunk_size = full_size.min(bytes_left) as usize;
            Slice { chunk: ChunkId { upload, run: id, index }, choice, chunk_size, wanted: 0..chunk_size }
        })
    }
}

impl Manifest {
    /// The size of the object, or `None` if the manifest is malformed.
    pub fn size(&self) -> Option<u64> {
        let mut total: u64 = 0;
        for run in &self.runs {
            if !run.is_consistent() {
                return None;
            }
            total = total.checked_add(run.size)?;
        }
        Some(total)
    }

    /// The slices that make up a range of the object, in order. The manifest must have a [`Manifest::size`].
    pub fn slices(self, upload: UploadId, range: Range<u64>) -> impl Iterator<Item = Slice> {
        debug_assert!(self.size().is_some(), "a manifest is checked before it is read");
        let chunks = self.runs.into_iter().flat_map(move |run| run.whole_chunks(upload));

        // The offset in the object at which the next chunk starts.
        let mut next_start = 0;
        let slices = chunks.map_while(move |whole| {
            let start = next_start;
            if start >= range.end {
                return None;
            }
            let size = whole.chunk_size as u64;
            next_start += size;
            let within_chunk = |offset: u64| offset.saturating_sub(start).min(size) as usize;
            Some(Slice { wanted: within_chunk(range.start)..within_chunk(range.end), ..whole })
        });
        slices.filter(|slice| !slice.wanted.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Token;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use super::*;

    const UPLOAD: UploadId = UploadId { began_ms: 1, nonce: 2, token: Token(3) };

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn slices_are_exactly_the_range(
            sizes in prop::collection::vec(0..20_u64, 0..4),
            start in 0..60_u64,
            end in 0..60_u64,
        ) {
            let mut manifest = Manifest::default();
            for (id, &size) in (0..).zip(&sizes) {
                manifest.runs.push(Run { id, size, chunk_size: 4, choices: vec![0; size.div_ceil(4) as usize].into() });
            }
            let total = manifest.size().unwrap();

            let mut offsets = Vec::new();
            for Slice { chunk, wanted, .. } in manifest.slices(UPLOAD, start..end) {
                let chunk_start = sizes[..chunk.run as usize].iter().sum::<u64>() + 4 * chunk.index;
                offsets.extend(wanted.map(|offset| chunk_start + offset as u64));
            }
            prop_assert_eq!(offsets, (start..end.min(total)).collect::<Vec<_>>());
        }

        #[test]
        fn fuzz_a_manifest_that_has_a_size_covers_it(
            size: u8,
            chunk_size in 0..9_u32,
            count in 0..40_usize,
            noise: Vec<u8>,
        ) {
            let run = Run { id: 0, size: size.into(), chunk_size, choices: vec![0; count].into() };
            for manifest in [Manifest { runs: vec![run] }, Manifest::decode(&*noise).unwrap_or_default()] {
                if let Some(size) = manifest.size() {
                    let covered: u64 = manifest.slices(UPLOAD, 0..size).map(|slice| slice.wanted.len() as u64).sum();
                    prop_assert_eq!(covered, size);
                }
            }
        }
    }
}
