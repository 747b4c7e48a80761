//! Makes a process's disk slow, with a control group of its own.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise, major, minor};

const ROOT: &str = "/sys/fs/cgroup";

/// The group is removed when this is dropped, which must be after its process has ended.
pub struct Throttle(PathBuf);

impl Throttle {
    /// Limits what the process reads from the disk that `dir` is on, in bytes a second.
    pub fn new(pid: u64, dir: &Path, rate: u64) -> Result<Throttle> {
        let device = fs::metadata(dir)?.dev();
        let block = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
        let disk = fs::read_to_string(block.join(if block.join("partition").exists() { "../dev" } else { "dev" }));
        let disk = disk.context("the temporary directory is not on a disk; set TMPDIR")?;
        let (parent, file, limit) = match Path::new(ROOT).join("blkio") {
            first_version if first_version.exists() => {
                (first_version, "blkio.throttle.read_bps_device", rate.to_string())
            }
            _ => (ROOT.into(), "io.max", format!("rbps={rate}")),
        };
        let throttle = Throttle(parent.join(format!("ebbstore-bench-{pid}")));
        fs::create_dir(&throttle.0).context("cannot make a control group; this experiment needs root")?;
        fs::write(throttle.0.join(file), format!("{} {limit}", disk.trim()))?;
        fs::write(throttle.0.join("cgroup.procs"), pid.to_string())?;
        Ok(throttle)
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        fs::remove_dir(&self.0).ok();
    }
}

/// Takes a directory's files out of the page cache, so that reads of them go to the disk.
pub fn uncache(dir: &Path) {
    let files = fs::read_dir(dir).into_iter().flatten().flatten().filter_map(|entry| File::open(entry.path()).ok());
    files.for_each(|file| _ = fadvise(&file, 0, None, Advice::DontNeed));
}
