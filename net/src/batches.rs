//! Turns a queue into batches without ever waiting to fill one.

use ebb_common::limits::BATCH_BYTES;
use futures::Stream;
use tokio::sync::mpsc::Receiver;

/// Returns a stream whose every batch is whatever is queued when it is polled, up to about [`BATCH_BYTES`] as `size`
/// counts them. No batch is empty, and the stream ends when the queue is closed and empty.
pub fn batches<T: Send>(queue: Receiver<T>, size: fn(&T) -> usize) -> impl Stream<Item = Vec<T>> + Send {
    futures::stream::unfold(queue, move |mut queue| async move {
        let first = queue.recv().await?;
        let mut bytes = size(&first);
        let mut batch = vec![first];
        while bytes < BATCH_BYTES
            && let Ok(next) = queue.try_recv()
        {
            bytes += size(&next);
            batch.push(next);
        }
        Some((batch, queue))
    })
}
