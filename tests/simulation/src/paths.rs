//! The rare turns of the protocol and of the collector. A long run must take each, or it says nothing about it.

/// Declares [`Path`] together with the list of its variants, so that the list can lack none.
macro_rules! paths {
    ($($(#[$doc:meta])* $name:ident,)*) => {
        /// A turn that a run takes only now and then.
        #[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
        pub enum Path {
            $($(#[$doc])* $name,)*
        }

        impl Path {
            pub const ALL: [Path; [$(Path::$name),*].len()] = [$(Path::$name),*];
        }
    };
}

paths! {
    /// A generation starts after it has fenced more than one earlier generation.
    FenceAcrossGenerations,
    /// A node logs a write of an earlier generation.
    WriteRolledForward,
    /// A node drops from its log a write that no node has settled.
    UnsettledWriteDiscarded,
    /// A partition gets a reader again, while none of its last readers is a holder.
    RebuildFromParkedCopy,
    /// The dirty table marks a whole range, since its keys would pass `dirty_limit`.
    DirtyRangePastCap,
    /// A copy fetches the keys that the dirty table lists.
    CatchUpByKeys,
    /// A copy fetches by a scan of its partition.
    CatchUpByScan,
    TombstonePurged,
    /// A node is sent a map by another node.
    MapFromPeer,
    /// The coordinators begin a new generation for a leader.
    LeaderRenewed,
    /// The coordinators act on a node that its peers cannot reach.
    CutLinkDetected,
    Split,
    Merge,
    MergeWithAHomeAbsent,
    MoveFinished,
    MoveAborted,
    /// A copy has missed tombstones that are purged, so it is sent whole.
    CopyBelowPurgeFloor,
    /// The coordinators tell a node that its disk was put back.
    PutBackNoticedByMark,
    /// A reader whose disk was put back is found to have a gap, and stops being a reader.
    ReaderFoundBehind,
    /// A node is taken out of the map.
    NodeLeft,
    Repair,
    /// A node that is told to stop has its partitions taken over first.
    HandedOver,
    /// An empty node takes the place of a member.
    Replaced,
    /// The coordinators are restored from an older map than the one that they had.
    RestoreBehindTheLog,
    ReadOnAFastNode,
    /// A fast node fetches a key that a read has missed.
    Promotion,
    /// An extension node serves a read.
    ReadOnLoan,
    LoanRenewed,
    /// The autopilot changes the power level.
    Steered,
    /// A node gets a lost value back from another copy.
    ValueHealed,
    /// A copy that is catching up is sent a record whose value its source has lost.
    LostValueCopied,
    /// A hook switches a machine of several disks.
    MachineSwitched,
    /// A home leaves a machine that has another, for one with fewer.
    CopiesMovedApart,
    /// A collector closes an upload whose writer has gone silent before its commit.
    SilentUploadClosed,
    /// A collector closes an upload that looked unused, and whose commit has got in first.
    CommitBeatTheCollector,
    /// A writer commits after a collector has closed its upload, and is told so.
    LateCommitRefused,
    /// The last record of an object that was replaced or deleted is gone.
    ReplacedObjectCollected,
    /// A collector has deleted the parts of a committed multipart upload.
    UploadTrimmed,
    /// A chunk arrives after its upload has been collected.
    ChunkAfterCollection,
}
