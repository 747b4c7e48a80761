//! What goes into the state machine, and what comes out of it.
//!
//! These types are the whole contract between the protocol and its caller, which is the server or the simulation.

use std::sync::Arc;

use ebb_common::{
    ClusterMap, DirtyAnswer, DirtyLists, DirtyQuery, Epoch, Fetch, Key, LostValue, NodeId, Page, PeerMessage,
    ReplicaState, Report, RequestId, Token, TokenRange, Value, Version, Welcome, Write,
};

/// What a node finds on its disk when it starts. A new node finds the default.
#[derive(Debug, Default)]
pub struct Recovered {
    /// The map of the last [`Operation::SaveMap`].
    pub map: ClusterMap,
    /// Every state that was saved with [`Operation::SaveState`] and not forgotten since.
    pub replicas: Vec<ReplicaState>,
    /// The logged writes of all replicas, in any order.
    pub log: Vec<Write>,
    /// The epoch of the last [`Operation::SaveSeal`].
    pub sealed: Epoch,
    /// The records whose values are lost, in the order of their keys.
    pub lost: Vec<(Key, Version)>,
}

/// Something that has happened, and that the node must be told of.
#[derive(Debug)]
pub enum Input {
    /// The coordinators have sent a map. One that is not newer than the node's own is ignored.
    Map(Arc<ClusterMap>),
    /// The coordinators have answered a [`Call::Report`] of this run that wanted a welcome.
    Welcome(Welcome),
    /// Another data node has sent a message.
    Peer(NodeId, PeerMessage),
    /// A client has sent a request. Its one [`Answer`] will carry the `ReplyId`. The `RequestId` is only logged.
    Request(ReplyId, RequestId, Request),
    /// The disk has finished one or more batches.
    Disk(DiskDone),
    /// The set of lost values has changed in these ways, oldest first. What a batch has changed comes before its
    /// [`Input::Disk`].
    Losses(Vec<LossChange>),
    /// A [`Call::NoteDirty`] has ended. Every such call must get exactly one of these, or no more are made.
    DirtyNoted {
        /// Whether the dirty table is known to have the keys. If not, they are sent again.
        committed: bool,
    },
    /// The coordinators have answered a [`Call::ReadDirty`].
    DirtyAnswer(DirtyAnswer),
    /// The node has become short of disk space, or has stopped being so. Its partitions take no puts meanwhile.
    LowOnSpace(bool),
    /// The disk has become so full that not even catch-up may add to it, or has stopped being so.
    OutOfSpace(bool),
    /// This is a fast node, and a read has not found this key in its store. The node is to fetch the key.
    Promote(Key),
    /// The node is to stop, once other nodes have taken over its partitions. [`crate::HandOverStatus`] says when that is.
    HandOver,
    /// The coordinators are being restored, and the node is to promise that it takes no more maps below this epoch.
    Seal(Epoch),
}

/// A change to the set of records whose values the disk cannot read. Each names the lost record's key and version.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum LossChange {
    /// A read has found the value bad, or [`Operation::StoreLost`] has made the record.
    Lost(Key, Version),
    /// The record has its value again, at the same version.
    Healed(Key, Version),
    /// The record has been overwritten, swept or evicted.
    Gone(Key, Version),
}

/// The caller's own number for a request, by which it knows whom an [`Answer`] is for.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct ReplyId(pub u64);

/// What a client asks of the node. The state machine reads no values: it only says when the caller may read them.
#[derive(Clone, Debug)]
pub enum Request {
    /// Asks when the store can be read for this key.
    Read(Key),
    /// Asks when the store can be read for every key of the partition with exactly this range.
    Scan(TokenRange),
    /// Asks the same for every partition whose lister this node is in the map of this epoch, which must be its own.
    ScanShare(Epoch),
    /// Asks for a put or a delete.
    Write(Change),
}

/// A put or a delete, with the conditions under which it is to happen.
#[derive(Clone, Debug)]
pub struct Change {
    pub key: Key,
    /// The new value, or `None` to delete the key.
    pub value: Option<Value>,
    /// What must be true of `key` itself.
    pub condition: Condition,
    /// A second key with the same token, and the version that it must have, or `None` if it must be absent.
    pub guard: Option<(Key, Option<Version>)>,
}

impl Change {
    /// Whether the write has a condition or a guard.
    pub(crate) fn is_conditional(&self) -> bool {
        self.condition != Condition::Always || self.guard.is_some()
    }
}

/// What must be true of a key for a write to it to happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The write happens whatever the key holds.
    Always,
    /// The key must be at this version, or absent for `None`.
    At(Option<Version>),
}

/// How a [`Request`] has ended.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Answer {
    /// The store holds every write that was acknowledged before the request, so the caller may read it. What it
    /// reads counts only if the partition is still in this generation afterwards, since a later one may drop the copy.
    /// For a share this is the map's epoch, and each partition must still be in the generation that it has in that map.
    Readable(Epoch),
    /// Like `Readable`, but on a fast node. A record that the store has is the latest. A key that it lacks may exist.
    Cached(Epoch),
    /// The write has committed with this version.
    Written(Version),
    /// The write did not happen, because its condition or its guard was not met.
    ConditionFailed {
        /// The version of the key that was to be written, or `None` if it is absent.
        current: Option<Version>,
    },
    /// The request had no effect, so it is safe to try again.
    Refused(Refusal),
    /// The write was logged and may yet commit, but this node will not learn whether it does.
    Unknown,
}

/// Why a node did not take a request.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refusal {
    /// This node has no copy of the partition that it may read from. The client should ask another node.
    NotReader,
    /// This node does not lead the partition, and only the leader takes writes.
    NotLeader,
    /// The partition is changing generation, and the new one has not started on this node.
    NotStarted,
    /// This node's copy still lacks some older writes, or still has leftovers to delete.
    CatchingUp,
    /// This node has no lease from the named one, so a later generation may have started without its knowledge.
    NoLease(NodeId),
    /// The partition has fewer holders than the setting `min_copies`.
    TooFewCopies,
    /// The log is full, or the request has waited too long for the disk or for earlier writes.
    Backlog,
    /// The request cannot go on, and the named holder is alive and waits for its disk. That may be this node.
    StalledDisk(NodeId),
    /// This node is about to stop, and takes no new writes.
    HandingOver,
    /// The named holder is short of disk space.
    Full(NodeId),
}

/// What the node asks its caller to do after a flush.
#[derive(Debug, Default)]
pub struct Effects {
    /// The messages to send, each with its receiver. They need not wait for `disk`.
    pub messages: Vec<(NodeId, PeerMessage)>,
    /// The requests that have ended.
    pub answers: Vec<(ReplyId, Answer)>,
    /// The calls to make to the coordinators.
    pub calls: Vec<Call>,
    /// The next batch for the disk, which must do it after all earlier ones.
    pub disk: Option<DiskBatch>,
}

/// A call to the coordinators.
#[derive(Clone, Debug)]
pub enum Call {
    /// Sends the node's heartbeat. The caller fills in what only it knows: its identity, the count of reads, the
    /// store's marks, and the use of the processor and the disk.
    Report(Box<Report>),
    /// Adds keys to the dirty table. The outcome comes back as [`Input::DirtyNoted`].
    NoteDirty(DirtyLists),
    /// Asks the dirty table which keys were written in a gap. An answer comes back as [`Input::DirtyAnswer`].
    ReadDirty(DirtyQuery),
}

/// The number of a disk batch. Each run of a node numbers its batches in order, from zero.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Ticket(pub u64);

/// One unit of work for the disk.
#[derive(Debug, Default)]
pub struct DiskBatch {
    pub ticket: Ticket,
    /// The changes to make, in order. A crash must keep all of them or none.
    pub operations: Vec<Operation>,
    /// Whether this batch and all earlier ones must be made durable.
    pub sync: bool,
    /// These run after `operations`, and before any later batch is applied.
    pub queries: Vec<Query>,
}

/// One change to what the disk holds.
#[derive(Clone, Debug)]
pub enum Operation {
    /// Replaces the saved map.
    SaveMap(Arc<ClusterMap>),
    /// Replaces the saved seal, which is the epoch below which the node takes no map.
    SaveSeal(Epoch),
    /// Saves the state of a token range, in place of any state that starts at the same token.
    SaveState(ReplicaState),
    /// Removes the state that starts at this token.
    ForgetState(Token),
    /// Adds a write to the log. Reads do not see it.
    Log(Write),
    /// Removes from the log the write with this version whose key has this token.
    Unlog(Token, Version),
    /// Makes a committed write the record of its key, unless the record is newer already. It replaces a record of the
    /// same version only if that has lost its value.
    Store(Write),
    /// Makes the key's record one whose value is lost, unless the record has that version or a newer one.
    StoreLost(LostValue),
    /// Gives a lost value back. It does nothing unless the key's record is lost and has exactly this version.
    Mend(Write),
}

/// Work for the disk that has a result. Each gets the [`QueryResult`] of the same name.
#[derive(Debug)]
pub enum Query {
    /// Reads the versions of `keys`, which all have `token`, for a conditional write.
    Lookup { id: u64, token: Token, keys: Vec<Key> },
    /// Reads one page of the records that the node `to` has asked for. The page ends once it has `limit` bytes.
    ///
    /// It shows the records as its batch left them, but its result may come late: in a [`DiskDone`] of its own, which
    /// repeats that batch's ticket, and may follow those of later batches.
    Page { to: NodeId, fetch: Fetch, limit: usize },
    /// Deletes some leftovers.
    Sweep(Sweep),
    /// Removes some tombstones. The disk works through the purges in order, and stops when it has done a step's worth.
    Purge(Vec<Purge>),
}

/// What is left of the removal of one range's old tombstones.
#[derive(Clone, Debug)]
pub struct Purge {
    pub range: TokenRange,
    /// A tombstone is removed if its version is at most this.
    pub floor: Version,
    /// The key at which the previous step stopped, or `None` to start at the beginning of the range.
    pub after: Option<Key>,
}

/// How far a [`Query::Purge`] has come.
#[derive(Debug, Default)]
pub struct Purged {
    /// How many of its purges, from the first on, have reached the end of their range.
    pub finished: usize,
    /// The last key that the next purge has looked at, or `None` if that has not been begun.
    pub stopped_at: Option<Key>,
}

/// One step of deleting leftovers. The disk looks at the next few records of a range, and deletes the old ones.
#[derive(Clone, Debug)]
pub struct Sweep {
    pub range: TokenRange,
    /// A record is deleted if its version is at most this.
    pub through: Version,
    /// The key at which the previous step stopped, or `None` to start at the beginning of the range.
    pub after: Option<Key>,
}

/// The result of a [`Query`]. A field with the same name as one of the query's repeats it.
#[derive(Debug)]
#[allow(clippy::large_enum_variant, reason = "a batch has few results")]
pub enum QueryResult {
    Lookup {
        id: u64,
        token: Token,
        /// Each key with its version, which is `None` if the key is absent or deleted.
        versions: Vec<(Key, Option<Version>)>,
    },
    Page {
        to: NodeId,
        fetch: Fetch,
        /// This is `None` if the disk cannot tell which records there are. A lost value does not cause that.
        page: Option<Page>,
    },
    Sweep {
        /// The last key that was looked at, or `None` if the sweep has reached the end of its range.
        stopped_at: Option<Key>,
    },
    Purge(Purged),
}

/// The disk's word that it has done every batch up to one.
#[derive(Debug)]
pub struct DiskDone {
    /// Reads see this batch and all earlier ones.
    pub ticket: Ticket,
    /// Whether all those batches would also survive a crash.
    pub synced: bool,
    /// The results of their queries that have not been passed on before.
    pub results: Vec<QueryResult>,
}
