//! Reads and writes single records, in any bucket, without regard to what they mean.

use bytes::Bytes;
use ebb_common::{Key, Label, Value};
pub(crate) use ebb_net::machine::now_ms;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;
use ebb_proto::v1::{self as pb, Guard};
use prost::Message;

use crate::error::{Error, invalid};
use crate::{Bucket, Condition, Stat, Version};

/// A record as a node has it. After a stat, `bytes` is empty.
pub(crate) struct Stored {
    pub version: Version,
    pub size: u64,
    pub label: Label,
    pub bytes: Bytes,
}

impl Stored {
    pub fn stat(&self) -> Stat {
        Stat::new(self.version, self.size, self.label.clone())
    }

    pub fn decode<T: Message + Default>(&self) -> Result<T, Error> {
        T::decode(self.bytes.clone()).map_err(|error| invalid(format!("an internal record is malformed: {error}")))
    }
}

/// A program that speaks gRPC may store any bytes as a label, and its keys must still be listed.
pub(crate) fn read_label(bytes: Bytes) -> Label {
    Label::decode(bytes).unwrap_or_default()
}

pub(crate) fn labelled(bytes: impl Into<Bytes>, label: &Label) -> Result<Value, Error> {
    Value::labelled(bytes.into(), label.encode_to_vec().into()).map_err(invalid)
}

pub(crate) fn encoded(message: &impl Message) -> Result<Value, Error> {
    Value::new(message.encode_to_vec().into()).map_err(invalid)
}

impl Condition {
    pub(crate) fn version(self) -> Option<Version> {
        match self {
            Condition::Absent => None,
            Condition::Version(version) => Some(version),
        }
    }
}

impl Bucket {
    pub(crate) async fn get_record(&self, key: &str) -> Result<Option<Stored>, Error> {
        self.read(key, Operation::Get(pb::Get {})).await
    }

    pub(crate) async fn stat_record(&self, key: &str) -> Result<Option<Stored>, Error> {
        self.read(key, Operation::Stat(pb::Stat {})).await
    }

    async fn read(&self, key: &str, operation: Operation) -> Result<Option<Stored>, Error> {
        match self.send(key, operation, None).await? {
            Outcome::Found(found) => {
                let (bytes, label) = found.value.map_or((Bytes::new(), found.label), |it| (it.bytes, it.label));
                let version = Version(found.version.unwrap_or_default());
                Ok(Some(Stored { version, size: found.size, label: read_label(label), bytes }))
            }
            Outcome::NotFound(_) => Ok(None),
            _ => Err(Error::Unavailable("the answer does not fit a read".to_owned())),
        }
    }

    /// A put, or a delete if there is no value.
    pub(crate) async fn change(
        &self,
        key: &str,
        value: Option<Value>,
        condition: Option<Condition>,
        guard: Option<Guard>,
    ) -> Result<Version, Error> {
        let condition = condition.map(|condition| pb::Condition { version: condition.version().map(|it| it.0) });
        let operation = match value {
            Some(_) => Operation::Put(pb::Put { value, condition }),
            None => Operation::Delete(pb::Delete { condition }),
        };
        match self.send(key, operation, guard).await? {
            Outcome::Written(version) => Ok(Version(version)),
            Outcome::ConditionFailed(actual) => Err(Error::ConditionFailed { current: actual.version.map(Version) }),
            _ => Err(Error::OutcomeUnknown("the answer does not fit a write".to_owned())),
        }
    }

    async fn send(&self, key: &str, operation: Operation, guard: Option<Guard>) -> Result<Outcome, Error> {
        let (router, token) = (&self.client.router, Key::new(&self.name, key).map_err(invalid)?);
        let wants_gauges = (token.is_internal() || self.policy.is_some()) && router.gauges.are_due();
        let (bucket, key, operation) = (self.name.clone(), key.to_owned(), Some(operation));
        let request = pb::Request { id: 0, bucket, key, operation, wants_gauges, guard, request_id: 0 };
        let reads_nearby = self.policy.as_ref().is_some_and(|policy| policy.reads_nearby());
        router.send(token.token(), request, reads_nearby, self.client.timeout).await
    }
}
