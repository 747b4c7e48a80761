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

pub(crate) const FILE: &str = "RESERVE";
/// Room for the largest compaction.
const MOST_MIN_FREE: u64 = 4 << 30;
/// Room to flush every write buffer.
const MOST_RESERVE: u64 = 128 << 20;

#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Free {
    pub bytes: u64,
    pub is_past_watermark: bool,
    /// What is left must be kept for deletes and restarts.
    pub is_spent: bool,
}

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
struct State {
    is_past_watermark: bool,
    has_reserve: bool,
}

impl State {
    /// Each threshold has a margin, so that nothing flaps.
    fn next(self, free: u64, min_free: u64, reserve: u64) -> State {
        let margin = if self.is_past_watermark { min_free / 8 } else { 0 };
        State {
            is_past_watermark: free < min_free.saturating_add(margin),
            has_reserve: free >= if self.has_reserve { reserve } else { min_free.saturating_add(2 * reserve) },
        }
    }
}

pub struct Space {
    dir: PathBuf,
    min_free: u64,
    state: Mutex<State>,
}

impl Space {
    /// The size of the file system that `dir` is on.
    pub fn total(dir: &Path) -> io::Result<u64> {
        Ok(statvfs(dir).map(|disk| disk.f_blocks.saturating_mul(disk.f_frsize))?)
    }

    pub(crate) fn open(dir: &Path, min_free: Option<u64>) -> io::Result<Space> {
        let min_free = min_free.unwrap_or(MOST_MIN_FREE.min(Space::total(dir)? / 10));
        let state = State { is_past_watermark: false, has_reserve: dir.join(FILE).exists() };
        let space = Space { dir: dir.to_owned(), min_free, state: Mutex::new(state) };
        space.look().map(|_| space)
    }

    /// Measures, and gives up the reserve or takes it again if that is due.
    pub(crate) fn look(&self) -> io::Result<Free> {
        let mut state = self.state.lock().unwrap_or_else(PoisonError::into_inner);
        let bytes = statvfs(&self.dir).map(|disk| disk.f_bavail.saturating_mul(disk.f_frsize))?;
        let reserve = MOST_RESERVE.min(self.min_free / 2);
        let next = state.next(bytes, self.min_free, reserve);
        let before = std::mem::replace(&mut *state, next);

        let (free, min_free) = (ByteSize(bytes), ByteSize(self.min_free));
        match (before.is_past_watermark, next.is_past_watermark) {
            (false, true) => tracing::warn!(%free, %min_free, "the disk is past its watermark"),
            (true, false) => tracing::info!(%free, "the disk has room again"),
            _ => {}
        }
        let path = self.dir.join(FILE);
        let outcome = match (before.has_reserve, next.has_reserve) {
            (true, false) => fs::remove_file(path),
            (false, true) if reserve > 0 => {
                File::create(path).and_then(|file| Ok(fallocate(file, FallocateFlags::empty(), 0, reserve)?))
            }
            _ => Ok(()),
        };
        if let Err(error) = outcome {
            tracing::warn!("cannot keep disk space in reserve: {error}");
        }
        Ok(Free { bytes, is_past_watermark: next.is_past_watermark, is_spent: bytes < reserve })
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_watermark_and_the_reserve_each_have_a_margin() {
        let mut state = State { is_past_watermark: false, has_reserve: true };
        let walk = [800, 799, 899, 99, 199, 900, 999, 1000, 900].map(|free| {
            state = state.next(free, 800, 100);
            (state.is_past_watermark, state.has_reserve)
        });
        let (full, spent, roomy, unreserved) = ((true, true), (true, false), (false, true), (false, false));
        assert_eq!(walk, [roomy, full, full, spent, spent, unreserved, unreserved, roomy, roomy]);
    }
}
