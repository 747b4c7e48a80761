//! The operations on keys.

use bytes::Bytes;
use futures::Stream;
use tokio::io::AsyncRead;

use crate::{Condition, Entry, Error, Object, Page, Policy, Record, Stat, Upload, Version};

/// The keys of one bucket. Every operation on a key is linearizable, whatever the size of its value.
///
/// Dropping the future of a write leaves its outcome unknown.
#[derive(Clone)]
pub struct Bucket(pub(crate) ebb_router::Bucket);

impl Bucket {
    /// The key's value, or `None` if it is absent. One of more than 4 MiB needs [`Bucket::open`].
    pub async fn get(&self, key: &str) -> Result<Option<Record>, Error> {
        self.0.get(key).await
    }

    /// The key's value of any size, to be read in whole or in part, or `None` if it is absent.
    pub async fn open(&self, key: &str) -> Result<Option<Object>, Error> {
        Ok(self.0.open(key).await?.map(Object))
    }

    /// What is known of the key's value, or `None` if it is absent.
    pub async fn stat(&self, key: &str) -> Result<Option<Stat>, Error> {
        self.0.stat(key).await
    }

    /// Stores a value of up to 4 MiB, and returns once every holder has synced it.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<Version, Error> {
        self.0.put(key, value).await
    }

    /// Stores a value only if the condition holds: compare-and-set.
    pub async fn put_if(&self, key: &str, value: impl Into<Bytes>, condition: Condition) -> Result<Version, Error> {
        self.0.put_if(key, value, condition).await
    }

    /// Sends all of `source`, of up to 5 TiB, to the cluster. The key changes only at [`Upload::commit`].
    pub async fn upload(&self, key: &str, source: impl AsyncRead + Send + Unpin) -> Result<Upload, Error> {
        self.0.upload(key, source).await.map(Upload)
    }

    /// Deletes the key. It is no error if it is absent already.
    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.0.delete(key).await
    }

    /// Deletes the key only if it is at this version.
    pub async fn delete_if(&self, key: &str, version: Version) -> Result<(), Error> {
        self.0.delete_if(key, version).await
    }

    /// Up to `limit` keys that start with `prefix` and come after `after`. The limit is from 1 to 1,000.
    ///
    /// A listing shows every key that was written before it began and is not deleted meanwhile.
    /// It is not a snapshot: it may show later writes too.
    pub async fn list_page(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Page, Error> {
        self.0.list_page(prefix, after, limit).await
    }

    /// Every key that starts with `prefix`, in order, fetched a page at a time.
    pub fn list<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Entry, Error>> + Send + 'a {
        self.0.list(prefix)
    }

    /// A clone that places chunks by this policy, and not by the one that is set for the bucket.
    ///
    /// ```
    /// use ebbstore::{Bucket, Holder, Policy};
    ///
    /// struct AvoidZone(String);
    ///
    /// impl Policy for AvoidZone {
    ///     fn cost(&self, holders: &[Holder]) -> f64 {
    ///         holders.iter().filter(|holder| holder.zone == self.0).count() as f64
    ///     }
    /// }
    ///
    /// fn away_from_the_cellar(films: &Bucket) -> Bucket {
    ///     films.with_policy(AvoidZone("cellar".to_owned()))
    /// }
    /// ```
    #[must_use]
    pub fn with_policy(&self, policy: impl Policy) -> Bucket {
        Bucket(self.0.with_policy(policy))
    }

    /// A clone that weighs this many partitions for each chunk, from 1 to 16.
    pub fn with_choices(&self, choices: u8) -> Result<Bucket, Error> {
        self.0.with_choices(choices).map(Bucket)
    }
}
