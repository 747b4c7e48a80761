//! Writes an object from one stream. See "How it works" in `docs/objects.md`.

use std::pin::pin;

use bytes::Bytes;
use futures::future::{Either, RemoteHandle, select};
use prost::Message;
use tokio::io::AsyncRead;

use crate::chunks::Chunker;
use crate::intent::IntentRecord;
use crate::records::{guard_has_failed, labelled};
use crate::{Attributes, Bucket, Chunked, Cluster, Condition, Error, Label, Manifest, Stage, Stat};

/// The id of the one run that a streamed object has.
const ONLY_RUN: u64 = 0;

/// An object that has been sent and is not yet visible.
///
/// If it is dropped, or its process dies, the cluster collects what was sent.
#[must_use = "the key changes only at commit"]
pub struct Upload<C> {
    bucket: Bucket<C>,
    key: String,
    /// What the commit stores under the key: the object itself, or its manifest.
    record: Bytes,
    /// What the commit labels that with, once the time is filled in.
    label: Label,
    /// An object that fits in a record has no chunks, and so no intent.
    streaming: Option<Streaming<C>>,
}

/// What keeps an upload's chunks from being collected.
struct Streaming<C> {
    /// The intent as it was first written. The heartbeat writes newer versions.
    intent: IntentRecord<C>,
    /// The task that keeps the intent alive. It ends when this is dropped, or when the upload has been aborted.
    /// It is `None` once it has got in the way of the commit.
    heartbeat: Option<RemoteHandle<()>>,
}

impl<C: Cluster> Upload<C> {
    /// Reads `source` to its end. If it does not fit in a record, its chunks are stored on the way.
    pub(crate) async fn send(bucket: Bucket<C>, key: &str, source: impl AsyncRead + Unpin) -> Result<Upload<C>, Error> {
        // A bad key is refused before any of the source is read.
        bucket.key(key)?;
        let key = key.to_owned();
        let mut source = Chunker::new(source, C::CHUNK_BYTES);
        if let Some(record) = source.whole(C::UNCHUNKED_BYTES).await? {
            let label = Label { etag: Some(source.md5()), ..Label::default() };
            return Ok(Upload { bucket, key, record, label, streaming: None });
        }

        let chunks = bucket.chunks().await;
        let intent = IntentRecord::create(&bucket, &key, Stage::Streaming, Attributes::new()).await?;
        let mut heartbeat = bucket.client.in_background(intent.clone().keep_alive());
        let stored = match select(pin!(source.store(&chunks, intent.id, ONLY_RUN)), &mut heartbeat).await {
            Either::Left((stored, _)) => stored,
            Either::Right(((), _)) => Err(Error::Aborted),
        };
        let run = match stored {
            Ok(run) => run,
            Err(error) => {
                intent.give_up().await;
                return Err(error);
            }
        };

        let record = Manifest { runs: vec![run] }.encode_to_vec().into();
        let chunked = Chunked { upload: intent.id.to_string(), size: source.size() };
        let label = Label { etag: Some(source.md5()), chunked: Some(chunked), ..Label::default() };
        Ok(Upload { bucket, key, record, label, streaming: Some(Streaming { intent, heartbeat: Some(heartbeat) }) })
    }

    /// Sets what is stored with the object.
    pub fn with_attributes(mut self, attributes: Attributes) -> Upload<C> {
        self.label.attributes = attributes;
        self
    }

    /// Makes the object the key's value, all at once, if the condition holds.
    pub async fn commit(mut self, condition: Option<Condition>) -> Result<Stat, Error> {
        match self.write_key(condition).await {
            Ok(stat) => Ok(stat),
            // The commit may have happened, so the chunks must stay until the collector has found out.
            Err(unknown @ Error::OutcomeUnknown(_)) => Err(unknown),
            Err(error) => {
                self.abort().await;
                Err(error)
            }
        }
    }

    /// Lets the cluster collect what was sent at once, and not after `collect_after`.
    pub async fn abort(self) {
        if let Some(Streaming { intent, heartbeat }) = self.streaming {
            drop(heartbeat);
            intent.give_up().await;
        }
    }

    async fn write_key(&mut self, condition: Option<Condition>) -> Result<Stat, Error> {
        let label = Label { modified_ms: self.bucket.client.cluster().wall_ms(), ..self.label.clone() };
        let value = labelled(self.record.clone(), &label)?;
        let mut intent = self.streaming.as_ref().map(|streaming| streaming.intent.clone());
        loop {
            let guard = intent.as_ref().map(IntentRecord::guard).transpose()?;
            let outcome = self.bucket.change(&self.key, Some(value.clone()), condition, guard).await;

            // The guard fails after each heartbeat too. Only a new look at the intent tells that from an abort.
            if let Err(Error::ConditionFailed { current }) = outcome
                && let Some(outdated) = &intent
                && guard_has_failed(condition, current)
            {
                // On a slow disk a heartbeat could get ahead of every try, so there are no more.
                if let Some(streaming) = &mut self.streaming {
                    streaming.heartbeat = None;
                }
                intent = Some(outdated.reread().await?);
                continue;
            }
            return Ok(Stat::new(outcome?, self.record.len() as u64, label));
        }
    }
}
