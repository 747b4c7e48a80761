//! Reads an object, whether it is one record or many chunks.

use std::ops::{Bound, Range, RangeBounds};

use bytes::Bytes;
use ebb_common::RequestId;
use futures::{Stream, StreamExt, stream};

use crate::error::invalid;
use crate::records::Stored;
use crate::{Bucket, CHUNKS_AT_ONCE, Cluster, Error, Manifest, Slice, Stat, UploadId};

const CHUNK_IS_GONE: &str = "a chunk is gone; it may have been replaced or deleted meanwhile, and its chunks are then \
    kept for collect_after, or for a second while a node is full";

/// One version of a key's value.
///
/// If the key is overwritten or deleted, this version can still be read for the setting `collect_after`, unless
/// the cluster is short of space.
pub struct Object<C> {
    stat: Stat,
    content: Content<C>,
}

enum Content<C> {
    /// The key's record holds the value itself.
    Record(Bytes),
    /// The key's record holds a manifest. `bucket` is the object's, whose policy says which copies to read.
    Chunks { bucket: Bucket<C>, upload: UploadId, manifest: Manifest },
}

impl<C: Cluster> Object<C> {
    /// Interprets the record of a key. `request` is the id that it was read with, and that its chunks will be.
    pub(crate) fn new(bucket: &Bucket<C>, request: RequestId, stored: Stored) -> Result<Object<C>, Error> {
        let stat = stored.stat();
        let Some(chunked) = &stored.label.chunked else {
            return Ok(Object { stat, content: Content::Record(stored.bytes) });
        };

        let manifest: Manifest = stored.decode()?;
        match UploadId::parse(&chunked.upload) {
            Some(upload) if manifest.size() == Some(stat.size) => {
                let bucket = bucket.with_request_id(request);
                Ok(Object { stat, content: Content::Chunks { bucket, upload, manifest } })
            }
            _ => Err(invalid("the object's manifest does not fit its label")),
        }
    }

    /// Its size, version and attributes.
    pub fn stat(&self) -> &Stat {
        &self.stat
    }

    /// The bytes of a range, in order, in pieces of up to 4 MiB. What lies past the end is left out.
    ///
    /// The stream gives either every byte or an error.
    pub fn read<R: RangeBounds<u64>>(
        &self,
        range: R,
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + use<C, R> {
        let range = clamp(range, self.stat.size);
        match &self.content {
            Content::Record(bytes) => {
                let wanted = bytes.slice(range.start as usize..range.end as usize);
                stream::iter([Ok(wanted)]).left_stream()
            }
            Content::Chunks { bucket, upload, manifest } => {
                let slices = manifest.clone().slices(*upload, range);
                read_slices(bucket.clone(), slices).boxed().right_stream()
            }
        }
    }
}

/// The part of `range` that lies within an object of `size` bytes.
fn clamp(range: impl RangeBounds<u64>, size: u64) -> Range<u64> {
    let start = match range.start_bound() {
        Bound::Included(&start) => start,
        Bound::Excluded(before) => before.saturating_add(1),
        Bound::Unbounded => 0,
    };
    let end = match range.end_bound() {
        Bound::Included(last) => last.saturating_add(1),
        Bound::Excluded(&end) => end,
        Bound::Unbounded => u64::MAX,
    };
    let end = end.min(size);
    start.min(end)..end
}

/// Reads a few slices ahead of the consumer, and gives them in order.
fn read_slices<C: Cluster>(
    bucket: Bucket<C>,
    slices: impl Iterator<Item = Slice>,
) -> impl Stream<Item = Result<Bytes, Error>> {
    let reads = stream::once(async move {
        let chunks = bucket.chunks().await;
        stream::iter(slices).map(move |slice| chunks.client.in_background(read_slice(chunks.clone(), slice)))
    });
    reads.flatten().buffered(CHUNKS_AT_ONCE)
}

async fn read_slice<C: Cluster>(chunks: Bucket<C>, slice: Slice) -> Result<Bytes, Error> {
    match chunks.get_record(&slice.chunk.name(slice.choice)).await? {
        Some(stored) if stored.bytes.len() == slice.chunk_size => Ok(stored.bytes.slice(slice.wanted)),
        _ => Err(Error::Incomplete(CHUNK_IS_GONE.to_owned())),
    }
}
