//! The data nodes' collectors in the simulation: what each sees of its node, and the faults that only they meet.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;
use std::time::Duration;

use bytes::Bytes;
use ebb_common::{ClusterMap, Key, NodeId, Time, Token, Write};
use ebb_objects::Clock;
use ebb_objects::collector::{DataNode, Failure, Notices};
use ebb_replication::Operation;

use super::Process;
use super::executor::locked;
use crate::World;

/// What the world knows of the collectors.
#[derive(Default)]
pub(super) struct Collectors {
    /// Whether each node runs a collector from the moment that it boots.
    are_on: bool,
    /// Where each node's disk tells the latest collector of that node what it stores.
    notices: BTreeMap<NodeId, Arc<Notices>>,
    /// What each node's collector has last said that it has yet to delete.
    uncollected_bytes: BTreeMap<NodeId, u64>,
    /// Whether the collectors are told that the cluster is short of space.
    pub is_short_of_space: bool,
    /// Whether they have ever been.
    pub was_short_of_space: bool,
    /// The requests that all collectors have sent, and the keys that they have listed or read on their own disks.
    pub work: u64,
    /// The records that no node can read.
    pub unreadable: BTreeSet<Key>,
    /// Until when a collector's listing of its own disk hangs, as if the disk were spinning up.
    stalled_until: Time,
}

impl World {
    /// Has every node run the collector from now on, as a real one does.
    pub fn start_collectors(&mut self) {
        self.objects.collectors.are_on = true;
        for id in self.node_ids() {
            if self.is_running(id) {
                self.start_collector(id);
            }
        }
    }

    /// Starts the collector of a node that has just booted, if nodes have collectors in this run.
    pub(crate) fn start_collector(&mut self, id: NodeId) {
        if self.objects.collectors.are_on {
            let notices = Arc::new(Notices::default());
            self.objects.collectors.notices.insert(id, notices.clone());
            let job = self.start_process(Some(id), |process| ebb_objects::collector::run(process, notices));
            self.host_mut(id).collector = Some(job.process);
        }
    }

    /// Tells a node's collector of the records that its disk's next batch will write, as the real store does.
    pub(crate) fn notice_next_batch(&self, id: NodeId) {
        let Some(notices) = self.objects.collectors.notices.get(&id) else { return };
        let Some(batch) = self.host(id).disk.queue.front() else { return };

        let mut in_batch = BTreeMap::new();
        for operation in &batch.operations {
            let Operation::Store(write) = operation else { continue };
            let old = in_batch.get(&write.key).copied().or_else(|| self.disk(id).records.get(&write.key));
            if old.is_none_or(|old: &Write| old.version < write.version) {
                notices.note(&write.key, &old.and_then(label_of).cloned().unwrap_or_default(), label_of(write));
                in_batch.insert(&write.key, write);
            }
        }
    }

    /// Tells the collectors whether the cluster is short of space.
    pub fn set_short_of_space(&mut self, is_short: bool) {
        self.objects.collectors.is_short_of_space = is_short;
        self.objects.collectors.was_short_of_space |= is_short;
    }

    /// The bytes of unused chunks that the running collectors say they have yet to delete.
    pub fn uncollected_bytes(&self) -> u64 {
        let of_nodes = self.objects.collectors.uncollected_bytes.iter();
        of_nodes.filter(|(id, _)| self.is_running(**id)).map(|(_, bytes)| bytes).sum()
    }

    /// How many requests the collectors have sent, plus how many keys they have listed or read on their own disks.
    pub fn collector_work(&self) -> u64 {
        self.objects.collectors.work
    }

    /// Has every read of these records fail, by object clients and collectors alike. Any others can be read again.
    pub fn set_unreadable(&mut self, keys: impl IntoIterator<Item = Key>) {
        self.objects.collectors.unreadable = keys.into_iter().collect();
    }

    /// Lets no collector list its own disk until `duration` from now.
    pub fn stall_collector_listings(&mut self, duration: Duration) {
        self.objects.collectors.stalled_until = self.now + duration;
    }
}

impl Process {
    /// Lists the live keys on this collector's disk that pass `is_listed`, in the order of their paths.
    async fn list_disk(&self, limit: usize, is_listed: impl Fn(&Key) -> bool + Send + 'static) -> Vec<Key> {
        let node = DataNode::id(self);
        let stall = self.in_world(|world| world.objects.collectors.stalled_until.since(world.now)).await;
        if !stall.is_zero() {
            self.sleep(stall).await;
        }

        self.in_world(move |world| {
            let live = world.disk(node).records.values().filter(|write| write.value.is_some());
            let mut keys: Vec<Key> = live.map(|write| &write.key).filter(|key| is_listed(key)).cloned().collect();
            keys.sort_by(|one, other| one.path().cmp(other.path()));
            keys.truncate(limit);
            world.objects.collectors.work += keys.len() as u64;
            keys
        })
        .await
    }

    /// Reads a record from this collector's disk.
    async fn read_disk(&self, key: Key) -> Result<Option<Write>, Failure> {
        let node = DataNode::id(self);
        self.in_world(move |world| {
            world.objects.collectors.work += 1;
            if world.objects.collectors.unreadable.contains(&key) {
                return Err("the record is damaged".into());
            }
            Ok(world.disk(node).records.get(&key).cloned())
        })
        .await
    }
}

impl DataNode for Process {
    type Cluster = Process;

    fn id(&self) -> NodeId {
        assert!(self.node.is_some(), "only a node's process runs a collector");
        self.node.unwrap_or_default()
    }

    fn map(&self) -> Arc<ClusterMap> {
        locked(&self.mailbox).map.clone()
    }

    fn connect(&self) -> Process {
        self.clone()
    }

    fn store_changes(&self) -> u64 {
        locked(&self.mailbox).store_changes
    }

    fn is_short_of_space(&self) -> bool {
        locked(&self.mailbox).is_short_of_space
    }

    fn set_uncollected_bytes(&self, bytes: u64) {
        let node = DataNode::id(self);
        locked(&self.mailbox).errands.push(Box::new(move |world| {
            world.objects.collectors.uncollected_bytes.insert(node, bytes);
        }));
    }

    async fn list_keys(
        &self,
        prefix: Vec<u8>,
        after: Vec<u8>,
        limit: usize,
        wanted: impl Fn(Token) -> bool + Send + 'static,
    ) -> Result<Vec<Key>, Failure> {
        let is_listed =
            move |key: &Key| key.path().starts_with(&prefix) && key.path() > &after[..] && wanted(key.token());
        Ok(self.list_disk(limit, is_listed).await)
    }

    async fn read_record(&self, key: Key) -> Result<Option<Write>, Failure> {
        self.read_disk(key).await
    }

    async fn read_label(&self, key: Key) -> Result<Bytes, Failure> {
        Ok(self.read_disk(key).await?.as_ref().and_then(label_of).cloned().unwrap_or_default())
    }
}

/// The label of a write, unless it is a delete.
fn label_of(write: &Write) -> Option<&Bytes> {
    Some(&write.value.as_ref()?.label)
}
