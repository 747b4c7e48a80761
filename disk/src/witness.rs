//! A small file that says how much RocksDB has synced. `docs/storage.md` gives its format.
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
/// The length of the file: three numbers and their CRC, in eight bytes each.
const BYTES: usize = 32;

/// How far RocksDB's manifest, its list of the files in use, has come. It only ever grows, in the order of its fields.
/// The default stands for no manifest.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Manifest {
    /// The number in the name of the file. RocksDB begins a new one from time to time.
    pub number: u64,
    pub length: u64,
}

impl Manifest {
    fn path(dir: &Path, number: u64) -> PathBuf {
        dir.join(format!("MANIFEST-{number:06}"))
    }

    /// The manifest that the database in `dir` uses, or the default if it has none.
    fn current(dir: &Path) -> io::Result<Manifest> {
        match Manifest::find_current(dir) {
            Err(error) if error.kind() == ErrorKind::NotFound => Ok(Manifest::default()),
            outcome => outcome,
        }
    }

    fn find_current(dir: &Path) -> io::Result<Manifest> {
        let contents = fs::read(dir.join("CURRENT"))?;
        let name = String::from_utf8_lossy(&contents);
        let number = name.trim().trim_start_matches("MANIFEST-").parse().map_err(|_| ErrorKind::NotFound)?;
        let length = fs::metadata(Manifest::path(dir, number))?.len();
        Ok(Manifest { number, length })
    }
}

/// What the witness records: the least that the database must have when it is opened.
#[derive(Clone, Copy, Debug, Default, PartialEq)]
pub(crate) struct Synced {
    /// RocksDB's sequence number after the last write that was synced.
    pub sequence: u64,
    pub manifest: Manifest,
}

impl Synced {
    pub fn encode(self) -> Vec<u8> {
        let fields = [self.sequence, self.manifest.number, self.manifest.length].map(u64::to_be_bytes).concat();
        let crc = u64::from(crc32fast::hash(&fields));
        [&fields[..], &crc.to_be_bytes()].concat()
    }

    /// Returns `None` if the bytes have the wrong length or fail their CRC.
    pub fn decode(bytes: &[u8]) -> Option<Synced> {
        let (&[sequence, number, length, _crc], []) = bytes.as_chunks() else { return None };
        let manifest = Manifest { number: u64::from_be_bytes(number), length: u64::from_be_bytes(length) };
        let synced = Synced { sequence: u64::from_be_bytes(sequence), manifest };
        let is_intact = synced.encode() == bytes;
        is_intact.then_some(synced)
    }
}

/// The open witness of one database.
pub(crate) struct Witness {
    /// The database's folder.
    dir: PathBuf,
    file: File,
    /// What the file says. It is the default if the file was new or damaged, until the first save.
    synced: Synced,
}

impl Witness {
    /// Reads the witness, and checks the manifest against it. This must come before RocksDB opens, which would delete
    /// the files that a shortened manifest has forgotten.
    pub fn open(dir: &Path) -> Result<Witness, DiskError> {
        let file = File::options().read(true).write(true).create(true).truncate(false).open(dir.join(FILE))?;
        let mut bytes = [0; BYTES];
        let length = file.read_at(&mut bytes, 0)?;
        // Damage to the witness alone says nothing about the store.
        let synced = Synced::decode(&bytes[..length]).unwrap_or_default();
        if Manifest::current(dir)? < synced.manifest {
            return Err(DiskError::Damaged("its manifest is missing or cut short".to_owned()));
        }
        Ok(Witness { dir: dir.to_owned(), file, synced })
    }

    /// Whether the witness is sound, and has seen no sync of anything after this sequence number.
    pub fn knows_nothing_synced_after(&self, sequence: u64) -> bool {
        let is_sound = self.synced != Synced::default();
        is_sound && sequence >= self.synced.sequence
    }

    /// Fails if the sequence number that RocksDB has recovered is below one that was synced.
    pub fn check(&mut self, sequence: u64) -> Result<(), DiskError> {
        if sequence < self.synced.sequence {
            let lost = self.synced.sequence - sequence;
            return Err(DiskError::Damaged(format!("its log has lost {lost} entries that were synced")));
        }
        Ok(self.follow_manifest()?)
    }

    /// Records that the log is synced up to this sequence number.
    pub fn note_synced(&mut self, sequence: u64) -> io::Result<()> {
        self.save(Synced { sequence: sequence.max(self.synced.sequence), ..self.synced })
    }

    /// Records how far the manifest has come, if it has changed.
    pub fn follow_manifest(&mut self) -> io::Result<()> {
        let known = self.synced.manifest;
        if fs::metadata(Manifest::path(&self.dir, known.number)).is_ok_and(|file| file.len() == known.length) {
            return Ok(());
        }

        let manifest = Manifest::current(&self.dir)?;
        // If the file is gone, RocksDB has moved on to another manifest, which the next call finds.
        let Ok(file) = File::open(Manifest::path(&self.dir, manifest.number)) else { return Ok(()) };
        // RocksDB may not have synced yet what was just measured, and the witness must never be ahead.
        file.sync_data()?;
        File::open(&self.dir)?.sync_all()?;
        self.save(Synced { manifest, ..self.synced })
    }

    /// Makes the witness itself durable. Otherwise that is left to the kernel's writeback.
    pub fn sync(&self) -> io::Result<()> {
        self.file.sync_data()
    }

    fn save(&mut self, synced: Synced) -> io::Result<()> {
        if synced == self.synced {
            return Ok(());
        }
        self.synced = synced;
        self.file.write_all_at(&synced.encode(), 0)
    }
}
