//! Makes the disk of a directory slow, stalled or unreadable, for servers that are running. See "Faulty disks" in
//! `docs/testing.md`.
//!
//! The servers are started with [`environment`], which has them preload the library in `preload.c`. A test then steers
//! each directory through its [`FaultyDisk`].

use std::fs;
use std::io::{self, ErrorKind};
use std::ops::Range;
use std::path::{Path, PathBuf};
use std::time::Duration;

/// A stall that lasts until the faults are changed.
pub const FOR_EVER: Duration = Duration::from_secs(365 * 24 * 3600);
/// Every byte of a file.
pub const WHOLE_FILE: Range<u64> = 0..1 << 60;

/// The path of the library to preload.
pub const LIBRARY: &str = concat!(env!("OUT_DIR"), "/faulty_disk.so");

/// The variables that give a process and its children faulty disks in the directories below `root`, which must exist.
pub fn environment(root: &Path) -> io::Result<[(&'static str, String); 2]> {
    let root = root.canonicalize()?.display().to_string();
    Ok([("LD_PRELOAD", LIBRARY.to_owned()), ("EBB_FAULTY_DISKS", root)])
}

/// What is wrong with a disk. The default is a sound one.
#[derive(Clone, Debug, Default)]
pub struct Faults {
    /// Each sync takes this much longer, and a process does one at a time.
    pub sync_delay: Duration,
    /// Each read takes this much longer, as if it had missed the page cache.
    pub read_delay: Duration,
    /// The next sync or read starts a wait of this length, and none ends before that is over. So it is with a disk that
    /// has spun down.
    pub stall: Duration,
    pub unreadable: Option<Unreadable>,
}

/// Bytes on which a read fails with `EIO`.
#[derive(Clone, Debug)]
pub struct Unreadable {
    /// They are in every file whose path ends with this, such as `000012.sst`, or `.sst` for all tables.
    pub path_ending: String,
    pub bytes: Range<u64>,
}

/// The controls of one directory's disk. They are files beside the directory, so it need not exist yet.
pub struct FaultyDisk {
    dir: PathBuf,
}

impl FaultyDisk {
    pub fn of(dir: impl Into<PathBuf>) -> FaultyDisk {
        FaultyDisk { dir: dir.into() }
    }

    /// Replaces the disk's faults. That also applies to the calls that a stall is holding up.
    pub fn set(&self, faults: &Faults) -> io::Result<()> {
        let nothing = Unreadable { path_ending: "-".to_owned(), bytes: 0..0 };
        let Unreadable { path_ending, bytes } = faults.unreadable.as_ref().unwrap_or(&nothing);
        let [sync, read, stall] = [faults.sync_delay, faults.read_delay, faults.stall].map(|time| time.as_millis());

        // The rename keeps a server from reading half a line.
        let new = self.beside("new-faults");
        fs::write(&new, format!("{sync} {read} {stall} {} {} {path_ending}\n", bytes.start, bytes.end))?;
        fs::rename(new, self.beside("faults"))?;
        remove_if_present(&self.beside("asked"))
    }

    /// Ends all faults.
    pub fn mend(&self) -> io::Result<()> {
        remove_if_present(&self.beside("faults"))
    }

    /// Whether a sync or a read has met the stall that was set last.
    pub fn has_met_stall(&self) -> bool {
        self.beside("asked").is_symlink()
    }

    fn beside(&self, extension: &str) -> PathBuf {
        self.dir.with_added_extension(extension)
    }
}

fn remove_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if error.kind() == ErrorKind::NotFound => Ok(()),
        outcome => outcome,
    }
}

#[cfg(test)]
mod tests {
    use std::process::{Command, Stdio};

    use super::*;

    /// A directory `disk` below a new root, with the file `disk/data` in it.
    fn root_with_a_file() -> tempfile::TempDir {
        let root = tempfile::tempdir().unwrap();
        fs::create_dir(root.path().join("disk")).unwrap();
        fs::write(root.path().join("disk/data"), "0123456789").unwrap();
        root
    }

    fn dd(root: &Path, operands: &str) -> Command {
        let mut command = Command::new("dd");
        command.args(operands.split(' ')).current_dir(root).envs(environment(root).unwrap()).env("LC_ALL", "C");
        command
    }

    #[test]
    fn only_the_named_bytes_are_unreadable() {
        let root = root_with_a_file();
        let disk = FaultyDisk::of(root.path().join("disk"));
        let unreadable = Some(Unreadable { path_ending: "data".to_owned(), bytes: 4..6 });
        disk.set(&Faults { unreadable, ..Faults::default() }).unwrap();

        let read = |pair: u32| dd(root.path(), &format!("if=disk/data bs=2 count=1 skip={pair}")).output().unwrap();
        assert_eq!([1, 2, 3].map(|pair| read(pair).stdout), [&b"23"[..], b"", b"67"]);
        assert!(String::from_utf8_lossy(&read(2).stderr).contains("Input/output error"));
        disk.mend().unwrap();
        assert_eq!(read(2).stdout, b"45");
    }

    #[test]
    fn a_stall_holds_up_a_sync_until_it_is_ended() {
        let root = root_with_a_file();
        let disk = FaultyDisk::of(root.path().join("disk"));
        disk.set(&Faults { stall: FOR_EVER, ..Faults::default() }).unwrap();
        assert!(!disk.has_met_stall());

        let mut syncing = dd(root.path(), "if=/dev/null of=disk/new conv=fsync").stderr(Stdio::null()).spawn().unwrap();
        while !disk.has_met_stall() {
            assert!(syncing.try_wait().unwrap().is_none(), "the sync has not met the stall");
            std::thread::sleep(Duration::from_millis(1));
        }
        assert!(dd(root.path(), "if=/dev/null of=elsewhere conv=fsync").output().unwrap().status.success());
        assert!(syncing.try_wait().unwrap().is_none());
        disk.mend().unwrap();
        assert!(syncing.wait().unwrap().success());
    }
}
