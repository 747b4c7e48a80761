//! Lets async tasks use the store, whose calls may wait for the disk.

use std::ops::Deref;
use std::sync::Arc;

use ebb_disk::DiskError;
use ebb_store::Store;
use tonic::Status;

/// A shared handle to the node's store.
#[derive(Clone)]
pub(crate) struct Storage(Arc<Store>);

/// Why a call to the store gave no result.
#[derive(Debug, thiserror::Error)]
pub(crate) enum StorageError {
    #[error("stopping")]
    Stopping,
    /// The store has already noted this error.
    #[error(transparent)]
    Disk(DiskError),
}

impl From<StorageError> for Status {
    fn from(error: StorageError) -> Status {
        match error {
            StorageError::Stopping => Status::unavailable(error.to_string()),
            StorageError::Disk(_) => Status::data_loss(error.to_string()),
        }
    }
}

impl Storage {
    pub fn new(store: Arc<Store>) -> Storage {
        Storage(store)
    }

    /// Runs `work` off tokio's workers, since it may wait for the disk. The store notes an error, which may be damage.
    pub async fn run<T: Send + 'static>(
        &self,
        work: impl FnOnce(&Store) -> Result<T, DiskError> + Send + 'static,
    ) -> Result<T, StorageError> {
        let store = self.0.clone();
        let work_and_note = move || work(&store).inspect_err(|error| store.note(error));
        match tokio::task::spawn_blocking(work_and_note).await {
            Ok(outcome) => outcome.map_err(StorageError::Disk),
            Err(_) => Err(StorageError::Stopping),
        }
    }
}

impl Deref for Storage {
    type Target = Store;

    fn deref(&self) -> &Store {
        &self.0
    }
}
