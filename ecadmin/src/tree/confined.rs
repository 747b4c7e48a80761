//! Writes files whole or not at all, under one directory and nowhere else.

use std::ffi::{OsStr, OsString};
use std::fs::{self, File};
use std::io;
use std::os::fd::OwnedFd;
use std::path::Path;

use rustix::fs::{AtFlags, FileType, Mode, OFlags, fchmod, mkdirat, openat, renameat, statat, unlinkat};
use rustix::io::Errno;

/// A file that is being written under a temporary name.
///
/// It is deleted unless it is committed, so the file with its final name is replaced whole or not at all.
pub struct PendingFile {
    /// The directory that both names are in.
    dir: OwnedFd,
    temporary_name: String,
    final_name: OsString,
}

impl PendingFile {
    /// Starts a file that is to have `name` in `dir`. Its contents go to the `File` that is returned with it.
    pub fn create(dir: OwnedFd, name: &OsStr) -> io::Result<(PendingFile, File)> {
        let temporary_name = format!(".ecadmin-{:016x}", rand::random::<u64>());
        let flags = OFlags::WRONLY | OFlags::CREATE | OFlags::EXCL | OFlags::CLOEXEC;
        let file = File::from(openat(&dir, &temporary_name, flags, Mode::from(0o666))?);

        // This is made before the next step, so that a failure there deletes the temporary file.
        let pending = PendingFile { dir, temporary_name, final_name: name.to_owned() };
        pending.inherit_permissions(&file)?;
        Ok((pending, file))
    }

    /// Gives `file` the permissions of the file that it will replace, so that a private file stays private.
    fn inherit_permissions(&self, file: &File) -> io::Result<()> {
        if let Ok(old) = statat(&self.dir, &self.final_name, AtFlags::SYMLINK_NOFOLLOW)
            && FileType::from_raw_mode(old.st_mode).is_file()
        {
            fchmod(file, Mode::from(old.st_mode & 0o777))?;
        }
        Ok(())
    }

    /// Gives the file its final name.
    pub fn commit(self) -> io::Result<()> {
        Ok(renameat(&self.dir, &self.temporary_name, &self.dir, &self.final_name)?)
    }
}

impl Drop for PendingFile {
    /// After a commit the temporary name is gone, and this does nothing.
    fn drop(&mut self) {
        unlinkat(&self.dir, &self.temporary_name, AtFlags::empty()).ok();
    }
}

/// A directory that no path can lead out of.
///
/// It goes down a path one name at a time and follows no symbolic link, so neither a key nor a link can escape.
pub(super) struct ConfinedDir(OwnedFd);

impl ConfinedDir {
    /// Opens the directory, and makes it first if it is missing.
    pub fn create(path: &Path) -> io::Result<ConfinedDir> {
        if path.is_file() {
            return Err(Errno::NOTDIR.into());
        }
        fs::create_dir_all(path)?;
        Ok(ConfinedDir(File::open(path)?.into()))
    }

    /// Makes the directory at `relative`, and those above it.
    pub fn create_dirs(&self, relative: &str) -> io::Result<()> {
        // Starting a file makes its directories, and the file goes again because it is not committed.
        self.create_file(&format!("{relative}/file"))?;
        Ok(())
    }

    /// Starts the file at `relative`, and makes the directories above it.
    pub fn create_file(&self, relative: &str) -> io::Result<(PendingFile, File)> {
        if !relative.split('/').all(is_plain_name) {
            let message = format!("{relative:?} is not a relative path to a file inside the directory");
            return Err(io::Error::other(message));
        }

        let mut names = relative.split('/');
        let file_name = names.next_back().unwrap_or_default();
        let mut dir = self.0.try_clone()?;
        for name in names {
            dir = open_subdir(&dir, name)?;
        }
        PendingFile::create(dir, file_name.as_ref())
    }
}

fn is_plain_name(name: &str) -> bool {
    !matches!(name, "" | "." | "..") && !name.contains('\0')
}

/// Opens the directory `name` in `parent`, and makes it first if it is missing. It refuses a symbolic link.
fn open_subdir(parent: &OwnedFd, name: &str) -> io::Result<OwnedFd> {
    match mkdirat(parent, name, Mode::from(0o777)) {
        Ok(()) | Err(Errno::EXIST) => {}
        Err(error) => return Err(error.into()),
    }

    let flags = OFlags::RDONLY | OFlags::DIRECTORY | OFlags::NOFOLLOW | OFlags::CLOEXEC;
    match openat(parent, name, flags, Mode::empty()) {
        Ok(dir) => Ok(dir),
        Err(Errno::NOTDIR | Errno::LOOP) => {
            Err(io::Error::other(format!("{name:?} is a file or a link, not a directory")))
        }
        Err(error) => Err(error.into()),
    }
}

#[cfg(test)]
mod tests {
    use std::io::Write;
    use std::os::unix::fs::symlink;

    use super::*;

    fn write(dir: &ConfinedDir, relative: &str, content: &[u8]) -> io::Result<()> {
        let (pending, mut file) = dir.create_file(relative)?;
        file.write_all(content)?;
        pending.commit()
    }

    #[test]
    fn nothing_is_written_outside() {
        let top = tempfile::TempDir::new().unwrap();
        let inside = top.path().join("inside");
        let outside = top.path().join("outside");
        let dir = ConfinedDir::create(&inside).unwrap();
        fs::create_dir(&outside).unwrap();
        symlink(&outside, inside.join("door")).unwrap();
        symlink(outside.join("target"), inside.join("link")).unwrap();

        let absolute = outside.join("x").to_str().unwrap().to_owned();
        for key in ["../outside/x", "a/../../outside/x", &absolute, "door/x", "a//b", "a/", "", "."] {
            assert!(write(&dir, key, b"x").is_err(), "{key}");
        }
        write(&dir, "link", b"replaced").unwrap();
        write(&dir, "a/b/c", b"deep").unwrap();
        assert_eq!(fs::read_dir(&outside).unwrap().count(), 0);
        assert_eq!(fs::read(inside.join("link")).unwrap(), b"replaced");
        assert_eq!(fs::read(inside.join("a/b/c")).unwrap(), b"deep");
    }
}
