//! What goes into the state machine, and what comes out.

use std::sync::Arc;

use ebb_common::peer_message::Body;
use ebb_common::replication::Step;
use ebb_common::{
    ClusterMap, DirtyAnswer, DirtyLists, DirtyQuery, Epoch, Fetch, Key, NodeId, Page, Partition, PeerMessage,
    ReplicaState, Replication, Report, RequestId, Token, TokenRange, Value, Version, Write,
};

/// What a node finds on its disk when it starts.
#[derive(Debug, Default)]
pub struct Recovered {
    pub map: ClusterMap,
    pub replicas: Vec<ReplicaState>,
    /// The logs of all replicas, in any order.
    pub log: Vec<Write>,
    pub sealed: Epoch,
}

#[derive(Debug)]
pub enum Input {
    /// A map from the coordinators. An old one is ignored.
    Map(Arc<ClusterMap>),
    Peer(NodeId, PeerMessage),
    Request(ReplyId, RequestId, Request),
    Disk(DiskDone),
    /// The one outcome of a [`Call::NoteDirty`].
    DirtyNoted {
        committed: bool,
    },
    DirtyAnswer(DirtyAnswer),
    /// Whether the node is short of disk space.
    Full(bool),
    /// Whether the disk is so full that not even catch-up may add to it.
    Spent(bool),
    /// A read has missed on this fast node, which is to fetch the key.
    Promote(Key),
    /// The node is to stop, once others have taken over its tokens.
    HandOver,
    /// From now on, no map below this epoch is taken.
    Seal(Epoch),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplyId(pub u64);

#[derive(Clone, Debug)]
pub enum Request {
    /// Asks when the store can be read for this key.
    Read(Key),
    /// Asks when the store can be read for every key of this partition.
    Scan(TokenRange),
    Write(Change),
}

#[derive(Clone, Debug)]
pub struct Change {
    pub key: Key,
    /// `None` to delete.
    pub value: Option<Value>,
    pub condition: Condition,
    /// Another key with the same token, and the version that it must have, or `None` if it must be absent.
    pub guard: Option<(Key, Option<Version>)>,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    Always,
    /// The key is at this version, or absent for `None`.
    At(Option<Version>),
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The store now holds every write that was acknowledged before the request. What is read from
    /// it counts only if the node is still in this generation afterwards: a later one may drop the copy.
    Readable(Epoch),
    /// The same on a fast node, but only of a record that the store has: one that it lacks may exist.
    Cached(Epoch),
    Written(Version),
    ConditionFailed {
        current: Option<Version>,
    },
    /// The request had no effect.
    Refused(Refusal),
    /// The write was sent out, and this node will not learn its fate.
    Unknown,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    NotReader,
    NotLeader,
    NotStarted,
    CatchingUp,
    NoLease(NodeId),
    TooFewCopies,
    Backlog,
    HandingOver,
    /// The holder that is short of disk space.
    Full(NodeId),
}

/// What a step asks of the world.
#[derive(Debug, Default)]
pub struct Effects {
    pub messages: Vec<(NodeId, PeerMessage)>,
    pub answers: Vec<(ReplyId, Answer)>,
    pub calls: Vec<Call>,
    pub disk: Option<DiskBatch>,
}

/// A call to the coordinators.
#[derive(Clone, Debug)]
pub enum Call {
    /// The caller fills in what only it knows: its identity, the reads, the processor and the disk.
    Report(Box<Report>),
    NoteDirty(DirtyLists),
    ReadDirty(DirtyQuery),
}

/// Numbers a node's disk batches in order.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// The operations apply all or not at all. The queries then run before any later batch applies.
#[derive(Debug, Default)]
pub struct DiskBatch {
    pub ticket: Ticket,
    pub operations: Vec<Operation>,
    pub sync: bool,
    pub queries: Vec<Query>,
}

#[derive(Clone, Debug)]
pub enum Operation {
    SaveMap(Arc<ClusterMap>),
    SaveSeal(Epoch),
    /// Replaces the state that starts at the same token.
    SaveState(ReplicaState),
    ForgetState(Token),
    Log(Write),
    Unlog(Token, Version),
    /// Makes a committed write the key's record, unless that is newer already.
    Store(Write),
    /// Removes the range's tombstones up to `floor`.
    Purge {
        range: TokenRange,
        floor: Version,
    },
}

#[derive(Debug)]
pub enum Query {
    /// The versions of keys that share a token. One that is absent or deleted has none.
    Lookup {
        id: u64,
        token: Token,
        keys: Vec<Key>,
    },
    /// One page of what `fetch` asks for, ending once it has `limit` bytes.
    Page {
        to: NodeId,
        fetch: Fetch,
        limit: usize,
    },
    Sweep(Sweep),
}

/// Deletes the next few of a range's records whose versions are at most `through`.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub range: TokenRange,
    pub through: Version,
    pub after: Option<Key>,
}

#[derive(Debug)]
pub enum QueryResult {
    Lookup {
        id: u64,
        token: Token,
        versions: Vec<(Key, Option<Version>)>,
    },
    /// No page if a record is damaged.
    Page {
        to: NodeId,
        fetch: Fetch,
        page: Option<Page>,
    },
    /// With the last key looked at, if there may be more.
    Sweep {
        stopped_at: Option<Key>,
    },
}

/// Every batch up to `ticket` is visible to reads, and durable if `synced`.
#[derive(Debug)]
pub struct DiskDone {
    pub ticket: Ticket,
    pub synced: bool,
    pub results: Vec<QueryResult>,
}

/// Gathers the effects of a step.
#[derive(Debug, Default)]
pub(crate) struct Outputs {
    pub messages: Vec<(NodeId, Body)>,
    pub answers: Vec<(ReplyId, Answer)>,
    pub calls: Vec<Call>,
    pub disk: DiskBatch,
    /// The coordinator should hear from this node before the next heartbeat is due.
    pub has_news: bool,
    last_id: u64,
}

impl Outputs {
    /// Ids count on from `boot`, so that an answer meant for an earlier run matches nothing.
    pub fn new(boot: u64) -> Outputs {
        Outputs { last_id: boot, ..Outputs::default() }
    }

    pub fn new_id(&mut self) -> u64 {
        self.last_id = self.last_id.wrapping_add(1);
        self.last_id
    }

    pub fn send(&mut self, to: NodeId, body: Body) {
        self.messages.push((to, body));
    }

    pub fn send_step(&mut self, to: NodeId, partition: &Partition, step: Step) {
        let Partition { range, generation, .. } = *partition;
        self.send(to, Body::Replication(Replication { partition: range.start, generation, step: Some(step) }));
    }

    pub fn write(&mut self, operation: Operation) {
        self.disk.operations.push(operation);
    }
}
