//! Scenarios on real processes, real RocksDB and loopback sockets, driven as a user would.

#![cfg(test)]

mod bad_input;
mod coordinators;
mod data;
mod failures;
mod growth;
mod harness;
mod load;
mod power;
mod proxy;
