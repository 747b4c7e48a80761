//! What a process reads of the machine that it runs on.

use std::time::SystemTime;

/// The wall clock, in milliseconds since 1970. It can jump, so it only dates things and never orders them.
pub fn now_ms() -> u64 {
    SystemTime::UNIX_EPOCH.elapsed().map_or(0, |since| since.as_millis() as u64)
}

/// A hash of this machine's name, by which a client tells that a node runs on the same machine.
pub fn this_host() -> u64 {
    xxhash_rust::xxh3::xxh3_64(rustix::system::uname().nodename().to_bytes())
}
