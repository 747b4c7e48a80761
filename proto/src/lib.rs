//! Ebbstore's gRPC services, generated from the files in `ebb/`.

/// For clients and operators.
pub mod v1 {
    pub use ebb_messages::v1::*;
    tonic::include_proto!("ebb.v1");
}

/// Between data nodes, and from them to the coordinators.
pub mod internal {
    pub use ebb_messages::internal::*;
    tonic::include_proto!("ebb.internal");
}

/// Between coordinators.
pub mod raft {
    pub use ebb_messages::raft::*;
    tonic::include_proto!("ebb.raft");
}

/// The schema, for gRPC reflection.
pub const DESCRIPTORS: &[u8] = tonic::include_file_descriptor_set!("descriptors");
