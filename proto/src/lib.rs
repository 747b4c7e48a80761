//! Ebbstore's gRPC services, generated from the files in `ebb/`.

/// For clients and operators.
pub mod v1 {
    tonic::include_proto!("ebb.v1");
}

/// Between data nodes, and from them to the coordinators.
pub mod internal {
    tonic::include_proto!("ebb.internal");
}

/// Between coordinators.
#[allow(clippy::large_enum_variant, reason = "nearly every entry is of the large kind")]
pub mod raft {
    tonic::include_proto!("ebb.raft");
}

/// The schema, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");

impl v1::Status {
    /// The nodes that a power level counts.
    pub fn ranked_nodes(&self) -> usize {
        self.nodes.iter().filter(|node| node.rank > 0).count()
    }
}
