//! Generates the messages of the gRPC services. The model's types come from `ebb-common`.

use std::error::Error;

const FILES: [&str; 4] =
    ["ebb/v1/data.proto", "ebb/v1/admin.proto", "ebb/internal/node.proto", "ebb/internal/raft.proto"];

/// The replies that `ecadmin --json` prints as they are.
const PRINTED: [&str; 15] = [
    "LoanStatus",
    "CoordinatorStatus",
    "Changed",
    "LostKey",
    "Status",
    "NodeStatus",
    "PartitionStatus",
    "EpochStatus",
    "Dirty",
    "DirtyEntry",
    "PowerPlan",
    "OperationStatus",
    "Preview",
    "NodeTransfer",
    "Loss",
];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../ebb");
    let mut config = prost_build::Config::new();
    config.bytes(["."]).btree_map(["."]).extern_path(".ebb.model", "::ebb_common");
    for name in PRINTED {
        config.message_attribute(format!(".ebb.v1.{name}"), "#[derive(serde::Serialize)]");
    }
    Ok(config.compile_fds(protox::compile(FILES, [".."])?)?)
}
