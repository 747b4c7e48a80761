//! The client library of Ebbstore, a replicated key-value store whose servers can sleep.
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

mod bucket;
mod client;
mod error;
mod listing;
mod router;
mod session;
mod types;

pub use bucket::Bucket;
pub use bytes::Bytes;
pub use client::{Client, Config};
pub use ebb_net::tls::TlsFiles;
pub use error::Error;
pub use types::{Condition, Entry, Page, Record, Stat, Version};

/// The longest key, in bytes of UTF-8.
pub const MAX_KEY_BYTES: usize = ebb_common::limits::MAX_KEY_BYTES;
/// The largest value, in bytes.
pub const MAX_VALUE_BYTES: usize = ebb_common::limits::MAX_VALUE_BYTES;
