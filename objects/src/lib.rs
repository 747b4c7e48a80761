//! Makes objects, buckets and access keys out of the records that data nodes store, and collects what no object needs.
//!
//! `docs/objects.md` says why an object appears whole or not at all, and why none of its chunks is deleted.
//!
//! Nothing here does I/O or reads a clock. It all goes through the [`Cluster`] trait, which `ebb-router` implements
//! on a real network and the simulation on a simulated one. Start reading at [`Client`] and [`Bucket`].

mod access_keys;
mod bucket;
mod catalog;
mod choices;
mod chunks;
mod client;
pub mod cluster;
pub mod collector;
mod error;
mod folders;
mod intent;
mod manifest;
mod multipart;
pub mod names;
mod object;
mod policy;
mod records;
mod types;
mod upload;

/// The messages of `proto/ebb/model/objects.proto`, where their fields are documented.
mod messages {
    include!(concat!(env!("OUT_DIR"), "/ebb.model.rs"));
}

pub use access_keys::{AccessKeys, Right};
pub use bucket::Bucket;
pub use catalog::{Catalog, Updated};
pub use choices::{DEFAULT_CHOICES, rank};
pub use client::Client;
pub use cluster::{Clock, Cluster};
pub use error::Error;
pub use folders::folder_of;
pub use intent::Intent;
pub use manifest::Slice;
pub use messages::{AccessKey, BucketRecord, Chunked, Label, Manifest, Run, Stage};
pub use multipart::{Batch, Multipart, Part, StoredPart};
pub use names::{ChunkId, UploadId};
pub use object::Object;
pub use policy::{Distance, Holder, Policy, StandardPolicy};
pub use types::{Attributes, Condition, Entry, Page, Record, Stat, Version};
pub use upload::Upload;

/// How many chunks one transfer has under way. With the size of a chunk, this bounds the transfer's memory.
const CHUNKS_AT_ONCE: usize = 3;
/// How many requests one operation has under way when they are small: reads of parts, and deletes.
const RECORDS_AT_ONCE: usize = 32;
