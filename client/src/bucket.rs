//! The operations on keys.

use bytes::Bytes;
use ebb_common::{Key, Value};
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{self as pb, Found};
use futures::{Stream, TryStreamExt};

use crate::error::{Error, invalid};
use crate::{Client, Condition, Entry, Page, Record, Stat, Version, listing};

/// The keys of one bucket. Every operation on a key is linearizable.
///
/// Dropping the future of a write leaves its outcome unknown.
#[derive(Clone)]
pub struct Bucket {
    pub(crate) client: Client,
    pub(crate) name: String,
}

fn to_wire(condition: Condition) -> pb::Condition {
    match condition {
        Condition::Absent => pb::Condition { version: None },
        Condition::Version(version) => pb::Condition { version: Some(version.0) },
    }
}

impl Bucket {
    /// The key's value, or `None` if it is absent.
    pub async fn get(&self, key: &str) -> Result<Option<Record>, Error> {
        let found = self.read(key, Operation::Get(pb::Get {})).await?;
        Ok(found.map(|found| Record {
            value: found.value.unwrap_or_default().bytes,
            version: Version(found.version.unwrap_or_default()),
        }))
    }

    /// The size and version of the key's value, or `None` if it is absent.
    pub async fn stat(&self, key: &str) -> Result<Option<Stat>, Error> {
        let found = self.read(key, Operation::Stat(pb::Stat {})).await?;
        Ok(found.map(|found| Stat { size: found.size, version: Version(found.version.unwrap_or_default()) }))
    }

    /// Stores a value, and returns once every holder has synced it.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>) -> Result<Version, Error> {
        self.store(key, value.into(), None).await
    }

    /// Stores a value only if the condition holds: compare-and-set.
    pub async fn put_if(&self, key: &str, value: impl Into<Bytes>, condition: Condition) -> Result<Version, Error> {
        self.store(key, value.into(), Some(condition)).await
    }

    /// Deletes the key. It is no error if it is absent already.
    pub async fn delete(&self, key: &str) -> Result<(), Error> {
        self.write(key, Operation::Delete(pb::Delete { condition: None })).await.map(drop)
    }

    /// Deletes the key only if it is at this version.
    pub async fn delete_if(&self, key: &str, version: Version) -> Result<(), Error> {
        let condition = Some(to_wire(Condition::Version(version)));
        self.write(key, Operation::Delete(pb::Delete { condition })).await.map(drop)
    }

    /// Up to `limit` keys that start with `prefix` and come after `after`. The limit is from 1 to 1,000.
    ///
    /// A listing shows every key that was written before it began and is not deleted meanwhile.
    /// It is not a snapshot: it may show later writes too.
    pub async fn list_page(&self, prefix: &str, after: Option<&str>, limit: usize) -> Result<Page, Error> {
        listing::page(self, prefix, after.unwrap_or_default(), limit).await
    }

    /// Every key that starts with `prefix`, in order, fetched a page at a time.
    pub fn list<'a>(&'a self, prefix: &'a str) -> impl Stream<Item = Result<Entry, Error>> + Send + 'a {
        let pages = futures::stream::try_unfold(Some(String::new()), move |after| async move {
            let Some(after) = after else { return Ok(None) };
            let page = listing::page(self, prefix, &after, ebb_common::limits::MAX_LIST_PAGE).await?;
            Ok(Some((futures::stream::iter(page.entries.into_iter().map(Ok)), page.next)))
        });
        pages.try_flatten()
    }

    async fn store(&self, key: &str, value: Bytes, condition: Option<Condition>) -> Result<Version, Error> {
        let value = Some(Value::new(value).map_err(invalid)?);
        self.write(key, Operation::Put(pb::Put { value, condition: condition.map(to_wire) })).await
    }

    async fn read(&self, key: &str, operation: Operation) -> Result<Option<Found>, Error> {
        match self.send(key, operation).await? {
            Outcome::Found(found) => Ok(Some(found)),
            Outcome::NotFound(_) => Ok(None),
            _ => Err(Error::Unavailable("the answer does not fit a read".to_owned())),
        }
    }

    async fn write(&self, key: &str, operation: Operation) -> Result<Version, Error> {
        match self.send(key, operation).await? {
            Outcome::Written(version) => Ok(Version(version)),
            Outcome::ConditionFailed(actual) => Err(Error::ConditionFailed { current: actual.version.map(Version) }),
            _ => Err(Error::OutcomeUnknown("the answer does not fit a write".to_owned())),
        }
    }

    async fn send(&self, key: &str, operation: Operation) -> Result<Outcome, Error> {
        let token = Key::new(&self.name, key).map_err(invalid)?.token();
        let request = pb::Request { id: 0, bucket: self.name.clone(), key: key.to_owned(), operation: Some(operation) };
        self.client.router.send(token, request, self.client.timeout).await
    }
}
