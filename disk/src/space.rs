//! The free-space watermark, and a file that holds some space in reserve.
//!
//! A delete is a write too, and so is a start. If something else fills the file system to the last
//! byte, giving up the reserve lets both go on.

use std::fs::{self, File};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, PoisonError};

use bytesize::ByteSize;
use rustix::fs::{FallocateFlags, fallocate, statvfs};

/// The name of the file that holds the reserve.
pub(crate) const FILE: &str = "RESERVE";
/// The default watermark is a tenth of the file system, but at most this, which is room for the largest compaction.
const MOST_MIN_FREE: u64 = 4 << 30;
/// The reserve is half the watermark, but at most this, which is room to flush every write buffer.
const MOST_RESERVE: u64 = 128 << 20;

/// One measurement of a file system's free space.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Free {
    pub bytes: u64,
    /// The disk counts as full.
    pub is_past_watermark: bool,
    /// Less than the size of the reserve is left, and that must be kept for deletes and restarts.
    pub is_spent: bool,
}

/// What the last measurement decided.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct State {
    is_past_watermark: bool,
    has_reserve: bool,
}

impl State {
    /// The state once `free` bytes are left. The way back over each threshold takes a margin, so that nothing flaps.
    fn next(self, free: u64, min_free: u64, reserve: u64) -> State {
        let watermark = if self.is_past_watermark { min_free.saturating_add(min_free / 8) } else { min_free };
        let needed_for_reserve = if self.has_reserve { reserve } else { min_free.saturating_add(2 * reserve) };
        State { is_past_watermark: free < watermark, has_reserve: free >= needed_for_reserve }
    }
}

/// Watches the free space of the file system that a database is on, and keeps the reserve in the database's folder.
pub struct Space {
    dir: PathBuf,
    /// The watermark: with fewer free bytes than this, the disk counts as full.
    min_free: u64,
    state: Mutex<State>,
}

impl Space {
    /// The size of the file system that `dir` is on.
    pub fn total(dir: &Path) -> io::Result<u64> {
        let disk = statvfs(dir)?;
        Ok(disk.f_blocks.saturating_mul(disk.f_frsize))
    }

    /// Frees the reserve of a store that is not open, for a write that must come before it can be.
    pub fn give_up_reserve(dir: &Path) -> io::Result<()> {
        fs::remove_file(dir.join(FILE))
    }

    pub(crate) fn open(dir: &Path, min_free: Option<u64>) -> io::Result<Space> {
        let default_min_free = MOST_MIN_FREE.min(Space::total(dir)? / 10);
        let min_free = min_free.unwrap_or(default_min_free);
        let state = State { is_past_watermark: false, has_reserve: dir.join(FILE).exists() };
        let space = Space { dir: dir.to_owned(), min_free, state: Mutex::new(state) };
        space.measure()?;
        Ok(space)
    }

    /// Measures the free space, and gives up the reserve or takes it again if that is due.
    pub(crate) fn measure(&self) -> io::Result<Free> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let disk = statvfs(&self.dir)?;
        let bytes = disk.f_bavail.saturating_mul(disk.f_frsize);
        let before = *state;
        *state = before.next(bytes, self.min_free, self.reserve_bytes());

        if state.is_past_watermark != before.is_past_watermark {
            self.log_crossing(state.is_past_watermark, bytes);
        }
        if state.has_reserve != before.has_reserve {
            let outcome = if state.has_reserve { self.take_reserve() } else { fs::remove_file(self.dir.join(FILE)) };
            if let Err(error) = outcome {
                tracing::warn!("cannot keep disk space in reserve: {error}");
            }
        }
        Ok(Free { bytes, is_past_watermark: state.is_past_watermark, is_spent: bytes < self.reserve_bytes() })
    }

    fn log_crossing(&self, is_past_watermark: bool, free: u64) {
        let free = ByteSize(free);
        if is_past_watermark {
            tracing::warn!(%free, min_free = %ByteSize(self.min_free), "the disk is past its watermark");
        } else {
            tracing::info!(%free, "the disk has room again");
        }
    }

    fn reserve_bytes(&self) -> u64 {
        MOST_RESERVE.min(self.min_free / 2)
    }

    fn take_reserve(&self) -> io::Result<()> {
        if self.reserve_bytes() == 0 {
            return Ok(());
        }
        let file = File::create(self.dir.join(FILE))?;
        Ok(fallocate(file, FallocateFlags::empty(), 0, self.reserve_bytes())?)
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_watermark_and_the_reserve_each_have_a_margin() {
        let roomy = State { is_past_watermark: false, has_reserve: true };
        let full = State { is_past_watermark: true, has_reserve: true };
        let spent = State { is_past_watermark: true, has_reserve: false };
        let unreserved = State { is_past_watermark: false, has_reserve: false };
        let mut state = roomy;
        let walk = [800, 799, 899, 99, 199, 900, 999, 1000, 900].map(|free| {
            state = state.next(free, 800, 100);
            state
        });
        assert_eq!(walk, [roomy, full, full, spent, spent, unreserved, unreserved, roomy, roomy]);
    }
}
