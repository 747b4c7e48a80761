//! Writes an object from one stream.

use bytes::Bytes;
use ebb_common::limits::MAX_VALUE_BYTES;
use ebb_common::{Chunked, Key, Label, Manifest, Stage};
use futures::future::RemoteHandle;
use prost::Message;
use tokio::io::AsyncRead;

use super::chunks::Chunker;
use super::in_background;
use super::intent::Held;
use crate::error::{Error, invalid};
use crate::records::{labelled, now_ms};
use crate::{Attributes, Bucket, Condition, Stat};

/// An object that has been sent and is not yet visible.
///
/// If it is dropped, or its process dies, the cluster collects what was sent.
#[must_use = "the key changes only at commit"]
pub struct Upload {
    bucket: Bucket,
    key: String,
    /// The object, or its manifest.
    record: Bytes,
    label: Label,
    /// With the task that keeps it alive. An object that fits in a record has none.
    intent: Option<(Held, RemoteHandle<()>)>,
}

impl Upload {
    pub(crate) async fn new(bucket: &Bucket, key: &str, source: impl AsyncRead + Unpin) -> Result<Upload, Error> {
        Key::new(&bucket.name, key).map_err(invalid)?;
        let (mut source, bucket, key) = (Chunker::new(source), bucket.clone(), key.to_owned());
        if let Some(record) = source.whole(MAX_VALUE_BYTES).await? {
            let label = Label { etag: Some(source.md5()), ..Label::default() };
            return Ok(Upload { bucket, key, record, label, intent: None });
        }
        let (chunks, held) =
            (bucket.chunks().await, Held::create(&bucket, &key, Stage::Streaming, Attributes::new()).await?);
        let mut alive = in_background(held.clone().keep_alive());
        let stored = tokio::select! {
            stored = source.store(&chunks, held.id, 0) => stored,
            () = &mut alive => Err(Error::Aborted),
        };
        if stored.is_err() {
            held.give_up().await;
        }
        let record = Manifest { runs: vec![stored?] }.encode_to_vec().into();
        let chunked = Some(Chunked { upload: held.id.to_string(), size: source.size() });
        let label = Label { etag: Some(source.md5()), chunked, ..Label::default() };
        Ok(Upload { bucket, key, record, label, intent: Some((held, alive)) })
    }

    /// Sets what is stored with the object.
    pub fn with_attributes(mut self, attributes: Attributes) -> Upload {
        self.label.attributes = attributes;
        self
    }

    /// Makes the object the key's value, all at once, if the condition holds.
    pub async fn commit(self, condition: Option<Condition>) -> Result<Stat, Error> {
        let label = Label { modified_ms: now_ms(), ..self.label.clone() };
        let outcome = self.write(&label, condition).await;
        if outcome.as_ref().is_err_and(|error| !matches!(error, Error::OutcomeUnknown(_))) {
            self.abort().await;
        }
        outcome
    }

    /// Lets the cluster collect what was sent at once, and not after `collect_after`.
    pub async fn abort(self) {
        if let Some((held, alive)) = self.intent {
            drop(alive);
            held.give_up().await;
        }
    }

    async fn write(&self, label: &Label, condition: Option<Condition>) -> Result<Stat, Error> {
        let (value, mut held) = (labelled(self.record.clone(), label)?, self.intent.as_ref().map(|it| it.0.clone()));
        loop {
            let guard = held.as_ref().and_then(Held::guard);
            match (self.bucket.change(&self.key, Some(value.clone()), condition, guard).await, &held) {
                // The key was as it should be, so it was the guard that failed: the intent has been written since.
                (Err(Error::ConditionFailed { current }), Some(old))
                    if condition.is_none_or(|it| it.version() == current) =>
                {
                    held = Some(old.again().await?);
                }
                (outcome, _) => return Ok(Stat::new(outcome?, self.record.len() as u64, label.clone())),
            }
        }
    }
}
