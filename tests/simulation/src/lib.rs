//! Drives the state machines that ship on a simulated network, clock and disk.
//!
//! A [`World`] holds data nodes, the coordinators' state and planners, and clients. Raft is not in
//! it: the state is one copy that can be slow, out of reach, or taken over by a new leader.
//! Everything random comes from one seed, so a run replays exactly. See `docs/testing.md`.

mod clients;
mod coordinator;
mod disk;
mod faults;
mod host;
mod linearizable;
mod network;
mod oracle;
mod paths;
pub mod random;
mod world;

pub use clients::{Ticket, key};
pub use disk::Disk;
pub use network::Party;
pub use oracle::Failure;
pub use paths::Path;
pub use world::{Setup, World, identity};
