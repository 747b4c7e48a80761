//! Cuts a stream into chunks, and stores each where the policy says.

use std::collections::VecDeque;

use bytes::{BufMut, Bytes, BytesMut};
use ebb_common::Value;
use ebb_common::limits::MAX_OBJECT_BYTES;
use futures::future::{join_all, try_join_all};
use md5::{Digest, Md5};
use tokio::io::{AsyncRead, AsyncReadExt};

use crate::error::{invalid, too_large};
use crate::{Bucket, CHUNKS_AT_ONCE, ChunkId, Cluster, DEFAULT_CHOICES, Error, Run, StandardPolicy, UploadId, rank};

/// What the first read makes room for. Most objects are small, and need no buffer of a whole chunk.
const FIRST_READ_BYTES: usize = 16 << 10;
/// How often a chunk is sent while its outcome is unknown. Its content is fixed, so storing it twice does no harm.
const SENDS: u32 = 5;

/// Reads a source one chunk at a time, and keeps track of its size and its MD5.
pub(crate) struct Chunker<R> {
    source: R,
    /// The size of every chunk but the last.
    chunk_bytes: usize,
    /// Chunks that have been read and not yet taken.
    ahead: VecDeque<Bytes>,
    /// Whether the source has given its last byte.
    has_ended: bool,
    /// The hash of what has been read so far.
    md5: Md5,
    /// How many bytes have been read so far.
    size: u64,
}

impl<R: AsyncRead + Unpin> Chunker<R> {
    pub fn new(source: R, chunk_bytes: usize) -> Chunker<R> {
        Chunker { source, chunk_bytes, ahead: VecDeque::new(), has_ended: false, md5: Md5::new(), size: 0 }
    }

    pub fn size(&self) -> u64 {
        self.size
    }

    /// The MD5 of what has been read so far, in hexadecimal.
    pub fn md5(&self) -> String {
        hex::encode(self.md5.clone().finalize())
    }

    /// Gives all of the source if it has at most `limit` bytes. If it has more, what was read is kept for `store`.
    pub async fn whole(&mut self, limit: usize) -> Result<Option<Bytes>, Error> {
        while !self.has_ended && self.size <= limit as u64 {
            self.read_ahead().await?;
        }
        if self.size > limit as u64 {
            return Ok(None);
        }
        match self.ahead.make_contiguous() {
            [only] => Ok(Some(only.clone())),
            several => Ok(Some(several.concat().into())),
        }
    }

    /// Stores the whole source as one run of `upload`. `chunks` is the bucket that [`Bucket::chunks`] gives.
    pub async fn store<C: Cluster>(&mut self, chunks: &Bucket<C>, upload: UploadId, run: u64) -> Result<Run, Error> {
        let mut choices = Vec::new();
        let mut under_way = VecDeque::new();
        for index in 0.. {
            let bytes = match self.next_chunk().await {
                Ok(Some(bytes)) => bytes,
                Ok(None) => break,
                Err(error) => {
                    // The caller deletes what was sent, and would miss a chunk that is still on its way.
                    join_all(under_way).await;
                    return Err(error);
                }
            };

            let storing = store_chunk(chunks.clone(), ChunkId { upload, run, index }, bytes);
            under_way.push_back(chunks.client.in_background(storing));
            if under_way.len() == CHUNKS_AT_ONCE
                && let Some(oldest) = under_way.pop_front()
            {
                choices.push(oldest.await?);
            }
        }
        choices.extend(try_join_all(under_way).await?);

        let chunk_count = self.size.div_ceil(self.chunk_bytes as u64);
        assert_eq!(choices.len() as u64, chunk_count, "a run has one choice for each of its chunks");
        Ok(Run { id: run, size: self.size, chunk_size: self.chunk_bytes as u32, choices: choices.into() })
    }

    async fn next_chunk(&mut self) -> Result<Option<Bytes>, Error> {
        if self.ahead.is_empty() && !self.has_ended {
            self.read_ahead().await?;
        }
        Ok(self.ahead.pop_front())
    }

    /// Reads one more chunk, which is short or missing only at the end of the source.
    async fn read_ahead(&mut self) -> Result<(), Error> {
        let capacity = if self.size == 0 { FIRST_READ_BYTES.min(self.chunk_bytes) } else { self.chunk_bytes };
        let mut chunk = BytesMut::with_capacity(capacity);
        while !self.has_ended && chunk.len() < self.chunk_bytes {
            let room = self.chunk_bytes - chunk.len();
            if chunk.len() == chunk.capacity() {
                chunk.reserve(room);
            }
            let read = self.source.read_buf(&mut (&mut chunk).limit(room)).await;
            let count = read.map_err(|error| Error::Source(error.to_string()))?;
            self.has_ended = count == 0;
        }

        self.size += chunk.len() as u64;
        if self.size > MAX_OBJECT_BYTES {
            return Err(too_large());
        }
        self.md5.update(&chunk);
        if !chunk.is_empty() {
            self.ahead.push_back(chunk.freeze());
        }
        Ok(())
    }
}

/// Stores a chunk at the cheapest of its candidates that is not full, and returns that candidate's number.
async fn store_chunk<C: Cluster>(chunks: Bucket<C>, chunk: ChunkId, bytes: Bytes) -> Result<u8, Error> {
    let cluster = chunks.client.cluster();
    let size = bytes.len() as u64;
    let value = Value::new(bytes).map_err(invalid)?;

    let map = cluster.map();
    let policy = chunks.policy.as_deref().unwrap_or(&StandardPolicy::Space);
    let count = chunks.choices.unwrap_or(DEFAULT_CHOICES);
    let candidates = rank(&map, chunk, count, |partition| cluster.cost(&map, partition, policy));

    let mut failure = Error::Unavailable("the map has no partition".to_owned());
    for (choice, partition) in candidates {
        cluster.count_chunk(partition, size);
        match put_until_known(&chunks, &chunk.name(choice), &value).await {
            Ok(()) => return Ok(choice),
            Err(full @ Error::Full(_)) => failure = full,
            Err(other) => return Err(other.of_preparation()),
        }
    }
    Err(failure)
}

/// Puts a chunk, and repeats that a few times while the outcome is unknown.
async fn put_until_known<C: Cluster>(chunks: &Bucket<C>, name: &str, value: &Value) -> Result<(), Error> {
    let mut sends = 0;
    loop {
        sends += 1;
        match chunks.change(name, Some(value.clone()), None, None).await {
            Ok(_) => return Ok(()),
            Err(Error::OutcomeUnknown(_)) if sends < SENDS => chunks.client.back_off(sends - 1).await,
            // An earlier send may have stored the chunk here. If the next candidate took it too, this copy would stay
            // for as long as the object does, so the upload fails instead. A new one passes this candidate over at once.
            Err(Error::Full(cause)) if sends > 1 => return Err(Error::Unavailable(cause)),
            Err(error) => return Err(error),
        }
    }
}
