//! Reads, changes and lists single records, in any bucket, without regard to what they mean.

use bytes::Bytes;
use ebb_common::limits::MAX_LIST_PAGE;
use ebb_common::{Key, RequestId, Token, Value};
use prost::Message;

use crate::cluster::{Call, Change, Changed, Expected, Guard, Listed, ListedPage, Listing, Read};
use crate::error::{invalid, malformed};
use crate::{Bucket, Client, Cluster, Condition, Error, Label, Stat, UploadId, Version};

/// A record that has been read, with its label decoded.
pub(crate) struct Stored {
    pub version: Version,
    /// The length of the record's value. For an object in chunks, that is the length of its manifest.
    pub size: u64,
    pub label: Label,
    /// The record's value. It is empty after a stat.
    pub bytes: Bytes,
}

impl Stored {
    pub fn stat(&self) -> Stat {
        Stat::new(self.version, self.size, self.label.clone())
    }

    pub fn decode<T: Message + Default>(&self) -> Result<T, Error> {
        T::decode(self.bytes.clone()).map_err(malformed)
    }
}

impl Label {
    /// Decodes a label, and takes one that cannot be decoded for an empty one. A program that speaks gRPC may store
    /// any bytes there, and its keys must still be read and listed.
    pub fn read(bytes: Bytes) -> Label {
        Label::decode(bytes).unwrap_or_default()
    }

    /// Whether this label's value is made of the chunks of `upload`.
    pub fn names(&self, upload: UploadId) -> bool {
        self.chunked.as_ref().is_some_and(|chunked| chunked.upload == upload.to_string())
    }
}

pub(crate) fn labelled(bytes: impl Into<Bytes>, label: &Label) -> Result<Value, Error> {
    Value::labelled(bytes.into(), label.encode_to_vec().into()).map_err(invalid)
}

/// The value that holds `message` and has no label.
pub(crate) fn encoded(message: &impl Message) -> Result<Value, Error> {
    Value::new(message.encode_to_vec().into()).map_err(invalid)
}

/// Tells whether a guarded change was refused because of its guard. The leader does not say which of the two
/// conditions has failed, but it gives the key's `current` version. If that meets `condition`, it was the guard.
pub(crate) fn guard_has_failed(condition: Option<Condition>, current: Option<Version>) -> bool {
    match condition {
        None => true,
        Some(Condition::Absent) => current.is_none(),
        Some(Condition::Version(expected)) => current == Some(expected),
    }
}

impl<C: Cluster> Bucket<C> {
    pub(crate) async fn get_record(&self, name: &str) -> Result<Option<Stored>, Error> {
        self.read_record(self.client.request_id(), name, Read::Get).await
    }

    pub(crate) async fn stat_record(&self, name: &str) -> Result<Option<Stored>, Error> {
        self.read_record(self.client.request_id(), name, Read::Stat).await
    }

    pub(crate) async fn read_record(
        &self,
        request: RequestId,
        name: &str,
        read: Read,
    ) -> Result<Option<Stored>, Error> {
        let found = self.client.cluster().read(self.call(request), self.key(name)?, read).await?;
        Ok(found.map(|found| Stored {
            version: Version(found.version),
            size: found.size,
            label: Label::read(found.label),
            bytes: found.bytes,
        }))
    }

    /// Puts a record, or deletes it if there is no value.
    pub(crate) async fn change(
        &self,
        name: &str,
        value: Option<Value>,
        condition: Option<Condition>,
        guard: Option<Guard>,
    ) -> Result<Version, Error> {
        let expected = match condition {
            None => Expected::Anything,
            Some(Condition::Absent) => Expected::Absent,
            Some(Condition::Version(version)) => Expected::At(version.0),
        };
        let change = Change { key: self.key(name)?, value, expected, guard };
        match self.client.cluster().change(self.call(self.client.request_id()), change).await? {
            Changed::Written(version) => Ok(Version(version)),
            Changed::ConditionFailed { current } => Err(Error::ConditionFailed { current: current.map(Version) }),
        }
    }

    /// The listing of the names that start with `prefix`. If all of them have one token, `token` should say so.
    pub(crate) fn listing(&self, prefix: &str, token: Option<Token>) -> Result<Listing, Error> {
        Key::path_of(&self.name, prefix).map_err(invalid)?;
        Ok(Listing::Records { bucket: self.name.clone(), prefix: prefix.to_owned(), token })
    }

    pub(crate) fn key(&self, name: &str) -> Result<Key, Error> {
        Key::new(&self.name, name).map_err(invalid)
    }

    fn call(&self, request: RequestId) -> Call {
        Call {
            request,
            timeout: self.client.timeout(),
            waits_for_disks: self.client.waits_for_disks(),
            has_policy: self.policy.is_some(),
            reads_nearby: self.policy.as_ref().is_some_and(|policy| policy.reads_nearby()),
        }
    }
}

impl<C: Cluster> Client<C> {
    pub(crate) async fn list_page(&self, listing: Listing, after: &str, limit: usize) -> Result<ListedPage, Error> {
        if let Listing::Records { bucket, .. } | Listing::Folded { bucket, .. } = &listing {
            Key::path_of(bucket, after).map_err(invalid)?;
        }
        if !(1..=MAX_LIST_PAGE).contains(&limit) {
            return Err(invalid(format!("a page holds from 1 to {MAX_LIST_PAGE} keys, not {limit}")));
        }

        let call = Call {
            request: self.request_id(),
            timeout: self.timeout(),
            waits_for_disks: self.waits_for_disks(),
            has_policy: false,
            reads_nearby: false,
        };
        self.cluster().list(call, listing, after.to_owned(), limit).await
    }

    /// Gathers every page of a listing, which must be known to be short.
    pub(crate) async fn list_all(&self, listing: Listing) -> Result<Vec<Listed>, Error> {
        let mut all = Vec::new();
        let mut next = Some(String::new());
        while let Some(after) = next {
            let page = self.list_page(listing.clone(), &after, MAX_LIST_PAGE).await?;
            all.extend(page.records);
            next = page.next;
        }
        Ok(all)
    }
}
