//! What calls take and return.
//!
//! The `ebbstore` library exports these types, so whatever is public here is part of its interface.

use std::collections::BTreeMap;
use std::fmt;
use std::str::FromStr;
use std::time::{Duration, SystemTime};

use bytes::Bytes;

use crate::Label;
use crate::cluster::Listed;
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

/// Names and values that are stored with an object, up to 8 KiB in all.
///
/// The S3 gateway keeps an object's headers here, such as `content-type` and `x-amz-meta-colour`.
pub type Attributes = BTreeMap<String, String>;

/// A key's value without its bytes.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stat {
    /// The value's length in bytes.
    pub size: u64,
    /// The write that stored it.
    pub version: Version,
    /// When that was, by the writer's clock.
    pub modified: SystemTime,
    /// As S3 gives it, without the quotes. For what `Bucket::put` has stored, it is the version.
    pub etag: String,
    /// What the writer gave it.
    pub attributes: Attributes,
}

impl Stat {
    /// Describes the value of a record. If the record holds a manifest, its label has the size of the object.
    pub(crate) fn new(version: Version, record_size: u64, label: Label) -> Stat {
        /// The last moment that HTTP's dates can express.
        const LATEST_MS: u64 = 253_402_300_799_000;
        Stat {
            size: label.chunked.map_or(record_size, |chunked| chunked.size),
            version,
            modified: SystemTime::UNIX_EPOCH + Duration::from_millis(label.modified_ms.min(LATEST_MS)),
            etag: label.etag.unwrap_or_else(|| version.to_string()),
            attributes: label.attributes,
        }
    }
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
    /// See [`Stat::modified`].
    pub modified: SystemTime,
    /// See [`Stat::etag`].
    pub etag: String,
}

impl Entry {
    pub(crate) fn new(listed: Listed) -> Entry {
        let Stat { size, version, modified, etag, .. } =
            Stat::new(Version(listed.version), listed.size, Label::read(listed.label));
        Entry { key: listed.name, size, version, modified, etag }
    }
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
