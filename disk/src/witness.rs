//! A small file that says how much RocksDB has synced.
//!
//! RocksDB takes a log or a manifest that is cut short for one whose end was never synced, and opens
//! as an earlier version of itself. A server would then vouch for writes and promises that are gone.
//! The witness is written after each sync, so it may fall behind in a power cut but is never ahead.

use std::fs::{self, File};
use std::io::{self, ErrorKind};
use std::os::unix::fs::FileExt;
use std::path::{Path, PathBuf};

use crate::DiskError;

const FILE: &str = "WITNESS";
const BYTES: usize = 32;

/// The number and the length of a manifest. The pair only ever grows.
type Manifest = (u64, u64);

#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Synced {
    pub sequence: u64,
    pub manifest: Manifest,
}

impl Synced {
    pub fn encode(self) -> Vec<u8> {
        let fields = [self.sequence, self.manifest.0, self.manifest.1].map(u64::to_be_bytes).concat();
        [&fields[..], &u64::from(crc32fast::hash(&fields)).to_be_bytes()].concat()
    }

    pub fn decode(bytes: &[u8]) -> Option<Synced> {
        let (&[sequence, number, length, _], []) = bytes.as_chunks() else { return None };
        let [sequence, number, length] = [sequence, number, length].map(u64::from_be_bytes);
        Some(Synced { sequence, manifest: (number, length) }).filter(|synced| synced.encode() == bytes)
    }
}

pub(crate) struct Witness {
    dir: PathBuf,
    file: File,
    synced: Synced,
}

fn manifest_path(dir: &Path, number: u64) -> PathBuf {
    dir.join(format!("MANIFEST-{number:06}"))
}

/// Zeros if there is none.
fn current_manifest(dir: &Path) -> io::Result<Manifest> {
    let find = || {
        let current = String::from_utf8_lossy(&fs::read(dir.join("CURRENT"))?).into_owned();
        let number = current.trim().trim_start_matches("MANIFEST-").parse().map_err(|_| ErrorKind::NotFound)?;
        Ok((number, fs::metadata(manifest_path(dir, number))?.len()))
    };
    find().or_else(|error: io::Error| if error.kind() == ErrorKind::NotFound { Ok((0, 0)) } else { Err(error) })
}

impl Witness {
    /// Comes before RocksDB opens, which would delete the files that a shortened manifest has forgotten.
    pub fn open(dir: &Path) -> Result<Witness, DiskError> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(dir.join(FILE))?;
        let mut bytes = [0; BYTES];
        let length = file.read_at(&mut bytes, 0)?;
        // Damage to the witness alone says nothing about the store.
        let synced = Synced::decode(&bytes[..length]).unwrap_or_default();
        if current_manifest(dir)? < synced.manifest {
            return Err(DiskError::Damaged("its manifest is missing or cut short".to_owned()));
        }
        Ok(Witness { dir: dir.to_owned(), file, synced })
    }

    /// Whether nothing after this sequence number was synced, as far as a sound witness knows.
    pub fn vouches_for(&self, sequence: u64) -> bool {
        self.synced != Synced::default() && sequence >= self.synced.sequence
    }

    /// Takes the sequence number that RocksDB has recovered.
    pub fn check(&mut self, sequence: u64) -> Result<(), DiskError> {
        if sequence < self.synced.sequence {
            let lost = self.synced.sequence - sequence;
            return Err(DiskError::Damaged(format!("its log has lost {lost} entries that were synced")));
        }
        Ok(self.follow_manifest()?)
    }

    pub fn note_synced(&mut self, sequence: u64) -> io::Result<()> {
        self.save(Synced { sequence, ..self.synced })
    }

    pub fn follow_manifest(&mut self) -> io::Result<()> {
        let (number, length) = self.synced.manifest;
        if fs::metadata(manifest_path(&self.dir, number)).is_ok_and(|known| known.len() == length) {
            return Ok(());
        }
        let manifest = current_manifest(&self.dir)?;
        // RocksDB may be about to sync what was just measured, or may have moved on to another manifest.
        let Ok(file) = File::open(manifest_path(&self.dir, manifest.0)) else { return Ok(()) };
        file.sync_data()?;
        File::open(&self.dir)?.sync_all()?;
        self.save(Synced { manifest, ..self.synced })
    }

    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn save(&mut self, synced: Synced) -> io::Result<()> {
        if std::mem::replace(&mut self.synced, synced) == synced {
            return Ok(());
        }
        self.file.write_all_at(&synced.encode(), 0)
    }
}
