//! Generates the model's types from the schema in `proto/ebb/model`.

use std::error::Error;
use std::fmt::Write;
use std::path::PathBuf;

/// The messages that `src/ids.rs`, `src/record.rs` and `src/release.rs` define.
const HAND_WRITTEN: [&str; 8] = ["FeatureLevel", "NodeId", "Epoch", "Token", "TokenRange", "Version", "Key", "Value"];

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=../proto/ebb/model");
    println!("cargo::rustc-check-cfg=cfg(planted_bugs)");
    if std::env::var("PROFILE")? == "debug" {
        println!("cargo::rustc-cfg=planted_bugs");
    }

    let files = protox::compile(["ebb/model/control.proto"], ["../proto"])?;
    let enums: Vec<String> = files.file.iter().flat_map(|file| &file.enum_type).map(|it| it.name().into()).collect();

    let mut config = prost_build::Config::new();
    for name in HAND_WRITTEN {
        config.extern_path(format!(".ebb.model.{name}"), format!("crate::{name}"));
    }
    // A map is rare among messages, and would make every one of them large.
    config.boxed(".ebb.model.PeerMessage.body.map");
    config.bytes(["."]).btree_map(["."]);
    config.prost_path("crate::wire::prost").compile_fds(files)?;

    let path = PathBuf::from(std::env::var("OUT_DIR")?).join("ebb.model.rs");
    let mut code = with_typed_enums(&std::fs::read_to_string(&path)?)?;
    for name in enums {
        writeln!(code, "crate::wire::checked_enum!({name});")?;
    }
    Ok(std::fs::write(path, code)?)
}

/// Gives each enum field its enum as its type, where prost has given it an `i32`. `src/wire.rs` says how such
/// a field is then encoded.
fn with_typed_enums(generated: &str) -> Result<String, Box<dyn Error>> {
    let mut code = String::new();
    let mut lines = generated.lines();
    while let Some(line) = lines.next() {
        let Some((before, rest)) = line.split_once("enumeration = \"") else {
            writeln!(code, "{line}")?;
            continue;
        };
        let (name, after) = rest.split_once('"').ok_or("an enum's name has no end")?;
        let field = lines.next().filter(|field| field.contains("i32")).ok_or("no field follows an enum's attribute")?;
        writeln!(code, "{before}message{after}")?;
        writeln!(code, "{}", field.replace("i32", name))?;
    }
    Ok(code)
}
