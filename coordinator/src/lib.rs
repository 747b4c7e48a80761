//! Ebbstore's coordinator.
//!
//! [`state`] is what Raft replicates and [`control`] is how the leader decides; neither does I/O.
//! `raft` is the only module that knows openraft, and `server` connects it all to the network.

pub mod control;
mod raft;
mod server;
pub mod state;

pub use server::{Config, Error, PowerHooks, STORE_DIR, run};
