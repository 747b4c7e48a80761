//! Writes an object from parts that may come in any order, and through different processes.

use ebb_common::limits::{MAX_LIST_PAGE, MAX_OBJECT_BYTES};
use ebb_common::objects::{OPEN, PARTS, UploadId, number_in};
use ebb_common::{Chunked, Label, Manifest, Run, Stage, Value};
use futures::{StreamExt, TryStreamExt};
use prost::Message;
use tokio::io::AsyncRead;

use super::RECORDS_AT_ONCE;
use super::chunks::Chunker;
use super::collector::delete_chunks;
use super::intent::Held;
use crate::error::{Error, invalid};
use crate::listing::Listing;
use crate::records::{labelled, now_ms, read_label};
use crate::{Attributes, Bucket, Condition, Stat, Version};

/// An upload that was open when it was looked up.
pub struct Multipart(Held);

/// A part that has been sent, and is not yet one of the upload's.
pub struct Part {
    run: Run,
    md5: String,
}

/// One of an upload's parts.
pub struct StoredPart {
    /// Its size, ETag and attributes.
    pub stat: Stat,
    run: Run,
}

impl Multipart {
    /// `attributes` are kept for whoever completes it.
    pub async fn create(bucket: &Bucket, key: &str, attributes: Attributes) -> Result<UploadId, Error> {
        let held = Held::create(bucket, key, Stage::Open, attributes).await?;
        let (markers, name) = (bucket.client.any_bucket(OPEN), held.id.marker_name(&bucket.name, key));
        markers.change(&name, Some(Value::default()), None, held.guard()).await.map_err(Error::of_preparation)?;
        Ok(held.id)
    }

    /// Fails with [`Error::Aborted`] unless the key has an open upload of this id.
    pub async fn find(bucket: &Bucket, key: &str, id: UploadId) -> Result<Multipart, Error> {
        let is_it = |Held { intent, .. }: &Held| {
            intent.stage == Stage::Open && intent.bucket == bucket.name && intent.key == key
        };
        Held::read(&bucket.client, id).await?.filter(is_it).map(Multipart).ok_or(Error::Aborted)
    }

    /// The key's object, if this upload made it.
    pub async fn outcome(bucket: &Bucket, key: &str, id: UploadId) -> Result<Option<Stat>, Error> {
        let stored = bucket.stat_record(key).await?;
        Ok(stored
            .filter(|it| it.label.chunked.as_ref().is_some_and(|it| it.upload == id.to_string()))
            .map(|it| it.stat()))
    }

    /// A page of the open uploads whose keys start with `prefix`, by key and then by age, and whether there
    /// are more. It starts after an upload of the key `after`, or after all of them.
    pub async fn list(
        bucket: &Bucket,
        prefix: &str,
        (after, after_id): (&str, Option<UploadId>),
    ) -> Result<(Vec<(String, UploadId)>, bool), Error> {
        let (markers, root) = (bucket.client.any_bucket(OPEN), format!("{}/", bucket.name));
        let after = after_id.map_or_else(|| format!("{root}{after}\0~"), |id| id.marker_name(&bucket.name, after));
        let (listed, next) = Listing::keys(&markers, &format!("{root}{prefix}"))?.page(&after, MAX_LIST_PAGE).await?;
        let uploads = listed.iter().filter_map(|it| {
            let (key, id) = it.key.strip_prefix(&root)?.rsplit_once('\0')?;
            Some((key.to_owned(), UploadId::of_record(id)?))
        });
        Ok((uploads.collect(), next.is_some()))
    }

    /// As they were given to `create`.
    pub fn attributes(&self) -> &Attributes {
        &self.0.intent.attributes
    }

    /// Sends all of `source`.
    pub async fn send_part(&self, source: impl AsyncRead + Unpin) -> Result<Part, Error> {
        let (mut source, run) = (Chunker::new(source), rand::random());
        let stored = source.store(&self.0.bucket().chunks().await, self.0.id, run).await;
        if stored.is_err() {
            // What this misses goes when the upload ends.
            delete_chunks(&self.0.client, &format!("{}/{run:016x}/", self.0.id), &[]).await.ok();
        }
        Ok(Part { run: stored?, md5: source.md5() })
    }

    /// Takes the place of any earlier part of this number, whose chunks stay until the upload ends.
    pub async fn add_part(&self, number: u32, part: Part, attributes: Attributes) -> Result<Stat, Error> {
        let chunked = Some(Chunked { upload: self.0.id.to_string(), size: part.run.size });
        let label = Label { modified_ms: now_ms(), etag: Some(part.md5), attributes, chunked };
        let (parts, value) = (self.0.client.any_bucket(PARTS), labelled(part.run.encode_to_vec(), &label)?);
        match parts.change(&self.0.id.part_name(number), Some(value), None, self.0.guard()).await {
            Err(Error::ConditionFailed { .. }) => Err(Error::Aborted),
            outcome => Ok(Stat::new(outcome?, 0, label)),
        }
    }

    /// Up to `limit` of the parts above the number `after`, and whether there are more.
    pub async fn list_parts(&self, after: u32, limit: usize) -> Result<(Vec<(u64, Stat)>, bool), Error> {
        let (parts, id) = (self.0.client.any_bucket(PARTS), self.0.id);
        let (listed, next) =
            Listing::keys(&parts, &id.to_string())?.at(id.token).page(&id.part_name(after), limit).await?;
        let parts = listed.into_iter().filter_map(|it| {
            Some((number_in(&it.key)?, Stat::new(Version(it.version?), it.size, read_label(it.label))))
        });
        Ok((parts.collect(), next.is_some()))
    }

    /// The parts of these numbers, with `None` for one that is missing.
    pub async fn parts(&self, numbers: Vec<u32>) -> Result<Vec<Option<StoredPart>>, Error> {
        let parts = &self.0.client.any_bucket(PARTS);
        let read = |number| async move {
            let stored = parts.get_record(&self.0.id.part_name(number)).await?;
            stored.map(|stored| Ok(StoredPart { run: stored.decode()?, stat: stored.stat() })).transpose()
        };
        futures::stream::iter(numbers).map(read).buffered(RECORDS_AT_ONCE).try_collect().await
    }

    /// Makes these parts the key's value, all at once. If the condition fails, the upload stays open.
    pub async fn complete(
        self,
        parts: Vec<StoredPart>,
        etag: String,
        attributes: Attributes,
        condition: Option<Condition>,
    ) -> Result<Stat, Error> {
        let manifest = Manifest { runs: parts.into_iter().map(|part| part.run).collect() };
        let size = manifest.size().filter(|&size| size <= MAX_OBJECT_BYTES);
        let size = size.ok_or_else(|| invalid("the object is too large: the limit is 5 TiB"))?;
        let chunked = Some(Chunked { upload: self.0.id.to_string(), size });
        let label = Label { modified_ms: now_ms(), etag: Some(etag), attributes, chunked };
        let value = Some(labelled(manifest.encode_to_vec(), &label)?);
        let version = match self.0.bucket().change(&self.0.intent.key, value, condition, self.0.guard()).await {
            Err(Error::ConditionFailed { current }) if condition.is_none_or(|it| it.version() == current) => {
                Err(Error::Aborted)
            }
            outcome => outcome,
        }?;
        // The collector does this too, a little later.
        self.close().await.ok();
        Ok(Stat::new(version, 0, label))
    }

    /// Fails with [`Error::Aborted`] if the upload has ended in another way first.
    pub async fn abort(self) -> Result<(), Error> {
        let held = self.close().await?;
        if held.committed().await.map_err(Error::after_a_write)?.is_some() {
            return Err(Error::Aborted);
        }
        // The upload is over either way, and this only spares its chunks the wait.
        held.advance(Stage::Aborted).await.ok();
        Ok(())
    }

    async fn close(self) -> Result<Held, Error> {
        let held = match self.0.close().await {
            Err(Error::ConditionFailed { .. }) => Err(Error::Aborted),
            outcome => outcome,
        }?;
        let marker = held.id.marker_name(&held.intent.bucket, &held.intent.key);
        held.client.any_bucket(OPEN).delete(&marker).await.map_err(Error::after_a_write)?;
        Ok(held)
    }
}
