//! The errors of a disk, sorted by what a server does about them. `docs/disk-faults.md` says what that is.

use std::io;

/// Why a store could not be opened, read or written.
#[derive(Debug, thiserror::Error)]
pub enum DiskError {
    /// What is stored is wrong or missing. It must come from other servers.
    #[error("the store is damaged: {0}")]
    Damaged(String),
    /// The value that was asked for is damaged. The store has marked it as lost, and is otherwise sound.
    #[error("the value is damaged in this copy")]
    Lost,
    /// RocksDB takes no more writes until it is opened again.
    #[error("the disk is full: {0}")]
    Full(String),
    /// Nothing says that the data is harmed, as with a permission that is missing.
    #[error("the store failed: {0}")]
    Failed(String),
}

impl DiskError {
    /// Sorts an error by RocksDB's message, since its bindings do not pass on its subcodes.
    pub fn from_words(words: String) -> DiskError {
        let says_any = |phrases: &[&str]| phrases.iter().any(|phrase| words.contains(phrase));
        if says_any(&["No space left", "quota exceeded"]) {
            return DiskError::Full(words);
        }

        // RocksDB can report a file that it was not able to open as corruption, though the file may be sound.
        let cannot_open = says_any(&["Permission denied", "Too many open files"]);
        if says_any(&["Corruption: ", "No such file"]) && !cannot_open {
            return DiskError::Damaged(words);
        }

        DiskError::Failed(words)
    }

    /// The cause, if this is damage that has yet to be dealt with. A failure of the device counts as damage too.
    pub fn damage(&self) -> Option<&str> {
        match self {
            DiskError::Damaged(cause) => Some(cause),
            DiskError::Failed(cause) if cause.contains("Input/output error") => Some(cause),
            _ => None,
        }
    }
}

impl From<rocksdb::Error> for DiskError {
    fn from(error: rocksdb::Error) -> DiskError {
        DiskError::from_words(error.into_string())
    }
}

impl From<io::Error> for DiskError {
    fn from(error: io::Error) -> DiskError {
        match error.kind() {
            io::ErrorKind::StorageFull | io::ErrorKind::QuotaExceeded => DiskError::Full(error.to_string()),
            _ => DiskError::Failed(error.to_string()),
        }
    }
}
