//! The collector, which each data node runs for the partitions that it leads. See "When space comes back" and
//! "How it works" in `docs/objects.md`.
//!
//! The node tells it of each write that bears on an upload, so its work follows the writes and not what is stored. All
//! that the node says is only a hint. The collector reads and acts as any client would, so a node that is wrong about
//! leading does no harm.
//!
//! | module | job |
//! | --- | --- |
//! | `notices` | picks out the writes that may leave garbage |
//! | `backstop` | goes through the node's store for what no notice has told of |
//! | `uploads`, `agenda`, `case` | follow each upload that may be garbage, and decide what is due when |
//! | `deletion` | looks at an upload, and closes, trims or deletes it |
//! | `strays`, `losses` | delete the chunks that came late, but not those whose intent a loss has taken |

mod agenda;
mod backstop;
mod case;
mod deletion;
mod losses;
mod notices;
mod retry;
mod strays;
mod uploads;

use std::convert::Infallible;
use std::sync::{Arc, Mutex, MutexGuard, PoisonError};
use std::time::Duration;

use bytes::Bytes;
pub(crate) use deletion::delete_chunks;
use ebb_common::{ClusterMap, Key, NodeId, Partition, Time, Token, Write};
pub use notices::Notices;

use crate::{Client, Clock, Cluster};

/// How often the collector takes its notices, and looks whether anything is due.
const TICK: Duration = Duration::from_millis(250);
/// What a reader of a replaced object has in place of `collect_after`, while the cluster is short of space.
pub const SHORT_GRACE: Duration = Duration::from_secs(1);
/// How long the collector keeps its connections after it has last used them.
const CONNECTION_LINGERS: Duration = Duration::from_secs(10);

/// Why the node's store could not be read. It is only logged, since what follows is the same whatever the cause.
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

    /// Whether some node of the cluster is full, or has just been.
    fn is_short_of_space(&self) -> bool;

    /// Says how many bytes of unused chunks this collector has yet to delete, counting one copy of each.
    fn set_uncollected_bytes(&self, bytes: u64);

    /// Lists up to `limit` live keys in the node's store whose paths start with `prefix` and lie above `after`, and
    /// whose tokens are `wanted`. They come in the order of their paths.
    fn list_keys(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
        limit: usize,
        wanted: impl Fn(Token) -> bool + Send + 'static,
    ) -> impl Future<Output = Result<Vec<Key>, Failure>> + Send;

    /// Reads the latest write of a key from the node's store.
    fn read_record(&self, key: Key) -> impl Future<Output = Result<Option<Write>, Failure>> + Send;

    /// Reads the label of a key from the node's store. That of an absent key is empty.
    fn read_label(&self, key: Key) -> impl Future<Output = Result<Bytes, Failure>> + Send;
}

/// Collects for as long as it is polled. The node must tell `notices` of every write that it stores meanwhile.
pub async fn run(node: impl DataNode, notices: Arc<Notices>) -> Infallible {
    let (never, _) = futures::join!(uploads::watch(&node, &notices.uploads), strays::watch(&node, &notices.chunks));
    never
}

/// Whether the collector of node `id` looks after this partition. A leader that is still catching up does not.
fn looks_after(id: NodeId, partition: &Partition) -> bool {
    partition.leader == id && partition.read.contains(&id)
}

fn looks_after_token(id: NodeId, map: &ClusterMap, token: Token) -> bool {
    map.partition_of(token).is_some_and(|partition| looks_after(id, partition))
}

/// How long the chunks of an object are kept for its readers, once it is known to be gone.
fn grace(node: &impl DataNode) -> Duration {
    let collect_after = Duration::from_millis(node.map().settings.collect_after_ms);
    if node.is_short_of_space() { collect_after.min(SHORT_GRACE) } else { collect_after }
}

fn locked<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// A client of the cluster that exists only while there is work for it.
struct Connection<C> {
    client: Option<Client<C>>,
    last_used: Time,
}

impl<C: Cluster> Connection<C> {
    fn new() -> Connection<C> {
        Connection { client: None, last_used: Time::default() }
    }

    fn client(&mut self, node: &impl DataNode<Cluster = C>) -> Client<C> {
        self.last_used = node.now();
        self.client.get_or_insert_with(|| Client::new(node.connect())).clone()
    }

    fn close_if_idle(&mut self, now: Time) {
        if now.since(self.last_used) >= CONNECTION_LINGERS {
            self.client = None;
        }
    }
}
