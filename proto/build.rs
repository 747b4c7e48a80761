//! Generates the gRPC services. The model's types come from `ebb-common`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const FILES: [&str; 4] =
    ["ebb/v1/data.proto", "ebb/v1/admin.proto", "ebb/internal/node.proto", "ebb/internal/raft.proto"];

/// The replies that `ecadmin --json` prints as they are.
const PRINTED: [&str; 14] = [
    "LoanStatus",
    "CoordinatorStatus",
    "Changed",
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
    println!("cargo::rerun-if-changed=ebb");
    let files = protox::compile(FILES, ["."])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;

    let mut builder =
        tonic_prost_build::configure().bytes(".").btree_map(".").extern_path(".ebb.model", "::ebb_common");
    for name in PRINTED {
        builder = builder.message_attribute(format!(".ebb.v1.{name}"), "#[derive(serde::Serialize)]");
    }
    Ok(builder.compile_fds(files)?)
}
