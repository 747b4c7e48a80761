//! The reasons for which a change is not made.

use super::Violation;
use crate::limits::{MAX_NODES, MAX_REPLICAS};
use crate::settings::BadSetting;
use crate::{Epoch, FeatureLevel, NodeId};

/// Why a change leaves the map as it is. `ClusterMap::apply` gives most of these, and the coordinators the others.
///
/// A `String` holds the name of a node, or the names of several, ready for the message.
#[derive(Clone, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Rejection {
    /// Another change came first. The caller may plan again from the newer map.
    #[error("the change was planned for epoch {planned}, but the map is at {current}")]
    Stale { planned: Epoch, current: Epoch },
    #[error("the cluster is not formed yet")]
    NotFormed,
    #[error("the cluster is already formed")]
    AlreadyFormed,
    /// A node that was given to form a cluster has a map already.
    #[error(
        "{0} has been in a formed cluster, so the coordinators have lost their data; `ecadmin restore` gives it back to them"
    )]
    UsedNode(String),
    #[error("the change is of a kind that this release does not know")]
    UnknownAction,
    #[error("this needs feature level {level}; upgrade {servers}, and wake any of them that sleeps")]
    NeedsUpgrade { level: FeatureLevel, servers: String },
    #[error("node {0} is not a member")]
    UnknownNode(NodeId),
    #[error("{0} has not told the new leader its sizes yet; try again in a few seconds")]
    SizesUnknown(String),
    #[error("replicas must be from 1 to {MAX_REPLICAS}")]
    Replicas,
    #[error("with replicas at {replicas}, a cluster has from {replicas} to {MAX_NODES} nodes, not {nodes}")]
    NodeCount { nodes: usize, replicas: u32 },
    #[error(
        "power level {level} is below the floor of {floor}, the larger of primaries ({primaries}) and replicas ({replicas})"
    )]
    BelowFloor { level: u32, floor: u32, primaries: u32, replicas: u32 },
    #[error(
        "power level {level} is below the floor of {floor}: the primaries, and disks of other machines for the other copies"
    )]
    BelowFloorOfMachines { level: u32, floor: u32 },
    /// `unit` is the word for what has a rank.
    #[error("power level {level} is more than the cluster's {ranks} {unit}")]
    AboveSize { level: u32, ranks: usize, unit: &'static str },
    #[error("power can go by machine only with a machine for each of the {replicas} copies, and there are {machines}")]
    TooFewMachines { machines: usize, replicas: u32 },
    #[error("the schedule's levels would count something else; remove it first, with `ecadmin power schedule --clear`")]
    ScheduleInOtherUnit,
    #[error(
        "{name} is on the machine {machine}, and its replacement is not; add that under another name, and decommission {name}"
    )]
    OtherMachine { name: String, machine: String },
    #[error("power level {level} needs more nodes than are left with {down} down")]
    TooManyDown { level: u32, down: String },
    #[error("{partitions} partitions would lose their last reader{}", while_down(.down))]
    LastReader { partitions: usize, down: String },
    #[error("{0} is a primary, and primaries never sleep")]
    PrimarySleeps(String),
    #[error("there is no node named {0:?}")]
    UnknownName(String),
    #[error("{0} is not empty: it has been a member of a cluster; wipe its data directory to add it as a new node")]
    NotEmpty(String),
    #[error("another node is named {0} already; if its disk is gone, --replace puts this one in its place")]
    NameTaken(String),
    #[error("{0} is being decommissioned")]
    Leaving(String),
    #[error("{0} is running, so it cannot be replaced; stop it first, or decommission it")]
    Running(String),
    /// `hint` is empty, or ends the message with what the operator can do.
    #[error("{name} cannot leave: {left} working nodes would remain, and {needed} are needed{hint}")]
    TooFewLeft { name: String, left: usize, needed: usize, hint: &'static str },
    /// Without the node that is to leave, the named node's quota would exceed its capacity.
    #[error("too little space would remain: {name} would need {needed} and has {capacity}")]
    NoRoom { name: String, needed: bytesize::ByteSize, capacity: bytesize::ByteSize },
    #[error("{0} is a fast or an extension node, and those have no rank")]
    Unranked(String),
    #[error("there is no schedule to follow; `ecadmin power schedule --help` shows how to give one")]
    NoSchedule,
    /// Holds the highest rank.
    #[error("a rank is from 1 to {0}")]
    Rank(usize),
    #[error("no operation {0} is running")]
    UnknownOperation(Epoch),
    #[error("{0} is not down, so nothing of it is lost")]
    NotDown(String),
    #[error("{0} has been given up for good")]
    Lost(String),
    /// The change asks for something that cannot be done to this map. The text only explains that.
    #[error("the change does not fit the map: {0}")]
    Unfit(&'static str),
    #[error(transparent)]
    Setting(#[from] BadSetting),
    /// The map that the change would make breaks an invariant.
    #[error(transparent)]
    Invalid(#[from] Violation),
}

/// The end of a sentence that names the nodes that are down, if any are.
fn while_down(down: &str) -> String {
    if down.is_empty() { String::new() } else { format!(" with {down} down") }
}
