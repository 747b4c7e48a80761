//! Generates the messages that are stored in labels and in the internal buckets.

use std::error::Error;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../proto/ebb/model/objects.proto");
    let files = protox::compile(["ebb/model/objects.proto"], ["../proto"])?;

    let mut config = prost_build::Config::new();
    config.bytes(["."]).btree_map(["."]);
    // An access key holds a secret, which must never reach a log.
    config.skip_debug([".ebb.model.AccessKey"]);
    Ok(config.compile_fds(files)?)
}
