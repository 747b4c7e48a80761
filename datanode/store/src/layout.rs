//! The column families, and the keys and values in each.

use bytes::Bytes;
use ebb_common::{Key, Token, TokenRange, Value, Version, Write};
use rocksdb::ReadOptions;

#[derive(Clone, Copy)]
pub(crate) enum Family {
    /// The map, its seal, the state of each range, the bytes in each cell, the scrub's place, and the files of values.
    Meta,
    /// Token and version to the [`Entry`] of a write that is not yet stable.
    Log,
    /// Token and path to the [`Entry`] of the key's latest settled write. In token order, a partition is one run.
    Records,
    /// Path to the record's [`Head`], in listing order.
    Index,
    /// Token and path to the version of a delete, so that a purge need not read the records.
    Tombstones,
    /// On a fast node, path to the `Heat` of a record that has been read.
    Heat,
}

impl Family {
    pub const ALL: [Family; 6] =
        [Family::Meta, Family::Log, Family::Records, Family::Index, Family::Tombstones, Family::Heat];

    pub fn name(self) -> &'static str {
        match self {
            Family::Meta => "default",
            Family::Log => "log",
            Family::Records => "records",
            Family::Index => "index",
            Family::Tombstones => "tombstones",
            Family::Heat => "heat",
        }
    }
}

/// The first byte of a key in [`Family::Meta`].
pub(crate) const SCRUB: u8 = b'c';
pub(crate) const DOOMED: u8 = b'd';
pub(crate) const SEAL: u8 = b'f';
pub(crate) const MAP: u8 = b'm';
pub(crate) const STATE: u8 = b's';
pub(crate) const USAGE: u8 = b'u';
pub(crate) const NEXT_FILE: u8 = b'v';

/// A `Write` as it is stored.
#[derive(Clone, prost::Message)]
pub(crate) struct Entry {
    #[prost(message, required, tag = "1")]
    pub key: Key,
    #[prost(message, required, tag = "2")]
    pub version: Version,
    #[prost(message, optional, tag = "3")]
    pub value: Option<Value>,
    /// The number of the file that has the value's bytes, which are then left out here.
    #[prost(uint64, optional, tag = "15")]
    pub file: Option<u64>,
}

impl Entry {
    pub fn new(write: Write, file: Option<u64>) -> Entry {
        let Write { key, version, value } = write;
        let value = value.map(|value| if file.is_some() { Value { bytes: Bytes::new(), ..value } } else { value });
        Entry { key, version, value, file }
    }

    /// Takes the bytes of its file, if it has one. `None` if the write fails its CRC.
    pub fn into_write(self, bytes: Option<Bytes>) -> Option<Write> {
        let Entry { key, version, value, .. } = self;
        let value = match bytes {
            Some(bytes) => Some(Value { bytes, ..value? }),
            None => value,
        };
        Some(Write { key, version, value }).filter(Write::is_intact)
    }
}

/// A record without its value.
#[derive(Clone, PartialEq, Eq, prost::Message)]
pub struct Head {
    #[prost(message, required, tag = "1")]
    pub version: Version,
    /// `None` for a tombstone.
    #[prost(uint64, optional, tag = "2")]
    pub size: Option<u64>,
    #[prost(bytes = "bytes", tag = "3")]
    pub label: Bytes,
}

impl Head {
    pub(crate) fn of(write: &Write) -> Head {
        let (value, version) = (write.value.as_ref(), write.version);
        let label = value.map(|value| value.label.clone()).unwrap_or_default();
        Head { version, size: value.map(|value| value.bytes.len() as u64), label }
    }

    pub(crate) fn usage(&self, key: &Key) -> u64 {
        self.size.map_or(0, |size| size + (key.path().len() + self.label.len()) as u64)
    }
}

pub(crate) fn meta_key(kind: u8, number: u64) -> Vec<u8> {
    [&[kind][..], &number.to_be_bytes()].concat()
}

pub(crate) fn log_key(token: Token, version: Version) -> [[u8; 8]; 3] {
    [token.0, version.generation.0, version.sequence].map(u64::to_be_bytes)
}

pub(crate) fn record_key(key: &Key) -> Vec<u8> {
    [&key.token().0.to_be_bytes(), key.path()].concat()
}

pub(crate) fn key_of_record(record_key: &[u8]) -> Key {
    Key::from_path(Bytes::copy_from_slice(record_key.get(size_of::<u64>()..).unwrap_or_default()))
}

/// Confines an iterator over a family in token order to the part of `range` above `after`.
pub(crate) fn within(range: TokenRange, after: Option<&Key>) -> ReadOptions {
    let start = range.start.0.to_be_bytes().to_vec();
    let mut options = ReadOptions::default();
    options.set_iterate_lower_bound(after.map_or(Vec::new(), |key| [record_key(key), vec![0]].concat()).max(start));
    if let Some(next) = range.end.0.checked_add(1) {
        options.set_iterate_upper_bound(next.to_be_bytes());
    }
    options.fill_cache(false);
    options
}
