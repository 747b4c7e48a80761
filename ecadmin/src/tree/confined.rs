//! Writes files under a directory, and nowhere else.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, fchmod, mkdirat, openat, renameat, statat, unlinkat};
use rustix::io::Errno;

/// Goes down one name at a time and follows no symbolic link, so neither a key nor a link leads out.
pub(super) struct ConfinedDir(OwnedFd);

/// A file under a temporary name. It is deleted unless it is kept, so a file is replaced whole or not at all.
pub struct Draft {
    dir: OwnedFd,
    temporary: String,
    name: OsString,
}

impl Draft {
    pub fn begin(dir: OwnedFd, name: &OsStr) -> io::Result<(Draft, File)> {
        let temporary = format!(".ecadmin-{:016x}", rand::random::<u64>());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(openat(&dir, &temporary, flags, Mode::from(0o666))?);
        let draft = Draft { dir, temporary, name: name.to_owned() };
        keep_mode(&draft.dir, name, &file).map(|()| (draft, file))
    }

    pub fn keep(self) -> io::Result<()> {
        Ok(renameat(&self.dir, &self.temporary, &self.dir, &self.name)?)
    }
}

impl Drop for Draft {
    fn drop(&mut self) {
        unlinkat(&self.dir, &self.temporary, AtFlags::empty()).ok();
    }
}

impl ConfinedDir {
    pub fn create(path: &Path) -> io::Result<ConfinedDir> {
        if path.is_file() {
            return Err(Errno::NOTDIR.into());
        }
        fs::create_dir_all(path)?;

        Ok(ConfinedDir(File::open(path)?.into()))
    }

    /// Makes only the directories.
    pub fn make(&self, relative: &str) -> io::Result<()> {
        self.draft(&format!("{relative}/file")).map(drop)
    }

    pub fn draft(&self, relative: &str) -> io::Result<(Draft, File)> {
        if relative.split('/').any(|name| matches!(name, "" | "." | "..") || name.contains('\0')) {
            return Err(io::Error::other(format!(
                "{relative:?} is not a relative path to a file inside the directory"
            )));
        }
        let mut names = relative.split('/');
        let name = names.next_back().unwrap_or_default();
        Draft::begin(names.try_fold(self.0.try_clone()?, |dir, name| enter(&dir, name))?, name.as_ref())
    }
}

/// A private file must not become readable by being replaced.
fn keep_mode(dir: &OwnedFd, name: &OsStr, replacement: &File) -> io::Result<()> {
    match statat(dir, name, AtFlags::SYMLINK_NOFOLLOW) {
        Ok(old) if FileType::from_raw_mode(old.st_mode).is_file() => {
            Ok(fchmod(replacement, Mode::from(old.st_mode & 0o777))?)
        }
        _ => Ok(()),
    }
}

fn enter(dir: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
    match mkdirat(dir, name, Mode::from(0o777)) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(error) => return Err(error.into()),
    }
    match openat(dir, name, OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC, Mode::empty()) {
        Err(Errno::NOTDIR | Errno::LOOP) => {
            Err(io::Error::other(format!("{name:?} is a file or a link, not a directory")))
        }
        opened => Ok(opened?),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::symlink;

    use super::*;

    #[test]
    fn nothing_is_written_outside() {
        let top = tempfile::TempDir::new().unwrap();
        let (inside, outside) = (top.path().join("inside"), top.path().join("outside"));
        let dir = ConfinedDir::create(&inside).unwrap();
        fs::create_dir(&outside).unwrap();
        symlink(&outside, inside.join("door")).unwrap();
        symlink(outside.join("target"), inside.join("link")).unwrap();

        let write = |key, content: &[u8]| {
            dir.draft(key).and_then(|(draft, mut file)| file.write_all(content).and(draft.keep()))
        };
        let absolute = outside.join("x").to_str().unwrap().to_owned();
        for key in ["../outside/x", "a/../../outside/x", &absolute, "door/x", "a//b", "a/", "", "."] {
            assert!(write(key, b"x").is_err(), "{key}");
        }
        write("link", b"replaced").unwrap();
        write("a/b/c", b"deep").unwrap();
        assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
        assert_eq!(fs::read(inside.join("link")).unwrap(), b"replaced");
        assert_eq!(fs::read(inside.join("a/b/c")).unwrap(), b"deep");
    }
}
