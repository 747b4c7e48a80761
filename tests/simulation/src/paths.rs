//! The rare turns of the protocol.

/// A long run must take each.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord)]
pub enum Path {
    FenceAcrossGenerations,
    WriteRolledForward,
    UnsettledWriteDiscarded,
    RebuildFromParkedCopy,
    DirtyRangePastCap,
    CatchUpByKeys,
    CatchUpByScan,
    TombstonePurged,
    MapFromPeer,
    LeaderRenewed,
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
    RestoreBehindTheLog,
}

impl Path {
    pub const ALL: [Path; 22] = [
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
    ];
}
