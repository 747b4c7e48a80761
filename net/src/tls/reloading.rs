//! Loads TLS files again when they have changed. See "Renewing and revoking" in `docs/security.md`.

use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex, PoisonError};

use super::TlsError;

/// A value that is loaded from files, and loaded again when it is asked for after they have changed.
pub(super) struct Reloading<T> {
    /// The files that `load` reads.
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T, TlsError> + Send + Sync>,
    latest: Mutex<Latest<T>>,
}

struct Latest<T> {
    /// The stamp of each file just before the last try at loading, whether or not that succeeded. A file that was
    /// missing has none.
    stamps: Vec<Option<Stamp>>,
    /// What the last successful try gave.
    value: Arc<T>,
}

/// Differs once a file has been written to or replaced, or has had its permissions changed.
#[derive(PartialEq, Eq)]
struct Stamp {
    inode: u64,
    changed_seconds: i64,
    changed_nanos: i64,
}

impl Stamp {
    fn of(path: &Path) -> Option<Stamp> {
        let file = path.metadata().ok()?;
        Some(Stamp { inode: file.ino(), changed_seconds: file.ctime(), changed_nanos: file.ctime_nsec() })
    }
}

fn stamps_of(paths: &[PathBuf]) -> Vec<Option<Stamp>> {
    paths.iter().map(|path| Stamp::of(path)).collect()
}

impl<T> Reloading<T> {
    /// Loads the value for the first time, which must succeed.
    pub fn open(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, TlsError> + Send + Sync + 'static,
    ) -> Result<Reloading<T>, TlsError> {
        // The stamps are taken first, so that a change during the load is noticed later.
        let stamps = stamps_of(&paths);
        let value = Arc::new(load()?);
        Ok(Reloading { paths, load: Box::new(load), latest: Mutex::new(Latest { stamps, value }) })
    }

    /// The value of the files as they are. Files that do not fit together, as in the middle of a renewal, leave the
    /// last good value in use.
    pub fn current(&self) -> Arc<T> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let stamps = stamps_of(&self.paths);
        if latest.stamps != stamps {
            latest.stamps = stamps;
            match (self.load)() {
                Ok(loaded) => {
                    tracing::info!("a new certificate is in use");
                    latest.value = Arc::new(loaded);
                }
                Err(error) => tracing::warn!("the earlier certificate stays in use: {error}"),
            }
        }
        latest.value.clone()
    }
}
