//! The collector, which each data node runs for the partitions that it leads. See "When space comes back" and
//! "How it works" in `docs/objects.md`.
//!
//! It makes two kinds of pass over the node's own store: one over the intents, for uploads that are due, and one over
//! the chunks, for those that arrived late. What it reads there is only a hint. It acts as any client would, so a node
//! that is wrong about leading does no harm.

mod deletion;
mod intents;
mod pace;
mod strays;

use std::convert::Infallible;
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
pub(crate) use deletion::delete_chunks;
pub use deletion::{Strays, collect, delete_strays, trim};
use ebb_common::{ClusterMap, Key, NodeId, Token, Write};

use crate::{Clock, Cluster};

/// How often the collector looks whether a pass is due.
const TICK: Duration = Duration::from_millis(250);
/// How many keys are read from the store at a time.
const PAGE: usize = 1000;

/// Why a pass was cut short. It is only logged, since the pass is made again whatever the cause.
pub type Failure = Box<dyn std::error::Error + Send + Sync>;

/// The data node that a collector runs on.
pub trait DataNode: Clock {
    type Cluster: Cluster;

    fn id(&self) -> NodeId;

    /// The map that the node goes by.
    fn map(&self) -> Arc<ClusterMap>;

    /// Makes a client of the cluster. It may have connections of its own, so this is called only when there is work.
    fn connect(&self) -> Self::Cluster;

    /// A number that changes whenever the node's store does.
    fn store_changes(&self) -> u64;

    /// Lists up to `limit` live keys in the node's store whose paths start with `prefix` and lie above `after`, and
    /// whose tokens are `wanted`. They come in the order of their paths.
    fn list_keys(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
        limit: usize,
        wanted: impl Fn(Token) -> bool + Send + 'static,
    ) -> impl Future<Output = Result<Vec<Key>, Failure>> + Send;

    /// Reads the latest write of each key from the node's store. Keys that it lacks are left out.
    fn read_records(&self, keys: Vec<Key>) -> impl Future<Output = Result<Vec<Write>, Failure>> + Send;

    /// Reads the label of each key from the node's store, in the order of the keys. That of an absent key is empty.
    fn read_labels(&self, keys: Vec<Key>) -> impl Future<Output = Result<Vec<Bytes>, Failure>> + Send;
}

/// Collects for as long as it is polled.
pub async fn run(node: impl DataNode) -> Infallible {
    let (never, _) = futures::future::join(intents::watch(&node), strays::watch(&node)).await;
    never
}

fn collect_after(node: &impl DataNode) -> Duration {
    Duration::from_millis(node.map().settings.collect_after_ms)
}

/// Walks through one internal bucket of a node's store, in the partitions that the node leads.
struct Scan {
    bucket: &'static str,
    /// The path of the last key so far.
    after: Vec<u8>,
}

impl Scan {
    fn new(bucket: &'static str) -> Scan {
        Scan { bucket, after: Vec::new() }
    }

    /// The next keys, or `None` at the end of the bucket.
    async fn next_page(&mut self, node: &impl DataNode) -> Result<Option<Vec<Key>>, Failure> {
        let map = node.map();
        let me = node.id();
        let is_led = move |token| map.partition_of(token).is_some_and(|partition| partition.leader == me);
        let keys = node.list_keys(Key::path_of(self.bucket, "")?, self.after.clone(), PAGE, is_led).await?;

        let Some(last) = keys.last() else { return Ok(None) };
        self.after = last.path().to_vec();
        Ok(Some(keys))
    }
}
