//! Gauges: the figures by which a client chooses where to put a chunk, such as a node's free disk and memory.
//!
//! A node measures its own gauge, and learns those of its peers from their probe replies. So a client gets the gauges
//! of many nodes with one response. `docs/objects.md` describes the choice.

use std::collections::HashMap;
use std::fs::read_to_string;
use std::path::Path;
use std::sync::{Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use ebb_common::peer_message::Body;
use ebb_common::{Gauge, Node, NodeId, PeerMessage, ProbeReply, Room};
use tokio::sync::watch;

/// The time between two measurements of the memory.
const MEMORY_INTERVAL: Duration = Duration::from_secs(1);
/// The gauge of a peer that has been silent for this long is no longer passed on.
const PEER_GAUGE_LIFE: Duration = Duration::from_secs(2);

/// The latest gauges of this node and of its peers.
#[derive(Default)]
pub(crate) struct Gauges {
    /// Set by every round of the upkeep.
    own: watch::Sender<Gauge>,
    /// Changes with every probe reply.
    peers: Mutex<HashMap<NodeId, PeerGauge>>,
}

struct PeerGauge {
    gauge: Gauge,
    received: Instant,
}

impl Gauges {
    pub fn own(&self) -> Gauge {
        *self.own.borrow()
    }

    pub fn set_own(&self, gauge: Gauge) {
        self.own.send_replace(gauge);
    }

    /// Keeps the gauge that a peer's message carries, if it has one.
    pub fn take_from(&self, message: &PeerMessage) {
        if let Some(Body::ProbeReply(ProbeReply { gauge: Some(gauge), .. })) = &message.body {
            self.peers().insert(gauge.node, PeerGauge { gauge: *gauge, received: Instant::now() });
        }
    }

    /// The gauges of the peers that have been heard lately, and then this node's.
    pub fn all(&self) -> Vec<Gauge> {
        let own = self.own();
        let mut peers = self.peers();
        peers.retain(|_, peer| peer.received.elapsed() < PEER_GAUGE_LIFE);
        peers.values().map(|peer| peer.gauge).chain([own]).collect()
    }

    fn peers(&self) -> MutexGuard<'_, HashMap<NodeId, PeerGauge>> {
        self.peers.lock().unwrap_or_else(PoisonError::into_inner)
    }
}

/// Measures this node's gauge.
pub(crate) struct Meter {
    /// Tells a client whether it runs on the same machine.
    host: u64,
    /// The last measurement of the memory, which is reused for [`MEMORY_INTERVAL`].
    memory: Memory,
    memory_measured: Instant,
}

impl Meter {
    pub fn new() -> Meter {
        Meter { host: ebb_net::machine::this_host(), memory_measured: Instant::now(), memory: Memory::measure() }
    }

    pub fn read(&mut self, node: &Node, stored_bytes: u64, room: Room) -> Gauge {
        if self.memory_measured.elapsed() >= MEMORY_INTERVAL {
            self.memory_measured = Instant::now();
            self.memory = Memory::measure();
        }

        let below_capacity = node.capacity.saturating_sub(stored_bytes);
        Gauge {
            node: node.id,
            taken_ms: ebb_net::machine::now_ms(),
            host: self.host,
            stored_bytes,
            room_bytes: if room.full { 0 } else { room.free_bytes.min(below_capacity) },
            memory_bytes: self.memory.total,
            available_memory_bytes: self.memory.available,
        }
    }
}

/// The memory that this process can have, in bytes.
#[derive(Clone, Copy, Default)]
struct Memory {
    total: u64,
    available: u64,
}

impl Memory {
    /// The machine's or the control group's, whichever has less available. It is zero if neither can be read.
    fn measure() -> Memory {
        let known = [Memory::of_machine(), Memory::of_control_group()].into_iter().flatten();
        known.min_by_key(|memory| memory.available).unwrap_or_default()
    }

    fn of_machine() -> Option<Memory> {
        let text = read_to_string("/proc/meminfo").ok()?;
        let total_kib = number_after("MemTotal:", &text)?;
        let available_kib = number_after("MemAvailable:", &text)?;
        Some(Memory { total: total_kib << 10, available: available_kib << 10 })
    }

    /// Returns `None` unless the process's control group has a limit.
    fn of_control_group() -> Option<Memory> {
        let groups = read_to_string("/proc/self/cgroup").ok()?;
        let group = groups.lines().find_map(|line| line.strip_prefix("0::/"))?;
        let dir = Path::new("/sys/fs/cgroup").join(group);
        let limit = number_after("", &read_to_string(dir.join("memory.max")).ok()?)?;
        // The page cache can be dropped, so only anonymous memory counts as used.
        let used = number_after("anon ", &read_to_string(dir.join("memory.stat")).ok()?)?;
        Some(Memory { total: limit, available: limit.saturating_sub(used) })
    }
}

/// Finds a line of `text` that starts with `label` and goes on with a number.
fn number_after(label: &str, text: &str) -> Option<u64> {
    text.lines().find_map(|line| {
        let word = line.strip_prefix(label)?.split_whitespace().next()?;
        word.parse().ok()
    })
}
