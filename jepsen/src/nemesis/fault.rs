//! The kinds of fault, by the names that `--faults` and a stored round use.

use std::fmt;

use clap::ValueEnum;
use serde::{Deserialize, Serialize};

/// A kind of fault. The comments on the variants are the help of `--faults`.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, ValueEnum, Serialize, Deserialize)]
#[serde(rename_all = "kebab-case")]
pub enum Fault {
    /// SIGKILL
    Kill,
    /// SIGKILL for all the nodes of a machine
    KillMachine,
    /// SIGTERM, on which servers hand over; one that is not done when the fault ends is killed
    Stop,
    /// SIGSTOP
    Pause,
    /// Two halves that cannot reach each other
    Halves,
    /// One server that can reach no other
    Isolate,
    /// Two halves, and one server that reaches both
    Bridge,
    /// Some servers' packets to some others are lost, but not those coming back
    OneWay,
    /// Data nodes that reach each other but no coordinator
    CutCoordinators,
    Delay,
    /// Packet loss
    Loss,
    /// Wall clocks jump by up to ten years
    Clock,
    /// Syncs take 12 ms or 300 ms, and reads a few, on some disks or on all
    SlowDisk,
    /// Some disks answer nothing until the fault ends
    StalledDisk,
    /// The power level changes, and stays so
    Power,
    /// Some servers lose power, and with it their unsynced bytes
    PowerLoss,
    /// Every server loses power at once
    Blackout,
    /// A data node's directory is copied, and put back a little later; this is never mixed with other faults
    PutBack,
    /// Bytes flip in the files of one node's store, which is the same node all round
    Flip,
    /// Some bytes of one of that node's files cannot be read
    ReadError,
    /// The largest size of a partition falls, so that they split
    Split,
    /// The smallest size of a partition rises, so that they merge
    Merge,
    /// An empty node joins
    Bootstrap,
    /// A node leaves
    Decommission,
    /// A node stays dead until its replicas are rebuilt elsewhere
    Repair,
    /// A fast node joins, or leaves
    FastNode,
    /// The nodes' capacity falls until an extension node serves, or rises so that its loans end
    Loans,
    /// The autopilot takes over the power level, until the next change by hand
    Autopilot,
}

impl fmt::Display for Fault {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.to_possible_value().map_or(Ok(()), |value| formatter.write_str(value.get_name()))
    }
}
