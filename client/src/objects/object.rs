//! Reads an object.

use std::ops::{Bound, RangeBounds};

use bytes::Bytes;
use ebb_common::Manifest;
use ebb_common::objects::{Slice, UploadId};
use futures::{Stream, StreamExt, stream};

use super::{CHUNKS_AT_ONCE, in_background};
use crate::error::{Error, invalid};
use crate::records::Stored;
use crate::{Bucket, Stat};

/// One version of a key's value.
///
/// If the key is overwritten or deleted, this version can still be read for the setting `collect_after`.
pub struct Object {
    stat: Stat,
    content: Content,
}

enum Content {
    Record(Bytes),
    Chunks(Bucket, UploadId, Manifest),
}

impl Object {
    pub(crate) fn new(bucket: &Bucket, stored: Stored) -> Result<Object, Error> {
        let stat = stored.stat();
        let Some(chunked) = &stored.label.chunked else {
            return Ok(Object { stat, content: Content::Record(stored.bytes) });
        };
        let manifest: Manifest = stored.decode()?;
        let upload = UploadId::parse(&chunked.upload).filter(|_| manifest.size() == Some(stat.size));
        let upload = upload.ok_or_else(|| invalid("the object's manifest does not fit its label"))?;
        Ok(Object { stat, content: Content::Chunks(bucket.clone(), upload, manifest) })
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
    ) -> impl Stream<Item = Result<Bytes, Error>> + Send + Unpin + use<R> {
        let end = self.stat.size.min(match range.end_bound() {
            Bound::Included(last) => last.saturating_add(1),
            Bound::Excluded(&end) => end,
            Bound::Unbounded => u64::MAX,
        });
        let start = end.min(match range.start_bound() {
            Bound::Included(&start) => start,
            Bound::Excluded(before) => before.saturating_add(1),
            Bound::Unbounded => 0,
        });
        match &self.content {
            Content::Record(bytes) => stream::iter([Ok(bytes.slice(start as usize..end as usize))]).left_stream(),
            Content::Chunks(bucket, upload, manifest) => {
                let (bucket, slices) = (bucket.clone(), manifest.clone().slices(*upload, start..end));
                let reads = stream::once(async move {
                    let chunks = bucket.chunks().await;
                    stream::iter(slices).map(move |slice| in_background(read_slice(chunks.clone(), slice)))
                });
                reads.flatten().buffered(CHUNKS_AT_ONCE).boxed().right_stream()
            }
        }
    }
}

async fn read_slice(chunks: Bucket, slice: Slice) -> Result<Bytes, Error> {
    let stored = chunks.get_record(&slice.chunk.name(slice.choice)).await?;
    match stored.filter(|stored| stored.bytes.len() == slice.chunk_size) {
        Some(stored) => Ok(stored.bytes.slice(slice.wanted)),
        None => Err(Error::Incomplete("a chunk is gone; it may have been replaced or deleted meanwhile".to_owned())),
    }
}
