//! The messages of Ebbstore's gRPC services, without the services, for crates that do no I/O.

/// For clients and operators.
pub mod v1 {
    include!(concat!(env!("OUT_DIR"), "/ebb.v1.rs"));
}

/// Between data nodes, and from them to the coordinators.
pub mod internal {
    include!(concat!(env!("OUT_DIR"), "/ebb.internal.rs"));
}

/// Between coordinators.
#[allow(clippy::large_enum_variant, reason = "nearly every entry is of the large kind")]
pub mod raft {
    include!(concat!(env!("OUT_DIR"), "/ebb.raft.rs"));
}

impl v1::Status {
    /// The nodes that a power level counts.
    pub fn ranked_nodes(&self) -> usize {
        self.nodes.iter().filter(|node| node.rank > 0).count()
    }
}
