//! The rare paths through the protocol, which the oracle counts to show what a run has tested.

/// Something that happens only rarely. A long run fails unless some seed takes each path.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Path {
    /// A generation started with more than one earlier generation in its history.
    FenceAcrossGenerations,
    /// A write from an earlier generation was carried into a later one.
    WriteRolledForward,
    /// A logged write that never committed was dropped.
    UnsettledWriteDiscarded,
    /// A partition was rebuilt from a stand-in's parked copy.
    RebuildFromParkedCopy,
    /// A list of dirty keys outgrew `dirty_limit`, and became one entry for its range.
    DirtyRangePastCap,
    /// A node fetched a list of keys.
    CatchUpByKeys,
    /// A node fetched a whole range.
    CatchUpByScan,
    TombstonePurged,
    /// A data node sent a map to another.
    MapFromPeer,
    LeaderRenewed,
    /// The coordinators changed the map because a node was cut off.
    CutLinkDetected,
    Split,
    Merge,
    MergeWithAHomeAbsent,
    MoveFinished,
    MoveAborted,
    CopyBelowPurgeFloor,
    NodeLeft,
    Repair,
    HandedOver,
    Replaced,
    /// A restore started from an older map than the lost coordinators had committed.
    RestoreBehindTheLog,
    ReadOnAFastNode,
    /// A fast node fetched a key for its cache.
    Promotion,
    /// An extension node served a read.
    ReadOnLoan,
    LoanRenewed,
    /// The autopilot set the power level.
    Steered,
}

impl Path {
    pub const ALL: [Path; 27] = [
        Path::FenceAcrossGenerations,
        Path::WriteRolledForward,
        Path::UnsettledWriteDiscarded,
        Path::RebuildFromParkedCopy,
        Path::DirtyRangePastCap,
        Path::CatchUpByKeys,
        Path::CatchUpByScan,
        Path::TombstonePurged,
        Path::MapFromPeer,
        Path::LeaderRenewed,
        Path::CutLinkDetected,
        Path::Split,
        Path::Merge,
        Path::MergeWithAHomeAbsent,
        Path::MoveFinished,
        Path::MoveAborted,
        Path::CopyBelowPurgeFloor,
        Path::NodeLeft,
        Path::Repair,
        Path::HandedOver,
        Path::Replaced,
        Path::RestoreBehindTheLog,
        Path::ReadOnAFastNode,
        Path::Promotion,
        Path::ReadOnLoan,
        Path::LoanRenewed,
        Path::Steered,
    ];
}
