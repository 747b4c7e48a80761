//! Makes a process's disk slow, with a control group of its own.

use std::fs::{self, File};
use std::os::unix::fs::MetadataExt;
use std::path::{Path, PathBuf};

use anyhow::{Context, Result};
use rustix::fs::{Advice, fadvise, major, minor};

const ROOT: &str = "/sys/fs/cgroup";

/// A control group, which is removed when this is dropped. That must be after its process has ended.
pub struct Throttle {
    group: PathBuf,
}

impl Throttle {
    /// Limits what the process reads from the disk that `dir` is on, in bytes a second.
    pub fn new(pid: u64, dir: &Path, rate: u64) -> Result<Throttle> {
        let disk = disk_of(dir)?;

        // The first version of control groups has a tree for each controller, and the second has one for all.
        let blkio = Path::new(ROOT).join("blkio");
        let is_first_version = blkio.exists();
        let parent = if is_first_version { blkio } else { PathBuf::from(ROOT) };

        let throttle = Throttle { group: parent.join(format!("ebbstore-bench-{pid}")) };
        let group = &throttle.group;
        fs::create_dir(group).context("cannot make a control group; this experiment needs root")?;
        if is_first_version {
            fs::write(group.join("blkio.throttle.read_bps_device"), format!("{disk} {rate}"))?;
        } else {
            fs::write(group.join("io.max"), format!("{disk} rbps={rate}"))?;
        }
        fs::write(group.join("cgroup.procs"), pid.to_string())?;
        Ok(throttle)
    }
}

impl Drop for Throttle {
    fn drop(&mut self) {
        fs::remove_dir(&self.group).ok();
    }
}

/// The whole disk that `dir` is on, as `MAJOR:MINOR`. A partition cannot be throttled by itself.
fn disk_of(dir: &Path) -> Result<String> {
    let device = fs::metadata(dir)?.dev();
    let block = PathBuf::from(format!("/sys/dev/block/{}:{}", major(device), minor(device)));
    let is_partition = block.join("partition").exists();
    let numbers_file = block.join(if is_partition { "../dev" } else { "dev" });
    let numbers = fs::read_to_string(numbers_file).context("the temporary directory is not on a disk; set TMPDIR")?;
    Ok(numbers.trim().to_owned())
}

/// Takes a directory's files out of the page cache, so that reads of them go to the disk. Errors are ignored, since
/// the store makes and deletes files meanwhile.
pub fn uncache(dir: &Path) {
    let Ok(entries) = fs::read_dir(dir) else { return };
    for entry in entries.flatten() {
        if let Ok(file) = File::open(entry.path()) {
            fadvise(&file, 0, None, Advice::DontNeed).ok();
        }
    }
}
