//! Scenarios on real processes, real RocksDB and real sockets, driven as a user would.

#![cfg(test)]

mod autopilot;
mod bad_input;
mod configuration;
mod coordinators;
mod damage;
mod dashboard;
mod data;
mod deployment;
mod dev;
mod disks;
mod failures;
mod fast;
mod formats;
mod growth;
mod harness;
mod healing;
mod hooks;
mod identities;
mod limits;
mod listings;
mod loans;
mod logs;
mod machines;
mod monitoring;
mod objects;
mod power;
mod put_back;
mod releases;
mod s3;
mod scrub;
mod security;
mod simulate;
mod slow_disks;
mod space;
mod upgrade;
