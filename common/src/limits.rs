//! The sizes past which input is refused. `docs/limits.md` lists them for users.

use std::time::Duration;

pub const MAX_KEY_BYTES: usize = 1024;
pub const MAX_VALUE_BYTES: usize = 4 << 20;
pub const MAX_LABEL_BYTES: usize = 8 << 10;
/// Its manifest fits in a record.
pub const MAX_OBJECT_BYTES: u64 = 5 << 40;
pub const MAX_PARTS: u32 = 10_000;
pub const MAX_CHOICES: u8 = 16;
/// For buckets, nodes and zones.
pub const MAX_NAME_BYTES: usize = 63;
pub const MAX_LIST_PAGE: usize = 1000;
pub const MAX_REPLICAS: u32 = 7;
pub const MAX_NODES: usize = 4096;
pub const MAX_INITIAL_PARTITIONS: u32 = 1 << 17;

/// No partition splits past this, so that the map fits in a message.
pub const MAX_PARTITIONS: usize = 150_000;

/// Of clients, on one server, unless its configuration says otherwise.
pub const MAX_CONNECTIONS: usize = 4096;

/// A sender stops adding to a batch at this size.
pub const BATCH_BYTES: usize = 1 << 20;
/// The largest gRPC message. It has room for a replica's whole log, or the largest map.
pub const MAX_MESSAGE_BYTES: usize = 32 << 20;
/// The largest message from a client: a full batch, and then a full record.
pub const MAX_REQUEST_BYTES: usize = 6 << 20;

/// The longest that a data node goes without a report to the coordinators.
pub const HEARTBEAT: Duration = Duration::from_millis(200);
