//! All that this crate needs of the world outside it: single records, the map, time, chance and tasks.

use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_common::limits::MAX_VALUE_BYTES;
use ebb_common::{ClusterMap, Key, Partition, RequestId, Time, Token, Value, Version};

use crate::{Error, Policy};

/// The time of one process.
pub trait Clock: Send + Sync + 'static {
    /// Reads a clock that never goes back.
    fn now(&self) -> Time;

    /// Reads the wall clock, in milliseconds since 1970. It can jump, so no promise may rest on it.
    fn wall_ms(&self) -> u64;

    /// Waits by the clock of [`Clock::now`].
    fn sleep(&self, duration: Duration) -> impl Future<Output = ()> + Send;
}

/// A cluster as one client process sees it.
///
/// Reads and changes of a record are linearizable. An implementation finds the right node, and tries again for as
/// long as that is safe and the call's timeout allows.
pub trait Cluster: Clock {
    /// The largest upload that is stored as one record. A larger one is cut into chunks.
    const UNCHUNKED_BYTES: usize = MAX_VALUE_BYTES;
    /// The size of the chunks that this client writes. Manifests record it, so readers do not depend on it.
    const CHUNK_BYTES: usize = 2 << 20;

    /// Reads a record, and gives `None` if it is absent.
    fn read(&self, call: Call, key: Key, read: Read) -> impl Future<Output = Result<Option<Found>, Error>> + Send;

    /// Puts or deletes a record. After any error but [`Error::OutcomeUnknown`], the change has not happened and
    /// never will.
    fn change(&self, call: Call, change: Change) -> impl Future<Output = Result<Changed, Error>> + Send;

    /// Gives the first `limit` names above `after`, in order. A record is sure to be among them if it was written
    /// before the call and has not been deleted.
    fn list(
        &self,
        call: Call,
        listing: Listing,
        after: String,
        limit: usize,
    ) -> impl Future<Output = Result<ListedPage, Error>> + Send;

    /// The newest map that this client has. It holds the cluster's settings too.
    fn map(&self) -> Arc<ClusterMap>;

    /// What `policy` makes of storing a chunk in `partition`. The lowest cost wins.
    fn cost(&self, map: &ClusterMap, partition: &Partition, policy: &dyn Policy) -> f64;

    /// Notes that a chunk is on its way to `partition`, so that later costs allow for it.
    fn count_chunk(&self, partition: &Partition, bytes: u64);

    /// Draws a number that no other process is likely to draw.
    fn random(&self) -> u64;

    /// Runs `task` to its end, beside the caller.
    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static);
}

/// How one read, change or listing is to be made.
#[derive(Clone, Copy)]
pub struct Call {
    /// Names it in the logs.
    pub request: RequestId,
    /// How long all its tries may take together.
    pub timeout: Duration,
    /// Whether it may take up to `disk_timeout` longer, while the nodes are alive and wait for their disks.
    pub waits_for_disks: bool,
    /// Whether the caller goes by a [`Policy`], and so has a use for fresh figures of the nodes.
    pub has_policy: bool,
    /// Whether a read goes to the nearest copy. If not, reads are spread over the copies.
    pub reads_nearby: bool,
}

/// How much of a record to read.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Read {
    /// All of it.
    Get,
    /// All but the bytes of its value.
    Stat,
}

/// A record as a node has it.
pub struct Found {
    pub version: Version,
    /// The length of the value, even if the value was not read.
    pub size: u64,
    /// An encoded [`crate::Label`], unless another program has stored something else there.
    pub label: Bytes,
    /// The value. It is empty after [`Read::Stat`].
    pub bytes: Bytes,
}

/// A put or a delete of one record.
#[derive(Clone)]
pub struct Change {
    pub key: Key,
    /// The new value, or `None` to delete the record.
    pub value: Option<Value>,
    pub expected: Expected,
    pub guard: Option<Guard>,
}

/// What must be true of a record for a change of it to happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Expected {
    Anything,
    Absent,
    At(Version),
}

/// Lets a change happen only while another record is at one version. The two records must have the same token.
#[derive(Clone)]
pub struct Guard {
    pub key: Key,
    pub version: Version,
}

/// The leader's answer to a change.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Changed {
    Written(Version),
    /// The record was not as expected, or the guard failed. Either way, `current` is the version of the record that
    /// was to be changed, or `None` if that is absent.
    ConditionFailed {
        current: Option<Version>,
    },
}

/// What to list.
#[derive(Clone, Debug)]
pub enum Listing {
    /// The records of `bucket` whose names start with `prefix`. With a `token`, only its partition is asked, and
    /// gives all such records that it has.
    Records { bucket: String, prefix: String, token: Option<Token> },
    /// Like `Records`, but all the records of a [folder](crate::folder_of) count as one, whose name is the folder's.
    /// Any one of them stands for it in the answer.
    Folded { bucket: String, prefix: String, delimiter: String },
    /// The users' buckets that hold a key. Only the names in the answer mean anything.
    Buckets,
}

/// A record in a listing.
pub struct Listed {
    /// Its name within its bucket.
    pub name: String,
    pub version: Version,
    /// The length of its value.
    pub size: u64,
    /// As in [`Found::label`].
    pub label: Bytes,
}

/// One page of a listing.
pub struct ListedPage {
    pub records: Vec<Listed>,
    /// What to pass as `after` for the next page, or `None` on the last.
    pub next: Option<String>,
}
