//! The names of an upload's records, and where in its chunks an object's bytes are.

use std::fmt;
use std::ops::Range;

use xxhash_rust::xxh3::xxh3_64;

use crate::record::INTERNAL;
use crate::{Manifest, Token};

/// The internal buckets.
pub const INTENTS: &str = "@uploads";
pub const CHUNKS: &str = "@chunks";
pub const PARTS: &str = "@parts";
/// Has an empty record for each open multipart upload, in the order that S3 lists them.
pub const OPEN: &str = "@open";
pub const BUCKETS: &str = "@buckets";
pub const ACCESS_KEYS: &str = "@keys";

/// Names one upload of one key, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UploadId {
    /// By its writer's clock, since 1970.
    pub began_ms: u64,
    pub nonce: u64,
    /// That of the object's key.
    pub token: Token,
}

impl fmt::Display for UploadId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}{:016x}{}", self.began_ms, self.nonce, self.token)
    }
}

/// The number in the 16 digits from `start` on.
fn number_at(text: &str, start: usize) -> Option<u64> {
    u64::from_str_radix(text.get(start..start + 16)?, 16).ok()
}

impl UploadId {
    const DIGITS: usize = 48;

    pub fn parse(text: &str) -> Option<UploadId> {
        UploadId::of_record(text).filter(|id| id.to_string() == text)
    }

    /// The upload that an intent, a part or a chunk of this name belongs to.
    pub fn of_record(name: &str) -> Option<UploadId> {
        Some(UploadId {
            began_ms: number_at(name, 0)?,
            nonce: number_at(name, 16)?,
            token: Token(number_at(name, 32)?),
        })
    }

    pub fn intent_name(self) -> String {
        format!("{self}{INTERNAL}{}", self.token)
    }

    pub fn part_name(self, number: u32) -> String {
        format!("{self}/{number:016x}{INTERNAL}{}", self.token)
    }

    pub fn marker_name(self, bucket: &str, key: &str) -> String {
        format!("{bucket}/{key}\0{}", self.intent_name())
    }
}

/// A part's number or a chunk's run, from the name of its record.
pub fn number_in(name: &str) -> Option<u64> {
    number_at(name, UploadId::DIGITS + 1)
}

/// A chunk, before it is placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkId {
    pub upload: UploadId,
    pub run: u64,
    pub index: u64,
}

impl ChunkId {
    /// It depends on no map, so a choice outlives every change of partitions and nodes.
    pub fn token(self, choice: u8) -> Token {
        let UploadId { began_ms, nonce, token } = self.upload;
        Token(xxh3_64(
            [began_ms, nonce, token.0, self.run, self.index, choice.into()].map(u64::to_be_bytes).as_flattened(),
        ))
    }

    pub fn name(self, choice: u8) -> String {
        format!("{}/{:016x}/{}{INTERNAL}{}", self.upload, self.run, self.index, self.token(choice))
    }
}

/// What a read wants of one chunk.
#[derive(Debug, PartialEq, Eq)]
pub struct Slice {
    pub chunk: ChunkId,
    pub choice: u8,
    pub chunk_size: usize,
    pub wanted: Range<usize>,
}

impl Manifest {
    /// `None` if some run's choices do not fit its size.
    pub fn size(&self) -> Option<u64> {
        self.runs.iter().try_fold(0_u64, |total, run| {
            let fits = run.chunk_size > 0 && run.size.div_ceil(run.chunk_size.into()) == run.choices.len() as u64;
            total.checked_add(run.size).filter(|_| fits)
        })
    }

    /// In order. The manifest must have a size.
    pub fn slices(self, upload: UploadId, range: Range<u64>) -> impl Iterator<Item = Slice> {
        let chunks = self.runs.into_iter().flat_map(move |run| {
            (0..).zip(run.choices).map(move |(index, choice): (u64, u8)| {
                let size = u64::from(run.chunk_size).min(run.size - index * u64::from(run.chunk_size));
                (ChunkId { upload, run: run.id, index }, choice, size)
            })
        });
        let slices = chunks.scan(0, move |next, (chunk, choice, size)| {
            let start = std::mem::replace(next, *next + size);
            let within = |offset: u64| offset.saturating_sub(start).min(size) as usize;
            let wanted = within(range.start)..within(range.end);
            (start < range.end).then_some(Slice { chunk, choice, chunk_size: size as usize, wanted })
        });
        slices.filter(|slice| !slice.wanted.is_empty())
    }
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;
    use prost::Message;

    use super::*;
    use crate::{Key, Run};

    const UPLOAD: UploadId = UploadId { began_ms: 1, nonce: 2, token: Token(3) };

    #[test]
    fn stored_names_and_their_tokens_never_change() {
        let chunk = ChunkId { upload: UPLOAD, run: 4, index: 5 };
        let name = chunk.name(1);
        assert_eq!(name, "000000000000000100000000000000020000000000000003/0000000000000004/5@29436997603c57cb");
        assert_eq!((UploadId::of_record(&name), number_in(&name)), (Some(UPLOAD), Some(4)));
        assert_eq!(Key::new(CHUNKS, &name).unwrap().token(), chunk.token(1));
        let longest = UPLOAD.marker_name(&"b".repeat(63), &"@".repeat(1024));
        for name in [UPLOAD.intent_name(), UPLOAD.part_name(7), longest] {
            assert_eq!(Key::new(OPEN, &name).unwrap().token(), UPLOAD.token);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn slices_are_exactly_the_range(sizes in prop::collection::vec(0..20_u64, 0..4), start in 0..60_u64, end in 0..60_u64) {
            let run = |(id, &size): (u64, &u64)| Run { id, size, chunk_size: 4, choices: vec![0; size.div_ceil(4) as usize].into() };
            let manifest = Manifest { runs: (0..).zip(&sizes).map(run).collect() };
            let total = manifest.size().unwrap();
            let offsets = manifest.slices(UPLOAD, start..end).flat_map(|Slice { chunk, wanted, .. }| {
                let first = sizes[..chunk.run as usize].iter().sum::<u64>() + 4 * chunk.index;
                wanted.map(move |offset| first + offset as u64)
            });
            prop_assert_eq!(offsets.collect::<Vec<_>>(), (start..end.min(total)).collect::<Vec<_>>());
        }

        #[test]
        fn fuzz_a_manifest_that_has_a_size_covers_it(size: u8, chunk_size in 0..9_u32, count in 0..40_usize, noise: Vec<u8>) {
            let made = Manifest { runs: vec![Run { id: 0, size: size.into(), chunk_size, choices: vec![0; count].into() }] };
            for manifest in [made, Manifest::decode(&*noise).unwrap_or_default()] {
                if let Some(size) = manifest.size() {
                    prop_assert_eq!(manifest.slices(UPLOAD, 0..size).map(|it| it.wanted.len() as u64).sum::<u64>(), size);
                }
            }
        }

        #[test]
        fn fuzz_an_upload_has_one_spelling(text in "[0+Aé]{0,2}[0a]{46}") {
            prop_assert_eq!(UploadId::parse(&text).is_some(), text.len() == 48 && !text.contains(['+', 'A', 'é']));
        }
    }
}
