//! A file system of its own for one server, which can lose power.
//!
//! Killing a process keeps the page cache, so it cannot show a missing sync. Shutting XFS down
//! without flushing its log drops all that was not synced.

use std::fs::{self, File};
use std::path::Path;

use anyhow::{Context, Result};

use crate::sandbox::tool;

/// The image is sparse.
const IMAGE_BYTES: u64 = 4 << 30;

pub(super) struct Disk {
    image: String,
    mount: String,
}

impl Disk {
    pub fn create(dir: &Path) -> Result<Disk> {
        let mount = dir.to_str().context("the scratch directory's name is not UTF-8")?.to_owned();
        let disk = Disk { image: format!("{mount}.img"), mount };
        File::create(&disk.image)?.set_len(IMAGE_BYTES)?;
        fs::create_dir_all(dir)?;
        tool("mkfs.xfs", &["-q", &disk.image])?;
        disk.attach().map(|()| disk)
    }

    fn attach(&self) -> Result<()> {
        tool("mount", &["-o", "loop", &self.image, &self.mount])
    }

    pub fn lose_power(&self) -> Result<()> {
        tool("xfs_io", &["-x", "-c", "shutdown", &self.mount])?;
        tool("umount", &[&self.mount])?;
        self.attach()
    }
}
