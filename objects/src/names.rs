//! The internal buckets, and the names of the records in them. `docs/storage.md` lists them too.
//!
//! These names are stored, so they can never change. An internal name that ends in `@` and a token lives at that
//! token. That is how an upload's intent, parts and marker stay in the same partition as the object's key.

use std::fmt;

use ebb_common::Token;
use xxhash_rust::xxh3::xxh3_64;

/// Holds the intent of each upload that may have chunks.
pub const INTENTS: &str = "@uploads";
/// Holds the chunks of all objects and parts.
pub const CHUNKS: &str = "@chunks";
/// Holds a record for each part of a multipart upload, which says where the part's chunks are.
pub const PARTS: &str = "@parts";
/// Holds a marker, which is an empty record, for each open multipart upload. They sort in the order that S3 lists
/// uploads in.
pub const OPEN: &str = "@open";
/// Holds the record of each bucket that has been made or given settings.
pub const BUCKETS: &str = "@buckets";
/// Holds the access keys of the S3 gateway, by id.
pub const ACCESS_KEYS: &str = "@keys";

/// How many hexadecimal digits a number takes in a name.
const NUMBER_DIGITS: usize = 16;
const UPLOAD_DIGITS: usize = 3 * NUMBER_DIGITS;

/// Names one upload of one key, and is never used again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct UploadId {
    /// When the upload began by its writer's clock, in milliseconds since 1970.
    pub began_ms: u64,
    /// A random number, which makes the id unique.
    pub nonce: u64,
    /// The token of the object's key.
    pub token: Token,
}

impl fmt::Display for UploadId {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(formatter, "{:016x}{:016x}{}", self.began_ms, self.nonce, self.token)
    }
}

fn number_at(text: &str, start: usize) -> Option<u64> {
    let digits = text.get(start..start + NUMBER_DIGITS)?;
    u64::from_str_radix(digits, 16).ok()
}

impl UploadId {
    /// Reads an id that is spelled exactly as it is displayed.
    pub fn parse(text: &str) -> Option<UploadId> {
        UploadId::of_record(text).filter(|id| id.to_string() == text)
    }

    /// The upload that an intent, a part or a chunk of this name belongs to.
    pub fn of_record(name: &str) -> Option<UploadId> {
        Some(UploadId {
            began_ms: number_at(name, 0)?,
            nonce: number_at(name, NUMBER_DIGITS)?,
            token: Token(number_at(name, 2 * NUMBER_DIGITS)?),
        })
    }

    /// The name of this upload's record in [`INTENTS`].
    pub fn intent_name(self) -> String {
        format!("{self}@{}", self.token)
    }

    /// The name of a part's record in [`PARTS`].
    pub fn part_name(self, number: u32) -> String {
        format!("{self}/{number:016x}@{}", self.token)
    }

    /// The name of this upload's record in [`OPEN`], given the bucket and the key of its object.
    pub fn marker_name(self, bucket: &str, key: &str) -> String {
        format!("{bucket}/{key}\0{}", self.intent_name())
    }

    /// How the names of the chunks of one run begin.
    pub(crate) fn run_prefix(self, run: u64) -> String {
        format!("{self}/{run:016x}/")
    }
}

/// Reads a part's number, or a chunk's run, from the name of its record.
pub fn number_in(name: &str) -> Option<u64> {
    number_at(name, UPLOAD_DIGITS + "/".len())
}

/// Names a chunk, wherever it is placed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct ChunkId {
    pub upload: UploadId,
    /// The stream of bytes that it was cut from: 0 for a plain upload, and a random number for each part.
    pub run: u64,
    /// Its place in the run, from 0.
    pub index: u64,
}

impl ChunkId {
    /// The token of the chunk's candidate with the number `choice`. It depends on no map, so a choice outlives every
    /// change of partitions and nodes.
    pub fn token(self, choice: u8) -> Token {
        let UploadId { began_ms, nonce, token } = self.upload;
        let numbers = [began_ms, nonce, token.0, self.run, self.index, choice.into()];
        Token(xxh3_64(numbers.map(u64::to_be_bytes).as_flattened()))
    }

    /// The name of the chunk's record in [`CHUNKS`], if it is stored at the candidate `choice`.
    pub fn name(self, choice: u8) -> String {
        format!("{}/{:016x}/{}@{}", self.upload, self.run, self.index, self.token(choice))
    }
}

#[cfg(test)]
mod tests {
    use ebb_common::Key;
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    const UPLOAD: UploadId = UploadId { began_ms: 1, nonce: 2, token: Token(3) };

    #[test]
    fn stored_names_and_their_tokens_never_change() {
        let chunk = ChunkId { upload: UPLOAD, run: 4, index: 5 };
        let name = chunk.name(1);
        assert_eq!(name, "000000000000000100000000000000020000000000000003/0000000000000004/5@29436997603c57cb");
        assert!(name.starts_with(&UPLOAD.run_prefix(4)));
        assert_eq!(UploadId::of_record(&name), Some(UPLOAD));
        assert_eq!(number_in(&name), Some(4));
        assert_eq!(Key::new(CHUNKS, &name).unwrap().token(), chunk.token(1));

        let longest = UPLOAD.marker_name(&"b".repeat(63), &"@".repeat(1024));
        for name in [UPLOAD.intent_name(), UPLOAD.part_name(7), longest] {
            assert_eq!(Key::new(OPEN, &name).unwrap().token(), UPLOAD.token);
        }
    }

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_an_upload_has_one_spelling(text in "[0+Aé]{0,2}[0a]{46}") {
            prop_assert_eq!(UploadId::parse(&text).is_some(), text.len() == 48 && !text.contains(['+', 'A', 'é']));
        }
    }
}
