//! Objects that are larger than a record: chunks, the manifest that commits them, and their collection.
//!
//! `docs/objects.md` says why an object appears whole or not at all, and why no chunk of one is deleted.

mod chunks;
mod collector;
mod intent;
mod multipart;
mod object;
mod upload;

pub use collector::Collector;
use futures::FutureExt;
use futures::future::RemoteHandle;
pub use multipart::{Multipart, Part, StoredPart};
pub use object::Object;
pub use upload::Upload;

/// How many chunks one transfer has under way. With the chunk's size, this bounds its memory.
const CHUNKS_AT_ONCE: usize = 3;
/// For small records: parts, and deletes.
const RECORDS_AT_ONCE: usize = 32;

/// Runs whether or not the handle is polled, and stops when that is dropped.
fn in_background<T: Send + 'static>(work: impl Future<Output = T> + Send + 'static) -> RemoteHandle<T> {
    let (work, handle) = work.remote_handle();
    tokio::spawn(work);
    handle
}
