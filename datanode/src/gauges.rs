//! Measures what clients choose by, and keeps the gauges that come with peers' probe replies.

use std::collections::HashMap;
use std::fs::read_to_string;
use std::path::Path;
use std::sync::{Mutex, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::peer_message::Body;
use ebb_common::{Gauge, Node, NodeId, PeerMessage, ProbeReply, Room};

const MEMORY_INTERVAL: Duration = Duration::from_secs(1);
/// A peer that has been silent for this long is no longer spoken for.
const LIFE: Duration = Duration::from_secs(2);

#[derive(Default)]
pub(crate) struct Peers(Mutex<HashMap<NodeId, (Instant, Gauge)>>);

impl Peers {
    pub fn take_from(&self, message: &PeerMessage) {
        if let Some(Body::ProbeReply(ProbeReply { gauge: Some(gauge), .. })) = &message.body {
            self.0.lock().unwrap_or_else(PoisonError::into_inner).insert(gauge.node, (Instant::now(), *gauge));
        }
    }

    pub fn with(&self, own: Gauge) -> Vec<Gauge> {
        let mut peers = self.0.lock().unwrap_or_else(PoisonError::into_inner);
        peers.retain(|_, (heard, _)| heard.elapsed() < LIFE);
        peers.values().map(|&(_, gauge)| gauge).chain([own]).collect()
    }
}

#[derive(Clone, Copy, Default)]
struct Memory {
    total: u64,
    available: u64,
}

fn field(text: &str, name: &str) -> Option<u64> {
    text.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok())
}

fn machine_memory() -> Option<Memory> {
    let text = read_to_string("/proc/meminfo").ok()?;
    Some(Memory { total: field(&text, "MemTotal:")? << 10, available: field(&text, "MemAvailable:")? << 10 })
}

/// Only if the process's control group has a limit. The page cache can be dropped, so it counts as available.
fn group_memory() -> Option<Memory> {
    let groups = read_to_string("/proc/self/cgroup").ok()?;
    let dir = Path::new("/sys/fs/cgroup").join(groups.lines().find_map(|line| line.strip_prefix("0::/"))?);
    let total = field(&read_to_string(dir.join("memory.max")).ok()?, "")?;
    Some(Memory {
        total,
        available: total.saturating_sub(field(&read_to_string(dir.join("memory.stat")).ok()?, "anon ")?),
    })
}

fn memory() -> Memory {
    [machine_memory(), group_memory()].into_iter().flatten().min_by_key(|it| it.available).unwrap_or_default()
}

pub(crate) struct Meter {
    host: u64,
    memory: (Instant, Memory),
}

impl Meter {
    pub fn new() -> Meter {
        Meter { host: ebb_net::machine::this_host(), memory: (Instant::now(), memory()) }
    }

    pub fn read(&mut self, node: &Node, stored_bytes: u64, room: Room) -> Gauge {
        if self.memory.0.elapsed() >= MEMORY_INTERVAL {
            self.memory = (Instant::now(), memory());
        }
        Gauge {
            node: node.id,
            taken_ms: ebb_net::machine::now_ms(),
            host: self.host,
            stored_bytes,
            room_bytes: if room.full { 0 } else { room.free_bytes.min(node.capacity.saturating_sub(stored_bytes)) },
            memory_bytes: self.memory.1.total,
            available_memory_bytes: self.memory.1.available,
        }
    }
}
