//! Drives the state machines that ship on a simulated network, clock and disk.
//!
//! A [`World`] holds data nodes, the coordinators' state and planners, clients, and the collectors of objects. Raft
//! is not in it: the coordinators' state is one copy that can be slow, out of reach, or taken over by a new leader.
//! Everything random comes from one seed, so a run replays exactly. `docs/testing.md` says what is checked.

mod clients;
mod coordinator;
mod damage;
mod disk;
mod faults;
mod host;
mod linearizable;
mod network;
mod objects;
mod oracle;
mod paths;
mod put_back;
pub mod random;
mod world;

pub use clients::{Ticket, key};
pub use disk::Disk;
pub use network::Party;
pub use objects::{Delay, Job, OBJECT_BUCKET, ObjectClient, Process};
pub use oracle::Failure;
pub use paths::Path;
pub use world::{Setup, World, identity};
