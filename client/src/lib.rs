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

mod bucket;
mod client;
mod objects;

pub use bucket::Bucket;
pub use bytes::Bytes;
pub use client::Client;
pub use ebb_net::tls::TlsFiles;
// Every public method, field and trait of these types is part of this library's interface.
#[doc(inline)]
pub use ebb_objects::{
    Attributes, Condition, Distance, Entry, Error, Holder, Page, Policy, Record, StandardPolicy, Stat, Version,
};
#[doc(inline)]
pub use ebb_router::Config;
pub use objects::{Object, Upload};

/// The longest key, in bytes of UTF-8.
pub const MAX_KEY_BYTES: usize = ebb_common::limits::MAX_KEY_BYTES;
/// The largest value that [`Bucket::put`] takes and [`Bucket::get`] returns, in bytes. Larger ones are streamed.
pub const MAX_VALUE_BYTES: usize = ebb_common::limits::MAX_VALUE_BYTES;
