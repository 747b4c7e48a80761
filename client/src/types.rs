//! What calls take and return.

use std::fmt;
use std::str::FromStr;

use bytes::Bytes;

use crate::error::{Error, invalid};

/// Names one write of a key. A key's versions only grow, also across a delete.
///
/// Its text form can be kept and parsed again.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Version(pub(crate) ebb_common::Version);

impl fmt::Display for Version {
    fn fmt(&self, formatter: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(formatter)
    }
}

impl FromStr for Version {
    type Err = Error;

    fn from_str(text: &str) -> Result<Version, Error> {
        text.parse().map(Version).map_err(invalid)
    }
}

/// What must be true of a key for a write to happen.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Condition {
    /// The key has no value.
    Absent,
    /// The key is at this version.
    Version(Version),
}

/// A key's value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Record {
    /// The bytes, checked against the CRC that their writer computed.
    pub value: Bytes,
    /// The write that stored them.
    pub version: Version,
}

/// A key's value without its bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The value's length in bytes.
    pub size: u64,
    /// The write that stored it.
    pub version: Version,
}

/// A key in a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The whole key, with the prefix.
    pub key: String,
    /// The value's length in bytes.
    pub size: u64,
    /// The write that stored it.
    pub version: Version,
}

/// One page of a listing.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Page {
    /// In the order of the keys' bytes.
    pub entries: Vec<Entry>,
    /// What to pass as `after` for the next page, or `None` on the last.
    pub next: Option<String>,
}
