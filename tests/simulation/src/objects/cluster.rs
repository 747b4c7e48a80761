//! The simulated cluster as `ebb-objects` sees it. This takes the place of `ebb-router`.

use std::collections::BTreeSet;
use std::pin::pin;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use bytes::Bytes;
use ebb_common::{ClusterMap, Key, NodeId, Partition, Time, TokenRange, Write};
use ebb_objects::cluster::{Call, Change, Changed, Expected, Found, Listed, ListedPage, Listing, Read};
use ebb_objects::{Clock, Cluster, Error, Policy};
use ebb_replication::{Answer, Condition, Refusal, Request};
use futures::FutureExt;
use futures::channel::oneshot;
use futures::future::{Either, select, try_join_all};
use rand::RngExt;

use super::executor::{Mailbox, locked};
use super::requests::Reply;
use super::{ObjectEvent, ProcessId};
use crate::World;
use crate::world::Event;

/// How long one try waits for its answer.
const TRY_TIME: Duration = Duration::from_millis(600);
/// No call tries for longer than this, so that a short run sees many of them fail.
const LONGEST_CALL: Duration = Duration::from_secs(2);
const RETRY_PAUSE: Duration = Duration::from_millis(50);
/// The most names in a page of a listing. It is small, so that listings take several pages.
const LIST_PAGE: usize = 3;

/// A client or a collector, as the code that runs in it sees the world.
#[derive(Clone)]
pub struct Process {
    pub(super) id: ProcessId,
    /// The node whose collector this is, or `None` for a client.
    pub(super) node: Option<NodeId>,
    pub(super) mailbox: Arc<Mutex<Mailbox>>,
}

impl Process {
    /// Freezes this process, with all its tasks, for `duration`.
    pub async fn freeze(&self, duration: Duration) {
        let id = self.id;
        self.in_world(move |world| world.freeze_process(id, duration)).await;
    }

    /// Freezes this process for `collect_after`, and then until some collector is in the middle of its work, which is
    /// the worst moment to go on. If none is within `longest`, it goes on anyway.
    pub(super) async fn freeze_until_a_collector_acts(&self, longest: Duration) {
        let id = self.id;
        self.in_world(move |world| world.freeze_until_a_collector_acts(id, longest)).await;
    }

    /// Runs `errand` on the world. That takes no simulated time.
    pub(super) async fn in_world<T: Send + 'static>(&self, errand: impl FnOnce(&mut World) -> T + Send + 'static) -> T {
        self.wait_for(|world, result| result.send(errand(world)).unwrap_or(())).await
    }

    /// Runs `start` on the world, and waits for what is sent on the channel that it is given. If nothing is ever
    /// sent, this never returns.
    async fn wait_for<T: Send + 'static>(
        &self,
        start: impl FnOnce(&mut World, oneshot::Sender<T>) + Send + 'static,
    ) -> T {
        let (sender, receiver) = oneshot::channel();
        locked(&self.mailbox).errands.push(Box::new(move |world| start(world, sender)));
        match receiver.await {
            Ok(value) => value,
            Err(oneshot::Canceled) => std::future::pending().await,
        }
    }

    fn current_map(&self) -> Arc<ClusterMap> {
        locked(&self.mailbox).map.clone()
    }

    /// Sends a request to one node, and gives `None` if no reply comes in time.
    async fn ask(&self, node: NodeId, request: Request) -> Option<Reply> {
        let is_collector = self.node.is_some();
        let reply = self.wait_for(move |world, asker| {
            if is_collector {
                world.notice_collector_at_work(&request);
            }
            world.send_object_request(node, request, asker);
        });
        match select(pin!(reply), pin!(self.sleep(TRY_TIME))).await {
            Either::Left((reply, _)) => Some(reply),
            Either::Right(_) => None,
        }
    }

    /// Sends a read or a scan to one of the partition's readers, and gives the records if it answers with them.
    async fn ask_a_reader(&self, partition: &Partition, request: Request) -> Result<Vec<Write>, TryAgain> {
        let choice = self.random() as usize % partition.read.len().max(1);
        let node = partition.read.get(choice).copied().unwrap_or(partition.leader);
        match self.ask(node, request).await {
            Some(Reply::Records(records)) => Ok(records),
            _ => Err(TryAgain),
        }
    }

    async fn try_read(&self, key: &Key) -> Result<Option<Write>, TryAgain> {
        let map = self.current_map();
        let partition = map.partition_of(key.token()).ok_or(TryAgain)?;
        Ok(self.ask_a_reader(partition, Request::Read(key.clone())).await?.pop())
    }

    async fn try_scan(&self, tokens: TokenRange) -> Result<Vec<Write>, TryAgain> {
        let map = self.current_map();
        let mut scans = Vec::new();
        for partition in map.partitions_in(tokens) {
            scans.push(self.ask_a_reader(partition, Request::Scan(partition.range)));
        }
        Ok(try_join_all(scans).await?.concat())
    }

    /// Gives the call's outcome, unless the change has surely had no effect and may succeed later.
    async fn try_change(&self, change: &ebb_replication::Change) -> Result<Result<Changed, Error>, TryAgain> {
        let leader = self.current_map().partition_of(change.key.token()).ok_or(TryAgain)?.leader;
        match self.ask(leader, Request::Write(change.clone())).await {
            Some(Reply::Answer(Answer::Written(version))) => Ok(Ok(Changed::Written(version))),
            Some(Reply::Answer(Answer::ConditionFailed { current })) => Ok(Ok(Changed::ConditionFailed { current })),
            Some(Reply::Answer(Answer::Refused(Refusal::Full(_)))) => Ok(Err(Error::Full("a disk is full".into()))),
            Some(Reply::Answer(Answer::Refused(_)) | Reply::Unserved) => Err(TryAgain),
            _ => Ok(Err(Error::OutcomeUnknown("no answer says what became of it".into()))),
        }
    }

    /// Lists all the users' buckets above `after` that hold a key, in one page.
    async fn list_buckets(&self, call: Call, after: &str) -> Result<ListedPage, Error> {
        let writes = self.retry(call, || self.try_scan(TokenRange::ALL)).await?;
        let live = writes.iter().filter(|write| write.value.is_some() && !write.key.is_internal());
        let names: BTreeSet<String> = live.map(|write| write.key.bucket().into_owned()).collect();
        let listed = |name| Listed { name, version: Default::default(), size: 0, label: Bytes::new() };
        let records = names.into_iter().filter(|name| name.as_str() > after).map(listed).collect();
        Ok(ListedPage { records, next: None })
    }

    /// Repeats `attempt` until it succeeds or the call's time is up.
    async fn retry<T, F>(&self, call: Call, attempt: impl Fn() -> F) -> Result<T, Error>
    where
        F: Future<Output = Result<T, TryAgain>>,
    {
        let deadline = self.now() + call.timeout.min(LONGEST_CALL);
        loop {
            if let Ok(outcome) = attempt().await {
                return Ok(outcome);
            }
            if self.now() >= deadline {
                return Err(Error::Unavailable("no node has served the request in time".into()));
            }
            self.sleep(RETRY_PAUSE).await;
        }
    }
}

/// A try has failed, and it is safe to make another.
struct TryAgain;

impl Clock for Process {
    fn now(&self) -> Time {
        locked(&self.mailbox).now
    }

    fn wall_ms(&self) -> u64 {
        locked(&self.mailbox).wall_ms
    }

    async fn sleep(&self, duration: Duration) {
        self.wait_for(move |world, sleeper| world.schedule(duration, Event::Object(ObjectEvent::Alarm(sleeper)))).await;
    }
}

impl Cluster for Process {
    const UNCHUNKED_BYTES: usize = 4;
    const CHUNK_BYTES: usize = 4;

    async fn read(&self, call: Call, key: Key, read: Read) -> Result<Option<Found>, Error> {
        let Some(Write { version, value: Some(value), .. }) = self.retry(call, || self.try_read(&key)).await? else {
            return Ok(None);
        };
        let size = value.bytes.len() as u64;
        let bytes = if read == Read::Get { value.bytes } else { Bytes::new() };
        Ok(Some(Found { version, size, label: value.label, bytes }))
    }

    async fn change(&self, call: Call, change: Change) -> Result<Changed, Error> {
        let condition = match change.expected {
            Expected::Anything => Condition::Always,
            Expected::Absent => Condition::At(None),
            Expected::At(version) => Condition::At(Some(version)),
        };
        let guard = change.guard.map(|guard| (guard.key, Some(guard.version)));
        let change = ebb_replication::Change { key: change.key, value: change.value, condition, guard };
        self.retry(call, || self.try_change(&change)).await?
    }

    async fn list(&self, call: Call, listing: Listing, after: String, limit: usize) -> Result<ListedPage, Error> {
        let (bucket, prefix, token) = match listing {
            Listing::Records { bucket, prefix, token } => (bucket, prefix, token),
            Listing::Buckets => return self.list_buckets(call, &after).await,
            Listing::Folded { .. } => return Err(Error::Invalid("the simulation does not list folders".into())),
        };
        let tokens = token.map_or(TokenRange::ALL, |token| TokenRange { start: token, end: token });

        let mut records = Vec::new();
        for Write { key, version, value, .. } in self.retry(call, || self.try_scan(tokens)).await? {
            let Some(value) = value else { continue };
            let name = key.name().into_owned();
            if key.bucket() == bucket && name.starts_with(&prefix) && name > after {
                records.push(Listed { name, version, size: value.bytes.len() as u64, label: value.label });
            }
        }
        records.sort_by(|one, other| one.name.cmp(&other.name));

        let limit = limit.min(LIST_PAGE);
        let next = if records.len() > limit { Some(records[limit - 1].name.clone()) } else { None };
        records.truncate(limit);
        Ok(ListedPage { records, next })
    }

    fn map(&self) -> Arc<ClusterMap> {
        self.current_map()
    }

    /// The simulated nodes have no gauges, so any candidate may turn out to be the cheapest.
    fn cost(&self, _: &ClusterMap, _: &Partition, _: &dyn Policy) -> f64 {
        locked(&self.mailbox).rng.random()
    }

    fn count_chunk(&self, _: &Partition, _: u64) {}

    fn random(&self) -> u64 {
        locked(&self.mailbox).rng.random()
    }

    fn spawn(&self, task: impl Future<Output = ()> + Send + 'static) {
        locked(&self.mailbox).spawned.push(task.boxed());
    }
}
