//! A file system of its own for one server, which can lose power.
//!
//! Killing a process keeps the page cache, so it cannot show a missing sync. Shutting XFS down
//! without flushing its log drops all that was not synced.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

use crate::sandbox::tool;

/// The image is sparse, so it takes only the room that is used.
const IMAGE_BYTES: u64 = 4 << 30;

/// An XFS file system on a loop device.
pub(super) struct Disk {
    /// The path of the file that backs it.
    image: String,
    /// The directory at which it is mounted.
    mount: String,
}

impl Disk {
    /// Makes an empty file system, and mounts it at `dir`.
    pub fn create(dir: &Path) -> Result<Disk> {
        let mount = dir.to_str().context("the scratch directory's name is not UTF-8")?.to_owned();
        let disk = Disk { image: format!("{mount}.img"), mount };
        File::create(&disk.image)?.set_len(IMAGE_BYTES)?;
        fs::create_dir_all(dir)?;
        tool("mkfs.xfs", &["-q", &disk.image])?;
        disk.attach()?;
        Ok(disk)
    }

    fn attach(&self) -> Result<()> {
        tool("mount", &["-o", "loop", &self.image, &self.mount])
    }

    /// Drops what was not synced, and mounts the file system again. No process may be using it.
    pub fn lose_power(&self) -> Result<()> {
        tool("xfs_io", &["-x", "-c", "shutdown", &self.mount])?;
        tool("umount", &[&self.mount])?;
        self.attach()
    }
}
