//! Finds loopback ports for the servers of a dev cluster.

use std::collections::BTreeSet;
use std::net::{Ipv4Addr, SocketAddr, TcpListener};
use std::ops::Range;

use anyhow::{Result, bail};

/// These lie below the ports that the kernel gives to outgoing connections, one of which could take a sleeping node's.
const PORTS: Range<u16> = 10_240..32_768;
const MAX_TRIES: usize = 1000;

/// Whether a server could listen at `address` at this moment.
pub fn is_free(address: SocketAddr) -> bool {
    TcpListener::bind(address).is_ok()
}

/// Picks at random a free port that is not in `excluded`. Each port that it tries is added to that set.
pub fn free_address(excluded: &mut BTreeSet<u16>) -> Result<SocketAddr> {
    for _ in 0..MAX_TRIES {
        let port = rand::random_range(PORTS);
        let address = SocketAddr::from((Ipv4Addr::LOCALHOST, port));
        let is_untried = excluded.insert(port);
        if is_untried && is_free(address) {
            return Ok(address);
        }
    }
    bail!("no loopback port is free")
}
