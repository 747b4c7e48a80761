//! Compiles `preload.c` into the library that a test's servers preload.

use std::error::Error;
use std::path::PathBuf;
use std::process::Command;

fn main() -> Result<(), Box<dyn Error>> {
    println!("cargo::rerun-if-changed=preload.c");
    let library = PathBuf::from(std::env::var("OUT_DIR")?).join("faulty_disk.so");
    let compiler = std::env::var("CC").unwrap_or_else(|_| "cc".to_owned());
    let flags = ["-O2", "-Wall", "-Wextra", "-Werror", "-shared", "-fPIC", "-pthread"];
    let status = Command::new(&compiler).args(flags).arg("preload.c").arg("-o").arg(library).status()?;
    if !status.success() {
        return Err(format!("{compiler} cannot compile preload.c: {status}").into());
    }
    Ok(())
}
