//! Large values, each in a file of its own. RocksDB would write one four times: for the log and for the
//! record, each to its write-ahead log and then to a blob file.
//!
//! A file is synced before any entry names it, and never changes. Its number is not used again once an entry has named it.

use std::collections::BTreeSet;
use std::fs::{self, File};
use std::io::{self, ErrorKind, Write};
use std::path::{Path, PathBuf};

use bytes::Bytes;

/// A smaller file would cost more to sync than it saves, and could use up the inodes before the space.
pub(crate) const FILE_BYTES: usize = 1 << 20;
const DIR: &str = "values";
/// Files with neighbouring numbers share a folder, and so a sync of it.
const RUN: u64 = 1024;
const FOLDERS: u64 = 256;

pub(crate) struct Values(PathBuf);

fn sync_folder(path: &Path) -> io::Result<()> {
    File::open(path)?.sync_all()
}

fn unless_missing<T>(outcome: io::Result<T>) -> io::Result<Option<T>> {
    outcome.map(Some).or_else(|error| if error.kind() == ErrorKind::NotFound { Ok(None) } else { Err(error) })
}

impl Values {
    /// Deletes what a crash left of files that no entry has named, which have the numbers from `next` on.
    /// Any that this misses are overwritten in their turn.
    pub fn open(store: &Path, next: u64) -> io::Result<Values> {
        let values = Values(store.join(DIR));
        fs::create_dir_all(&values.0)?;
        sync_folder(store)?;
        for number in next.. {
            if unless_missing(fs::remove_file(values.path(number)))?.is_none() {
                break;
            }
        }
        Ok(values)
    }

    /// Returns once all are durable.
    pub fn write(&self, values: &[(u64, Bytes)]) -> io::Result<()> {
        let mut folders = BTreeSet::new();
        let create = |(number, bytes): &(u64, Bytes)| {
            let folder = self.folder(*number);
            // A crash may have come between making a folder and syncing its parent, so its first file decides.
            if number.is_multiple_of(RUN) || !folder.exists() {
                // Never its parents, which would bring back a store that has just been set aside.
                fs::create_dir(&folder).or_else(|error| if folder.is_dir() { Ok(()) } else { Err(error) })?;
                folders.insert(self.0.clone());
            }
            folders.insert(folder);
            let mut file = File::create(self.path(*number))?;
            file.write_all(bytes).map(|()| file)
        };
        let files: Vec<File> = values.iter().map(create).collect::<io::Result<_>>()?;
        files.iter().try_for_each(File::sync_data)?;
        folders.iter().try_for_each(|folder| sync_folder(folder))
    }

    /// `None` if there is no such file.
    pub fn read(&self, number: u64) -> io::Result<Option<Bytes>> {
        Ok(unless_missing(fs::read(self.path(number)))?.map(Bytes::from))
    }

    /// Returns once none can come back. Takes those that cannot be deleted out of `numbers`.
    pub fn delete(&self, numbers: &mut Vec<u64>) -> io::Result<()> {
        numbers.retain(|&number| {
            let path = self.path(number);
            let warn = |error: &io::Error| tracing::warn!("cannot delete {}: {error}", path.display());
            unless_missing(fs::remove_file(&path)).inspect_err(warn).is_ok()
        });
        let folders = BTreeSet::from_iter(numbers.iter().map(|&number| self.folder(number)));
        folders.iter().try_for_each(|folder| unless_missing(sync_folder(folder)).map(drop))
    }

    pub fn path(&self, number: u64) -> PathBuf {
        self.folder(number).join(format!("{number:016x}"))
    }

    fn folder(&self, number: u64) -> PathBuf {
        self.0.join(format!("{:02x}", number / RUN % FOLDERS))
    }
}
