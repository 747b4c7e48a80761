//! Cuts a stream into chunks and stores each where the policy says.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes, BytesMut};
use ebb_common::limits::MAX_OBJECT_BYTES;
use ebb_common::objects::{ChunkId, UploadId};
use ebb_common::{Run, Value};
use md5::{Digest, Md5};
use tokio::io::{AsyncRead, AsyncReadExt};

use super::{CHUNKS_AT_ONCE, in_background};
use crate::choices::{DEFAULT_CHOICES, rank};
use crate::error::{Error, invalid};
use crate::{Bucket, StandardPolicy};

const CHUNK_BYTES: usize = 2 << 20;
/// What the first read makes room for, since most objects are small.
const FIRST_READ_BYTES: usize = 16 << 10;
/// How often a chunk is sent while its outcome is unknown. Its content is fixed, so twice does no harm.
const SENDS: u32 = 5;

pub(super) struct Chunker<R> {
    source: R,
    /// Chunks that have been read and not yet taken.
    ahead: VecDeque<Bytes>,
    has_ended: bool,
    md5: Md5,
    size: u64,
}

impl<R: AsyncRead + Unpin> Chunker<R> {
    pub fn new(source: R) -> Chunker<R> {
        Chunker { source, ahead: VecDeque::new(), has_ended: false, md5: Md5::new(), size: 0 }
    }

    async fn read_chunk(&mut self) -> Result<(), Error> {
        let mut chunk = BytesMut::with_capacity(if self.size == 0 { FIRST_READ_BYTES } else { CHUNK_BYTES });
        while !self.has_ended && chunk.len() < CHUNK_BYTES {
            let room = CHUNK_BYTES - chunk.len();
            if chunk.len() == chunk.capacity() {
                chunk.reserve(room);
            }
            let read = self.source.read_buf(&mut (&mut chunk).limit(room)).await;
            self.has_ended = read.map_err(|error| Error::Source(error.to_string()))? == 0;
        }
        self.size += chunk.len() as u64;
        if self.size > MAX_OBJECT_BYTES {
            return Err(invalid("the object is too large: the limit is 5 TiB"));
        }
        self.md5.update(&chunk);
        self.ahead.extend((!chunk.is_empty()).then(|| chunk.freeze()));
        Ok(())
    }

    /// All of the source, if it has at most `limit` bytes.
    pub async fn whole(&mut self, limit: usize) -> Result<Option<Bytes>, Error> {
        while !self.has_ended && self.size <= limit as u64 {
            self.read_chunk().await?;
        }
        Ok((self.size <= limit as u64).then(|| match self.ahead.make_contiguous() {
            [only] => only.clone(),
            several => several.concat().into(),
        }))
    }

    async fn next(&mut self) -> Result<Option<Bytes>, Error> {
        if self.ahead.is_empty() && !self.has_ended {
            self.read_chunk().await?;
        }
        Ok(self.ahead.pop_front())
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// Of what has been read, in hexadecimal.
    pub fn md5(&self) -> String {
        hex::encode(self.md5.clone().finalize())
    }

    /// Stores the whole source, in the bucket that [`Bucket::chunks`] gives.
    pub async fn store(&mut self, chunks: &Bucket, upload: UploadId, run: u64) -> Result<Run, Error> {
        let (mut choices, mut under_way) = (Vec::new(), VecDeque::new());
        loop {
            let bytes = match self.next().await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => break,
                Err(error) => {
                    // The caller deletes what was sent, and would miss a chunk that is still on its way.
                    futures::future::join_all(under_way).await;
                    return Err(error);
                }
            };
            let chunk = ChunkId { upload, run, index: (choices.len() + under_way.len()) as u64 };
            under_way.push_back(in_background(store_chunk(chunks.clone(), chunk, bytes)));
            if under_way.len() == CHUNKS_AT_ONCE
                && let Some(oldest) = under_way.pop_front()
            {
                choices.push(oldest.await?);
            }
        }
        choices.extend(futures::future::try_join_all(under_way).await?);
        Ok(Run { id: run, size: self.size, chunk_size: CHUNK_BYTES as u32, choices: choices.into() })
    }
}

/// Returns the choice. A candidate that is full gives way to the next.
async fn store_chunk(chunks: Bucket, chunk: ChunkId, bytes: Bytes) -> Result<u8, Error> {
    let (router, size, value) = (&chunks.client.router, bytes.len() as u64, Value::new(bytes).map_err(invalid)?);
    let (map, policy) = (router.maps.map(), chunks.policy.as_deref().unwrap_or(&StandardPolicy::Space));
    let mut failure = Error::Unavailable("the map has no partition".to_owned());
    let count = chunks.choices.unwrap_or(DEFAULT_CHOICES);
    for (choice, partition) in rank(&map, chunk, count, |partition| router.gauges.cost(&map, partition, policy)) {
        router.gauges.add(partition, size);
        for _ in 0..SENDS {
            failure = match chunks.change(&chunk.name(choice), Some(value.clone()), None, None).await {
                Ok(_) => return Ok(choice),
                Err(error) => error,
            };
            if !matches!(failure, Error::OutcomeUnknown(_)) {
                break;
            }
        }
        if !matches!(failure, Error::Full(_)) {
            break;
        }
    }
    Err(failure.of_preparation())
}
