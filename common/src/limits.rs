//! The sizes past which input is refused. `docs/limits.md` lists them for users.

use std::time::Duration;

/// The longest name of a key, not counting its bucket.
pub const MAX_KEY_BYTES: usize = 1024;
/// The largest value of one record. Anything larger is stored as an object, in chunks.
pub const MAX_VALUE_BYTES: usize = 4 << 20;
/// The largest encoded label, which holds a value's attributes.
pub const MAX_LABEL_BYTES: usize = 8 << 10;
/// The largest object. The manifest of one this large still fits in a record.
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
/// The most parts in a multipart upload.
pub const MAX_PARTS: u32 = 10_000;
/// The most places that a client may compare when it chooses where a chunk goes.
pub const MAX_CHOICES: u8 = 16;
/// The longest name of a bucket, a node or a zone.
pub const MAX_NAME_BYTES: usize = 63;
/// The most entries in one page of a listing.
pub const MAX_LIST_PAGE: usize = 1000;
/// The most homes that a cluster may keep for each partition.
pub const MAX_REPLICAS: u32 = 7;
/// The most data nodes in a cluster.
pub const MAX_NODES: usize = 4096;
/// The most partitions that a cluster may be formed with.
pub const MAX_INITIAL_PARTITIONS: u32 = 1 << 17;

/// No partition splits once there are this many, so that the map fits in a message.
pub const MAX_PARTITIONS: usize = 150_000;

/// The most connections that one server takes from clients, unless its configuration says otherwise.
pub const MAX_CONNECTIONS: usize = 4096;

/// A sender stops adding to a batch at this size.
pub const BATCH_BYTES: usize = 1 << 20;
/// The largest gRPC message. It has room for a replica's whole log, or the largest map.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// The largest message from a client. It has room for a full batch and one more record of the largest size.
pub const MAX_REQUEST_BYTES: usize = 6 << 20;

/// The longest that a data node goes without a report to the coordinators.
pub const HEARTBEAT: Duration = Duration::from_millis(200);
