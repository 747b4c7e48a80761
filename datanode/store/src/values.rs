//! Large values, each in a file of its own, as `docs/storage.md` describes. RocksDB would write one four times: for the
//! log and for the record, each to its write-ahead log and then to a blob file.
//!
//! A file is synced before any entry names it, and never changes. Its number is not used again once an entry has
//! named it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;

/// A value of this size or more gets a file. A smaller file would cost more to sync than it saves, and could use up
/// the inodes before the space.
pub(crate) const FILE_BYTES: usize = 1 << 20;
const DIR: &str = "values";
/// This many files with neighbouring numbers share a folder, and so a sync of it.
const RUN: u64 = 1024;
/// The runs take turns among this many folders.
const FOLDERS: u64 = 256;

/// The files of a store's large values, each known by its number.
pub(crate) struct Values {
    dir: PathBuf,
}

impl Values {
    /// Deletes what a crash left of files that no entry has named, which have the numbers from `next` on.
    /// Any that this misses are overwritten in their turn.
    pub fn open(store: &Path, next: u64) -> io::Result<Values> {
        let values = Values { dir: store.join(DIR) };
        make_folder(&values.dir)?;
        sync_folder(store)?;
        for number in next.. {
            let existed = unless_missing(fs::remove_file(values.path(number)))?.is_some();
            if !existed {
                break;
            }
        }
        Ok(values)
    }

    /// Writes a file for each number and its contents, and returns once all are durable.
    pub fn write(&self, values: &[(u64, Bytes)]) -> io::Result<()> {
        let mut files = Vec::with_capacity(values.len());
        let mut changed_folders = BTreeSet::new();
        for (number, bytes) in values {
            let folder = self.folder(*number);
            // A crash may have come between making a folder and syncing its parent. So the first file of a run has the
            // parent synced even if the folder exists.
            if number.is_multiple_of(RUN) || !folder.exists() {
                make_folder(&folder)?;
                changed_folders.insert(self.dir.clone());
            }
            changed_folders.insert(folder);

            let mut file = File::create(self.path(*number))?;
            file.write_all(bytes)?;
            files.push(file);
        }

        for file in &files {
            file.sync_data()?;
        }
        for folder in &changed_folders {
            sync_folder(folder)?;
        }
        Ok(())
    }

    /// Returns `None` if there is no such file.
    pub fn read(&self, number: u64) -> io::Result<Option<Bytes>> {
        Ok(unless_missing(fs::read(self.path(number)))?.map(Bytes::from))
    }

    /// Deletes the files that it can, and returns the numbers of those that are gone, once none of them can come back.
    pub fn delete(&self, numbers: &[u64]) -> io::Result<Vec<u64>> {
        let mut gone = Vec::with_capacity(numbers.len());
        for &number in numbers {
            let path = self.path(number);
            match unless_missing(fs::remove_file(&path)) {
                Ok(_) => gone.push(number),
                Err(error) => tracing::warn!("cannot delete {}: {error}", path.display()),
            }
        }

        let changed_folders: BTreeSet<PathBuf> = gone.iter().map(|&number| self.folder(number)).collect();
        for folder in &changed_folders {
            unless_missing(sync_folder(folder))?;
        }
        Ok(gone)
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.folder(number).join(format!("{number:016x}"))
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.dir.join(format!("{:02x}", number / RUN % FOLDERS))
    }
}

/// Makes the folder unless it exists. It never makes a parent, which would bring back a store that has just been set
/// aside.
fn make_folder(path: &Path) -> io::Result<()> {
    match fs::create_dir(path) {
        Err(_) if path.is_dir() => Ok(()),
        outcome => outcome,
    }
}

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

/// Turns the error for a file that does not exist into `None`.
fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    match outcome {
        Ok(value) => Ok(Some(value)),
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(None),
        Err(error) => Err(error),
    }
}
