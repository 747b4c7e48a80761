//! Writes files whole or not at all, durably, and so that only their owner can read them.

use std::fs::{DirBuilder, File};
use std::io::Write;
use std::os::unix::fs::DirBuilderExt;
use std::path::Path;

use anyhow::{Context, Result};
use serde::Serialize;

/// Makes a directory, and any above it that are missing, for their owner alone. One that exists is left as it is.
pub fn make_private_dir(dir: &Path) -> Result<()> {
    let made = DirBuilder::new().recursive(true).mode(0o700).create(dir);
    made.with_context(|| format!("cannot make the directory {}", dir.display()))
}

/// Makes the names in a directory durable, so that a crash cannot undo a creation or a rename there.
pub fn sync_dir(dir: &Path) -> std::io::Result<()> {
    File::open(dir)?.sync_all()
}

/// Creates or replaces a file. After a crash it has either its old contents or all of the new.
pub fn write(path: &Path, content: impl AsRef<[u8]>) -> Result<()> {
    write_and_rename(path, content.as_ref()).with_context(|| format!("cannot write {}", path.display()))
}

/// Like [`write()`], for a value that is stored as TOML.
pub fn write_toml(path: &Path, content: &impl Serialize) -> Result<()> {
    write(path, toml::to_string(content)?)
}

fn write_and_rename(path: &Path, content: &[u8]) -> Result<()> {
    let path = std::path::absolute(path)?;
    let dir = path.parent().context("it has no directory")?;

    // A temporary file is made with the mode 0600, and keeps it under its final name.
    let mut file = tempfile::NamedTempFile::new_in(dir)?;
    file.write_all(content)?;
    file.as_file().sync_all()?;

    file.persist(&path).map_err(|failure| failure.error)?;
    Ok(sync_dir(dir)?)
}
