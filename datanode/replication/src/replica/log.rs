//! The writes of one partition that are not stable yet, as they are held in memory.
//!
//! The disk has the same writes. The ledger changes both together, and decides when.

use std::collections::VecDeque;

use ebb_common::{Key, Token, Version, Write};

/// The leader takes no new write past either limit, so that a log fits in one message even after a merge.
const MAX_WRITES: usize = 1024;
const MAX_BYTES: usize = 8 << 20;

/// Writes in the order of their versions.
///
/// Just after a merge, two writes may have the same version, because each parent numbered its own. Their keys' tokens
/// tell them apart.
pub(crate) struct Log {
    writes: VecDeque<Write>,
    /// The sum of the writes' sizes.
    bytes: usize,
}

impl Log {
    /// Makes a log of writes that come in any order.
    pub fn new(mut writes: Vec<Write>) -> Log {
        writes.sort_unstable_by_key(|write| write.version);
        Log { bytes: writes.iter().map(Write::size).sum(), writes: writes.into() }
    }

    pub fn into_writes(self) -> VecDeque<Write> {
        self.writes
    }

    pub fn iter(&self) -> impl Iterator<Item = &Write> {
        self.writes.iter()
    }

    /// The writes whose versions are above this one.
    pub fn after(&self, version: Version) -> impl Iterator<Item = &Write> {
        let first = self.writes.partition_point(|write| write.version <= version);
        self.writes.range(first..)
    }

    /// The version of the last write, or zero if the log is empty.
    pub fn last_version(&self) -> Version {
        self.writes.back().map_or(Version::ZERO, |write| write.version)
    }

    pub fn latest_write_to(&self, key: &Key) -> Option<&Write> {
        self.writes.iter().rev().find(|write| write.key == *key)
    }

    /// The last write to the key whose version is at most `through`.
    pub fn latest_write_through(&self, key: &Key, through: Version) -> Option<&Write> {
        self.writes.iter().rev().find(|write| write.version <= through && write.key == *key)
    }

    /// Whether the log has a write with this version to a key with this token.
    pub fn contains(&self, token: Token, version: Version) -> bool {
        let first = self.writes.partition_point(|write| write.version < version);
        let mut with_version = self.writes.range(first..).take_while(|write| write.version == version);
        with_version.any(|write| write.key.token() == token)
    }

    /// Whether no two writes have the same version.
    pub fn has_unique_versions(&self) -> bool {
        let mut neighbours = self.writes.iter().zip(self.writes.iter().skip(1));
        neighbours.all(|(earlier, later)| earlier.version < later.version)
    }

    pub fn is_full(&self) -> bool {
        self.writes.len() >= MAX_WRITES || self.bytes >= MAX_BYTES
    }

    /// Whether the log is more than a quarter full.
    pub fn is_filling_up(&self) -> bool {
        self.writes.len() > MAX_WRITES / 4 || self.bytes > MAX_BYTES / 4
    }

    /// Adds a write at the end.
    pub fn push(&mut self, write: Write) {
        self.bytes += write.size();
        self.writes.push_back(write);
    }

    /// Removes the first write, if its version is at most `through`.
    pub fn pop_through(&mut self, through: Version) -> Option<Write> {
        let write = self.writes.pop_front_if(|write| write.version <= through)?;
        self.bytes -= write.size();
        Some(write)
    }

    /// Removes all the writes, and returns them in order.
    pub fn drain(&mut self) -> impl Iterator<Item = Write> {
        self.bytes = 0;
        self.writes.drain(..)
    }
}
