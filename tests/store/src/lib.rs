//! One suite of tests for the real store and for the simulation's disk, so that what the simulation finds out about the
//! protocol also holds on RocksDB.
//!
//! `contract` states what each operation and query of a `DiskBatch` does, and runs against both. `random` gives both
//! the same random batches, and compares all that they return. `tests/simulation/src/disk.rs` lists where they differ
//! on purpose.
//!
//! This is a crate of its own so that the simulation builds without RocksDB.

#[cfg(test)]
mod contract;
#[cfg(test)]
mod random;
#[cfg(test)]
mod subject;
