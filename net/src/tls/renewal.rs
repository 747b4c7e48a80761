//! Something that is loaded from files, and loaded again when it is asked for after they have changed.

use std::os::unix::fs::MetadataExt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, PoisonError};

use super::TlsError;

/// The inode and the time of the last change, of each file.
type Stamp = Vec<Option<(u64, i64, i64)>>;

pub(super) struct Renewed<T> {
    paths: Vec<PathBuf>,
    load: Box<dyn Fn() -> Result<T, TlsError> + Send + Sync>,
    latest: Mutex<(Stamp, Arc<T>)>,
}

fn stamp(paths: &[PathBuf]) -> Stamp {
    paths.iter().map(|path| path.metadata().ok().map(|it| (it.ino(), it.ctime(), it.ctime_nsec()))).collect()
}

impl<T> Renewed<T> {
    pub fn open(
        paths: Vec<PathBuf>,
        load: impl Fn() -> Result<T, TlsError> + Send + Sync + 'static,
    ) -> Result<Renewed<T>, TlsError> {
        let latest = Mutex::new((stamp(&paths), Arc::new(load()?)));
        Ok(Renewed { paths, load: Box::new(load), latest })
    }

    /// Files that do not fit together, as in the middle of a renewal, leave the last good ones in use.
    pub fn current(&self) -> Arc<T> {
        let mut latest = self.latest.lock().unwrap_or_else(PoisonError::into_inner);
        let now = stamp(&self.paths);
        if latest.0 != now {
            latest.0 = now;
            match (self.load)() {
                Ok(loaded) => {
                    tracing::info!("a new certificate is in use");
                    latest.1 = Arc::new(loaded);
                }
                Err(error) => tracing::warn!("the earlier certificate stays in use: {error}"),
            }
        }
        latest.1.clone()
    }
}
