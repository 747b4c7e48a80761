//! Generates the gRPC services. Their messages come from `ebb-messages` and `ebb-common`.

use std::error::Error;
use std::path::PathBuf;

use prost::Message;

const FILES: [&str; 4] =
    ["ebb/v1/data.proto", "ebb/v1/admin.proto", "ebb/internal/node.proto", "ebb/internal/raft.proto"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=ebb");
    let files = protox::compile(FILES, ["."])?;
    std::fs::write(PathBuf::from(std::env::var("OUT_DIR")?).join("descriptors.bin"), files.encode_to_vec())?;

    let mut builder = tonic_prost_build::configure().extern_path(".ebb.model", "::ebb_common");
    for package in ["v1", "internal", "raft"] {
        builder = builder.extern_path(format!(".ebb.{package}"), format!("::ebb_messages::{package}"));
    }
    Ok(builder.compile_fds(files)?)
}
