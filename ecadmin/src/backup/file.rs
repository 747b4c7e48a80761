//! The file that `ecadmin backup` writes. See "A backup" in `docs/storage.md`.
//!
//! It has four parts: a line that says what it is, the number of its format, a CRC-32, and a protobuf message.
//! The number and the CRC take four bytes each, and are big-endian.

use std::fs::File;
use std::io::Read;
use std::path::Path;

use anyhow::{Context, Result, ensure};
use ebb_common::StateImage;
use ebb_common::limits::MAX_MESSAGE_BYTES;
use prost::Message;

const MAGIC: &[u8] = b"ebbstore backup\n";
/// The format that this release writes. It reads the earlier ones too.
const FORMAT: u32 = 2;
/// No more than this is read of a file, so that a wrong one cannot fill the memory.
const MAX_FILE_BYTES: u64 = 2 * MAX_MESSAGE_BYTES as u64;

/// From format 2 on the CRC covers the format's number too, so that a flipped bit cannot pass for another format.
fn checksum(format: u32, body: &[u8]) -> u32 {
    let mut hasher = crc32fast::Hasher::new();
    if format >= 2 {
        hasher.update(&format.to_be_bytes());
    }
    hasher.update(body);
    hasher.finalize()
}

/// The message in a backup.
#[derive(PartialEq, Message)]
pub struct Backup {
    /// The name of the cluster that it was taken from. No other may be restored from it.
    #[prost(string, tag = "1")]
    pub cluster: String,
    /// The coordinators' replicated state, without the dirty table.
    #[prost(message, required, tag = "2")]
    pub image: StateImage,
}

impl Backup {
    pub fn to_bytes(&self) -> Vec<u8> {
        let body = self.encode_to_vec();
        let crc = checksum(FORMAT, &body);
        [MAGIC, &FORMAT.to_be_bytes(), &crc.to_be_bytes(), &body].concat()
    }

    fn from_bytes(bytes: &[u8]) -> Result<Backup> {
        let rest = bytes.strip_prefix(MAGIC).context("it is not a backup that `ecadmin backup` wrote")?;

        let (format, rest) = rest.split_first_chunk().context("it is cut short")?;
        let format = u32::from_be_bytes(*format);
        ensure!(
            (1..=FORMAT).contains(&format),
            "it has format {format}, and this release reads up to {FORMAT}; run a newer ecadmin"
        );

        let (crc, body) = rest.split_first_chunk().context("it is cut short")?;
        ensure!(u32::from_be_bytes(*crc) == checksum(format, body), "it is damaged or cut short");
        Ok(Backup::decode(body)?)
    }

    pub fn read(path: &Path) -> Result<Backup> {
        let cannot_use = || format!("cannot use {}", path.display());
        let bytes = read_bounded(path).with_context(cannot_use)?;
        Backup::from_bytes(&bytes).with_context(cannot_use)
    }
}

fn read_bounded(path: &Path) -> std::io::Result<Vec<u8>> {
    let mut bytes = Vec::new();
    File::open(path)?.take(MAX_FILE_BYTES).read_to_end(&mut bytes)?;
    Ok(bytes)
}

#[cfg(test)]
mod tests {
    use proptest::prelude::*;
    use proptest::test_runner::RngSeed;

    use super::*;

    proptest! {
        #![proptest_config(ProptestConfig { rng_seed: RngSeed::Fixed(1), ..ProptestConfig::default() })]

        #[test]
        fn fuzz_a_backup_reads_back_unless_it_is_changed(cluster: String, at: usize, flip in 1..=u8::MAX) {
            let backup = Backup { cluster, image: StateImage::default() };
            let mut bytes = backup.to_bytes();
            prop_assert_eq!(Backup::from_bytes(&bytes).unwrap(), backup);
            let at = at % bytes.len();
            prop_assert!(Backup::from_bytes(&bytes[..at]).is_err());
            bytes[at] ^= flip;
            prop_assert!(Backup::from_bytes(&bytes).is_err());
        }
    }
}
