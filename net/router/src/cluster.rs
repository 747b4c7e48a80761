//! Translates between the [`Cluster`] trait and the messages of the data service.

use std::sync::Arc;
use std::time::Duration;

use ebb_common::{ClusterMap, Key, Partition, Time};
use ebb_objects::cluster::{Call, Change, Changed, Expected, Found, Guard, ListedPage, Listing, Read};
use ebb_objects::{Clock, Cluster, Error, Policy};
use ebb_proto::v1;
use ebb_proto::v1::request::Operation;
use ebb_proto::v1::response::Outcome;

use crate::Router;

impl Clock for Router {
    fn now(&self) -> Time {
        Time::from_origin(self.started.elapsed())
    }

    fn wall_ms(&self) -> u64 {
        ebb_net::machine::now_ms()
    }

    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send {
        tokio::time::sleep(duration)
    }
}

impl Cluster for Router {
    async fn read(&self, call: Call, key: Key, read: Read) -> Result<Option<Found>, Error> {
        let operation = match read {
            Read::Get => Operation::Get(v1::Get {}),
            Read::Stat => Operation::Stat(v1::Stat {}),
        };
        let request = self.request(call, &key, operation, None);
        match self.send(call, key.token(), &request).await? {
            Outcome::Found(found) => Ok(Some(found_record(found))),
            Outcome::NotFound(_) => Ok(None),
            _ => Err(Error::Unavailable("the answer does not fit a read".to_owned())),
        }
    }

    async fn change(&self, call: Call, change: Change) -> Result<Changed, Error> {
        let condition = match change.expected {
            Expected::Anything => None,
            Expected::Absent => Some(v1::Condition { version: None }),
            Expected::At(version) => Some(v1::Condition { version: Some(version) }),
        };
        let operation = match change.value {
            Some(value) => Operation::Put(v1::Put { value: Some(value), condition }),
            None => Operation::Delete(v1::Delete { condition }),
        };
        let request = self.request(call, &change.key, operation, change.guard);
        match self.send(call, change.key.token(), &request).await? {
            Outcome::Written(version) => Ok(Changed::Written(version)),
            Outcome::ConditionFailed(actual) => Ok(Changed::ConditionFailed { current: actual.version }),
            _ => Err(Error::OutcomeUnknown("the answer does not fit a write".to_owned())),
        }
    }

    async fn list(&self, call: Call, listing: Listing, after: String, limit: usize) -> Result<ListedPage, Error> {
        crate::listing::page(self, call, listing, after, limit).await
    }

    fn map(&self) -> Arc<ClusterMap> {
        self.nodes.map()
    }

    fn cost(&self, map: &ClusterMap, partition: &Partition, policy: &dyn Policy) -> f64 {
        self.gauges.cost(map, partition, policy)
    }

    fn count_chunk(&self, partition: &Partition, bytes: u64) {
        self.gauges.count_chunk(partition, bytes);
    }

    fn random(&self) -> u64 {
        rand::random()
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        tokio::spawn(task);
    }
}

impl Router {
    fn request(&self, call: Call, key: &Key, operation: Operation, guard: Option<Guard>) -> v1::Request {
        // Chunks are placed by the gauges, and a request for an internal record often comes just before a chunk.
        let has_use_for_gauges = key.is_internal() || call.has_policy;
        let guard = guard.map(|guard| v1::Guard {
            bucket: guard.key.bucket().into_owned(),
            key: guard.key.name().into_owned(),
            version: Some(guard.version),
        });
        v1::Request {
            // The session numbers each try as it takes it.
            id: 0,
            bucket: key.bucket().into_owned(),
            key: key.name().into_owned(),
            operation: Some(operation),
            wants_gauges: has_use_for_gauges && self.gauges.take_turn_to_ask(),
            guard,
            request_id: call.request.0,
        }
    }
}

fn found_record(found: v1::Found) -> Found {
    let version = found.version.unwrap_or_default();
    match found.value {
        Some(value) => Found { version, size: found.size, label: value.label, bytes: value.bytes },
        // The answer to a stat has the label on its own.
        None => Found { version, size: found.size, label: found.label, bytes: Default::default() },
    }
}
