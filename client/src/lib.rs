//! The client library of Ebbstore, a replicated key-value and object store whose servers can sleep.
//!
//! A [`Client`] follows the cluster map and sends each request straight to a data node. Clone it
//! freely: the clones share connections, and concurrent requests are batched on them.
//!
//! ```no_run
//! use ebbstore::{Client, Condition, Config, Error};
//!
//! # async fn example() -> Result<(), Error> {
//! let client = Client::connect(&Config::load("client.toml")?).await?;
//! let notes = client.bucket("notes")?;
//!
//! let version = notes.put("greeting", "hello").await?;
//! match notes.put_if("greeting", "hello again", Condition::Version(version)).await {
//!     Ok(version) => println!("now at {version}"),
//!     Err(Error::ConditionFailed { current }) => println!("someone else wrote {current:?}"),
//!     Err(Error::OutcomeUnknown(why)) => println!("read the key to find out: {why}"),
//!     Err(other) => println!("nothing was written: {other}"),
//! }
//! # Ok(())
//! # }
//! ```

#![warn(missing_docs)]

mod access_keys;
mod bucket;
mod catalog;
mod choices;
mod client;
mod error;
mod listing;
mod objects;
mod records;
mod router;
mod session;
mod types;

pub use bucket::Bucket;
pub use bytes::Bytes;
pub use choices::{Distance, Holder, Policy, StandardPolicy};
pub use client::{Client, Config};
pub use ebb_net::tls::TlsFiles;
pub use error::Error;
pub use objects::{Object, Upload};
pub use types::{Attributes, Condition, Entry, Page, Record, Stat, Version};

/// For the project's own servers and tools. It may change in any release.
#[doc(hidden)]
pub mod internal {
    pub use crate::access_keys::{AccessKeys, Right};
    pub use crate::catalog::Catalog;
    pub use crate::choices::{DEFAULT_CHOICES, rank};
    pub use crate::objects::{Collector, Multipart, Part, StoredPart};

    /// Also one of the internal buckets.
    pub fn bucket(client: &crate::Client, name: &str) -> crate::Bucket {
        client.any_bucket(name)
    }
}

/// The longest key, in bytes of UTF-8.
pub const MAX_KEY_BYTES: usize = ebb_common::limits::MAX_KEY_BYTES;
/// The largest value that [`Bucket::put`] takes and [`Bucket::get`] returns, in bytes. Larger ones are streamed.
pub const MAX_VALUE_BYTES: usize = ebb_common::limits::MAX_VALUE_BYTES;
