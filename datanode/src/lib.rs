//! Ebbstore's data node.
//!
//! [`protocol`] decides everything and does no I/O. `store` keeps the records in RocksDB, and
//! `server` connects the two to the network.

mod heat;
pub mod protocol;
mod server;
mod store;

pub use server::{Class, Config, Error, STORE_DIR, SetAside, run};
