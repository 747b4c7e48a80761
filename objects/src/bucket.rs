//! The operations on keys. `ebbstore::Bucket` offers them to users, and documents what each promises.

use std::sync::Arc;

use bytes::Bytes;
use ebb_common::limits::{MAX_CHOICES, MAX_LIST_PAGE, MAX_VALUE_BYTES};
use ebb_common::{Key, RequestId};
use futures::{Stream, TryStreamExt, stream};
use tokio::io::AsyncRead;

use crate::cluster::{Listing, Read};
use crate::error::invalid;
use crate::records::labelled;
use crate::{Client, Cluster, Condition, Entry, Error, Label, Object, Page, Policy, Record, Stat, Upload, Version};

/// The keys of one bucket. Every operation on a key is linearizable, whatever the size of its value.
pub struct Bucket<C> {
    pub(crate) client: Client<C>,
    pub(crate) name: String,
    /// The caller's own policy for chunks, which overrides the one in the bucket's record.
    pub(crate) policy: Option<Arc<dyn Policy>>,
    /// The caller's own number of candidates for a chunk, which overrides the one in the bucket's record.
    pub(crate) choices: Option<u8>,
}

impl<C> Clone for Bucket<C> {
    fn clone(&self) -> Bucket<C> {
        Bucket { client: self.client.clone(), name: self.name.clone(), policy: self.policy.clone(), ..*self }
    }
}

impl<C: Cluster> Bucket<C> {
    /// The key's value, or `None` if it is absent. A value of more than 4 MiB needs [`Bucket::open`].
    pub async fn get(&self, key: &str) -> Result<Option<Record>, Error> {
        let Some(object) = self.open(key).await? else { return Ok(None) };
        let Stat { size, version, .. } = *object.stat();
        if size > MAX_VALUE_BYTES as u64 {
            return Err(invalid(format!("the value has {size} bytes, and get returns at most 4 MiB; use open")));
        }

        let mut pieces: Vec<Bytes> = object.read(..).try_collect().await?;
        let value = if pieces.len() == 1 { pieces.remove(0) } else { pieces.concat().into() };
        Ok(Some(Record { value, version }))
    }

    /// The key's value of any size, to be read in whole or in part, or `None` if it is absent.
    pub async fn open(&self, key: &str) -> Result<Option<Object<C>>, Error> {
        let request = self.client.request_id();
        match self.read_record(request, key, Read::Get).await? {
            Some(stored) => Ok(Some(Object::new(self, request, stored)?)),
            None => Ok(None),
        }
    }

    /// What is known of the key's value, or `None` if it is absent.
    pub async fn stat(&self, key: &str) -> Result<Option<Stat>, Error> {
        Ok(self.stat_record(key).await?.map(|stored| stored.stat()))
    }

    /// Stores a value of up to 4 MiB.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<Version, Error> {
        self.store(key, value.into(), None).await
    }

    /// Stores a value only if the condition holds.
    pub async fn put_if(&self, key: &str, value: impl Into<Bytes>, condition: Condition) -> Result<Version, Error> {
        self.store(key, value.into(), Some(condition)).await
    }

    /// Sends all of `source` to the cluster. The key changes only at [`Upload::commit`].
    pub async fn upload(&self, key: &str, source: impl AsyncRead + Send + Unpin) -> Result<Upload<C>, Error> {
        Upload::send(self.with_request_id(self.client.request_id()), key, source).await
    }

    /// Deletes the key. It is no error if it is absent already.
    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.change(key, None, None, None).await?;
        Ok(())
    }

    /// Deletes the key only if it is at this version.
    pub async fn delete_if(&self, key: &str, version: Version) -> Result<(), Error> {
        self.change(key, None, Some(Condition::Version(version)), None).await?;
        Ok(())
    }

    /// Up to `limit` keys that start with `prefix` and come after `after`. The limit is from 1 to 1,000.
    pub async fn list_page(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Page, Error> {
        let page = self.client.list_page(self.listing(prefix, None)?, after.unwrap_or_default(), limit).await?;
        Ok(Page { entries: page.records.into_iter().map(Entry::new).collect(), next: page.next })
    }

    /// Like [`Bucket::list_page`], but with just one key of each [folder](crate::folder_of) whose name comes after
    /// `after`. The page's `next` is a folder's name if its last key is in one.
    pub async fn list_folded(&self, prefix: &str, delimiter: &str, after: &str, limit: usize) -> Result<Page, Error> {
        Key::path_of(&self.name, prefix).map_err(invalid)?;
        let listing =
            Listing::Folded { bucket: self.name.clone(), prefix: prefix.to_owned(), delimiter: delimiter.to_owned() };
        let page = self.client.list_page(listing, after, limit).await?;
        Ok(Page { entries: page.records.into_iter().map(Entry::new).collect(), next: page.next })
    }

    /// Every key that starts with `prefix`, in order, fetched a page at a time.
    pub fn list<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Entry, Error>> + Send + 'a {
        let request = self.client.request_id();
        let pages = stream::try_unfold(Some(String::new()), move |after| async move {
            let Some(after) = after else { return Ok(None) };
            let page = self.with_request_id(request).list_page(prefix, Some(&after), MAX_LIST_PAGE).await?;
            let entries = stream::iter(page.entries.into_iter().map(Ok));
            Ok(Some((entries, page.next)))
        });
        pages.try_flatten()
    }

    /// A clone that places chunks by this policy, and not by the one that is set for the bucket.
    #[must_use]
    pub fn with_policy(&self, policy: impl Policy) -> Bucket<C> {
        Bucket { policy: Some(Arc::new(policy)), ..self.clone() }
    }

    /// A clone that weighs this many partitions for each chunk, from 1 to 16.
    pub fn with_choices(&self, choices: u8) -> Result<Bucket<C>, Error> {
        if !(1..=MAX_CHOICES).contains(&choices) {
            return Err(invalid(format!("a chunk has from 1 to {MAX_CHOICES} choices, not {choices}")));
        }
        Ok(Bucket { choices: Some(choices), ..self.clone() })
    }

    pub(crate) fn with_request_id(&self, request: RequestId) -> Bucket<C> {
        Bucket { client: self.client.with_request_id(request), ..self.clone() }
    }

    async fn store(&self, key: &str, bytes: Bytes, condition: Option<Condition>) -> Result<Version, Error> {
        let label = Label { modified_ms: self.client.cluster().wall_ms(), ..Label::default() };
        self.change(key, Some(labelled(bytes, &label)?), condition, None).await
    }
}
