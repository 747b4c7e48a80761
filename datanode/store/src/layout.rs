//! The column families, and the keys and values in each. `docs/storage.md` has them as a table.

use bytes::Bytes;
use ebb_common::{Key, LostValue, Token, TokenRange, Value, Version, Write};
use rocksdb::ReadOptions;

use crate::values::FILE_BYTES;
use crate::{Result, damaged, decode};

/// A column family of the store's RocksDB. A key's *path* is its bucket, a zero byte and its name.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) enum Family {
    /// Holds everything that is not about one key. See [`meta`].
    Meta,
    /// Maps a token and a version to the [`Entry`] of a write that is not stable yet.
    Log,
    /// Maps a token and a path to the [`Entry`] of the key's latest settled write. Since the token comes first, a
    /// partition's records lie together.
    Records,
    /// Maps a path to the [`Head`] of a live record, so it is in listing order.
    Index,
    /// Maps a token and a path to the version of a delete, which keeps deleted keys out of the index.
    Tombstones,
    /// On a fast node, maps a path to the `Heat` of a record that has been read.
    Heat,
    /// Maps a token and a path to the record's [`HeadAndFile`]. It tells a range's keys without reading their values,
    /// and is the twin from which the index is mended.
    Heads,
}

impl Family {
    /// The scrub's saved place is an index into this, so the order is part of the format. It is that of the enum.
    pub const ALL: [Family; 7] =
        [Family::Meta, Family::Log, Family::Records, Family::Index, Family::Tombstones, Family::Heat, Family::Heads];

    /// The families that can be rewritten, in the order in which they are. `heads` is first, since it guides the others.
    pub const MENDABLE: [Family; 5] = [Family::Heads, Family::Index, Family::Tombstones, Family::Heat, Family::Records];

    pub fn name(self) -> &'static str {
        match self {
            Family::Meta => "default",
            Family::Log => "log",
            Family::Records => "records",
            Family::Index => "index",
            Family::Tombstones => "tombstones",
            Family::Heat => "heat",
            Family::Heads => "heads",
        }
    }
}

/// The keys of [`Family::Meta`]. The first byte of each says what it holds, and in some a number follows.
pub(crate) mod meta {
    /// The scrub's place.
    pub const SCRUB: u8 = b'c';
    /// With the number of a file, marks that file as one to delete.
    pub const OBSOLETE_FILE: u8 = b'd';
    /// The epoch below which the node has promised to ignore maps.
    pub const SEAL: u8 = b'f';
    /// How far `heads` has been filled from what a store of format 1 holds.
    pub const HEADS_FILLED: u8 = b'h';
    /// With a token and a path, the version of a record whose value is lost.
    pub const LOST: u8 = b'l';
    /// The estimate of the space that dead records take.
    pub const GARBAGE: u8 = b'g';
    /// The map that the node adopted last.
    pub const MAP: u8 = b'm';
    /// No entry has this key, so deleting it shows whether RocksDB takes writes, and changes nothing.
    pub const NOTHING: u8 = b'n';
    /// With the number of a family, how far its rewrite has come.
    pub const REWRITE: u8 = b'r';
    /// With the first token of a range, the protocol's state of that range.
    pub const STATE: u8 = b's';
    /// With the first token of a cell, the bytes of the live records in that cell.
    pub const CELL_BYTES: u8 = b'u';
    /// The number that the next file of a large value gets.
    pub const NEXT_FILE: u8 = b'v';

    pub fn key(kind: u8, number: u64) -> Vec<u8> {
        [&[kind][..], &number.to_be_bytes()].concat()
    }

    pub fn lost_key(key: &ebb_common::Key) -> Vec<u8> {
        [&[LOST][..], &super::record_key(key)].concat()
    }

    /// The number that [`key`] was given. It is zero for a key that has none.
    pub fn number_in(key: &[u8]) -> u64 {
        key.last_chunk().map_or(0, |&bytes| u64::from_be_bytes(bytes))
    }
}

/// A `Write` as it is stored. Without a file, the two have the same encoding.
#[derive(Clone, prost::Message)]
pub(crate) struct Entry {
    #[prost(message, required, tag = "1")]
    pub key: Key,
    #[prost(message, required, tag = "2")]
    pub version: Version,
    #[prost(message, optional, tag = "3")]
    pub value: Option<Value>,
    /// The entry only stands in for a record whose value is lost. It has no value, and yet is no tombstone.
    #[prost(bool, tag = "14")]
    pub is_placeholder: bool,
    /// The number of the file that has the value's bytes, which are then left out here.
    #[prost(uint64, optional, tag = "15")]
    pub file: Option<u64>,
}

impl Entry {
    pub fn new(write: Write, file: Option<u64>) -> Entry {
        let Write { key, version, mut value } = write;
        if file.is_some()
            && let Some(value) = &mut value
        {
            value.bytes = Bytes::new();
        }
        Entry { key, version, value, is_placeholder: false, file }
    }

    /// Decodes what RocksDB has found for `key` among the records.
    pub fn decode_for(key: &Key, bytes: &[u8]) -> Result<Entry> {
        let entry: Entry = decode(Bytes::copy_from_slice(bytes))?;
        if entry.key != *key {
            return Err(damaged("a record is under another's key"));
        }
        Ok(entry)
    }

    pub fn placeholder(key: Key, version: Version) -> Entry {
        Entry { key, version, value: None, is_placeholder: true, file: None }
    }

    /// Takes the contents of the entry's file, if it has one. Returns `None` if the value is bad or missing.
    pub fn into_write(self, contents: Option<Bytes>) -> Option<Write> {
        let Entry { key, version, mut value, is_placeholder, .. } = self;
        if is_placeholder {
            return None;
        }
        if let Some(contents) = contents {
            value.as_mut()?.bytes = contents;
        }
        let write = Write { key, version, value };
        write.is_intact().then_some(write)
    }
}

/// A record without its value, as the index has it.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Head {
    #[prost(message, required, tag = "1")]
    pub version: Version,
    /// The length of the value, or `None` for a tombstone.
    #[prost(uint64, optional, tag = "2")]
    pub size: Option<u64>,
    /// The value's label, so that a listing or a stat need not read the record.
    #[prost(bytes = "bytes", tag = "3")]
    pub label: Bytes,
}

impl Head {
    pub(crate) fn of(write: &Write) -> Head {
        let version = write.version;
        match &write.value {
            Some(value) => Head { version, size: Some(value.bytes.len() as u64), label: value.label.clone() },
            None => Head::tombstone(version),
        }
    }

    /// The live record of `key` with this head, as it is described once its value is lost.
    pub(crate) fn lost_value(&self, key: &Key) -> LostValue {
        LostValue { key: key.clone(), version: self.version, size: self.size.unwrap_or(0), label: self.label.clone() }
    }

    pub(crate) fn tombstone(version: Version) -> Head {
        Head { version, size: None, label: Bytes::new() }
    }

    pub(crate) fn is_live(&self) -> bool {
        self.size.is_some()
    }

    /// Whether the value is large enough to have a file of its own.
    pub(crate) fn is_large(&self) -> bool {
        self.size.is_some_and(|size| size >= FILE_BYTES as u64)
    }

    pub(crate) fn is_tombstone(&self) -> bool {
        self.size.is_none()
    }

    /// The size of the record's write: its path, its value and its label.
    pub(crate) fn bytes(&self, key: &Key) -> u64 {
        self.size.unwrap_or(0) + (key.path().len() + self.label.len()) as u64
    }

    /// What the record adds to the stored bytes: its path, its value and its label. A tombstone adds nothing.
    pub(crate) fn live_bytes(&self, key: &Key) -> u64 {
        if self.is_live() { self.bytes(key) } else { 0 }
    }
}

/// A [`Head`] as `heads` stores it, and which also decodes as one.
#[derive(Clone, prost::Message)]
pub(crate) struct HeadAndFile {
    #[prost(message, required, tag = "1")]
    version: Version,
    #[prost(uint64, optional, tag = "2")]
    size: Option<u64>,
    #[prost(bytes = "bytes", tag = "3")]
    label: Bytes,
    /// The same as the [entry's](Entry::file), so that the file can be deleted even if the entry cannot be read.
    #[prost(uint64, optional, tag = "15")]
    pub file: Option<u64>,
}

impl HeadAndFile {
    pub fn new(head: &Head, file: Option<u64>) -> HeadAndFile {
        HeadAndFile { version: head.version, size: head.size, label: head.label.clone(), file }
    }
}

/// A write's key in [`Family::Log`], in three parts that the caller flattens.
pub(crate) fn log_key(token: Token, version: Version) -> [[u8; 8]; 3] {
    [token.0, version.generation.0, version.sequence].map(u64::to_be_bytes)
}

/// A record's key in [`Family::Records`], [`Family::Heads`] and [`Family::Tombstones`].
pub(crate) fn record_key(key: &Key) -> Vec<u8> {
    [&key.token().0.to_be_bytes(), key.path()].concat()
}

/// The inverse of [`record_key`].
pub(crate) fn key_of_record(record_key: &[u8]) -> Key {
    let path = record_key.get(size_of::<u64>()..).unwrap_or_default();
    Key::from_path(Bytes::copy_from_slice(path))
}

/// The first of all byte strings that sort after `key`.
pub(crate) fn just_after(key: &[u8]) -> Vec<u8> {
    [key, &[0]].concat()
}

/// Confines an iterator over a family in token order to the part of `range` that comes after the key `after`.
pub(crate) fn within(range: TokenRange, after: Option<&Key>) -> ReadOptions {
    let mut start = range.start.0.to_be_bytes().to_vec();
    if let Some(after) = after {
        start = start.max(just_after(&record_key(after)));
    }

    let mut options = ReadOptions::default();
    options.set_iterate_lower_bound(start);
    if let Some(past_end) = range.end.0.checked_add(1) {
        options.set_iterate_upper_bound(past_end.to_be_bytes());
    }
    options.fill_cache(false);
    options
}
