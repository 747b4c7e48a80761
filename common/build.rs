//! Generates the model's types from the schema in `proto/ebb/model`.

use std::error::Error;

const HAND_WRITTEN: [&str; 7] = ["NodeId", "Epoch", "Token", "TokenRange", "Version", "Key", "Value"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../proto/ebb/model");
    println!("cargo::rustc-check-cfg=cfg(planted_bugs)");
    if std::env::var("PROFILE")? == "debug" {
        println!("cargo::rustc-cfg=planted_bugs");
    }
    let files = protox::compile(["ebb/model/control.proto", "ebb/model/objects.proto"], ["../proto"])?;
    let mut config = prost_build::Config::new();
    for name in HAND_WRITTEN {
        config.extern_path(format!(".ebb.model.{name}"), format!("crate::{name}"));
    }
    // A map is rare among messages, and would make every one of them large.
    config.boxed(".ebb.model.PeerMessage.body.map");
    Ok(config.bytes(["."]).btree_map(["."]).skip_debug([".ebb.model.AccessKey"]).compile_fds(files)?)
}
