//! Writes an object from parts that may come in any order, and through different processes. See "How it works" in
//! `docs/objects.md`.

use ebb_common::Value;
use ebb_common::limits::{MAX_LIST_PAGE, MAX_OBJECT_BYTES};
use futures::{StreamExt, TryStreamExt, stream};
use prost::Message;
use tokio::io::AsyncRead;

use crate::chunks::Chunker;
use crate::collector::delete_chunks;
use crate::error::too_large;
use crate::intent::IntentRecord;
use crate::names::{OPEN, PARTS, number_in};
use crate::records::{guard_has_failed, labelled};
use crate::{
    Attributes, Bucket, Chunked, Cluster, Condition, Error, Label, Manifest, RECORDS_AT_ONCE, Run, Stage, Stat,
    UploadId, Version,
};

/// A multipart upload that was open when it was looked up.
///
/// Its intent does not change while it is open. So a write whose guard fails means that the upload has ended.
pub struct Multipart<C> {
    record: IntentRecord<C>,
}

/// A part whose chunks have been sent, and that has not yet been added to its upload.
pub struct Part {
    run: Run,
    md5: String,
}

/// A part that has been added to its upload.
pub struct StoredPart {
    /// Its size, ETag and attributes.
    pub stat: Stat,
    run: Run,
}

/// One page of a list of uploads or parts.
pub struct Batch<T> {
    pub items: Vec<T>,
    /// Whether the list goes on after the last of them.
    pub has_more: bool,
}

impl<T> Default for Batch<T> {
    fn default() -> Batch<T> {
        Batch { items: Vec::new(), has_more: false }
    }
}

impl<C: Cluster> Multipart<C> {
    /// Opens an upload. `attributes` are kept for whoever completes it.
    pub async fn create(bucket: &Bucket<C>, key: &str, attributes: Attributes) -> Result<UploadId, Error> {
        let record = IntentRecord::create(bucket, key, Stage::Open, attributes).await?;
        let markers = record.client.any_bucket(OPEN);
        let marked = markers.change(&record.marker_name(), Some(Value::default()), None, Some(record.guard()?)).await;
        marked.map_err(Error::of_preparation)?;
        Ok(record.id)
    }

    /// Looks up an upload. Fails with [`Error::Aborted`] unless the key has an open one of this id.
    pub async fn find(bucket: &Bucket<C>, key: &str, id: UploadId) -> Result<Multipart<C>, Error> {
        let record = IntentRecord::read(&bucket.client, id).await?.ok_or(Error::Aborted)?;
        let is_for_this_key = record.intent.bucket == bucket.name && record.intent.key == key;
        if !is_for_this_key || record.intent.stage != Stage::Open {
            return Err(Error::Aborted);
        }
        Ok(Multipart { record })
    }

    /// The key's object, if the upload `id` made it.
    pub async fn outcome(bucket: &Bucket<C>, key: &str, id: UploadId) -> Result<Option<Stat>, Error> {
        match bucket.stat_record(key).await? {
            Some(stored) if stored.label.names(id) => Ok(Some(stored.stat())),
            _ => Ok(None),
        }
    }

    /// Lists the key and the id of open uploads whose keys start with `prefix`, by key and then by age.
    ///
    /// The page starts after the upload `after_id` of the key `after_key`. With no id, it starts after all the uploads
    /// of that key.
    pub async fn list(
        bucket: &Bucket<C>,
        prefix: &str,
        after_key: &str,
        after_id: Option<UploadId>,
    ) -> Result<Batch<(String, UploadId)>, Error> {
        let root = format!("{}/", bucket.name);
        let after = match after_id {
            Some(id) => id.marker_name(&bucket.name, after_key),
            // An id is in hexadecimal, so a tilde sorts after each of them.
            None => format!("{root}{after_key}\0~"),
        };
        let listing = bucket.client.any_bucket(OPEN).listing(&format!("{root}{prefix}"), None)?;
        let page = bucket.client.list_page(listing, &after, MAX_LIST_PAGE).await?;

        let uploads = page.records.iter().filter_map(|marker| {
            let (key, intent_name) = marker.name.strip_prefix(&root)?.rsplit_once('\0')?;
            Some((key.to_owned(), UploadId::of_record(intent_name)?))
        });
        Ok(Batch { items: uploads.collect(), has_more: page.next.is_some() })
    }

    /// The attributes that were given to [`Multipart::create`].
    pub fn attributes(&self) -> &Attributes {
        &self.record.intent.attributes
    }

    /// Stores all of `source` as the chunks of a new part.
    pub async fn send_part(&self, source: impl AsyncRead + Unpin) -> Result<Part, Error> {
        let IntentRecord { client, id, .. } = &self.record;
        let mut source = Chunker::new(source, C::CHUNK_BYTES);
        let run = client.cluster().random();
        let chunks = self.record.bucket().chunks().await;
        match source.store(&chunks, *id, run).await {
            Ok(run) => Ok(Part { run, md5: source.md5() }),
            Err(error) => {
                // Any chunk that this misses is deleted when the upload ends.
                delete_chunks(client, &id.run_prefix(run), &[]).await.ok();
                Err(error)
            }
        }
    }

    /// Gives the upload a part. It replaces any earlier part of this number, whose chunks stay until the upload ends.
    pub async fn add_part(&self, number: u32, part: Part, attributes: Attributes) -> Result<Stat, Error> {
        let label = self.label(part.run.size, part.md5, attributes);
        let value = labelled(part.run.encode_to_vec(), &label)?;
        let name = self.record.id.part_name(number);
        match self.part_records().change(&name, Some(value), None, Some(self.record.guard()?)).await {
            Ok(version) => Ok(Stat::new(version, 0, label)),
            Err(Error::ConditionFailed { .. }) => Err(Error::Aborted),
            Err(error) => Err(error),
        }
    }

    /// Lists up to `limit` of the parts above the number `after`, each with its number.
    pub async fn list_parts(&self, after: u32, limit: usize) -> Result<Batch<(u64, Stat)>, Error> {
        let IntentRecord { client, id, .. } = &self.record;
        let listing = self.part_records().listing(&id.to_string(), Some(id.token))?;
        let page = client.list_page(listing, &id.part_name(after), limit).await?;

        let parts = page.records.into_iter().filter_map(|part| {
            let number = number_in(&part.name)?;
            Some((number, Stat::new(Version(part.version), part.size, Label::read(part.label))))
        });
        Ok(Batch { items: parts.collect(), has_more: page.next.is_some() })
    }

    /// The parts of these numbers, with `None` for each that is missing.
    pub async fn parts(&self, numbers: Vec<u32>) -> Result<Vec<Option<StoredPart>>, Error> {
        let records = &self.part_records();
        let read = |number| async move {
            match records.get_record(&self.record.id.part_name(number)).await? {
                Some(stored) => Ok(Some(StoredPart { run: stored.decode()?, stat: stored.stat() })),
                None => Ok(None),
            }
        };
        stream::iter(numbers).map(read).buffered(RECORDS_AT_ONCE).try_collect().await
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
        let size = match manifest.size() {
            Some(size) if size <= MAX_OBJECT_BYTES => size,
            _ => return Err(too_large()),
        };
        let label = self.label(size, etag, attributes);
        let value = labelled(manifest.encode_to_vec(), &label)?;

        let guard = self.record.guard()?;
        let version =
            match self.record.bucket().change(&self.record.intent.key, Some(value), condition, Some(guard)).await {
                Ok(version) => version,
                Err(Error::ConditionFailed { current }) if guard_has_failed(condition, current) => {
                    return Err(Error::Aborted);
                }
                Err(error) => return Err(error),
            };

        // If this fails, the collector closes the upload a little later.
        self.close().await.ok();
        Ok(Stat::new(version, 0, label))
    }

    /// Ends the upload without an object. Fails with [`Error::Aborted`] if it has ended in another way first.
    pub async fn abort(self) -> Result<(), Error> {
        let closed = self.close().await?;
        if closed.committed().await.map_err(Error::after_a_write)?.is_some() {
            return Err(Error::Aborted);
        }
        // The upload is over either way. This only spares its chunks the wait for `collect_after`.
        closed.advance(Stage::Aborted).await.ok();
        Ok(())
    }

    async fn close(self) -> Result<IntentRecord<C>, Error> {
        let closed = match self.record.close().await {
            Ok(closed) => closed,
            Err(Error::ConditionFailed { .. }) => return Err(Error::Aborted),
            Err(error) => return Err(error),
        };
        closed.delete_marker().await.map_err(Error::after_a_write)?;
        Ok(closed)
    }

    fn part_records(&self) -> Bucket<C> {
        self.record.client.any_bucket(PARTS)
    }

    /// The label of a part, or of the finished object, that is written now.
    fn label(&self, size: u64, etag: String, attributes: Attributes) -> Label {
        Label {
            modified_ms: self.record.client.cluster().wall_ms(),
            etag: Some(etag),
            attributes,
            chunked: Some(Chunked { upload: self.record.id.to_string(), size }),
        }
    }
}
