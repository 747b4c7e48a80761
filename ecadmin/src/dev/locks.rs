//! The file locks that keep the commands and the power hooks of one dev cluster out of each other's way.
//!
//! Each function waits for its lock, and returns a file that holds the lock until it is dropped.

use std::fs::File;
use std::io;
use std::path::Path;

use anyhow::{Context, Result};

const COMMAND_LOCK: &str = "dev.lock";
const HOOK_LOCK: &str = "hooks.lock";

/// Keeps two of `up`, `down`, `add-node` and `s3` from running at once.
pub fn exclude_other_commands(root: &Path) -> Result<File> {
    acquire(root, COMMAND_LOCK, File::lock)
}

/// Shows that a hook is starting a node, so that `down` can wait for it. Any number of hooks may run at once.
pub fn enter_hook(root: &Path) -> Result<File> {
    acquire(root, HOOK_LOCK, File::lock_shared)
}

/// Waits for the hooks that are starting nodes, and holds back any new one.
pub fn exclude_hooks(root: &Path) -> Result<File> {
    acquire(root, HOOK_LOCK, File::lock)
}

fn acquire(root: &Path, name: &str, lock: fn(&File) -> io::Result<()>) -> Result<File> {
    let cannot_use = || format!("cannot use the directory {}", root.display());
    let file = File::options().create(true).append(true).open(root.join(name)).with_context(cannot_use)?;
    lock(&file).with_context(cannot_use)?;
    Ok(file)
}
