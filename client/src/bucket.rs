//! The operations on keys.

use std::sync::Arc;

use bytes::Bytes;
use ebb_common::Label;
use ebb_common::limits::{MAX_CHOICES, MAX_LIST_PAGE, MAX_VALUE_BYTES};
use futures::{Stream, TryStreamExt};
use tokio::io::AsyncRead;

use crate::error::{Error, invalid};
use crate::listing::Listing;
use crate::records::{labelled, now_ms, read_label};
use crate::{Client, Condition, Entry, Object, Page, Policy, Record, Stat, Upload, Version};

/// The keys of one bucket. Every operation on a key is linearizable, whatever the size of its value.
///
/// Dropping the future of a write leaves its outcome unknown.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) client: Client,
    pub(crate) name: String,
    pub(crate) policy: Option<Arc<dyn Policy>>,
    pub(crate) choices: Option<u8>,
}

impl Bucket {
    /// The key's value, or `None` if it is absent. One of more than 4 MiB needs [`Bucket::open`].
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
    pub async fn open(&self, key: &str) -> Result<Option<Object>, Error> {
        self.get_record(key).await?.map(|stored| Object::new(self, stored)).transpose()
    }

    /// What is known of the key's value, or `None` if it is absent.
    pub async fn stat(&self, key: &str) -> Result<Option<Stat>, Error> {
        Ok(self.stat_record(key).await?.map(|stored| stored.stat()))
    }

    /// Stores a value of up to 4 MiB, and returns once every holder has synced it.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<Version, Error> {
        self.store(key, value.into(), None).await
    }

    /// Stores a value only if the condition holds: compare-and-set.
    pub async fn put_if(&self, key: &str, value: impl Into<Bytes>, condition: Condition) -> Result<Version, Error> {
        self.store(key, value.into(), Some(condition)).await
    }

    /// Sends all of `source`, of up to 5 TiB, to the cluster. The key changes only at [`Upload::commit`].
    pub async fn upload(&self, key: &str, source: impl AsyncRead + Send + Unpin) -> Result<Upload, Error> {
        Upload::new(self, key, source).await
    }

    /// Deletes the key. It is no error if it is absent already.
    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.change(key, None, None, None).await.map(drop)
    }

    /// Deletes the key only if it is at this version.
    pub async fn delete_if(&self, key: &str, version: Version) -> Result<(), Error> {
        self.change(key, None, Some(Condition::Version(version)), None).await.map(drop)
    }

    /// Up to `limit` keys that start with `prefix` and come after `after`. The limit is from 1 to 1,000.
    ///
    /// A listing shows every key that was written before it began and is not deleted meanwhile.
    /// It is not a snapshot: it may show later writes too.
    pub async fn list_page(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Page, Error> {
        let (listed, next) = Listing::keys(self, prefix)?.page(after.unwrap_or_default(), limit).await?;
        let entries = listed.into_iter().map(|it| {
            let Stat { size, version, modified, etag, .. } =
                Stat::new(Version(it.version.unwrap_or_default()), it.size, read_label(it.label));
            Entry { key: it.key, size, version, modified, etag }
        });
        Ok(Page { entries: entries.collect(), next })
    }

    /// Every key that starts with `prefix`, in order, fetched a page at a time.
    pub fn list<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Entry, Error>> + Send + 'a {
        let pages = futures::stream::try_unfold(Some(String::new()), move |after| async move {
            let Some(after) = after else { return Ok(None) };
            let page = self.list_page(prefix, Some(&after), MAX_LIST_PAGE).await?;
            Ok(Some((futures::stream::iter(page.entries.into_iter().map(Ok)), page.next)))
        });
        pages.try_flatten()
    }

    /// A clone that places chunks by this policy, and not by the one that is set for the bucket.
    #[must_use]
    pub fn with_policy(&self, policy: impl Policy) -> Bucket {
        Bucket { policy: Some(Arc::new(policy)), ..self.clone() }
    }

    /// A clone that weighs this many partitions for each chunk, from 1 to 16.
    pub fn with_choices(&self, choices: u8) -> Result<Bucket, Error> {
        if !(1..=MAX_CHOICES).contains(&choices) {
            return Err(invalid(format!("a chunk has from 1 to {MAX_CHOICES} choices, not {choices}")));
        }
        Ok(Bucket { choices: Some(choices), ..self.clone() })
    }

    async fn store(&self, key: &str, value: Bytes, condition: Option<Condition>) -> Result<Version, Error> {
        let value = labelled(value, &Label { modified_ms: now_ms(), ..Label::default() })?;
        self.change(key, Some(value), condition, None).await
    }
}
