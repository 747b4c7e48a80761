//! How Ebbstore's processes are configured, and how they find and reach each other.

mod batches;
pub mod config;
mod coordinators;
pub mod link;
pub mod machine;
mod maps;
pub mod tls;

pub use batches::batches;
pub use coordinators::{CallError, CallId, Coordinators, not_leader, too_old};
pub use link::{ClusterId, Dialer, Link, PROTOCOL, cause, host_of, is_turned_away};
pub use maps::MapFollower;

/// Gives a generated gRPC client or server the project's limit on the size of the messages that it receives.
#[macro_export]
macro_rules! sized {
    ($stub:expr) => {
        $stub.max_decoding_message_size(::ebb_common::limits::MAX_MESSAGE_BYTES)
    };
}
